"""Start each observable that has a lag from its value."""

import numpy as np

from edfem._model.observables.keys import ObservableKeys
from edfem._simulation.discretisation import DiscreteProblem


def with_lags_caught_up(problem: DiscreteProblem, u: np.ndarray) -> np.ndarray | None:
    """The value is known only once rest and the potentials are solved for, and sources are on."""
    system, terms = problem.system, problem.terms
    keys = [key for key, table in problem.spec.tables_of(ObservableKeys).items() if table.lag]
    if not keys:
        return None
    scales = {field.name: field.scale for field in system.fields}
    rows = u.reshape(system.nodes.owned, len(system.variables)).copy()
    for key in keys * len(keys):  # one may read another
        terms.move_to(rows.ravel())
        seen = terms.look()
        gaps = np.where(problem.model.absent(key), 0, seen[f"steady {key}"] - seen[key])
        rows[:, system.variables.plain[key]] += gaps[: len(rows)] / scales[key]
    return rows.ravel()
