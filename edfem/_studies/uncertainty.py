"""How well a fit determines its keys, and whether it is to be trusted."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear

from edfem._studies.misfit import Misfit

_ALIKE = 0.995  # a correlation beyond which two keys act as one
_RESOLVED = 0.02  # the derivatives are known to about 1 %, so weaker combinations of keys are not
_POOR = 0.25  # of the data's variance


class Uncertainty:
    """The fit at one point. The errors are those of the parameters' positions."""

    def __init__(self, misfit: Misfit, x: np.ndarray) -> None:
        self._misfit, self.x = misfit, x
        self._residuals, self._jacobian = misfit.residuals(x), misfit.derivatives(x)
        self._norms = np.linalg.norm(self._jacobian, axis=0)
        self._is_idle = self._norms == 0
        self._norms[self._is_idle] = 1e-100
        self._find_errors()
        self._find_what_is_left()

    def _find_errors(self) -> None:
        """With no standard deviations, by the sandwich formula, for which the noise may differ from
        row to row. Keys that act as one get errors that are huge, not zero."""
        misfit, (count, keys) = self._misfit, self._jacobian.shape
        left, singular, right = np.linalg.svd(self._jacobian / self._norms, full_matrices=False)
        spread = right.T / np.maximum(singular, 1e-12) / self._norms[:, None]
        plain = spread @ spread.T
        sizes = np.sqrt(np.diag(plain))
        self.correlation = (plain / sizes / sizes[:, None]).clip(-1, 1)
        self._chi_squared = self._residuals @ self._residuals / (count - keys)
        if np.isfinite(misfit.data.deviations).all():
            self.errors = sizes * np.sqrt(max(self._chi_squared, 1))
            return
        leverage = np.minimum((left**2).sum(axis=1), 1 - 1 / count)
        noise = (self._residuals**2 + misfit.weighted_noise**2) / (1 - leverage)
        self.errors = np.sqrt(np.diag(spread @ (left.T * noise) @ left @ spread.T))

    def _find_what_is_left(self) -> None:
        """Whether a step of Gauss and Newton, within the keys' ranges, would still gain much."""
        misfit, residuals, keys = self._misfit, self._residuals, len(self.x)
        low, high = np.transpose([parameter.bounds for parameter in misfit.parameters]) - self.x
        by_factors = np.array([parameter.by_factors for parameter in misfit.parameters])
        low = np.where(by_factors, np.maximum(low, -1), low)  # to first order, that is zero
        matrix = np.vstack([self._jacobian / self._norms, _RESOLVED * np.eye(keys)])
        limits = low * self._norms - 1e-200, high * self._norms + 1e-200
        found = lsq_linear(matrix, np.append(-residuals, np.zeros(keys)), limits, "bvls")
        self._is_at_edge = (found.active_mask != 0) & ~self._is_idle
        total, gain = residuals @ residuals, residuals @ residuals - 2 * found.cost
        floor = len(residuals) * (10 * misfit.weighted_noise) ** 2
        self.is_converged = bool(gain <= max(total / (len(residuals) - keys), 1e-3 * total, floor))

    def doubts(self) -> Iterator[str]:
        misfit, parameters, x = self._misfit, self._misfit.parameters, self.x
        if not self.is_converged:
            yield (
                f"the fit has not converged: it stopped at {misfit.values(x)}, though the misfit "
                "still falls there. The values and their errors are no result. Start from other "
                "values, or lower time.tolerance if a quantity jumps with a key"
            )
        alike = [
            pair
            for pair in combinations(np.flatnonzero(~self._is_idle), 2)
            if abs(self.correlation[pair]) > _ALIKE
        ]
        for first, second in alike:
            yield (
                f"the data cannot tell {parameters[first].name} from {parameters[second].name} "
                f"(correlation {self.correlation[first, second]:.4f}); fix one of them, or add "
                "data of another kind"
            )
        for index, parameter in enumerate(parameters):
            size = abs(parameter.value(x[index]) / parameter.slope(x[index]))
            if self._is_idle[index]:
                yield f"{parameter.name} has no effect on the fitted quantities; leave it out"
            elif any(index in pair for pair in alike):
                continue
            elif self._is_at_edge[index]:
                yield (
                    f"{parameter.name} ended at the edge of its valid range, so its error "
                    "means little"
                )
            elif self.errors[index] > max(
                size, misfit.steps[index].reach * (not parameter.by_factors)
            ):
                yield f"the data hardly determine {parameter.name}: its error exceeds its value"
        if not self._is_at_edge.any() and (share := self._unexplained()) > _POOR:
            yield (
                f"the fit is poor: a pattern with {share:.0%} of the data's variance is left in "
                "the residuals. It may be a local minimum, so try another start; or the model "
                "misses something"
            )

    def _unexplained(self) -> float:
        """The share of the data's variance that is left, if it is more than noise could be."""
        data, weights = self._misfit.data, self._misfit.weights
        left, varying = np.mean(self._residuals**2), weights * data.values
        for rows in data.groups:
            varying[rows] -= weights[rows] * data.values[rows].mean()
        if left < max(2 * data.scatter(self._residuals), (10 * self._misfit.weighted_noise) ** 2):
            return 0.0
        return float(min(left / max(np.mean(varying**2), 1e-300), 1))
