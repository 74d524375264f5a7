"""The steady states of a case over a range of one key, with their folds and Hopf points."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import xarray as xr

from edfem._case.case import Case, spec_of
from edfem._model.tissue.charge import Charges
from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.kernels.assembly import FastAssembly
from edfem._numerics.linear.null_space import NullSpace
from edfem._numerics.stability.continuation import Continuation, Ended, Point
from edfem._numerics.stability.deflation import Deflated, Pencil
from edfem._numerics.stability.family import Family
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.header import header_of
from edfem._simulation.meshing import space_of
from edfem._simulation.run import hold_sources, solved
from edfem._studies.batch import study_folder
from edfem._studies.parameters import Span
from edfem._studies.report import Rows, StudyTable, Tick, aligned, as_csv, counting, headed
from edfem._support.errors import CaseError, EdfemError, RunError, warn
from edfem._support.parallel import on_root, together

_TABLE = "bifurcation.csv"
_MOST_UNKNOWNS = 1500  # every eigenvalue is found at every point
_USUAL_ENDS = ("the range ends there", "the branch closes into a loop")


class _Steady:
    """The steady equations at one value of the key. It meets `Member` of family.py."""

    def __init__(
        self, problem: DiscreteProblem, u: np.ndarray, like: "_Steady | None" = None
    ) -> None:
        """`u` is near a steady state, and gives the unknowns that are not free."""
        self.problem, self._u, pencil = problem, u, Pencil(FastAssembly(problem.terms))
        self.free = pencil.free
        if like and self.structure() != like.structure():
            raise Ended("the model gets other unknowns within the range; narrow it")
        self.deflated: Deflated = Deflated(pencil, u, like.deflated.rows if like else None)
        self.storage, self.modes = self.deflated.storage, self.deflated.modes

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
    def __init__(self, case: Case, span: Span, at: float | None) -> None:
        self._span, problem = span, DiscreteProblem(case, space_of(case, MPI.COMM_SELF))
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
        self._known = np.empty(0), np.empty(0)  # the last point whose state was asked for, and that
        self._first, self._family = _Steady(problem, self._u), Family(self._built)
        nodes = problem.space.nodes.owned
        self._continuation = Continuation(self._family, nodes, self._obstacle, self._sizes)

    def value(self, p: float) -> float:
        return self._span.low + p * (self._span.high - self._span.low)

    def _built(self, p: float) -> _Steady:
        try:
            with warnings.catch_warnings(action="ignore"):
                case = self._span.case(self.value(p))
                problem = DiscreteProblem(case, space_of(case, MPI.COMM_SELF))
                hold_sources(problem, self.at)
        except EdfemError as error:
            raise Ended(f"with {self._span.text(self.value(p), 6)}: {error}") from None
        self._hold(problem)
        return _Steady(problem, self._u, self._first)

    def _hold(self, problem: DiscreteProblem) -> None:
        problem.system.held |= [name in self._held for name in problem.system.variables.names]

    def _state(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._known[0]):
            self._family.focus(x[-1])
            states = [member.state(x[:-1]) for member in self._family.members]
            self._known = x.copy(), self._family.mixed(states, x[-1])
        return self._known[1]

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        system = self._first.problem.system
        peaks, sizes = abs(self._state(x)).max(axis=0), np.full(len(system.variables), np.inf)
        for name, slot in system.variables.plain.items():
            if (field := system.field(name)).relative_up_to or field.may_vanish:
                sizes[slot] = peaks[system.columns[name]] / field.scale
        return np.tile(sizes, system.nodes.owned)[self._first.free]

    def _obstacle(self, x: np.ndarray) -> str | None:
        lowest = self._state(x).min(axis=0)
        for field, low in zip(self._first.problem.system.fields, lowest, strict=True):
            if field.relative_up_to and low < -1e-10 * field.scale:
                return f"{field.name} falls to zero"
        return None

    def _row(self, point: Point) -> tuple[Point, np.ndarray]:
        self._family.focus(point.x[-1])
        values = [member.at_probes(point.x[:-1]) for member in self._family.members]
        return point, self._family.mixed(values, point.x[-1])

    def followed(self, tick: Tick) -> tuple[list[tuple[Point, np.ndarray]], list[str]]:
        """The points in order with their values at the probes, and why each end is one."""
        span, continuation = self._span, self._continuation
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


def _tabulated(case: Case, span: Span, at: float | None, tick: Tick) -> tuple[xr.Dataset, Any]:
    branch = _Branch(case, span, at)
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
    output: Path | None,
    overwrite: bool,
    progress: bool,
    comm: MPI.Intracomm,
) -> xr.Dataset:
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
    with study_folder(comm, output, _TABLE, lambda share: [case][share], overwrite) as folder:

        def task() -> xr.Dataset:
            with counting(progress, "points") as tick:
                table, model = _tabulated(case, span, at, tick)
            if folder:
                from edfem._plots.studies import draw_study, keep

                folder.write_text(_TABLE, as_csv(_rows(table, range(table.sizes["step"]))))
                keep(folder, "bifurcation", table, model)
                draw_study(folder.path)
            return table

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
