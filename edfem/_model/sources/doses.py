"""The sources that follow time alone, with their exact integrals."""

from collections.abc import Callable

import numpy as np

from edfem._formulas.formula import INITIAL
from edfem._model.keys.compartments import FRACTION
from edfem._model.sources.keys import FormulaSource, Source, TimeCourse
from edfem._model.tissue.symbols import FED_AT
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.system.interface import PointTerms
from edfem._numerics.time.forcing import Dose
from edfem._numerics.time.history import Amount

type _Within = Callable[[float], float]  # the nearest time within the present stretch

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _per_flux(tissue: Tissue, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The volume or membrane area at each owned node, and how much of each total a unit brings."""
    size = tissue.space.volume.copy()
    size[tissue.space.nodes.owned :] = 0
    if source.per_area_of:
        size *= tissue.materials.membrane_density[source.per_area_of]
    moved = {} if source.out_of else source.stoichiometry
    return size, np.array([moved.get(total.name, 0.0) for total in tissue.system.totals])


class _Prescribed:
    def __init__(self, tissue: Tissue, within: _Within, key: str, source: Source) -> None:
        self._tissue, self._within, self.control = tissue, within, key
        size, self._counts = _per_flux(tissue, source)
        share = tissue.reach(key)
        self._nodes = np.flatnonzero(share)
        self._sizes = (share * size)[self._nodes]


class _CourseDose(_Prescribed):
    needs_landings = False

    def __init__(self, tissue: Tissue, within: _Within, key: str, source: TimeCourse) -> None:
        super().__init__(tissue, within, key, source)
        self._course, self._counts = source.strength, self._counts * self._sizes.sum()

    def mean(self, start: float, end: float) -> float:
        return self._course.at(self._within((start + end) / 2))  # no step spans a corner

    def feed(self, rate: Amount, time: float) -> None:
        self._tissue.system.controls[self.control] = float(rate)

    def feed_line(self, start: float, end: float) -> float:
        return self.mean(start, end)  # it is a line already

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        return self._counts * (self._course.integral(end) - self._course.integral(start))


class _FormulaDose(_Prescribed):
    needs_landings = True

    def __init__(self, tissue: Tissue, within: _Within, key: str, source: FormulaSource) -> None:
        super().__init__(tissue, within, key, source)
        self._flux = source.flux
        spec, regions, nodes = tissue.spec, tissue.regions, self._nodes
        values = {name: (f"{key}.parameters.{name}", v) for name, v in source.parameters.items()}
        for n in spec.compartments:
            values[f"{n}.{FRACTION}"] = next(iter(spec.per_volume(n).items()))
        used = {name.removeprefix(INITIAL) for name in source.variables}
        values = {name: keyed for name, keyed in values.items() if name in used}
        names = (name for _, value in values.values() for name in value.regions)
        mixture = regions.mixture(names, spec.per_area(source.per_area_of), source.region)
        self._weights = mixture.weights[:, None, nodes]
        self._fields = {a: tissue.space.x[nodes, index] for index, a in enumerate("xyz")}
        for name, keyed in values.items():
            self._fields[name] = regions.in_slots(*keyed, mixture)[:, None, nodes]

    def _at(self, times: np.ndarray) -> np.ndarray:
        """(time, node), with one column if the formula is the same everywhere."""
        fixed, baseline = {"T": self._tissue.spec.temperature, "t": 0.0}, self._tissue.baseline

        def lookup(name: str) -> Amount:
            if name == "t":
                return times[:, None]
            if (bare := name.removeprefix(INITIAL)) in baseline:
                return baseline[bare][self._nodes]
            return self._fields[bare] if bare in self._fields else fixed[bare]

        flux = self._flux.evaluate(lookup)
        return flux if flux.ndim == 2 else (self._weights * flux).sum(axis=0)

    def _sampled(self, start: float, end: float) -> np.ndarray:
        times = (start + end) / 2 + (end - start) / 2 * _POINTS
        return self._at(np.array(list(map(self._within, times))))

    def mean(self, start: float, end: float) -> np.ndarray:
        return _WEIGHTS / 2 @ self._sampled(start, end)

    def feed(self, rate: Amount, time: float, slope: Amount = 0.0) -> None:
        levels, slopes = self._tissue.fed[self.control]
        levels[self._nodes], slopes[self._nodes] = rate, slope
        self._tissue.system.controls[FED_AT] = time

    def feed_line(self, start: float, end: float) -> np.ndarray:
        mean, rise = np.array([_WEIGHTS / 2, 3 * _WEIGHTS * _POINTS]) @ self._sampled(start, end)
        self.feed(mean - rise / 2, start, rise / (end - start))
        return mean

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        return self._counts * (self._sizes * gain).sum()


def doses_of(tissue: Tissue, within: _Within) -> list[Dose]:
    return [
        _CourseDose(tissue, within, key, source)
        if isinstance(source, TimeCourse)
        else _FormulaDose(tissue, within, key, source)
        for key, source in tissue.spec.dosed.items()
    ]


def present_supplies(tissue: Tissue, points: PointTerms, u: np.ndarray) -> np.ndarray:
    """What all sources give this rank's part of each total in a second."""
    points.tally(u)
    supplies, seen = points.supplies.copy(), points.look()
    for key, source in tissue.spec.dosed.items():
        size, counts = _per_flux(tissue, source)
        supplies += counts * (size @ seen[f"{key}.flux"])
    return supplies
