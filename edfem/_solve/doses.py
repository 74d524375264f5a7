"""Make prescribed sources deliver exactly their integral, and keep account of all sources.

Error control cannot see a pulse that is small beside the tolerance, and errors in many such pulses
add up. So a source that follows time alone is not sampled at the end of a step. It gets the rate
that the stepper would find by differentiating the source's exact running integral. The stepper
then integrates that rate back to the exact dose, whatever its steps are.
"""

import numpy as np

from edfem._case.sources import FormulaSource, Source, TimeCourse
from edfem._kernels.assembly import Assembly
from edfem._solve.history import Amount, History
from edfem._text.formula import INITIAL
from edfem._tissue.forcing import Controls

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class _Dose:
    def __init__(self, assembly: Assembly, controls: Controls, key: str, source: Source) -> None:
        space, self._controls, self._assembly, self._key = assembly.space, controls, assembly, key
        self.switch = assembly.kernels.symbols.controls.index(key)
        self._share = space.coverage(source.region) if source.region else np.ones(len(space.x))
        self._volume = self._share * space.volume
        self._volume[assembly.nodes.owned :] = 0
        if source.per_area_of:
            self._volume *= space.membranes[source.per_area_of][1]
        moved = {} if source.out_of else source.stoichiometry
        self.counts = np.array([moved.get(k, 0.0) for k in assembly.spec.ions])

    def mean(self, start: float, end: float) -> Amount:
        raise NotImplementedError

    def feed(self, rate: Amount, time: float) -> None:
        """Let the equations see this rate in place of the source's own at that time."""
        raise NotImplementedError

    def total(self, start: float, end: float, gain: Amount) -> float:
        """What a step gave this rank's part of the tissue."""
        raise NotImplementedError


class _CourseDose(_Dose):
    def __init__(self, assembly: Assembly, controls: Controls, key: str, source: TimeCourse):
        super().__init__(assembly, controls, key, source)
        self._course, self._size = source.course, self._volume.sum()

    def mean(self, start: float, end: float) -> float:
        return self._course.at(self._controls.within((start + end) / 2))  # no step spans a corner

    def feed(self, rate: Amount, time: float) -> None:
        self._assembly.controls[self.switch] = rate

    def total(self, start: float, end: float, gain: Amount) -> float:
        return self._size * (self._course.integral(end) - self._course.integral(start))


class _FormulaDose(_Dose):
    def __init__(self, assembly: Assembly, controls: Controls, key: str, source: FormulaSource):
        super().__init__(assembly, controls, key, source)
        space, self._flux = assembly.space, source.flux
        self._nodes = np.flatnonzero(self._share)
        fields = {axis: space.x[:, index] for index, axis in enumerate("xyz")}
        fields |= {n: space.nodal(f"{key}.parameters.{n}", v) for n, v in source.parameters.items()}
        fields |= dict(zip(assembly.state_names, assembly.baseline.T, strict=True))
        self._names: dict[str, Amount] = {"T": assembly.spec.temperature, "t": 0.0}
        for name in {name.removeprefix(INITIAL) for name in self._flux.variables} & set(fields):
            self._names[name] = fields[name][self._nodes]

    def _at(self, times: np.ndarray) -> np.ndarray:
        """(time, node), with one column if the formula is the same everywhere."""
        return self._flux.evaluate(
            lambda name: times[:, None] if name == "t" else self._names[name.removeprefix(INITIAL)]
        )

    def mean(self, start: float, end: float) -> np.ndarray:
        times = (start + end) / 2 + (end - start) / 2 * _POINTS
        return _WEIGHTS / 2 @ self._at(np.array(list(map(self._controls.within, times))))

    def feed(self, rate: Amount, time: float) -> None:
        self._assembly.correction(self._key)[self._nodes] = rate - self._at(np.array([time]))[0]

    def total(self, start: float, end: float, gain: Amount) -> float:
        return float((self._volume[self._nodes] * gain).sum())


class Doses:
    """Follows the stepper. `supplied` is what all sources gave this rank's tissue, by ion."""

    def __init__(self, assembly: Assembly, controls: Controls, order: int | None) -> None:
        """`order` is BDF's. Another method samples the sources as it will, and the account shows
        what that costs."""
        self._assembly, self._controls, self._is_bdf = assembly, controls, order is not None
        self._doses = [
            _CourseDose(assembly, controls, key, source)
            if isinstance(source, TimeCourse)
            else _FormulaDose(assembly, controls, key, source)
            for key, source in assembly.spec.dosed.items()
        ]
        self._history = History(order or 1, 1 + len(self._doses))
        self.supplied = np.zeros(len(assembly.spec.ions))

    def restart(self, origin: float, clock: float) -> None:
        """Times are origin + clock."""
        self._origin, self._stage, self._in_half_step = origin, np.nan, False
        self._history.restart(clock)
        self._on = [self._controls.is_on(dose.switch) for dose in self._doses]

    def stage(self, clock: float, is_half_step: bool) -> None:
        """Set the time and the sources for the solve that ends at `clock`."""
        if clock == self._stage:
            return
        history, is_half_step = self._history, is_half_step and self._is_bdf
        if is_half_step:
            history.restart(history.clock)
        elif self._in_half_step:
            history.add_half_step(self._stage, self._gains())
        self._stage, self._in_half_step = clock, is_half_step
        self._shift, self._offsets = history.slope(clock) if clock > history.clock else (0.0, [])
        time, self._given = self._controls.set_time(self._origin + clock)[0], []
        for index, (dose, on) in enumerate(zip(self._doses, self._on, strict=True), 1):
            mean = dose.mean(self._origin + history.clock, self._origin + clock) if on else 0.0
            self._given.append(mean * (clock - history.clock))
            if on and self._is_bdf:
                dose.feed(self._shift * self._given[-1] + self._offsets[index], time)

    def _gains(self) -> list[Amount]:
        """Over the stage just solved: of the other sources together, and then of each dose."""
        return [(self._assembly.tallies[:-2] - self._offsets[0]) / self._shift, *self._given]

    def step_taken(self, clock: float) -> None:
        self.stage(clock, False)  # other methods need not end on a stage
        gains, start = self._gains(), self._origin + self._history.clock
        self.supplied += gains[0]
        for dose, on, gain in zip(self._doses, self._on, gains[1:], strict=True):
            if on:
                self.supplied += dose.counts * dose.total(start, self._origin + clock, gain)
        self._history.add_step(clock, gains)
        self._stage = np.nan


def dosed_supply(assembly: Assembly) -> np.ndarray:
    """The dosed sources' present rates of supply to this rank's tissue, by ion."""
    fluxes = assembly.observe(assembly.u.array[None], assembly.controls[None])[0][:, 0]
    names = [*assembly.state_names, *assembly.kernels.flux_names]
    supply, owned = np.zeros(len(assembly.spec.ions)), slice(assembly.nodes.owned)
    for key, source in assembly.spec.dosed.items():
        area = assembly.space.membranes[source.per_area_of][1] if source.per_area_of else 1.0
        total = (area * assembly.space.volume * fluxes[names.index(f"{key}.flux")])[owned].sum()
        moved = {} if source.out_of else source.stoichiometry
        supply += [total * moved.get(k, 0.0) for k in assembly.spec.ions]
    return supply
