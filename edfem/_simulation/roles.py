"""What the error estimator must know of a problem's fields."""

import numpy as np

from edfem._numerics.adaptive.estimator import Roles
from edfem._numerics.lawset import Kind
from edfem._simulation.discretisation import DiscreteProblem


def roles_in(problem: DiscreteProblem) -> Roles:
    system, spec, model = problem.system, problem.spec, problem.model
    exists = np.column_stack([~model.absent(name) for name in system.columns])
    moved = [f.name for f in problem.spreading_fields if f.kind is not Kind.VOLUME_FRACTION]
    moved += [unknown.name for unknown in system.variables.unknowns if unknown.is_global]
    spreads = np.isin(list(system.columns), moved)
    # Spikes leave their mark on all that such a cell holds, and on the volumes.
    gated = {field.compartment for field in system.of_kind(Kind.STATE)}
    is_excitable = [
        field.compartment in gated or (field.kind is Kind.VOLUME_FRACTION and bool(gated))
        for field in system.fields
    ]

    areas = [inflow.areas for inflow in system.inflows]
    areas += [own.sizes for own in model.supports.values() if own.surface_shares]
    resistance = np.zeros(system.start.shape)
    for n in spec.compartments if areas else ():
        for k, ion in spec.solutes(n).items():
            if spreads[column := system.columns[f"{n}.{k}"]] and ion.diffusivity_in(n):
                for own in areas:
                    resistance[np.flatnonzero(own), column] = (
                        problem.space.domain.unit** 2 / ion.diffusivity_in(n)
                    )
    return Roles(exists, spreads, is_excitable & ~spreads, resistance)
