"""The steady state as a result, and the resting state as changes to a case."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._model.keys.compartments import ECS, compartment_key
from edfem._model.tissue.initial import Nodal
from edfem._numerics.mesh.space import Space
from edfem._numerics.tolerances import negligible
from edfem._results.folder import (
    Folder,
)
from edfem._results.result import Result
from edfem._simulation.diagnosis.advice import (
    advise,
    advise_afterwards,
)
from edfem._simulation.diagnosis.stability import stability
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from edfem._simulation.moment import fullest_moment
from edfem._simulation.observers.recorder import Progress, Recorder
from edfem._simulation.observers.stores import store_for
from edfem._simulation.observers.traces import TraceLog
from edfem._simulation.starting import relax, start_afresh, started
from edfem._simulation.stationary import Stationary, held, stationary
from edfem._support.errors import CaseError, RunError, warn

_UNIFORM = 1e-6  # relative


def hold_sources(problem: DiscreteProblem, at: float | None) -> float:
    """Set the start, and hold the sources as at a time. Returns that time."""
    for process in problem.model.processes:
        process.require_steady_state()
    start_afresh(problem)
    at = fullest_moment(problem) if at is None else at
    problem.forcing.check_currents(problem.terms, at, at)
    problem.forcing.enter(at, at)
    return at


def solved(problem: DiscreteProblem, at: float | None) -> tuple[float, Stationary]:
    """The time that the sources are taken at, and the steady state."""
    at = hold_sources(problem, at)
    problem.forcing.switch_off()
    advise(problem.spec, problem.model, problem.terms, check_rest=False)
    problem.forcing.enter(at, at)
    return at, stationary(problem, "found no steady state: ", is_the_task=True)


def steady_result(case: Case, space: Space, folder: Folder | None, at: float | None) -> Result:
    clock, spec = time.perf_counter(), spec_of(case)
    if spec.mesh.adapt and isinstance(spec.time.start, Path):
        raise CaseError(
            'time.start: with mesh.adapt, a steady state starts from "initial" or "rest"'
        )
    problem, (at, (u, counts, fixed)), adapter = started(case, space, partial(solved, at=at))
    with held(problem, fixed):
        verdict = stability(problem.terms, u)
    size = 8.0 * len(problem.units) * (adapter or problem).layout.slabs.total
    store = store_for(case, space, folder, size)
    record, tracer = Progress(time=at, steady=True), TraceLog(problem, None)
    store.make_room(size, is_new=True)
    recorder = Recorder(
        problem, store, np.array([at]), record, problem.tissue.start, tracer, adapter
    )
    # At a steady state the sources must cancel; what is left is their imbalance over one second.
    recorder.account({}, counts, space.nodes.total(_supplies(problem, u)))
    recorder.spend("solve", time.perf_counter() - clock)
    recorder.add(at, u)
    if tracer.is_needed:
        tracer.add(at, u, {})
    recorder.checkpoint(at, u, durable=False)
    recorder.summarise("complete", stability=verdict, held=fixed)
    advise_afterwards(problem.model, problem.terms)
    if adapter:
        adapter.note_outputs(1)
        adapter.advise(0.0)
    return store.result()


def _supplies(problem: DiscreteProblem, u: np.ndarray) -> np.ndarray:
    """What all sources give this rank's part of each total in a second."""
    problem.terms.tally(u)
    supplies, seen = problem.terms.supplies.copy(), problem.terms.look()
    for process in problem.model.processes:
        dosed = process.dosed_supplies(seen)
        supplies += [dosed.get(total.name, 0.0) for total in problem.system.totals]
    return supplies


def _relaxed(problem: DiscreteProblem) -> tuple[Nodal, Stationary]:
    rest, found = relax(problem)
    problem.forcing.switch_off()
    problem.terms.move_to(found.u)
    return rest, found


def resting_changes(case: Case, comm: MPI.Intracomm) -> tuple[dict[str, Any], dict[str, Any]]:
    """New values by key, with which the case starts at rest and stays there, and its stability."""
    initial = case.replace({"time.start": "initial"})
    problem, (rest, found), _ = started(initial, space_of(case, comm), _relaxed)
    spec, space = problem.spec, problem.space

    def uniform(name: str, values: np.ndarray) -> float:
        exists = ~problem.model.absent(name)
        mean = float(space.mean(exists * values) / space.mean(1.0 * exists))
        spread = space.nodes.largest(abs(values - mean)[exists].max(initial=0))
        if spread > _UNIFORM * abs(mean) + 1e-9:
            raise CaseError(
                f"{name} varies in space, so rest cannot be given as a few numbers; set "
                'time.start = "rest" in the case instead'
            )
        return mean

    def at_rest(name: str) -> float:
        return uniform(name, rest[name])

    changes: dict[str, Any] = {}
    for n in spec.compartments:
        values = {k: units.written(max(at_rest(f"{n}.{k}"), 0), "mM") for k in spec.solutes(n)}
        if n != ECS:
            values["v_m"] = units.written(at_rest(f"{n}.v_m"), "mV")
        changes[f"{compartment_key(n)}.initial"] = values
    for process in problem.model.processes:
        changes |= process.at_rest(rest, uniform)
    _warn_if_rest_moves(initial.replace(changes), problem, rest)
    with held(problem, found.held):
        return changes, stability(problem.terms, found.u)


def _warn_if_rest_moves(new: Case, problem: DiscreteProblem, rest: Nodal) -> None:
    """Whatever reads the initial values reads the new ones, and may lead away from rest."""
    moved = "it finds no rest"
    with warnings.catch_warnings(action="ignore"), suppress(CaseError, RunError):
        later, (again, _), _ = started(new, space_of(new, problem.comm), _relaxed)
        moved, errors = "", negligible(problem.system, problem.settings.tolerance)
        for field, error in zip(problem.system.fields, errors, strict=True):
            before = float(problem.space.mean(rest[field.name] * ~problem.model.absent(field.name)))
            after = float(later.space.mean(again[field.name] * ~later.model.absent(field.name)))
            if abs(after - before) > error and not field.name.startswith("observables."):
                moved = moved or f"{field.name} settles elsewhere"
    if moved:
        warn(
            problem.comm.rank,
            f"rest: with the new initial values {moved}, since a term reads those, as initial(...) "
            "and an NMODL file's INITIAL do; make its values parameters, or set time.start = "
            '"rest" instead',
        )
