"""The stored quantities of a passage at any time: at its nodes, and at the probes."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.grid import interpolated
from edfem._results.fine import AT_PROBES
from edfem._results.folder import TRACES
from edfem._results.result import reader_of
from edfem._results.waves import Course, stretched
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.spread.currents import Currents
from edfem._simulation.spread.launch import Launch
from edfem._simulation.spread.passage import Passage
from edfem._simulation.spread.plane_waves import Wave

_LEVELS = 200  # times at which the mean potential is found, for the probes between the outputs


@dataclass
class Points:
    """Each array has a row for each point."""

    arrival: np.ndarray
    duration: np.ndarray
    shares: np.ndarray  # of each wave
    initial: np.ndarray  # each stored quantity, in the results' unit

    def __getitem__(self, rows: np.ndarray | slice) -> "Points":
        return Points(*(values[rows] for values in vars(self).values()))


class _Change:
    """What a wave adds to the initial values. Until it comes, they follow the tissue's drift."""

    def __init__(self, wave: Wave, passage: Passage) -> None:
        table = passage.table
        self.duration = table.duration(wave)
        self._drift = Course(wave.drift.times, np.nan_to_num(wave.drift.values - wave.initial))
        self.course = self._ahead = None
        if wave.course:
            times, values = wave.course.times, wave.course.values
            self.course = Course(times, np.nan_to_num(values - wave.initial))
            excess = table.level.excess(values[:, table.names.index(table.level.name)])
            self._ahead = np.minimum.accumulate(excess / excess[0]).clip(0)

    def at(self, points: Points, times: np.ndarray, columns: slice) -> np.ndarray:
        """`times` has one entry, or one for each point."""
        drift = self._drift.at(times, columns)
        if not self.course or self._ahead is None:
            return drift
        since = stretched(times - points.arrival, points.duration, np.array(self.duration))
        ahead = np.interp(since, self.course.times, self._ahead)[:, None]
        return self.course.at(since, columns) + ahead * (drift - self.course.values[0, columns])


class Fields:
    """`problem` is on the passage's mesh. Values are in the results' units."""

    def __init__(
        self, passage: Passage, problem: DiscreteProblem, times: np.ndarray, has_a_bath: bool
    ) -> None:
        self._passage, self._problem, self._times = passage, problem, times
        self._names = list(problem.units)
        self._potential = slice(column := self._names.index(POTENTIAL), column + 1)
        shares = passage.shares
        self.nodes = self._at_nodes(shares)
        self._changes = [_Change(wave, passage) for wave in passage.table.waves]
        self._stencils = [passage.stencil(launch) for launch in passage.launches]
        self._probes, self._slopes = self._at_probes()
        are_unlike = shares.shape[1] > 1 and problem.tissue.closure != "none"
        self._currents = Currents(passage, problem, shares) if are_unlike else None
        self._by_currents = lru_cache(1)(self._find_currents)
        self.most_by_currents = 0.0  # the most that they add to the potential, in mV
        self._knots, self._at_the_probes, self._zero = self._potentials_over_time(has_a_bath)

    def _at_nodes(self, shares: np.ndarray) -> Points:
        passage, problem, space = self._passage, self._problem, self._problem.space
        table = passage.table
        # A node on the edge of a lesion has the wave of its living side.
        weights = space.cell_integrals.mean(axis=1) * np.where(passage.speeds.mean > 0, 1, 1e-12)
        width = space.cells.shape[1]
        sums = [space.on_nodes((weights * own).repeat(width)) for own in shares.T]
        shares = np.column_stack(sums) / space.on_nodes(weights.repeat(width))[:, None]
        shares[abs(shares) < 1e-6] = 0
        durations = np.array([table.duration(wave) for wave in table.waves])
        ending = shares * np.isfinite(durations)
        whole = np.where(ending.sum(axis=1) > 0.5, ending.sum(axis=1), np.nan)
        problem.forcing.enter(0.0, 0.0)
        for key in problem.spec.timed:
            problem.system.controls[key] = key not in passage.left_out
        problem.terms.move_to(0.0)
        seen = problem.terms.look()
        initial = np.column_stack([seen[n] * from_si(unit) for n, unit in problem.units.items()])
        bolus = np.unique(space.cells[passage.in_a_bolus(passage.space)])
        initial[bolus] = shares[bolus] @ np.nan_to_num([wave.initial for wave in table.waves])
        return Points(passage.arrival, ending @ np.nan_to_num(durations) / whole, shares, initial)

    def _at_probes(self) -> tuple[Points, np.ndarray]:
        """With the gradient of the arrival at each, in s/um."""
        grid, own = self._problem.layout.grid, self.nodes
        points = np.reshape(
            [*self._problem.layout.probe_points.values()], (-1, grid.points.shape[1])
        )
        nodes, weights, _ = grid.locate(points)
        arrivals = np.where(np.isfinite(own.arrival), own.arrival, np.nan)[nodes]
        sides = grid.points[nodes[:, 1:]] - grid.points[nodes[:, :1]]
        slopes = np.einsum("pak,pk->pa", np.linalg.pinv(sides), arrivals[:, 1:] - arrivals[:, :1])
        shares, initial = (
            np.einsum("pk,pkw->pw", weights, v[nodes]) for v in (own.shares, own.initial)
        )
        absent = [self._problem.model.absent(name)[nodes] for name in self._names]
        initial[(np.array(absent) * weights).sum(axis=2).T > 1e-3] = np.nan
        arrival = np.nan_to_num(interpolated(arrivals, weights), nan=np.inf)
        duration = interpolated(own.duration[nodes], weights)
        return Points(arrival, duration, shares, initial), np.nan_to_num(slopes)

    def _carried(
        self, points: Points, times: np.ndarray, columns: slice = slice(None)
    ) -> np.ndarray:
        """As (point, quantity), with potentials against tissue at rest."""
        values = points.initial[:, columns].copy()
        for shares, change in zip(points.shares.T, self._changes, strict=True):
            rows = slice(None) if shares.all() else np.flatnonzero(shares)
            own = times if len(times) == 1 else times[rows]
            values[rows] += shares[rows, None] * change.at(points[rows], own, columns)
        return values

    def _others(self, number: int) -> np.ndarray:
        """When a front comes that is not of this launch."""
        fronts = self._passage.fronts
        others = (own for index, own in enumerate(fronts) if index != number)
        return np.min([np.full(len(fronts[number]), np.inf), *others], axis=0)

    def _with_launches(
        self, index: int, columns: slice = slice(None), shift: np.ndarray | float = 0.0
    ) -> np.ndarray:
        time, names = self._times[index], self._names[columns]
        values = self._carried(self.nodes, np.atleast_1d(time + shift), columns)
        for number, launch in enumerate(self._passage.launches):
            reader, (own, nodes, weights) = reader_of(launch.result), self._stencils[number]
            if index < len(reader.times):
                is_alone = self._others(number)[own] > time
                for column in np.flatnonzero(np.isin(names, list(reader.model["units"]))):
                    found = reader.read(names[column], np.array([index]))[0, launch.places]
                    found = interpolated(found[nodes], weights)
                    kept = is_alone & np.isfinite(found)
                    values[own[kept], column] = found[kept]
        return values

    def at_nodes(self, index: int, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """At an output, or for the plane waves by `shift` seconds later, as (quantity, 1, node)."""
        values = self._with_launches(index, shift=shift)
        values[:, self._potential] += self._by_currents(self._times[index])[:, None]
        values[:, self._potential] -= np.interp(self._times[index], *self._zero)
        self._problem.blank_out(fields := np.ascontiguousarray(values.T[:, None]))
        return fields

    def _find_currents(self, time: float) -> np.ndarray:
        """What they add to the potential at each node, against the tissue that is still at rest."""
        if not self._currents:
            return np.zeros(len(self.nodes.arrival))
        times, nodes = np.array([time]), self.nodes
        own = [
            change.at(nodes, times, self._potential)[:, 0] + 0 * nodes.initial[:, 0]
            for change in self._changes
        ]
        found = self._currents.potential(own, (nodes.shares * np.transpose(own)).sum(axis=1))
        found -= np.median(found[nodes.arrival >= min(time, nodes.arrival.max())])
        self.most_by_currents = max(self.most_by_currents, float(abs(found).max()))
        return found

    def _potentials_over_time(
        self, has_a_bath: bool
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Some times, what the currents add at the probes then, and the course of the zero."""
        spec, space, times = self._problem.spec, self._problem.space, self._times
        knots = np.union1d(times, np.linspace(0, times[-1], _LEVELS * bool(spec.probes)))
        added, means = np.zeros((len(knots), len(spec.probes))), np.zeros(len(knots))
        for row, time in enumerate(knots.tolist()):
            own = self._by_currents(time)
            added[row] = self._problem.layout.probes.sampled(own)
            if spec.output.reference is None and not has_a_bath:
                if times[index := times.searchsorted(time)] == time:
                    values = self._with_launches(int(index), self._potential)
                else:
                    values = self._carried(self.nodes, np.array([time]), self._potential)
                means[row] = space.mean(values[:, 0] + own)
        if spec.output.reference is None:
            return knots, added, (knots, means)
        course = self._course(probe := list(spec.probes).index(spec.output.reference))
        at = np.union1d(knots, course.times)
        return (
            knots,
            added,
            (at, course.at(at, self._potential)[:, 0] + np.interp(at, knots, added[:, probe])),
        )

    def _launched(self, probe: int) -> list[tuple[Launch, int, float]]:
        """Each launch that holds a probe, with its number there and the time up to which it
        tells."""
        name, found = list(self._problem.spec.probes)[probe], []
        for number, launch in enumerate(self._passage.launches):
            if name in (probes := list(reader_of(launch.result).model["probes"])):
                grid, point = self._problem.layout.grid, self._problem.layout.probe_points[name]
                others = self._others(number)[grid.locate(np.array([point]))[0]].min()
                found.append((launch, probes.index(name), min(launch.end, others)))
        return found

    def _course(self, probe: int) -> Course:
        point = self._probes[np.array([probe])]
        knots = [self._times]
        for share, change in zip(point.shares[0], self._changes, strict=True):
            if share and change.course:
                knots.append(
                    point.arrival + stretched(change.course.times, change.duration, point.duration)
                )
        times = np.unique(np.concatenate(knots).clip(0, self._times[-1]))
        values = self._carried(self._probes[np.full(len(times), probe)], times)
        for launch, place, until in self._launched(probe):
            reader = reader_of(launch.result)
            names, units = reader.model["traces"], list(reader.model["units"])
            outputs = reader.extra(AT_PROBES, slice(None), place, 0)
            rows = np.column_stack([reader.times, outputs[:, [*map(units.index, names or units)]]])
            for part in reader.rows(TRACES).parts(2 + len(names)) if names else ():
                rows = np.vstack([rows, np.delete(part[part[:, 1] == place], 1, axis=1)])
            rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
            rows = rows[rows[:, 0] <= until]
            early = np.zeros((len(rows), len(self._names)))
            for name, column in zip(names or units, rows.T[1:], strict=True):
                early[:, self._names.index(name)] = column
            is_later = times > until
            times, values = (
                np.append(rows[:, 0], times[is_later]),
                np.vstack([early, values[is_later]]),
            )
        return Course(times, values)

    def course(self, probe: int) -> Course:
        """At the outputs, and at every step of the launch and of the waves."""
        own = self._course(probe)
        times = np.union1d(own.times, np.union1d(self._knots, self._zero[0]))
        values, added = own.at(times), np.interp(times, self._knots, self._at_the_probes[:, probe])
        values[:, self._potential] += (added - np.interp(times, *self._zero))[:, None]
        return Course(times, values)

    def slopes(self, probe: int, tangents: np.ndarray) -> np.ndarray:
        """Along the mesh and per um, as (output, quantity, tangent)."""
        times, points = self._times, self._probes[np.full(len(self._times), probe)]
        step = 1e-2 * self._passage.table.lag or 1e-6 * times[-1]
        # The arrival moves and the time stays, or the tissue's drift would pass for a slope.
        late, early = (
            self._carried(replace(points, arrival=points.arrival + own), times)
            for own in (step, -step)
        )
        slopes = (late - early)[..., None] / (2 * step) * (tangents @ self._slopes[probe])
        for launch, place, until in self._launched(probe):
            reader = reader_of(launch.result)
            count, columns = (
                reader.times.searchsorted(until, "right"),
                [*map(self._names.index, reader.model["units"])],
            )
            own = reader.extra(AT_PROBES, slice(None), place, slice(1, None))[:count]
            slopes[:count, columns] = (
                own @ np.array(reader.model["adaptive"]["tangents"][place]) @ tangents.T
            )
        return slopes
