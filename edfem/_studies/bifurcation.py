"""The steady states of a case over a range of one key, with their folds and Hopf points."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._case.keys import split_key
from edfem._model.tissue.charge import Charges
from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.kernels.assembly import FastAssembly
from edfem._numerics.linear.null_space import NullSpace
from edfem._numerics.stability.continuation import Continuation, Ended, Point
from edfem._numerics.stability.deflation import Deflated, Pencil, rates
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.header import header_of
from edfem._simulation.simulation import Simulator
from edfem._simulation.steady import hold_sources, solved
from edfem._studies.batch import Study, study_folder
from edfem._studies.parameters import Span
from edfem._studies.report import (
    Rows,
    StudyTable,
    Tick,
    aligned,
    as_csv,
    counting,
    headed,
    with_figure,
)
from edfem._support.errors import CaseError, EdfemError, RunError, warn
from edfem._support.parallel import on_root, together

_TABLE = "bifurcation.csv"
_EDGE = 1e-9  # of the range: its very ends are left out, where the key may switch a term off
_NUDGE = 1e-6  # of the key's value, for the residual's slope
_MOST_UNKNOWNS = 1500  # every eigenvalue is found at every point
_USUAL_ENDS = ("the range ends there", "the branch closes into a loop")


class _Steady:
    """The steady equations of one problem, in its free unknowns."""

    def __init__(
        self, problem: DiscreteProblem, u: np.ndarray, like: "_Steady | None" = None
    ) -> None:
        """`u` is near a steady state, and gives the unknowns that are not free."""
        self.problem, self._u, pencil = problem, u, Pencil(FastAssembly(problem.terms))
        self.free = pencil.free
        if like and self.structure() != like.structure():
            raise Ended("the model gets other unknowns within the range; narrow it")
        self.deflated: Deflated = Deflated(pencil, u, like.deflated.rows if like else None)

    def structure(self) -> tuple[object, ...]:
        return self.problem.system.variables.names, self.free.tolist(), [*self.problem.units]

    def _whole(self, free: np.ndarray) -> np.ndarray:
        u = self._u.copy()
        u[self.free] = free
        return u

    def residual(self, u: np.ndarray) -> np.ndarray:
        return self.deflated.residual(self._whole(u))

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        return self.deflated.jacobian(self._whole(u))

    def state(self, u: np.ndarray) -> np.ndarray:
        self.problem.terms.move_to(self._whole(u))
        return self.problem.terms.state.copy()

    def at_probes(self, u: np.ndarray) -> np.ndarray:
        """As (stored quantity, probe), in SI."""
        problem, system = self.problem, self.problem.system
        whole = self._whole(u).reshape(system.nodes.owned, -1)
        NullSpace(system).centre(whole, mean := np.zeros_like(whole))
        stored = problem.stored((whole - mean)[None], system.controls.values[None])
        problem.blank_out(stored)
        return problem.layout.probes.sampled(stored)[:, 0]


class _Branch:
    """It meets `Family`."""

    def __init__(self, case: Case, span: Span, at: float | None, simulator: Simulator) -> None:
        self._span, self._simulator, problem = span, simulator, simulator.problem(case)
        if problem.space.cell_dimension > 1:
            raise CaseError("mesh: a branch is followed at a point or in 1D; use a symmetry")
        if (count := problem.space.nodes.owned * len(problem.system.variables)) > _MOST_UNKNOWNS:
            raise CaseError(
                f"mesh.divisions: a branch is followed with up to {_MOST_UNKNOWNS:,} unknowns, and "
                f"the case has {count:,}; use fewer divisions"
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the state that was found is stationary")
            self.at, (self._u, _, self._held) = solved(problem, at)
        self._hold(problem)
        self.model = header_of(problem, Charges(problem.tissue, problem.tissue.start), "-").model
        self._first, self._built = _Steady(problem, self._u), lru_cache(4)(self._build)
        self._name, self._ends = ".".join(split_key(span.parameter.key)), list[float]()
        free = [problem.compiled.free_parameters(span.case(end)) for end in (span.low, span.high)]
        if all(self._name in own for own in free) and not problem.reads_a_solved_start:
            self._ends = [own[self._name] for own in free]
            self._at(0.5)  # where no term is off that is on elsewhere, and so adds a total
            self._first = _Steady(problem, self._u)

    def value(self, p: float) -> float:
        return self._span.low + p * (self._span.high - self._span.low)

    def _at(self, p: float) -> _Steady:
        p = min(max(p, _EDGE), 1 - _EDGE)
        if not self._ends:
            return self._built(p)
        low, high = self._ends
        self._first.problem.terms.set_parameters({self._name: low + p * (high - low)})
        return self._first

    def _build(self, p: float) -> _Steady:
        """For a key that reaches more than the kernels, such as an initial value."""
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = self._simulator.problem(self._span.case(self.value(p)))
                hold_sources(problem, self.at)
        except EdfemError as error:
            raise Ended(f"with {self._span.text(self.value(p), 6)}: {error}") from None
        self._hold(problem)
        return _Steady(problem, self._u, self._first)

    def _hold(self, problem: DiscreteProblem) -> None:
        problem.system.held |= [name in self._held for name in problem.system.variables.names]

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, p, span = x[:-1], min(max(x[-1], _EDGE), 1 - _EDGE), self._span
        nudge = np.clip(_NUDGE * abs(self.value(p)) / (span.high - span.low), _EDGE, 0.1)
        nudge = np.copysign(nudge, 0.5 - p)
        beside, steady = self._at(p + nudge).residual(u), self._at(p)
        slope = (beside - (residual := steady.residual(u))) / nudge
        return residual + slope * (x[-1] - p), np.column_stack([steady.jacobian(u), slope])

    def rates(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        deflated = self._at(x[-1]).deflated
        return rates(jacobian, deflated.storage, deflated.modes)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        system = self._first.problem.system
        peaks, sizes = (
            abs(self._at(x[-1]).state(x[:-1])).max(axis=0),
            np.full(len(system.variables), np.inf),
        )
        for name, slot in system.variables.plain.items():
            if (field := system.field(name)).relative_up_to or field.may_vanish:
                sizes[slot] = peaks[system.columns[name]] / field.scale
        return np.tile(sizes, system.nodes.owned)[self._first.free]

    def obstacle(self, x: np.ndarray) -> str | None:
        lowest = self._at(x[-1]).state(x[:-1]).min(axis=0)
        for field, low in zip(self._first.problem.system.fields, lowest, strict=True):
            if field.relative_up_to and low < -1e-10 * field.scale:
                return f"{field.name} falls to zero"
        return None

    def _row(self, point: Point) -> tuple[Point, np.ndarray]:
        return point, self._at(point.x[-1]).at_probes(point.x[:-1])

    def followed(self, tick: Tick) -> tuple[list[tuple[Point, np.ndarray]], list[str]]:
        """The points in order with their values at the probes, and why each end is one."""
        span, continuation = self._span, Continuation(self, self._first.problem.space.nodes.owned)
        guess = np.append(self._u[self._first.free], (span.own - span.low) / (span.high - span.low))
        try:
            if not (start := continuation.at(guess)):
                raise Ended("its steady state is not isolated, or lies at a fold")
        except Ended as error:
            raise RunError(f"{span.name}: no branch starts at the case's value: {error}") from None
        halves: list[list[tuple[Point, np.ndarray]]] = [[], []]
        reasons: list[str] = []
        for sign, half in zip((-1, 1), halves, strict=True):
            try:
                if reasons == [_USUAL_ENDS[1]]:
                    raise Ended(reasons[0])
                for point in continuation.onwards(start, sign):
                    half.append(self._row(point))
                    tick(1, f"at {span.text(self.value(point.x[-1]), 4)}")
            except Ended as reason:
                reasons.append(str(reason))
        # The half in which more happens comes last, so that it reads away from the start.
        if sum(bool(p.kind) for p, _ in halves[0]) > sum(bool(p.kind) for p, _ in halves[1]):
            halves, reasons = halves[::-1], reasons[::-1]
        return [*halves[0][::-1], self._row(start), *halves[1]], reasons


def _tabulated(
    case: Case, span: Span, at: float | None, simulator: Simulator, tick: Tick
) -> tuple[xr.Dataset, Any]:
    branch = _Branch(case, span, at, simulator)
    rows, reasons = branch.followed(tick)
    points, values = [point for point, _ in rows], np.array([own for _, own in rows])
    unstable = [point.unstable for point in points]
    for index in reversed(range(len(points) - 1)):  # at a crossing, the count after it
        if points[index].kind and not points[index + 1].kind:
            unstable[index] = unstable[index + 1]
    kinds = np.array([point.kind for point in points])
    keyed = [branch.value(point.x[-1]) for point in points]
    variables: dict[str, Any] = {
        name: (("step", "probe"), from_si(unit) * values[:, index], {"units": unit})
        for index, (name, unit) in enumerate(branch.model["units"].items())
    }
    own = {
        "value": ("step", keyed, {"long_name": span.name, "units": span.unit}),
        "stable": ("step", (np.array(unstable) == 0) & (kinds == "")),
        "unstable": ("step", unstable),
        "kind": ("step", kinds),
        "frequency": ("step", [point.frequency for point in points], {"units": "Hz"}),
    }
    variables = {name + ".at_probe" * (name in own): part for name, part in variables.items()}
    places = (span.text(keyed[end], 6) for end in (0, -1))
    ends = [f"at {place}: {reason}" for place, reason in zip(places, reasons, strict=True)]
    coordinates = {"probe": list(branch.model["probes"])}
    return StudyTable(own | variables, coordinates, {"ends": ends, "at": branch.at}), branch.model


def follow_branch(
    case: Case,
    key: str,
    ends: tuple[object, object],
    at: float | None,
    study: Study,
) -> xr.Dataset:
    comm = study.comm
    with together(comm):
        span, spec = Span(case, key, *ends), spec_of(case)
        if not span.low <= span.own <= span.high:
            raise CaseError(
                f"{key}: the branch starts at the case's own {span.text(span.own, 6)}; give a "
                "range that holds it, or set another value"
            )
        if not spec.probes:
            raise CaseError("output.probes: a branch is given at the probes; add one")
        if spec.mesh.adapt:
            raise CaseError("mesh.adapt: a branch is followed on one mesh; remove this key")
    with study_folder(study, _TABLE, lambda share: [case][share]) as folder:

        def task() -> xr.Dataset:
            with counting(study.progress, "points") as tick:
                table, model = _tabulated(case, span, at, study.simulator(), tick)
            if folder:
                from edfem._plots.studies import draw_study, keep

                folder.write_text(_TABLE, as_csv(_rows(table, range(table.sizes["step"]))))
                keep(folder, "bifurcation", table, model)
                draw_study(folder.path)
            return with_figure(table, "bifurcation", model)

        table = on_root(comm, task)
    for end in table.ends:
        if not end.endswith(_USUAL_ENDS):
            warn(comm.rank, f"{key}: the branch ends within the range, {end}")
    return table


def _rows(table: xr.Dataset, steps: Any, names: list[str] | None = None) -> Rows:
    names = [str(n) for n in names or table if "probe" in table[n].dims]
    value, parts = table["value"], [table[name].values for name in names]
    yield [
        *(headed(value.long_name, value.units), "kind", "growing modes", "frequency [Hz]", "probe"),
        *(headed(name, table[name].units) for name in names),
    ]
    for step in steps:
        own = [
            table[name].values[step].item() for name in ("value", "kind", "unstable", "frequency")
        ]
        own[3] = "" if np.isnan(own[3]) else own[3]
        for index, probe in enumerate(table["probe"].values):
            yield [*own, str(probe), *(part[step, index] for part in parts)]


def report(table: xr.Dataset) -> str:
    shown = [str(n) for n, part in table.items() if n == "ecs.K" or part.attrs.get("units") == "mV"]
    shown = [name for name in shown if name != POTENTIAL]
    first, steps = table.isel(probe=[0]), np.flatnonzero(table["kind"] != "")
    lines = aligned(_rows(first, steps, shown or [str(list(table)[5])]))
    if not len(steps):
        kind = "stable" if table["stable"].all() else "unstable"
        lines = [f"The branch is {kind} throughout, with no fold and no Hopf point."]
    return "\n".join([*lines, f"It begins {table.ends[0]}.", f"It ends {table.ends[1]}."])
