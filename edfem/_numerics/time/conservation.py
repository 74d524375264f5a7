"""How far the totals are from what their supplies account for."""

from collections.abc import Mapping, Sequence

import numpy as np

from edfem._numerics.system.interface import NodalTerms


class Conservation:
    def __init__(self, terms: NodalTerms) -> None:
        system = self._system = terms.system
        self._weights = terms.storage.T * system.space.volume
        self._weights[:, system.nodes.owned :] = 0
        self._largest = np.zeros(len(system.totals))
        self.allow_for(terms.laws.turnover)
        self._checks: dict[str, list[int]] = {}
        for index, total in enumerate(system.totals):
            self._checks.setdefault(total.check, []).append(index)
        self.names = list(self._checks)

    def allow_for(self, turnover: Sequence[Mapping[str, float]]) -> None:
        totals = self._system.totals
        rows = [[move.get(total.name, 0.0) for total in totals] for move in turnover]
        rows = [row for row in rows if any(row)]
        self._turnover = np.reshape(rows, (len(rows), len(totals))).T

    def errors(self, values: Mapping[str, np.ndarray], imbalance: np.ndarray) -> dict[str, float]:
        """Each check's largest error, relative to the most that there has been of its total.

        A check is left out if a reservoir voids it, or if turnover leaves it nothing to test.
        """
        system = self._system
        if not system.is_closed:
            return {}
        amounts = [
            sum(self._weights[system.columns[name]] @ values[name] for name in total.fields)
            for total in system.totals
        ]
        self._largest = np.maximum(self._largest, system.nodes.total(np.array(amounts)))
        # A total that starts from nothing still has the rounding errors of the others.
        sizes = np.maximum(self._largest, 1e-12 * self._largest.max(initial=1e-280))
        error, turnover = imbalance / sizes, self._turnover / sizes[:, None]
        if turnover.size:
            turnover /= abs(turnover).max(axis=0)  # a square could overflow
            error -= turnover @ np.linalg.lstsq(turnover, error)[0]
        return {
            check: float(abs(error[rows]).max())
            for check, rows in self._checks.items()
            if not turnover.size or np.linalg.matrix_rank(self._turnover[rows]) < len(rows)
        }
