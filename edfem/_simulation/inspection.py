"""`edfem check`: every check that a run makes before it solves, and what the case selects."""

import math
from collections.abc import Iterator

from mpi4py import MPI

from edfem._case.case import Case
from edfem._formulas import units
from edfem._simulation.diagnosis.advice import idle_keys, surveys
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from edfem._simulation.starting import prepare, review, started
from edfem._simulation.surroundings import in_parallel
from edfem._support.notebook import text_table


def inspect(case: Case, comm: MPI.Intracomm) -> str:
    with in_parallel(comm):
        problem, _, adapter = started(case, space_of(case, comm), _checked)
        nodes, outputs = (adapter or problem).layout.slabs.total, len(problem.spec.output_times())
        size = 8 * nodes * outputs * len(problem.units) / 1e6
        first, closure = problem.layout.slabs.total, problem.tissue.closure
        unknowns = first * len(problem.system.variables)
        is_surface = problem.layout.grid.is_surface
        kind = "a surface in 3D" if is_surface else f"{problem.space.cell_dimension}D"
        rows = [
            ("problem", f"{kind}, {unknowns:,} unknowns, closure: {closure}"),
            *[("mesh", f"{nodes:,} nodes as given, and {first:,} at the start")] * bool(adapter),
            *_measures(problem),
            ("output", f"{outputs} times, {size:,.1f} MB"),
        ]
        return text_table([*rows, *(("note", note) for note in idle_keys(problem.model))])


def _checked(problem: DiscreteProblem) -> None:
    if problem.spec.time.start == "rest":  # finding it would be a solve
        review(problem, 0.0)
    else:
        prepare(problem)


def _measures(problem: DiscreteProblem) -> Iterator[tuple[str, str]]:
    """What each region and boundary has selected."""
    if problem.spec.mesh.is_point:
        return
    space, dimension = problem.space, problem.space.swept_dimension
    per_volume = (space.domain.unit * 1e6) ** dimension
    volume = (
        ("length", "area", "volume")[dimension - 1]
        + " {:.6g} um"
        + f"^{dimension}" * (dimension > 1)
    )
    yield "tissue", volume.format(space.whole_volume * per_volume)
    for name in problem.spec.regions:
        size = space.integral(problem.tissue.regions.coverage(name))
        share = f", {100 * size / space.whole_volume:.3g} % of the tissue"
        yield "region", f"{name}: {volume.format(size * per_volume)}{share}"
    for found, survey in surveys(problem.tissue):
        low, high = (end / units.unit(found.unit).value for end in survey[:2])
        yield "map", f"{found.key}: {found.name}, from {low:.6g} to {high:.6g} {found.unit}".strip()
    for name, areas in (pair for p in problem.model.processes for pair in p.surfaces().items()):
        size = space.nodes.total(areas.sum()) * per_volume / 1e6
        area = ("{:.6g} point(s)", "length {:.6g} um", "area {:.6g} um^2")[dimension - 1]
        yield "surface", f"{name}: {area.format(size)}"
    for name, moved in problem.layout.probe_points.items() if space.domain.is_surface else ():
        way = math.dist(moved, [1e6 * x for x in problem.spec.probes[name]])
        yield "probe", f"{name}: moved by {way:.3g} um onto the surface"
