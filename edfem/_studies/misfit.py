"""The weighted differences between a case's runs and the data, and their derivatives."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from edfem._case.case import Case
from edfem._case.keys import Absent
from edfem._formulas import units
from edfem._results.result import reader_of
from edfem._simulation.simulation import Request
from edfem._studies.batch import Study
from edfem._studies.measurements import Measurements
from edfem._studies.parameters import Parameter, with_texts
from edfem._studies.response import Increment, Response
from edfem._studies.trials import Trials
from edfem._support.errors import CaseError, RunError


class Experiments:
    """A key has one value in all the cases that have it. It starts from that of the first."""

    def __init__(self, cases: Sequence[Case], names: Sequence[str]) -> None:
        self.cases, self.parameters = cases, list[Parameter]()
        self._own: list[dict[int, Parameter]] = [{} for _ in cases]
        for index, name in enumerate(names):
            errors = []
            for case, own in zip(cases, self._own, strict=True):
                try:
                    own[index] = Parameter(case, str(name))
                except Absent as error:
                    errors.append(error)
            if len(errors) == len(cases):
                raise CaseError(str(errors[0]))
            self.parameters.append(next(own[index] for own in self._own if index in own))
        if not names or len(
            {(parameter.key, *parameter.places) for parameter in self.parameters}
        ) < len(names):
            raise CaseError("vary: name each key to fit, once")

    def doubts(self) -> Iterator[str]:
        for index, parameter in enumerate(self.parameters):
            texts = [own[index].text(0) for own in self._own if index in own]
            if len({f"{units.quantity(text).value:.9g}" for text in texts}) > 1:
                yield (
                    f"{parameter.name}: the cases have {' and '.join(map(str, texts))}, but the "
                    "fit gives them one value. For a value in each, give the tables different names"
                )

    def at(
        self, x: Sequence[float], digits: int = 15, others: Mapping[str, Any] = {}
    ) -> list[Case]:
        texts = [
            parameter.text(position, digits)
            for parameter, position in zip(self.parameters, x, strict=True)
        ]
        return [
            case.replace(with_texts([*own.values()], [texts[index] for index in own]) | {**others})
            for case, own in zip(self.cases, self._own, strict=True)
        ]


class Misfit:
    """Every rank calls these methods, in step. A point has each parameter's position."""

    def __init__(
        self,
        experiments: Experiments,
        data: Measurements,
        trials: Trials,
        study: Study,
    ) -> None:
        # Whether the data may have a derived quantity, which needs the fields. The first run tells.
        derives = [True] * len(experiments.cases)

        def counterparts(x: list[float], tolerance: float) -> np.ndarray:
            parts = []
            for index, case in enumerate(experiments.at(x, others={"time.tolerance": tolerance})):
                request = Request(data.times_of(index), keeps_fields=derives[index])
                result, _ = study.simulator(index).run(case, request)
                derives[index] = not data.names_of(index) <= reader_of(result).model["units"].keys()
                parts.append(data.simulated(result, index))
            if not np.isfinite(model := np.concatenate(parts)).all():
                raise RunError("a fitted quantity has no finite value at its probe; fit another")
            return model

        self.parameters, self.data, self._trials = experiments.parameters, data, trials
        self.response = Response(
            self.parameters, counterparts, experiments.cases, trials, warns=True
        )
        self.steps, self._progress = self.response.steps, study.progress and trials.comm.rank == 0
        self._slopes: np.ndarray | None = None
        self._slopes_at = np.full(len(self.steps), np.inf)

    def calibrate(self, x: np.ndarray) -> None:
        """Measure the solver's noise at a point, by another tolerance, and weigh the rows."""
        data, model = self.data, self.response.required(x)
        noise = self._noise = self.response.noise_at(x) + data.rounding
        for rows in data.groups:
            noise[rows] = np.sqrt(np.mean(noise[rows] ** 2))
        self._spreads = data.spreads(model, noise)
        sizes, is_given = self._spreads, np.isfinite(data.deviations)
        if (usable := is_given & np.isfinite(sizes)).any():  # the others count as much as these do
            share = np.median(data.deviations[usable] / sizes[usable])
            sizes = np.where(is_given, data.deviations, share * sizes)
        self.weights, self._slopes = 1 / sizes, None
        self.weighted_noise = self.response.relative(noise, self._spreads) * float(
            np.max(self.weights * np.nan_to_num(self._spreads, posinf=0))
        )

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Not finite where the run fails, which SciPy answers with a shorter step."""
        runs, model = self._trials.runs, self.response.at(x)
        found = (
            np.inf + self.weights if model is None else (model - self.data.values) * self.weights
        )
        if self._trials.runs > runs:
            self.show(x, found)
        return found

    def show(self, x: np.ndarray, residuals: np.ndarray, run: int | None = None) -> None:
        size = np.sqrt(np.mean(residuals**2))
        misfit = f"misfit {size:.4g}" if np.isfinite(size) else "failed"
        if self._progress:
            from tqdm import tqdm  # which keeps a progress bar below the line

            tqdm.write(
                f"Run {run or self._trials.runs}: {self.values(x)}: {misfit}", file=sys.stderr
            )

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        if not all(map(Increment.holds_at, self.steps, x - self._slopes_at)):
            self._slopes, self._slopes_at = None, x.copy()
        if self._slopes is not None:
            return self._slopes
        columns = self.response.slopes(self._slopes_at, self._spreads, self._noise)
        for parameter, column in zip(self.parameters, columns, strict=True):
            if column is None:
                raise RunError(
                    f"{parameter.name}: the runs fail beside {self.values(x)}; start the fit from "
                    "other values"
                )
        self._slopes = np.transpose(np.array(columns) * self.weights)
        return self._slopes

    def values(self, x: np.ndarray) -> str:
        pairs = zip(self.parameters, x, strict=True)
        return ", ".join(f"{parameter.name} = {parameter.text(at, 7)}" for parameter, at in pairs)
