"""The time and the sources' strengths, as the case schedules them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from edfem._formulas.course import Course
from edfem._model.model import Model
from edfem._model.recordings.keys import SiteKeys
from edfem._model.tissue.site import GROSS_CHARGE, NET_CHARGE
from edfem._model.tissue.symbols import FED_AT
from edfem._numerics.lawset import Kind
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.time.forcing import Forcing
from edfem._support.errors import CaseError, EdfemError, RunError

_QUADRATURE = 2e-3  # of the currents: a smaller imbalance is put down to the mesh
_VOLTS = 100.0  # a membrane breaks down at about 1 V
_MILLIMOLAR = 1e9  # far above any solution, since a point source has no bound on a fine mesh


class Runaway:
    """A field that grows beyond all that tissue can hold, which error control would follow."""

    def __init__(self, model: Model) -> None:
        self._space, self._fields = model.tissue.space, model.system.fields
        potentials = self._potentials = {
            field.name for field in model.system.of_kind(Kind.MEMBRANE_POTENTIAL)
        }
        self._most = np.array(
            [
                _VOLTS if f.name in potentials else _MILLIMOLAR if f.relative_up_to else np.inf
                for f in self._fields
            ]
        )

    def finding(self, terms: NodalTerms) -> str | None:
        """What to tell the user, if there is one."""
        if not np.count_nonzero(terms.system.ranges.peak > self._most):
            return None
        is_beyond = abs(terms.state) > self._most
        names = [field.name for field in self._fields]
        found, name, place = self._space.peak(dict(zip(names, 1.0 * is_beyond.T, strict=True)))
        if not found:  # the run has paused before the end of that step
            return None
        if name in self._potentials:
            return (
                f"{name} blows up, and is beyond {_VOLTS:g} V at {place}. Look for a conductance "
                "below zero, a flux with the wrong sign or unit, or a current that nothing returns"
            )
        return (
            f"{name} blows up, and is beyond {_MILLIMOLAR:g} mM at {place}. Look for a source or a "
            "reaction that feeds itself, or has the wrong sign or unit"
        )


class Stretch:
    """A stretch of time. Its ends belong to it, whatever a formula does exactly there."""

    _first, _last = -np.inf, np.inf

    def enter(self, start: float, end: float) -> None:
        margin = min(16 * np.spacing(end), (end - start) / 2)
        self._first, self._last = start + margin, end - margin

    def within(self, time: float) -> float:
        return min(max(time, self._first), self._last)


class CaseForcing(Forcing):
    def __init__(self, model: Model) -> None:
        super().__init__(model.system.controls)
        self._model, self._schedule, self._stretch = model, model.schedule, Stretch()
        spec = self._spec = model.tissue.spec
        self._courses: dict[str, Course] = {}
        within = self._stretch.within
        self.doses = [dose for p in model.processes for dose in p.doses(within, model.system)]
        self.may_jump = bool(spec.tables_of(SiteKeys))
        self._watches_currents = spec.closed and bool(spec.carrying_charge)
        self._runaway, self._following = Runaway(model), model.having("follow")

    def segments(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        return self._schedule.segments(start, end)

    def next_corner(self, time: float) -> float:
        return self._schedule.next_corner(time)

    def longest_step(self, time: float) -> float:
        return self._schedule.longest_step(time)

    def enter(self, start: float, end: float) -> None:
        self._on = self._schedule.switched_on((start + end) / 2)
        for key, on in self._on.items():
            self.controls[key] = on
        self._courses = {k: course for k, course in self._schedule.courses.items() if self._on[k]}
        self._stretch.enter(start, end)
        self.set_time(start)

    @property
    def stretch_began(self) -> float:
        return self._stretch.within(-np.inf)

    def is_on(self, control: str) -> bool:
        return self._on.get(control, True)

    def set_time(self, time: float) -> float:
        time = self.controls["t"] = self._stretch.within(time)
        self.controls[FED_AT] = -1
        for key, course in self._courses.items():
            self.controls[key] = course.at(time)
        for process in self._following:
            process.follow(time)
        for key, course in self._schedule.recorded.items():
            self.controls[key] = float(course.nearest(time))
        return time

    def switch_off(self) -> None:
        """Switch off every source and electrode. All else stays as it is at t = 0."""
        self.enter(0.0, 0.0)
        self._courses = {}
        for process in self._following:
            process.follow(None)
        for key, table in self._spec.timed.items():
            self.controls[key] *= not table.is_stimulus

    def after_step(self, terms: NodalTerms, time: float) -> None:
        if self._watches_currents:
            self._require_outlet(terms, time, RunError)
        if finding := self._model.breakdown(terms) or self._runaway.finding(terms):
            raise RunError(f"the run cannot go on at t = {time:.6g} s: {finding}")

    def check_currents(self, terms: NodalTerms, start: float, end: float) -> None:
        """Refuse a current with no way out before the run, as far as that can be foreseen."""
        if self._watches_currents:
            for first, last in [*islice(self.segments(start, end), 50)] or [(start, end)]:
                self.enter(first, last)
                for time in first + (last - first) * np.array([0, 0.37, 0.71]):
                    self.set_time(time)
                    terms.tally(0.0)
                    self._require_outlet(terms, time, CaseError)

    def _require_outlet(self, terms: NodalTerms, time: float, kind: type[EdfemError]) -> None:
        """In sealed tissue, the currents of the last tally must cancel."""
        spec, system = self._spec, terms.system
        charges = np.array([terms.integral(NET_CHARGE), terms.integral(GROSS_CHARGE)])
        for inflow in system.inflows:
            amount = self.controls[inflow.control] * inflow.density * inflow.areas.sum()
            charge = system.field(inflow.field).valence * amount
            charges += charge, abs(charge)
        net, gross = system.nodes.total(charges)
        if abs(net) > _QUADRATURE * gross:
            keys, outlet = spec.carrying_charge, "a bath or " * bool(system.space.cell_dimension)
            raise kind(
                f"{', '.join(keys)}: at t = {time:.6g} s a net current enters sealed tissue and "
                f"has no way out ({abs(net) / gross:.2%} of all source currents). Add {outlet}an "
                "equal return current, balance the ions, draw them from elsewhere with out_of, or "
                'give a source counter_charge = "static"'
            )
