"""The resting state, as changes to a case."""

from typing import Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case
from edfem._formulas import units
from edfem._model.keys.compartments import ECS, compartment_key
from edfem._model.tissue.initial import Nodal
from edfem._simulation.diagnosis.stability import stability
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from edfem._simulation.run import started
from edfem._simulation.starting import relax
from edfem._simulation.stationary import Stationary, held
from edfem._support.errors import CaseError

_UNIFORM = 1e-6  # relative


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
    with held(problem, found.held):
        return changes, stability(problem.terms, found.u)
