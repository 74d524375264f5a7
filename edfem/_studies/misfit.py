"""The weighted differences between a case's runs and the data, and their derivatives."""

import sys
import warnings
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, for_a_study, spec_of
from edfem._studies.batch import Simulate, is_signal, shared_out
from edfem._studies.knobs import Knob, changes
from edfem._studies.measurements import Measurements
from edfem._studies.slopes import Increment, slopes
from edfem._support.errors import EdfemError, RunError

_TOLERANCE = 1e-5


class Misfit:
    """Every rank calls these methods, in step. A point has each knob's position."""

    def __init__(
        self,
        case: Case,
        knobs: list[Knob],
        data: Measurements,
        progress: bool,
        comm: MPI.Intracomm,
        simulate: Simulate,
    ) -> None:
        self.knobs, self.data, self._comm, self._simulate = knobs, data, comm, simulate
        self._progress, self.runs, self.failures = progress and comm.rank == 0, 0, 0
        self._case, self._tolerance = case, min(spec_of(case).time.tolerance, _TOLERANCE)
        self.steps = [Increment(knob) for knob in knobs]
        self._known: dict[bytes, np.ndarray | None] = {}
        self._slopes: dict[bytes, np.ndarray] = {}

    def _models(self, points: Sequence[np.ndarray], looser: float = 1) -> list[np.ndarray | None]:
        """The data's counterparts at each point, or None where the run fails."""
        points, data = self._comm.bcast(points), self.data

        def one(index: int) -> np.ndarray:
            values = changes(self.knobs, points[index].tolist())
            case = self._case.replace(values | {"time.tolerance": looser * self._tolerance})
            with warnings.catch_warnings(action="ignore" if self.runs else None):
                result = self._simulate(
                    for_a_study(case, data.distinct_times.tolist()), comm=MPI.COMM_SELF
                )
                model = data.simulated(result)
            if not np.isfinite(model).all():
                raise RunError("a fitted quantity has no finite value at its probe; fit another")
            return model

        outcomes = list(shared_out(self._comm, one, len(points)).values())
        for error in outcomes:
            if isinstance(error, EdfemError):
                if is_signal(error) or not self.runs:  # the case as given has to run
                    raise error
                self.failures += 1
        self.runs += len(points)
        return [None if isinstance(found, EdfemError) else found for found in outcomes]

    def model(self, x: np.ndarray) -> np.ndarray | None:
        if x.tobytes() not in self._known:
            self._known = dict(list(self._known.items())[-8:])
            self._known[x.tobytes()] = self._models([x])[0]
        return self._known[x.tobytes()]

    def calibrate(self, x: np.ndarray) -> None:
        """Measure the solver's noise at a point, by another tolerance, and weigh the rows."""
        data, model = self.data, self.model(x)
        assert model is not None
        (other,) = self._models([x], looser=2)
        noise = self._comm.bcast(data.rounding) + 1e-10 * abs(model)
        noise += self._tolerance * abs(model) if other is None else abs(other - model)
        for rows in data.rows.values():
            noise[rows] = np.sqrt(np.mean(noise[rows] ** 2))
        self._spreads = data.spreads(model, noise)
        # A run that hardly moves is all but exact, which the runs beside it need not be.
        self.noise = max(float(np.sqrt(np.mean((noise / self._spreads) ** 2))), self._tolerance)
        sizes, is_given = self._spreads, np.isfinite(data.deviations)
        if (usable := is_given & np.isfinite(sizes)).any():  # the others count as much as these do
            share = np.median(data.deviations[usable] / sizes[usable])
            sizes = np.where(is_given, data.deviations, share * sizes)
        self.weights, self._slopes = 1 / sizes, {}
        self.weighted_noise = self.noise * float(
            np.max(self.weights * np.nan_to_num(self._spreads, posinf=0))
        )

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Not finite where the run fails, which SciPy answers with a shorter step."""
        runs, model = self.runs, self.model(x)
        found = (
            np.inf + self.weights if model is None else (model - self.data.values) * self.weights
        )
        if self.runs > runs:
            self.show(x, found)
        return found

    def show(self, x: np.ndarray, residuals: np.ndarray, run: int | None = None) -> None:
        size = np.sqrt(np.mean(residuals**2))
        misfit = f"misfit {size:.4g}" if np.isfinite(size) else "failed"
        if self._progress:
            print(f"Run {run or self.runs}: {self.values(x)}: {misfit}", file=sys.stderr)

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() in self._slopes:
            return self._slopes[x.tobytes()]
        model, spreads = self.model(x), self._spreads
        assert model is not None

        def scaled(points: list[np.ndarray]) -> list[np.ndarray | None]:
            return [None if found is None else found / spreads for found in self._models(points)]

        columns = slopes(self.steps, x, model / spreads, scaled, self.noise)
        for knob, column in zip(self.knobs, columns, strict=True):
            if column is None:
                raise RunError(
                    f"{knob.name}: the runs fail beside {self.values(x)}; start the fit from "
                    "other values"
                )
        found = np.transpose(np.array(columns) * np.nan_to_num(spreads, posinf=0) * self.weights)
        self._slopes = {x.tobytes(): found}
        return found

    def values(self, x: np.ndarray) -> str:
        pairs = zip(self.knobs, x, strict=True)
        return ", ".join(f"{knob.name} = {knob.text(at, 7)}" for knob, at in pairs)
