"""Sources that follow time alone, so that the time stepper can deliver their exact integral.

The methods of both classes are described in `Dose`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edfem._formulas.course import Course
from edfem._formulas.formula import INITIAL
from edfem._formulas.profile import Profile, applied, evaluate, in_space
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import FRACTION
from edfem._model.sources.keys import FormulaSource
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import Within
from edfem._model.tissue.symbols import FED_AT
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.system.system import Controls
from edfem._numerics.time.forcing import Amount

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Reach(NamedTuple):
    """Where a source acts, and what it brings there."""

    key: str
    controls: Controls
    within: Within
    nodes: np.ndarray
    sizes: np.ndarray  # the volume or the area of membrane that it acts on, at those nodes
    counts: np.ndarray  # how much of each total a unit of its flux brings


class CourseDose:
    needs_stops = False

    def __init__(self, reach: Reach, course: Course) -> None:
        self.control, self._reach, self._course = reach.key, reach, course
        self._counts = reach.counts * reach.sizes.sum()

    def mean(self, start: float, end: float) -> float:
        return self._course.at(self._reach.within((start + end) / 2))  # no step spans a corner

    def feed(self, rate: Amount, time: float) -> None:
        self._reach.controls[self.control] = np.asarray(rate).item()

    def feed_line(self, start: float, end: float) -> float:
        return self.mean(start, end)  # it is a line already

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        return self._counts * (self._course.integral(end) - self._course.integral(start))


class FormulaDose:
    needs_stops = True

    def __init__(
        self,
        reach: Reach,
        tissue: Tissue,
        source: FormulaSource,
        extent: Extent,
        line: Sequence[np.ndarray],
    ) -> None:
        self.control, self._reach, self._tissue, self._line = reach.key, reach, tissue, line
        spec, regions, self._nodes = tissue.spec, tissue.regions, reach.nodes
        names: dict[str, Profile] = {"T": spec.temperature, f"{INITIAL}t": 0.0}
        names |= {f"{n}.{FRACTION}": own.volume_fraction for n, own in spec.compartments.items()}
        names |= source.parameters

        def lookup(name: str) -> Profile:
            found = names.get(name, names.get(bare := name.removeprefix(INITIAL), bare))
            return (
                found.uniform if isinstance(found, Varying) and found.uniform is not None else found
            )

        self._flux: Profile = source.flux.evaluate(lookup, applied)
        shapes = list(in_space(self._flux))
        mixture = tissue.materials.mixture((), extent, shapes, reach.key)
        self._weights = mixture.weights[:, None, self._nodes]
        self._shapes = {
            id(shape): regions.in_slots_of(shape, mixture)[:, None, self._nodes] for shape in shapes
        }

    def _at(self, times: np.ndarray) -> np.ndarray:
        """The flux by time and node. It has one column if it is the same everywhere."""

        def leaf(name: str) -> np.ndarray:
            return times[:, None] if name == "t" else self._tissue.baseline[name][self._nodes]

        flux = evaluate(self._flux, leaf, known=dict(self._shapes)) + 0 * times[:, None]
        return flux if flux.ndim == 2 else (self._weights * flux).sum(axis=0)

    def _sampled(self, start: float, end: float) -> np.ndarray:
        times = (start + end) / 2 + (end - start) / 2 * _POINTS
        return self._at(np.array(list(map(self._reach.within, times))))

    def mean(self, start: float, end: float) -> np.ndarray:
        return _WEIGHTS / 2 @ self._sampled(start, end)

    def feed(self, rate: Amount, time: float, slope: Amount = 0.0) -> None:
        levels, slopes = self._line
        levels[self._nodes], slopes[self._nodes] = rate, slope
        self._reach.controls[FED_AT] = time

    def feed_line(self, start: float, end: float) -> np.ndarray:
        mean, rise = np.array([_WEIGHTS / 2, 3 * _WEIGHTS * _POINTS]) @ self._sampled(start, end)
        self.feed(mean - rise / 2, start, rise / (end - start))
        return mean

    def supplied(self, start: float, end: float, gain: Amount) -> np.ndarray:
        return self._reach.counts * (self._reach.sizes * gain).sum()
