"""Warn of set-ups that give doubtful answers, or in which a key comes to nothing."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from edfem._case.schema import Spec
from edfem._formulas.formula import INITIAL
from edfem._formulas.mapped import FromMap, Image
from edfem._formulas.profile import has_detail
from edfem._model.baths.keys import Bath, Electrode
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.keys.spec import TissueSpec
from edfem._model.model import Model
from edfem._model.tissue.process import TissueProcess
from edfem._model.tissue.tissue import POTENTIAL, Tissue
from edfem._model.water.keys import Fluid
from edfem._numerics.mesh.space import Space
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.time.coupled import ERASED
from edfem._support.errors import CaseError, warn

_RESOLVED = 0.3  # a region must fill this share of the tissue around some node
_DEEPEST = 1e4  # of the finest cells along a block: a plane of them would have 1e8 nodes
_SPILLED = 0.2  # and at most this share of it may act on nodes that lie outside it


def advise_on_pulses(model: Model) -> None:
    for key, doubt in () if model.tissue.spec.time.max_step else model.schedule.doubts.items():
        warn(
            model.tissue.space.comm.rank,
            f"{key}: {doubt}, so the steps cannot stop at each edge and may pass over a pulse; "
            "set time.max_step well below its width",
        )


def advise_on_timing(model: Model, start: float) -> None:
    spec, schedule, rank = model.tissue.spec, model.schedule, model.tissue.space.comm.rank
    never = f"it is never on from {start:g} to {spec.time.end:g} s"
    advise_on_pulses(model)
    for key, table in spec.tables.items():
        rows = table.row_times
        if rows is not None and not (rows[0] < spec.time.end and rows[-1] > start):
            warn(rank, f"{key}: {never}; check time_unit")
    for key in schedule.never_on(start, spec.time.end):
        warn(rank, f"{key}: {never}; check its times")


def advise(spec: Spec, model: Model, terms: NodalTerms, check_rest: bool) -> None:
    """Warn of all else. The stimuli must be switched off."""
    tissue, rank = model.tissue, model.tissue.space.comm.rank
    for process in model.processes:
        for message in process.advise(terms, check_rest):
            warn(rank, message)
    for key, region in tissue.spec.confined.items():
        if place := _too_coarse(tissue, region):
            warn(
                rank,
                f"{key}: its region {region!r} is smaller than the cells near {place}, or "
                "nearly so, and much of it acts on nodes outside it. The total is exact, but "
                "values within a few cells are not; refine the mesh there",
            )
    for process in model.processes if tissue.materials.patchy else ():
        for message in _beyond_the_cells(process, terms.laws.fluxes):
            warn(rank, f"{process.key}: {message}")
    for message in (*_of_potentials(spec, terms), *_of_the_finest_cells(spec, tissue.space)):
        warn(rank, message)
    list(surveys(tissue))  # this refuses a map with a gap that no node sees
    advise_on_keys(tissue.spec, rank)
    _ = model.system.operators  # some remarks arise only when the media are assembled
    tissue.regions.remarks.note_shared_cells(tissue.spec.confined)
    has_barriers = tissue.space.nodes.total(int(tissue.regions.remarks.has_barrier.sum()))
    for n, own in spec.compartments.items() if has_barriers else ():
        if isinstance(own, Fluid) and own.electroosmotic_mobility:
            warn(
                rank,
                f"{compartment_key(n)}.electroosmotic_mobility: the flow across a barrier within "
                "a cell of the mesh may be far off; put the barrier's edges on nodes",
            )
    for key, remark in tissue.regions.remarks.items():
        warn(rank, f"{key}: {remark}")


def advise_of_alarms(terms: NodalTerms, rank: int) -> None:
    counts = terms.system.nodes.total(1 * terms.alarms)
    for message in compress(terms.laws.alarms, counts):
        warn(rank, message)


def advise_afterwards(model: Model, terms: NodalTerms) -> None:
    advise_of_alarms(terms, model.tissue.space.comm.rank)
    for process in model.processes:
        for message in process.findings(model.system):
            warn(model.tissue.space.comm.rank, message)


def advise_of_steps(counts: Mapping[str, int], rank: int) -> None:
    if counts.get(ERASED):
        warn(
            rank,
            "time.tolerance: an oscillation died down to the allowed error, and the state then "
            "became unstable. What it grows back from is lost, so it may come late or not at all; "
            "lower the tolerance, or add a small stimulus",
        )


def advise_on_keys(spec: TissueSpec, rank: int) -> None:
    for found in spec.maps.values():
        if isinstance(found.source, Image) and found.source.doubt:
            warn(rank, f"{found.key}: {found.name}: {found.source.doubt}")
    for key, table in spec.tables.items():
        for doubt in table.doubts():
            warn(rank, f"{key}: {doubt}")


def _of_potentials(spec: Spec, terms: NodalTerms) -> Iterator[str]:
    if spec.output.reference is not None and POTENTIAL in terms.read:
        yield (
            "output.reference: it shifts only the saved potentials, and a process "
            f"that reads {POTENTIAL} gets it without that shift; remove the reference, or set the "
            "zero with a bath"
        )
    baths = spec.tables_of(Bath).values()
    levels = {repr(bath.as_given["potential"]) for bath in baths}
    is_sloped = any(has_detail(bath.potential) for bath in baths)
    if spec.tables_of(Electrode) or len(levels) > 1 or is_sloped:
        for n in (n for n, cell in spec.cells.items() if not cell.conducts):
            yield (
                f"{compartment_key(n)}.transport: it is false, so the field that the boundaries "
                "apply cannot polarise these cells, as it would real ones; set it to true, with a "
                "tortuosity"
            )


def _of_the_finest_cells(spec: Spec, space: Space) -> Iterator[str]:
    finest = spec.mesh.adapt and spec.mesh.adapt.finest
    if finest and space.cell_dimension == 3:
        side = space.domain.unit * (space.domain.high - space.domain.low).max()
        if side > _DEEPEST * finest:
            yield (
                f"mesh.adapt.finest: it is {side / finest:.2g} times smaller than the tissue, so "
                "in 3D one edge or front can take hours and all the memory; raise it"
            )


def _beyond_the_cells(process: TissueProcess, fluxes: list[str]) -> Iterator[str]:
    """A process may act nowhere, or read a cell where that is absent."""
    materials, space = process.tissue.materials, process.tissue.space
    for extent in process.extents():
        acts = materials.coverage(extent) > 1e-9
        if not space.nodes.total(int(acts.any())):
            cells = " and ".join(materials.among(extent.compartments))
            yield f"it needs {cells}, and acts nowhere that has it; check the regions"
        names = {*process.spec.tables[process.key].variables, *process.names_read}
        read = {name.removeprefix(INITIAL) for name in names}
        for name in sorted(name for name in read if name not in fluxes):
            n = name.partition(".")[0]
            is_weighted = f"{n}.{FRACTION}" in read
            if not is_weighted and space.nodes.total(int((acts & materials.absent(n)).any())):
                yield (
                    f"it reads {name} also where {n} is absent, and gets a fixed value there; "
                    f"give it a region, or a factor such as {n}.{FRACTION}"
                )


def _too_coarse(tissue: Tissue, region: str) -> str | None:
    space, coverage = tissue.space, tissue.regions.coverage(region)
    share, _, place = space.peak({region: coverage})
    parts = (coverage * space.node_sizes)[: space.nodes.owned]
    outside = ~tissue.regions.zones.holds_nodes(region)[: space.nodes.owned]
    spilled, whole = space.nodes.total(np.array([parts[outside].sum(), parts.sum()]))
    return place if share < _RESOLVED or spilled > _SPILLED * whole else None


def idle_keys(model: Model) -> Iterator[str]:
    """Notes on the keys that have no effect in this case, and do no harm."""
    spec, unused = model.tissue.spec, dict[str, set[str]]()
    for process in model.processes:
        yield from process.idle_keys()
    for key, table in spec.tables.items():
        if table.formulas:
            own = (name.partition("parameters.")[2] for name in table.values)
            unused[key] = set(filter(None, own))
    for key, formula in spec.formulas():
        names = {name.removeprefix(INITIAL) for name in (*formula.variables, *formula.constants)}
        unused[key] = unused.get(key, set()) - names
    for key, names in unused.items():
        yield from (f"{key}.parameters.{name} is in no formula" for name in sorted(names))


class Survey(NamedTuple):
    low: float
    high: float


def surveys(tissue: Tissue) -> Iterator[tuple[FromMap, Survey]]:
    """A map that serves only a region need not have values elsewhere, and then has no survey."""
    for path, found in tissue.spec.maps.items():
        if path[0] != "regions":
            try:
                tissue.regions.sampler.require_whole(found)
                yield found, _survey(tissue, found)
            except CaseError:
                if path[-1] not in ("default", *tissue.spec.regions):
                    raise


def _survey(tissue: Tissue, found: FromMap) -> Survey:
    space, sampler = tissue.space, tissue.regions.sampler
    nodal = sampler.value(found, space.x)
    low, high = (
        -space.nodes.largest(-nodal.min(initial=np.inf)),
        space.nodes.largest(nodal.max(initial=-np.inf)),
    )
    return Survey(low, high)
