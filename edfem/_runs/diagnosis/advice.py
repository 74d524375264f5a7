"""Warn of set-ups that give doubtful answers, or in which a key comes to nothing."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from edfem._case.schema import Spec
from edfem._formulas.formula import INITIAL
from edfem._model.keys.compartments import ECS, compartment_key
from edfem._model.nmodl.keys import NmodlMechanism, result_name
from edfem._model.tissue import equations
from edfem._model.tissue.initial import bath_values
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.media import of_diffusion
from edfem._numerics.system.interface import PointTerms
from edfem._runs.diagnosis.causes import peak
from edfem._support.errors import warn

_COARSE = 4.0  # length constants per cell
_FAR_VOLTS, _FAR_RATE = 0.01, 5.0  # V, and mM/s
_NUDGE = 1e-5  # V
_OF_FLOW = ("osmotic_flow", "electroosmotic_mobility")
_OF_SWELLING = ("stiffness", "turgor", "impermeant")
_SAME = 1e-6  # mM, between a bath and the initial values
_NOTICED = 0.02  # of a state, and of the run
_RESOLVED = 0.3  # of the tissue around some node, which a region must fill
_SPILLED = 0.2  # of a region: what may act on the nodes outside it


def advise_on_timing(tissue: Tissue, start: float) -> None:
    spec, schedule, rank = tissue.spec, tissue.schedule, tissue.space.comm.rank
    for key, doubt in schedule.doubts.items():
        if not spec.time.max_step:
            warn(
                rank,
                f"{key}: {doubt}, so the steps cannot stop at each edge and may pass over a pulse; "
                "set time.max_step well below its width",
            )
    for name, recording in spec.recordings.items():
        if not (recording.row_times[0] < spec.time.end and recording.row_times[-1] > start):
            warn(
                rank,
                f"sources.{name}: it is never on from {start:g} to {spec.time.end:g} s; check "
                "time_unit",
            )
    for key in schedule.never_on(start, spec.time.end):
        warn(rank, f"{key}: it is never on from {start:g} to {spec.time.end:g} s; check its times")
    if early := [time for time in spec.output.times if time < start]:
        warn(rank, f"output.times: {early[0]:g} s is before the start at {start:g} s; remove it")


def advise(tissue: Tissue, points: PointTerms, check_rest: bool) -> None:
    """The sources are to be off."""
    _advise_on_membranes(tissue, points, check_rest)
    if tissue.spec.time.start == "initial":
        _advise_on_initial_blocks(tissue, points)
    spec, space, rank = tissue.spec, tissue.space, tissue.space.comm.rank
    for name, source in spec.sources.items():
        if (
            source.at
            and peak(space, {name: tissue.reach(f"sources.{name}") * tissue.in_a_bath})[0] > 0
        ):
            warn(rank, f"sources.{name}.at: it is within a cell of a bath, which takes some of it")
    for key, table in spec.switched.items():
        if table.region and (place := _too_coarse(tissue, table.region)):
            warn(
                rank,
                f"{key}: its region {table.region!r} is smaller than the cells near {place}, or "
                "nearly so, and much of it acts on nodes outside it. The total is exact, but "
                "values within a few cells are not; refine the mesh there",
            )
    constant = [
        name for name, b in spec.baths.items() if not any(v.uses("t") for v in b.values.values())
    ]
    for name in constant if spec.time.start == "rest" else ():
        on = tissue.bathed[name]
        bath = bath_values(spec, tissue.regions, name, on, tissue.initial)
        if (
            peak(space, {k: on * abs(c - tissue.initial[f"{ECS}.{k}"]) for k, c in bath.items()})[0]
            > _SAME
        ):
            warn(
                rank,
                f'boundaries.{name}: with time.start = "rest" the tissue starts in balance with '
                "this bath, so nothing washes in; to see that, let its "
                'concentrations follow t, as in "where(t > 0, 12*mM, 3*mM)"',
            )
    advise_on_files(spec, rank)
    for key, remark in (tissue.regions.remarks | dict(_idle_water(spec))).items():
        warn(rank, f"{key}: {remark}")


def _too_coarse(tissue: Tissue, region: str) -> str | None:
    space, coverage = tissue.space, tissue.regions.coverage(region)
    share, _, place = peak(space, {region: coverage})
    parts = (coverage * space.node_sizes)[: space.nodes.owned]
    outside = ~tissue.regions.zones.holds_nodes(region)[: space.nodes.owned]
    spilled, whole = space.nodes.total(np.array([parts[outside].sum(), parts.sum()]))
    return place if share < _RESOLVED or spilled > _SPILLED * whole else None


def advise_on_files(spec: Spec, rank: int) -> None:
    for key, table in spec.switched.items():
        if isinstance(table, NmodlMechanism):
            for doubt in table.channel.doubts(table.parameters):
                warn(rank, f"{key}: {doubt}")


def _advise_on_initial_blocks(tissue: Tissue, points: PointTerms) -> None:
    """Of a state that its file starts elsewhere, from where it would be slow to settle."""
    system, owned = tissue.system, tissue.space.nodes.owned
    for n, name, table in tissue.spec.mechanisms():
        if not isinstance(table, NmodlMechanism) or table.initial:
            continue
        u, gaps = np.zeros(points.u.shape), {}
        for own in (result_name(s) for s in table.channel.rates if s not in table.channel.settled):
            full, scale = f"{n}.{name}.{own}", table.local_states[own].scale
            gap, size = tissue.guessed[full] - tissue.start[full], abs(tissue.start[full])
            u[:, system.variables.plain[full]] = gap / scale
            gaps[full] = (abs(gap) * (abs(gap) > _NOTICED * np.maximum(size, scale)))[:owned]
        points.move_to(u[:owned].ravel())
        closed = abs(points.drains()) * _NOTICED * tissue.spec.time.end
        lasting = {
            full: gap * (gap > closed[:, system.columns[full]]) for full, gap in gaps.items()
        }
        widest, state, _ = peak(tissue.space, lasting)
        if widest > 0:
            warn(
                tissue.space.comm.rank,
                f"cells.{n}.mechanisms.{name}: {state} starts at its steady state, {widest:.2g} "
                "away from where the file starts it, and is slow to forget its start; set "
                'initial = "file" to start as NEURON does, or initial = "steady" to keep this',
            )


def _idle_water(spec: Spec) -> Iterator[tuple[str, str]]:
    for n, compartment in spec.compartments.items():
        idle: dict[str, str] = {}
        if n not in spec.flowing:
            idle |= dict.fromkeys(_OF_FLOW, "hydraulic_conductivity")
        if n not in spec.swelling:
            idle |= dict.fromkeys(_OF_SWELLING, "a cell's water_permeability")
        for key in sorted(compartment.model_fields_set & set(idle)):
            if (value := getattr(compartment, key)) and getattr(value, "uniform", None) != 0:
                yield f"{compartment_key(n)}.{key}", f"it has no effect without {idle[key]}"


def idle_keys(tissue: Tissue) -> Iterator[str]:
    """Keys that have no effect in this case, and do no harm."""
    spec = tissue.spec
    for n, compartment in spec.compartments.items():
        if compartment.tortuosity and not compartment.conducts:
            yield f"{compartment_key(n)}.tortuosity has no effect, since no ions move along it"
    for key, table in spec.switched.items():
        if isinstance(table, NmodlMechanism) and (idle := table.channel.idle_states):
            yield f"{key}: {', '.join(idle)} never reach a current, and are left out"
    used: dict[str, set[str]] = {}
    for key, formula in spec.formulas():
        own = spec.switched[key].values if key in spec.switched else {}
        given = {name.removeprefix("parameters.") for name in own if name.startswith("parameters.")}
        names = {name.removeprefix(INITIAL) for name in (*formula.variables, *formula.constants)}
        used[key] = used.get(key, given) - names
    for key, unused in used.items():
        yield from (f"{key}.parameters.{name} is in no formula" for name in sorted(unused))
    for a, b in combinations(spec.baths, 2):
        shared = tissue.surface.nodes(a) & tissue.surface.nodes(b)
        if tissue.space.nodes.total(int(shared.any())) and not spec.baths[a].is_like(spec.baths[b]):
            yield f"where boundaries.{a} meets boundaries.{b}, the nodes take the values of {b}"


def _advise_on_membranes(tissue: Tissue, points: PointTerms, check_rest: bool) -> None:
    spec, space, system, rank = tissue.spec, tissue.space, tissue.system, tissue.space.comm.rank
    ions = {k: equations.Carrier(ion.valence, 0.0) for k, ion in spec.ions.items()}
    psi, graph = equations.thermal_voltage(spec.temperature), system.graph
    bathed = system.held.any(axis=1)

    def resistance(n: str) -> np.ndarray | float:
        """About h^2 / (2 d sigma)."""
        if not spec.compartments[n].conducts:
            return 0.0
        columns = [list(system.media).index(medium.name) for medium in of_diffusion(spec, n)]
        weights = graph.weights[:, columns].sum(axis=1)
        links = space.nodes.summed(np.bincount(graph.ends.ravel(), weights.repeat(2), len(space.x)))
        own = {
            k: equations.Carrier(s.valence, s.diffusivity_in(n)) for k, s in spec.solutes(n).items()
        }
        sigma = equations.conductivity(own.values(), (tissue.start[f"{n}.{k}"] for k in own), psi)
        return space.node_sizes / (sigma * links)

    def outflows(n: str, volts: float) -> np.ndarray:
        """Of each solute per volume of tissue, with v_M raised by so much."""
        u, slot = np.zeros(points.u.shape), system.variables.names.index(f"{n}.v_m")
        u[:, slot] = volts / system.variables.unknowns[slot].scale
        points.move_to(u[: space.nodes.owned].ravel())
        seen, total = points.look(), np.zeros((len(ions), len(u)))
        for name, mechanism in spec.cells[n].mechanisms.items():
            for part, moved in mechanism.channels.items():
                for k, count in moved.items():
                    total[list(ions).index(k)] += count * seen[f"{n}.{name}{part}.flux"]
        return total * tissue.materials.membrane_density[n]

    for n, cell in spec.cells.items():
        with np.errstate(all="ignore"):
            nudged, outflow = outflows(n, _NUDGE), outflows(n, 0.0)
            slopes = (nudged - outflow) / _NUDGE
            conductance = np.maximum(equations.charge_of(ions.values(), slopes), 0)
            cells_per_length = np.sqrt(
                2 * space.cell_dimension * conductance * (resistance(n) + resistance(ECS))
            )
            current = equations.charge_of(ions.values(), outflow)
            shift = np.where(conductance > 0, -current / conductance, 0)
            rates = abs(outflow + slopes * shift) / tissue.materials.fractions[n]
        # A bath is no part of the initial values, and an infinite flux is reported by the run.
        shift[bathed | ~np.isfinite(shift)] = 0
        rates[bathed | ~np.isfinite(rates)] = 0
        ratio, _, place = peak(space, {n: cells_per_length})
        if cell.transport and _COARSE < ratio < 1e100 and space.nodes.total(len(space.cells)) > 1:
            warn(
                rank,
                f"mesh: near {place} a cell spans {ratio:.2g} length constants of {n}, so "
                "gradients there are not resolved; refine the mesh",
            )
        volts = peak(space, {n: abs(shift)})[0]
        speed, fastest, _ = peak(space, dict(zip(ions, rates, strict=True)))
        if check_rest and (volts > _FAR_VOLTS or speed > _FAR_RATE):
            warn(
                rank,
                f"cells.{n}.initial: this is far from rest (v_m by about {volts * 1e3:.2g} mV; "
                f"{fastest} changes by {speed:.2g} mM/s); if that is not meant, "
                'set time.start = "rest"',
            )
