"""One tissue's plane wave, from a short run on a line.

The line begins with a slab of the launch's tissue, in the state that the front has left it in. So
the wave enters the tissue that is asked about as it would in the full model, whatever the trigger.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._model.tissue.equations import charge_of
from edfem._model.tissue.quantities import ECS, from_si
from edfem._model.tissue.tissue import POTENTIAL
from edfem._model.transport import equations
from edfem._results.fine import ADAPTIVE
from edfem._results.folder import TRACES
from edfem._results.levels import Level
from edfem._results.result import Result, quantities_of, reader_of
from edfem._results.waves import Course
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.observers.recorder import Progress
from edfem._simulation.simulation import Request, Simulator
from edfem._simulation.spread.following import FollowedRun, held_back
from edfem._simulation.spread.tissues import PROBE, Places, Tissues
from edfem._simulation.spread.triggers import SIMULATE
from edfem._simulation.starting import start_afresh
from edfem._support.errors import CaseError

_CELLS = 16  # of the line as it is given
_SLAB, _MARKS = 2, (8, 11, 14)  # nodes: the slab's edge, and where the speed is taken
_TIGHTER = 3  # than the case's tolerance, since an error in speed adds up over the whole way
_SETTLED = 0.005  # of the speed: the most that it may still change between the marks
_DOUBLINGS = 4  # of the line, until the speed has settled
_SLOWEST = 30  # times as slow as the launch: a slower wave counts as blocked
_FAR = 0.1  # m: no solute diffuses so far

type Values = dict[str, float]  # of stored quantities, in the results' units


class Ignition(NamedTuple):
    """What a launch has shown of a front."""

    place: Places
    state: Values  # behind the front
    length: float  # in metres, in which it can settle
    speed: float  # roughly, in m/s


@dataclass
class Wave:
    """Its courses have a column for each of the case's stored quantities, and NaN for none."""

    place: Places
    initial: np.ndarray  # as the case gives it
    drift: Course  # of the tissue when it is left alone
    speed: float = 0.0  # in m/s, or zero where it is blocked
    course: Course | None = None  # at one place, over the time since the front came
    length: float = 0.0  # of the line that it needed, in metres
    doubts: list[str] = field(default_factory=list)


class PlaneWaves:
    def __init__(self, tissues: Tissues, level: Level, stored: dict[str, str]) -> None:
        self._tissues, self._level, self._stored = tissues, level, stored
        self._time, self.runs = tissues.spec.time, 0
        self._simulator = Simulator(MPI.COMM_SELF)

    def left_alone(self, place: Places) -> Wave:
        """The tissue with no wave in it."""
        case, initial = self._tissues.case(place, place, _FAR / 2, _FAR, 2), list[float]()

        def start(problem: DiscreteProblem) -> Progress:
            problem.forcing.enter(0.0, self._time.end)
            seen = problem.terms.look()
            initial.extend(
                seen[n][0] * from_si(u) if n in seen else 0 for n, u in self._stored.items()
            )
            return start_afresh(problem)

        with held_back():
            result, _ = self._simulator.run(self._traced(case), Request((), start=start))
        drift = self._course(result)
        if (self._level.excess(drift.values[:, self._column]) > 0).any():
            raise CaseError(
                f"when: the tissue at {self.where(place)} is not at rest, and {self._level.name} "
                f"passes the level there with no front; {SIMULATE}"
            )
        return Wave(place, np.array(initial), drift)

    @property
    def _column(self) -> int:
        return list(self._stored).index(self._level.name)

    def where(self, place: Places) -> str:
        pairs = zip("xyz", place.x[0, : place.frames.shape[2]], strict=False)
        return ", ".join(f"{axis} = {float(f'{1e6 * x:.4g}'):g} um" for axis, x in pairs)

    def _traced(self, case: Case) -> Case:
        sources = spec_of(case).sources
        names = [
            n for n in self._stored if not n.startswith("sources.") or n.split(".")[1] in sources
        ]
        with held_back():
            known = self._simulator.problem(case).units
        return case.replace({"output.trace": [name for name in names if name in known]})

    def _course(self, result: Result) -> Course:
        names = reader_of(result).model["traces"]
        rows = np.concatenate(list(reader_of(result).rows(TRACES).parts(2 + len(names))))
        own = dict(zip(names, rows[:, 2:].T, strict=True))
        own[POTENTIAL] = _potential(result, own)
        return Course(
            rows[:, 0], np.column_stack([own.get(n, 0 * rows[:, 0]) for n in self._stored])
        )

    def _started(
        self, wave: Wave, by: Ignition, age: float, length: float, symmetry: str | None = None
    ) -> FollowedRun:
        self.runs += 1
        edge, time = length * _SLAB / _CELLS, self._time
        changes = {
            "mesh.adapt": True,
            "time.end": f"{time.end + 2 * _SLOWEST * length / by.speed:g} s",
            "time.tolerance": max(time.tolerance / _TIGHTER, 1e-10),
            "output.probes": {PROBE: [f"{length * _MARKS[1] / _CELLS:.12g} m"]},
        }
        case = self._traced(self._tissues.case(by.place, wave.place, edge, length, _CELLS))
        case = case.replace(changes | ({"mesh.symmetry": symmetry} if symmetry else {}))
        rest, aged = (
            dict(zip(self._stored, own, strict=True)) for own in wave.drift.at(np.array([0, age]))
        )
        start = partial(self._pasted, edge, by.state, aged, rest if time.start == "rest" else None)
        with held_back():
            return FollowedRun(self._simulator, case, Request((), start=start), self._level)

    def _pasted(
        self,
        edge: float,
        slab: Values,
        beyond: Values,
        rest: Values | None,
        problem: DiscreteProblem,
    ) -> Progress:
        sides = np.sign(np.round(problem.space.x[:, 0] / edge - 1, 9))

        def nodal(*by_side: Values) -> dict[str, np.ndarray]:
            values = {name: own.copy() for name, own in problem.tissue.initial.items()}
            for side, given in zip((-1, 1), by_side, strict=True):
                for name in values.keys() - {POTENTIAL}:
                    if np.isfinite(given.get(name, np.nan)):
                        values[name][sides == side] = given[name] / from_si(self._stored[name])
            return values

        problem.begin_at(nodal(slab, beyond), nodal({}, rest) if rest else None)
        return Progress()

    def _marks(
        self, run: FollowedRun, by: Ignition, length: float, mark: int = _MARKS[-1]
    ) -> np.ndarray:
        """The arrival at each node in the order of x, once the front has passed a mark."""
        order = np.argsort(self._simulator.space_for(run.loop.problem.case).x[:, 0])
        last = order[mark]
        run.advance(_SLOWEST * length / by.speed, until=lambda: np.isfinite(run.arrival[last]))
        return run.arrival[order]

    def travelled(self, wave: Wave, by: Ignition, age: float, with_course: bool = True) -> Wave:
        """With the plane wave in the tissue, after that has been left alone for `age` seconds."""
        found = Wave(wave.place, wave.initial, wave.drift)
        for doubling in range(_DOUBLINGS):
            found.length = length = by.length * 2**doubling
            with self._started(wave, by, age, length) as run:
                arrival = self._marks(run, by, length)
                if np.isnan(arrival[list(_MARKS)]).any():
                    return self._blocked(found, arrival, run.loop.time)
                early, late = np.diff(arrival[list(_MARKS)])
                if (change := abs(late / early - 1)) > _SETTLED and doubling < _DOUBLINGS - 1:
                    continue
                with held_back() as doubts:
                    run.loop.advise()
                # The slab's edge is a jump on any mesh, and far from the marks.
                found.doubts = [own for own in doubts if not own.startswith("mesh.adapt.finest")]
                if change > _SETTLED:
                    found.doubts.append(
                        f"its speed still changes by {change:.1%}, and never settles"
                    )
                found.speed = length * (_MARKS[2] - _MARKS[0]) / _CELLS / (early + late)
                if with_course:
                    found.course = self._passed(run, arrival[_MARKS[1]])
                break
        return found

    def entry(self, wave: Wave, source: Wave, age: float) -> float:
        """How long a wave takes to get from the edge of its source into this tissue, or NaN."""
        assert source.course
        peak = self._level.excess(source.course.values[:, self._column]).argmax()
        state = dict(zip(self._stored, source.course.values[peak].tolist(), strict=True))
        by = Ignition(source.place, state, wave.length, wave.speed)
        with self._started(wave, by, age, wave.length) as run:
            return float(self._marks(run, by, wave.length, _MARKS[0])[_MARKS[0]])

    def _blocked(self, wave: Wave, arrival: np.ndarray, now: float) -> Wave:
        reached = np.flatnonzero(np.isfinite(arrival)).max(initial=_SLAB)
        if reached > _SLAB + 1 and arrival[reached] > now / 2:
            wave.doubts.append("it creeps on there, so slowly that it is taken for blocked")
        return wave

    def _passed(self, run: FollowedRun, arrival: float) -> Course:
        """Go on until the tissue has come to rest again, or for as long as the case lasts."""
        loop, last = run.loop, arrival + self._time.end
        with held_back():  # the front meets the end of the line, which has no bearing on the probe
            while True:
                loop.advance_to(min(2 * loop.time, last))
                course = self._course(loop.result())
                late = course.values[course.times >= loop.time / 2]
                is_moving = np.ptp(late, axis=0) > self._time.tolerance**0.75 * course.ranges
                if loop.time >= last or not is_moving.any():
                    return Course(course.times - arrival, course.values)

    def lag(self, wave: Wave, by: Ignition, age: float) -> float:
        """The seconds that a curved front loses while its length or area grows by a factor e."""
        with self._started(wave, by, age, wave.length, "cylindrical") as run:
            arrival = self._marks(run, by, wave.length)
        first, last = _MARKS[0], _MARKS[-1]
        straight = wave.length * (last - first) / _CELLS / wave.speed
        return float(np.fmax(arrival[last] - arrival[first] - straight, 0) / np.log(last / first))


def _potential(result: Result, course: dict[str, np.ndarray]) -> np.ndarray:
    """Against the tissue ahead, in mV, which the short line does not keep for long.

    No net current flows through a plane wave. That gives the gradient of the potential from the
    other gradients, and in a travelling wave the changes in time obey the same law.
    """
    q, reader = quantities_of(result), reader_of(result)
    if ADAPTIVE not in q.model or ECS not in q.model["conducting"]:
        return np.zeros(len(next(iter(course.values()))))
    sigma, diffusive, constants = {}, 0.0, reader.model[ADAPTIVE]["constants"]

    def middle(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values[1:] + values[:-1]) / 2

    for n in q.model["conducting"]:
        ions, fraction = q.ions[n].values(), f"{n}.volume_fraction"
        c = [np.nan_to_num(course[f"{n}.{k}"]) for k in q.ions[n]]
        medium = course.get(fraction, constants[fraction][0][0] + 0 * c[0])
        medium = medium * constants[f"{n}.hindrance"][0][0]
        medium = middle(medium / course.get(f"{n}.relative_tortuosity", 1) ** 2)
        sigma[n] = equations.conductivity(ions, [medium * middle(own) for own in c], q.psi)
        rises = [medium * np.diff(own) for own in c]
        diffusive += charge_of(ions, map(equations.diffusive_flux, ions, rises))
    outside = sigma.pop(ECS)
    cells = [(own, 1e-3 * np.diff(np.nan_to_num(course[f"{n}.v_m"]))) for n, own in sigma.items()]
    with np.errstate(invalid="ignore"):  # nothing conducts if no solute has a charge
        rises_of_v = np.nan_to_num(equations.local_closure(diffusive, outside, cells))
    return 1e3 * np.append(0, rises_of_v.cumsum())
