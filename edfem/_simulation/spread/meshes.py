"""The case as `spread` solves it: on simplices that adapt, and with no boundaries."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._model.membranes.keys import MechanismTable
from edfem._numerics.adaptive.nested import Nested
from edfem._numerics.mesh.space import Space
from edfem._numerics.paths.simplices import split
from edfem._simulation.spread.cases import Draft
from edfem._simulation.spread.triggers import SIMULATE, require_no_recordings
from edfem._support.errors import CaseError, key_of, warn


def prepared(case: Case) -> tuple[Case, Case]:
    """The case for the mesh of the result, and the one that is solved."""
    spec, draft = spec_of(case), Draft(case)
    if spec.mesh.is_point:
        raise CaseError("mesh: a front needs one to spread in; add [mesh] to the case")
    if spec.time.start not in ("initial", "rest"):
        raise CaseError(
            f"time.start: plane waves need tissue at rest, not an earlier result; {SIMULATE}"
        )
    require_no_recordings(spec)
    for name, table in spec.observables.items():
        if table.reads_a_potential or {*"txyz"} & set(table.variables):
            raise CaseError(
                f"observables.{name}: a plane wave knows no time, place or potential of the "
                f"tissue; {SIMULATE}"
            )
    for name in (name for name, probe in spec.output.probes.items() if probe.radius):
        raise CaseError(
            f"{key_of(['output', 'probes', name])}: spread reads a probe at its point; remove the "
            f"radius, or {SIMULATE}"
        )
    on_surfaces = [key for key, table in spec.tables_of(MechanismTable).items() if table.surface]
    for key in (*(f"boundaries.{name}" for name in spec.boundaries), *on_surfaces):
        *parents, last = key.split(".")
        del draft.table(tuple(parents))[last]
        warn(
            0,
            f"{key}: it is left out, since a plane wave knows no surfaces, so a front is wrong "
            f"near it; {SIMULATE}",
        )
    idle = {"mesh.degree": spec.mesh.degree > 1, "output.fine": spec.output.fine}
    for key in (key for key, is_set in idle.items() if is_set):
        warn(0, f"{key}: it has no effect, since spread saves the mesh's own vertices; remove it")
    draft.remove(*idle)
    given = draft.case()
    draft.remove("mesh.cell")
    draft.data["mesh"]["adapt"] = draft.data["mesh"].get("adapt") or True
    return given, draft.case()


def in_simplices(space: Space, symmetry: str | None, has_maps: bool) -> tuple[Space, np.ndarray]:
    """The same mesh, and its node for each node of the given one."""
    if space.simplex:
        return space, np.arange(space.nodes.local)
    domain, cells = space.domain, split(space.cells)
    parents = np.arange(len(cells)) // (len(cells) // len(space.cells))
    points = space.x[:, : space.ambient_dimension] / domain.unit
    mesh = Nested(points, cells, parents).in_dolfinx(MPI.COMM_SELF)
    parents = parents[mesh.topology.original_cell_index]
    groups = {
        group: np.flatnonzero(np.isin(parents, members))
        for group, members in domain.groups.items()
        if group[0] == space.cell_dimension
    }
    given = domain.as_given() if has_maps else None
    given = given and given._replace(cells=split(given.cells))
    own = Space(replace(domain, mesh=mesh, groups=groups, from_file=given), space.comm, 1, symmetry)
    order = np.zeros(space.nodes.local, int)
    order[cells[mesh.topology.original_cell_index]] = own.cells
    return own, order
