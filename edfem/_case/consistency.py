"""Problems that show only between the tables of a case whose keys are each valid."""

from collections.abc import Iterable, Iterator

from edfem._case.schema import ECS, Spec, compartment_key
from edfem._files.npz import CAPACITIVE
from edfem._formulas.definitions import in_order
from edfem._formulas.formula import INITIAL
from edfem._model.keys.tables import Switched
from edfem._model.membranes.keys import FormulaMechanism
from edfem._model.sources.keys import Decay
from edfem._support import limits

# These would collide in the names of results.
TAKEN = {
    "ions": (
        *("v_m", "potential", "resistivity", "unit_charge", "current", "diffusive_current"),
        *("field_current", "volume_fraction", "membrane_density", "E"),
    ),
    "cells": (ECS, "sources"),
    "regions": ("default",),
}
_OF_WATER = ("pressure", "osmolarity", "water", "water_flux", "relative_tortuosity")


def local_closure_obstacle(spec: Spec) -> str | None:
    """Why the local closure cannot serve this case, even in 1D."""
    if spec.boundaries:
        return "the local closure needs sealed ends"
    if spec.recordings:
        return "a recording's currents flow through the tissue"
    if spec.charged_sources:
        return f"sources.{spec.charged_sources[0]} carries net charge, so a current flows"
    if spec.flowing:
        return "flow carries current, which the local closure does not count"
    if spec.mesh.degree > 1:
        return "the local closure comes with elements of degree 1"
    return None


def split_obstacle(spec: Spec) -> str | None:
    if spec.mesh.degree > 1:
        return "with degree 2 the mass matrix ties the nodes together"
    if spec.solver.assembly == "plain":
        return "the plain assembly has no steps for nodes"
    if stepping := [name for name in spec.solver.petsc if name.startswith(("ts_", "snes_"))]:
        return f"solver.petsc.{stepping[0]} is an option of the coupled method"
    return None


def problems_of(spec: Spec) -> Iterator[str]:
    if spec.solver.method == "split" and (obstacle := split_obstacle(spec)):
        yield f'solver.method: {obstacle}; use "coupled"'
    yield from _of_solutes(spec)
    yield from _of_fluxes_in_formulas(spec)
    if spec.solver.closure == "local" and (obstacle := local_closure_obstacle(spec)):
        yield f'solver.closure: {obstacle}; use "potential"'
    if spec.field_count > limits.FIELDS_PER_NODE:
        yield f"ions: over the limit of {limits.FIELDS_PER_NODE} fields; use fewer"
    if spec.cells and not any(ion.valence for ion in spec.ions.values()):
        yield "ions: a membrane needs a charged ion; add one"
    if spec.ecs.clamped and not spec.cells:
        yield "ecs.clamped: with no cells nothing is left to solve; add a cell or remove this key"
    if spec.ecs.clamped and spec.boundaries:
        yield "boundaries: a clamped extracellular space has none; remove them or ecs.clamped"
    for name, recording in spec.recordings.items():
        if spec.ecs.clamped:
            yield f"sources.{name}: the ecs is clamped, so this does nothing; remove one of them"
        for k in set(recording.carriers) - set(spec.solutes(ECS)) - {CAPACITIVE}:
            yield f"sources.{name}: {k} does not exist in ecs; add ecs to ions.{k}.in"
    for name, source in spec.sources.items():
        if source.into == source.out_of:
            yield f"sources.{name}.out_of: it is the same as 'into'; name another compartment"
        elif spec.ecs.clamped and source.into == ECS and source.out_of is None:
            yield f"sources.{name}: the ecs is clamped, so this does nothing; set 'into' to a cell"
    for name, bath in spec.baths.items():
        marked = [ion for ion, value in bath.concentrations.items() if value is None]
        if len(marked) > 1 or any(spec.ions[ion].valence == 0 for ion in marked):
            yield f"boundaries.{name}.concentrations: only one charged ion can balance them"
    for cell, name, _ in spec.mechanisms():
        if name in spec.ions or name in TAKEN["ions"]:
            yield f"cells.{cell}.mechanisms.{name}: this name is taken; try {name}_channel"
    for name in set(spec.ions) & set(_OF_WATER) if spec.swelling else ():
        yield f"ions.{name}: results use this name for water; choose another"


def _of_solutes(spec: Spec) -> Iterator[str]:
    """Each must exist wherever something moves it or reads it."""

    def absent(
        key: str, compartments: Iterable[str | None], solutes: Iterable[str]
    ) -> Iterator[str]:
        for k in dict.fromkeys(solutes):
            for n in (n for n in compartments if n and k in spec.ions and k not in spec.solutes(n)):
                yield f"{key}: {k} does not exist in {n}; add {n} to ions.{k}.in, or leave {k} out"

    def read(key: str, table: Switched, own: dict[str, list[str]]) -> Iterator[str]:
        for name in (name.removeprefix(INITIAL) for name in table.variables):
            owner, _, k = name.rpartition(".")
            if f"parameters.{name}" not in table.values:
                yield from absent(key, own.get(owner, [owner] * (owner in spec.compartments)), [k])

    for n, compartment in spec.compartments.items():
        key = f"{compartment_key(n)}.initial"
        yield from absent(key, [n], compartment.initial)
        if missing := [k for k in spec.solutes(n) if k not in compartment.initial]:
            yield f"{key}: add a value for {', '.join(missing)}"
    for n, name, mechanism in spec.mechanisms():
        key = f"cells.{n}.mechanisms.{name}"
        yield from absent(
            key, [n, ECS], [k for moved in mechanism.channels.values() for k in moved]
        )
        yield from read(key, mechanism, {"inside": [n], "outside": [ECS], "E": [n, ECS]})
    for name, reaction in spec.reactions.items():
        key = f"reactions.{name}"
        yield from absent(key, reaction.compartments, reaction.equation.change)
        yield from read(key, reaction, {"": reaction.compartments})
        uses_v_m = reaction.rate and {"v_m", f"{INITIAL}v_m"} & reaction.rate.variables
        if ECS in reaction.compartments and uses_v_m:
            yield f"{key}.rate: the ecs has no v_m; name a cell's, as in neuron.v_m"
        if ECS in reaction.compartments and spec.ecs.clamped:
            yield f"{key}.in: the ecs is clamped, so nothing reacts there; name only cells"
    for name, source in spec.sources.items():
        key = f"sources.{name}"
        yield from absent(key, [source.into, source.out_of], source.stoichiometry)
        yield from absent(key, [source.into], [source.follows] if isinstance(source, Decay) else [])
        yield from read(key, source, {})
    crossing = {name: list(bath.concentrations) for name, bath in spec.baths.items()}
    for name, solutes in (
        crossing | {name: [e.ion] for name, e in spec.electrodes.items()}
    ).items():
        yield from absent(f"boundaries.{name}", [ECS], solutes)
        for k in (k for k in solutes if spec.ions[k].immobile):
            yield f"boundaries.{name}: {k} is immobile, so it cannot cross a boundary; leave it out"


def _of_fluxes_in_formulas(spec: Spec) -> Iterator[str]:
    uses: dict[str, list[str]] = {}
    for n, name, table in spec.mechanisms():
        formulas = table.channel_formulas if isinstance(table, FormulaMechanism) else {}
        for part in table.channels:
            uses[f"{n}.{name}{part}.flux"] = sorted(formulas[part].variables) if formulas else []
    try:
        in_order(uses)
    except ValueError as error:
        yield f"cells: {error}"
    for key, formula in spec.formulas():
        for name in sorted(v for v in formula.variables if v.endswith(".flux") and v not in uses):
            if name.startswith(INITIAL):
                yield f"{key}: initial() cannot take a flux; give its value as a parameter"
            else:
                yield f"{key}: that mechanism has no {name}; name an ion that it moves"
