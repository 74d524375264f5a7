"""Problems that show only between the tables of a case whose keys are each valid."""

from collections.abc import Iterator, Mapping

from pydantic import BaseModel

from edfem._case.schema import Spec
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import ECS, TAKEN_IN_RESULTS, compartment_key
from edfem._model.keys.spec import Closure
from edfem._model.keys.values import NEEDS_A_MESH
from edfem._model.membranes.keys import flux_problems
from edfem._model.nmodl.keys import pool_problems
from edfem._model.recordings.keys import MembraneCurrents, SiteKeys
from edfem._model.water.keys import flowing, taken_names
from edfem._support import limits
from edfem._support.errors import key_of, unknown

# These would collide in the names of results.
TAKEN = {"ions": TAKEN_IN_RESULTS, "cells": (ECS, "sources"), "regions": ("default",)}
_COORDINATES = {prefix + axis for axis in "xyz" for prefix in ("", INITIAL)}


def closure_of(spec: Spec, dimension: int) -> Closure:
    if spec.ecs.clamped or not any(ion.valence for ion in spec.ions.values()):
        return "none"
    if spec.mesh.is_point:  # no current can flow, and the potential outside is zero
        return "local"
    if spec.solver.closure:
        return spec.solver.closure
    return "local" if dimension == 1 and not _local_closure_obstacle(spec) else "potential"


def _local_closure_obstacle(spec: Spec) -> str | None:
    """Why the local closure cannot serve this case, even in 1D."""
    if spec.boundaries:
        return "the local closure needs sealed ends"
    if keys := spec.carrying_charge:
        return f"{keys[0]} may carry net charge, so that a current flows"
    if flowing(spec):
        return "flow carries current, which the local closure does not count"
    for name in (name for name, own in spec.observables.items() if own.reads_a_potential):
        return f"observables.{name} reads a potential, which the local closure does not solve for"
    if spec.mesh.degree > 1:
        return "the local closure comes with elements of degree 1"
    return None


def split_obstacle(spec: Spec) -> str | None:
    """Why the split method cannot serve this case."""
    if spec.mesh.degree > 1:
        return "with degree 2 the mass matrix ties the nodes together"
    if spec.solver.assembly == "plain":
        return "the plain assembly has no steps for nodes"
    if stepping := [name for name in spec.solver.petsc if name.startswith(("ts_", "snes_"))]:
        return f"solver.petsc.{stepping[0]} is an option of the coupled method"
    return None


def problems_of(spec: Spec) -> Iterator[str]:
    for n, compartment in spec.compartments.items():
        key = f"{compartment_key(n)}.initial"
        yield from spec.absent(key, [n], compartment.initial)
        if missing := [k for k in spec.solutes(n) if k not in compartment.initial]:
            yield f"{key}: add a value for {', '.join(missing)}"
    for key, table in spec.tables.items():
        yield from table.problems(key, spec)
    yield from point_problems(spec) if spec.mesh.is_point else ()
    yield from flux_problems(spec)
    yield from pool_problems(spec)
    yield from taken_names(spec)
    if spec.solver.method == "split" and (obstacle := split_obstacle(spec)):
        yield f'solver.method: {obstacle}; use "coupled"'
    if spec.solver.closure == "local" and (obstacle := _local_closure_obstacle(spec)):
        yield f'solver.closure: {obstacle}; use "potential"'
    for key in spec.tables_of(MembraneCurrents) if spec.mesh.adapt else ():
        yield f"{key}: currents at sites need a fixed mesh; remove mesh.adapt"
    for key in list(spec.tables_of(SiteKeys))[1:]:
        yield f"{key}: one source of this type takes all sites; remove it"
    if spec.output.fine and not spec.mesh.adapt:
        yield "output.fine: a fixed mesh is saved whole anyway; remove it, or set mesh.adapt = true"
    if spec.output.trace and not spec.probes:
        yield "output.trace: traces are taken at the probes; add one under output.probes"
    if (probe := spec.output.reference) is not None and probe not in spec.output.probes:
        yield f"output.reference: {unknown('probe', probe, spec.output.probes)}"
    for name in (name for name, own in spec.observables.items() if own.reads_a_potential):
        if spec.output.reference is not None:
            yield (
                f"observables.{name}: it reads a potential, which output.reference would not shift "
                "for it; remove the reference, and subtract the two probes' readings"
            )
    if spec.observables and "observables" in {*spec.cells, *spec.processes}:
        yield "observables: a cell or a process has this name, and results need it; rename that"
    if spec.field_count > limits.FIELDS_PER_NODE:
        yield (
            f"{'cells' if len(spec.cells) > len(spec.ions) else 'ions'}: {len(spec.ions)} ions in "
            f"{1 + len(spec.cells)} compartments make {spec.field_count} fields with their gates, "
            f"over the limit of {limits.FIELDS_PER_NODE} fields; use fewer"
        )
    if spec.cells and not any(ion.valence for ion in spec.ions.values()):
        yield "ions: a membrane needs a charged ion; add one"
    if spec.ecs.clamped and not spec.cells:
        yield "ecs.clamped: with no cells nothing is left to solve; add a cell or remove this key"


def point_problems(spec: Spec) -> Iterator[str]:
    keys = [key_of(["regions", name]) for name in spec.regions]
    keys += [key_of(["output", "probes", name]) for name in spec.output.probes]
    keys += [key + own for key, table in spec.tables.items() for own in table.needing_space]
    solver = spec.solver
    keys += ["solver.closure"] * bool(solver.closure)
    keys += ["solver.linear"] * (solver.linear == "multigrid")
    keys += ["solver.assembly"] * (solver.assembly == "plain")
    yield from (f"{key}: this {NEEDS_A_MESH}" for key in keys)
    for path in _following_the_place(spec):
        yield f"{key_of(path)}: a formula in x, y or z {NEEDS_A_MESH}"


def _following_the_place(value: object, *path: object) -> Iterator[tuple[object, ...]]:
    """The paths of the values and formulas below this one that use a coordinate."""
    if isinstance(value, BaseModel | Mapping):
        for name, part in dict(value).items():
            if name != "tortuosity":  # at a point it is not used
                yield from _following_the_place(part, *path, name)
    elif isinstance(value, Varying):
        yield from _following_the_place(value.default, *path)
    elif isinstance(value, Formula) and _COORDINATES & set(value.variables):
        yield path
