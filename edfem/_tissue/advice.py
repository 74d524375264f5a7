"""Warn of set-ups that give doubtful answers, or in which a key comes to nothing."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from edfem._case.schema import compartment_key
from edfem._errors import warn
from edfem._kernels.assembly import Assembly
from edfem._physics import equations
from edfem._text.formula import INITIAL
from edfem._tissue.diagnose import peak
from edfem._tissue.initial import with_baths

_COARSE = 4.0  # length constants per cell
_FAR_VOLTS, _FAR_RATE = 0.01, 5.0  # V, and mM/s
_SAME = 1e-6  # mM, between a bath and the initial values
_RESOLVED = 0.3  # of the tissue around some node, which a source's region must fill


def advise_on_timing(assembly: Assembly, start: float) -> None:
    spec, schedule, rank = assembly.spec, assembly.schedule, assembly.nodes.comm.rank
    in_python = [key for key, edged in assembly.kernels.in_time.items() if edged]
    doubts = dict.fromkeys(in_python, "its Python code has an edge in time") | schedule.doubts
    for key, doubt in doubts.items():
        if not spec.time.max_step:
            warn(
                rank,
                f"{key}: {doubt}, so the steps cannot stop at each edge and may pass over a pulse; "
                "set time.max_step well below its width",
            )
    for key in schedule.never_on(start, spec.time.end):
        warn(rank, f"{key}: it is never on from {start:g} to {spec.time.end:g} s; check its times")
    if early := [time for time in spec.output.times if time < start]:
        warn(rank, f"output.times: {early[0]:g} s is before the start at {start:g} s; remove it")


def advise(assembly: Assembly, check_rest: bool) -> None:
    _advise_on_membranes(assembly, check_rest)
    spec, space, rank = assembly.spec, assembly.space, assembly.nodes.comm.rank
    for name, source in spec.sources.items():
        if source.region:
            share, _, place = peak(assembly, space.coverage(source.region)[:, None])
            if share < _RESOLVED:
                warn(
                    rank,
                    f"sources.{name}: its region {source.region!r} is smaller than the cells near "
                    f"{place}. The total is exact, but values within a few cells are not; refine "
                    "the mesh there",
                )
    for name in spec.baths if spec.time.start == "rest" else ():
        on, outer = assembly.surface.nodes(name), len(spec.ions)
        bath = with_baths(space, assembly.surface, assembly.initial, assembly.initial, None)[0]
        if space.nodes.largest(abs(bath - assembly.initial)[on, :outer].max(initial=0)) > _SAME:
            warn(
                rank,
                f'boundaries.{name}: with time.start = "rest" the tissue starts in balance with '
                "this bath, so nothing washes in; to see that, start from a result "
                "with the usual bath",
            )
    for key, remark in space.remarks.items():
        warn(rank, f"{key}: {remark}")


def idle_keys(assembly: Assembly) -> Iterator[str]:
    """Keys that have no effect in this case, and do no harm."""
    spec = assembly.spec
    for n, compartment in spec.compartments.items():
        if compartment.tortuosity and not compartment.conducts:
            yield f"{compartment_key(n)}.tortuosity has no effect, since no ions move along it"
    used: dict[str, set[str]] = {}
    for key, formula, fixed in spec.formulas():
        names = {name.removeprefix(INITIAL) for name in (*formula.variables, *formula.constants)}
        used[key] = used.get(key, set(fixed) - set("xyzT")) - names
    for key, unused in used.items():
        yield from (f"{key}.parameters.{name} is in no formula" for name in sorted(unused))
    for a, b in combinations(spec.baths, 2):
        shared = assembly.surface.nodes(a) & assembly.surface.nodes(b)
        if assembly.nodes.total(int(shared.any())) and not spec.baths[a].is_like(spec.baths[b]):
            yield f"where boundaries.{a} meets boundaries.{b}, the nodes take the values of {b}"


def _advise_on_membranes(assembly: Assembly, check_rest: bool) -> None:
    spec, space, names, rank = (
        assembly.spec,
        assembly.space,
        assembly.state_names,
        assembly.nodes.comm.rank,
    )
    ions = [equations.Ion(ion.valence, ion.diffusivity) for ion in spec.ions.values()]
    psi, graph = equations.thermal_voltage(spec.temperature), assembly.graph
    nudge = np.zeros((2, *assembly.u.array.shape))

    def conduction(index: int) -> np.ndarray:
        """About 2 d sigma / h^2."""
        c = assembly.start[:, index * len(ions) : (index + 1) * len(ions)].T
        links = np.bincount(graph.ends.ravel(), graph.weights[:, index].repeat(2), len(space.x))
        return equations.conductivity(ions, c, psi) * space.nodes.summed(links) / space.node_sizes

    for index, (n, cell) in enumerate(spec.cells.items(), start=1):
        slot = assembly.unknowns.names.index(f"{n}.v_m")
        nudge[:] = 0
        nudge[1, :, slot] = 1e-5 / assembly.unknowns.scales[slot]
        fluxes = assembly.observe(nudge, np.zeros((2, len(assembly.controls))))[0][len(names) :]
        outflow = np.zeros((len(ions), *fluxes.shape[1:]))
        with np.errstate(all="ignore"):
            for name, mechanism in cell.mechanisms.items():
                flux = fluxes[assembly.kernels.flux_names.index(f"{n}.{name}.flux")]
                for k, count in mechanism.stoichiometry.items():
                    outflow[list(spec.ions).index(k)] += count * flux * space.membranes[n][1]
            current, nudged = equations.charge_of(ions, outflow)
            conductance = np.maximum((nudged - current) / 1e-5, 0)
            resistance = 1 / conduction(index) + (0 if spec.ecs.clamped else 1 / conduction(0))
            cells_per_length = np.sqrt(2 * space.dimension * conductance * resistance)
            shift = np.where(conductance > 0, -current / conductance, 0)
            settled = outflow[:, 0] + (outflow[:, 1] - outflow[:, 0]) * shift / 1e-5
            rate = abs(settled).T / space.volume_fractions[n][:, None]
        # A bath is no part of the initial values, and an infinite flux is reported by the run.
        shift[assembly.bathed.any(axis=1) | ~np.isfinite(shift)] = 0
        rate[assembly.bathed.any(axis=1)[:, None] | ~np.isfinite(rate)] = 0
        ratio, _, place = peak(assembly, cells_per_length[:, None])
        if cell.transport and _COARSE < ratio < 1e100 and space.nodes.total(len(space.cells)) > 1:
            warn(
                rank,
                f"mesh: near {place} a cell spans {ratio:.2g} length constants of {n}, so "
                "gradients there are not resolved; refine the mesh",
            )
        volts, (speed, column, _) = peak(assembly, abs(shift)[:, None])[0], peak(assembly, rate)
        if check_rest and (volts > _FAR_VOLTS or speed > _FAR_RATE):
            warn(
                rank,
                f"cells.{n}.initial: this is far from rest (v_m by about {volts * 1e3:.2g} mV; "
                f"{list(spec.ions)[column]} changes by {speed:.2g} mM/s); if that is not meant, "
                'set time.start = "rest"',
            )
