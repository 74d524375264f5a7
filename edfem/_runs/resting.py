"""The resting state, as changes to a case."""

from typing import Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case
from edfem._formulas import units
from edfem._formulas.formula import INITIAL
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.membranes.keys import Kir
from edfem._model.tissue import equations
from edfem._model.tissue.initial import Nodal
from edfem._runs.problem import Problem
from edfem._runs.starting import relax
from edfem._support.errors import CaseError, key_of, warn

_UNIFORM = 1e-6  # relative


def resting_changes(case: Case, comm: MPI.Intracomm) -> dict[str, Any]:
    """New values by key, with which the case starts at rest and stays there."""
    problem = Problem(case, comm)
    spec, space = problem.spec, problem.space
    rest = relax(problem)

    def uniform(state: Nodal, name: str) -> float:
        values = state[name]
        mean = float(space.mean(values))
        if space.nodes.largest(abs(values - mean).max(initial=0)) > _UNIFORM * abs(mean) + 1e-9:
            raise CaseError(
                f"{name} varies in space, so rest cannot be given as a few numbers; set "
                'time.start = "rest" in the case instead'
            )
        return mean

    changes: dict[str, Any] = {}
    for n in spec.compartments:
        values = {k: f"{max(uniform(rest, f'{n}.{k}'), 0):.10g} mM" for k in spec.solutes(n)}
        if n != ECS:
            values["v_m"] = f"{uniform(rest, f'{n}.v_m') * 1e3:.10g} mV"
        changes[f"{compartment_key(n)}.initial"] = values
    for n in spec.swelling:  # what refers to the initial volume must move with it
        key, materials = compartment_key(n), problem.tissue.materials
        fraction, before = rest[f"{n}.{FRACTION}"], materials.fractions[n]
        diluted = 1.0 if n == ECS and spec.ecs.clamped else before / fraction
        found = {
            FRACTION: (fraction, ""),
            "impermeant": (problem.tissue.impermeants[n] * diluted, " mM"),
        }
        if n != ECS:
            stretch = materials.nodal(n, "stiffness") * (fraction - before)
            found["turgor"] = materials.nodal(n, "turgor") + stretch, " Pa"
        for name, (nodal, unit) in found.items():
            value = f"{uniform({f'{n}.{name}': nodal}, f'{n}.{name}'):.12g}"
            changes[f"{key}.{name}"] = value + unit if unit else float(value)
    psi = equations.thermal_voltage(spec.temperature)
    for n, name, mechanism in spec.mechanisms():
        key = key_of(["cells", n, "mechanisms", name])
        if any(state.is_from_file for state in mechanism.local_states.values()):
            changes[f"{key}.initial"] = "steady"
        for own, state in mechanism.local_states.items():
            if state.initial:
                value = f"{uniform(rest, f'{n}.{name}.{own}') / units.unit(state.unit).value:.10g}"
                entry = f"{key}.{'gates' if state.is_gate else 'states'}.{own}.initial"
                changes[entry] = float(value) if state.unit == "1" else f"{value} {state.unit}"
        if isinstance(mechanism, Kir):  # its default references would move with the initial values
            outside, inside = (uniform(problem.tissue.initial, f"{side}.K") for side in (ECS, n))
            reversal = equations.nernst_potential(
                spec.ions["K"].valence, np.log(outside / inside), psi
            )
            if not mechanism.reference_K:
                changes[f"{key}.reference_K"] = f"{outside:.10g} mM"
            if not mechanism.reference_E:
                changes[f"{key}.reference_E"] = f"{reversal * 1e3:.10g} mV"
        if any(v.startswith(INITIAL) for formula in mechanism.formulas for v in formula.variables):
            warn(
                comm.rank,
                f"{key} uses initial(...), which moves with the new initial values; make those "
                'terms parameters, or set time.start = "rest" instead',
            )
    return changes
