"""Start a problem on a new mesh from the state of one on the old mesh."""

import numpy as np

from edfem._model.model import Model
from edfem._model.tissue.initial import Nodal
from edfem._numerics.adaptive.spaces import FineSpace
from edfem._numerics.adaptive.transfer import Interpolation, amounts, restore
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.roles import roles_in


def carry(
    old: DiscreteProblem, state: np.ndarray, space: FineSpace
) -> tuple[DiscreteProblem, np.ndarray]:
    """The new problem, and by how much each total has changed, which should be rounding."""
    assert isinstance(old.space, FineSpace)
    names, spreads = list(old.system.columns), roles_in(old).spreads

    def absent(model: Model) -> np.ndarray:
        return np.column_stack([model.absent(name) for name in names])

    interpolation = Interpolation(old.space, space, absent(old.model))

    def settled(model: Model) -> Nodal:
        """All other initial values come afresh from the case."""
        found = interpolation(
            np.column_stack([old.tissue.initial[name] for name in names]), absent(model)
        )
        return {f.name: own for f, own in zip(old.system.fields, found.T, strict=True) if f.settles}

    new = DiscreteProblem(old.case, space, old.compiled, settled)
    system, is_absent = new.system, absent(new.model)

    def carried(values: np.ndarray, first_old: np.ndarray, first_new: np.ndarray) -> np.ndarray:
        """A field that stays within its node still has the pattern of its initial values. The new
        mesh sees that pattern afresh, so only the change since then is interpolated."""
        found, blurred = interpolation(values, is_absent), interpolation(first_old, is_absent)
        columns = zip(system.fields, spreads, found.T, blurred.T, first_new.T, strict=True)
        for field, is_spreading, own, was, now in columns:
            if not is_spreading:
                left = np.divide(own, was, np.ones(len(own)), where=was > 0).clip(0, 1)
                own += (now - was) * (left if field.relative_up_to else 1)
                own.clip(*field.bounds, out=own)
        return found

    baseline = None
    if old.model.has_own_baseline:
        parts = old.tissue.baseline, old.tissue.initial, new.tissue.initial
        found = carried(*(np.column_stack([part[name] for name in names]) for part in parts))
        baseline = dict(zip(names, found.T, strict=True))
    before, first = amounts(old.terms, state), new.initial_state
    state = np.where(is_absent, first, carried(state, old.initial_state, first))
    kept = {name for total in system.totals for name in total.fields}
    kept |= {*new.terms.laws.moved, *(charge.field for charge in new.model.charges)}
    restore(new.terms, state, first, before, kept)
    new.begin_at(new.model.values_of(state), baseline)
    system.ranges, new.terms.alarms[:] = old.system.ranges, old.terms.alarms
    return new, system.membership() @ (amounts(new.terms, system.start) - before)
