"""A saved run, as users read it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from edfem._numerics.grid import OUTSIDE, Grid, is_on_a_node
from edfem._numerics.lawset import Kind
from edfem._results.edges import needs_its_cells
from edfem._results.fieldfile import FieldReader
from edfem._results.fine import ADAPTIVE, HAS_FINE, integral_of
from edfem._results.folder import CASE, FIELDS, SUMMARY, TRACES
from edfem._results.integrals import weights_of
from edfem._results.levels import in_unit
from edfem._results.memory import MemoryReader
from edfem._results.traces import read_trace
from edfem._support.errors import CaseError, unknown, warn
from edfem._support.notebook import html_table, text_table

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    from edfem._case.case import Case
    from edfem._model.tissue.quantities import Derivation, Quantities
    from edfem._results.lazy import Pick
    from edfem._results.solved import FineMeshes
    from edfem._results.stages import Stages


class Result:
    """The results in a folder. Lengths are in µm, and times in seconds.

    Only the part that you select is read from disk.

    Attributes:
        summary: The contents of its summary.json.
    """

    _save: Callable[[], Path]  # of a result in memory: writes it, and gives the folder

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        if not (self.path / FIELDS).is_file():
            hint = f", such as {Path(path, 'run-001')}" * (self.path / "run-001").is_dir()
            raise CaseError(f"{path} holds no {FIELDS}; give the folder that a run wrote{hint}")
        try:
            self._reader = FieldReader(self.path / FIELDS)
            self.summary: dict[str, Any] = json.loads((self.path / SUMMARY).read_text("utf-8"))
        except (OSError, KeyError, ValueError) as error:
            raise CaseError(
                f"the results in {path} are damaged ({error}); run the case again"
            ) from None
        self._take_episodes()

    def _take_episodes(self) -> None:
        if "episodes" in self.summary:  # as changes on the way have left them
            self._reader.model["episodes"] = self.summary["episodes"]

    @cached_property
    def path(self) -> Path:
        """The folder. A result that is in memory gets a temporary one when you first ask."""
        return self._save()

    @cached_property
    def case(self) -> Case:
        """The case that the run began with."""
        from edfem._case.case import read_case

        return read_case(self.path / CASE)

    @property
    def partial(self) -> bool:
        """Whether the run failed, was stopped or is still going."""
        return len(self._reader.times) < len(self._reader.planned)

    @cached_property
    def _stages(self) -> Stages:
        from edfem._results.stages import Stages

        return Stages(self._reader)

    @cached_property
    def _fine(self) -> FineMeshes | None:
        from edfem._results.solved import FineMeshes

        return (
            FineMeshes(self._reader, self._quantities) if HAS_FINE in self._reader.model else None
        )

    @property
    def _quantities(self) -> Quantities:
        return self._stages.at_nodes

    def _dataset(
        self,
        quantities: Mapping[str, Derivation],
        place: str,
        points: np.ndarray,
        pick: Pick = lambda values: values,
        **coordinates: object,
    ) -> xr.Dataset:
        from edfem._results.lazy import dataset

        return dataset(quantities, self._reader, place, points, pick, **coordinates)

    def _dimension(self, task: str) -> int:
        if not (dimension := self._reader.model["dimension"]):
            raise CaseError(f"{task} needs a mesh, and this result is of a point; use its fields")
        return dimension

    @cached_property
    def fields(self) -> xr.Dataset:
        """Every quantity over (time, x) in 1D, (time, node) in 2D and 3D, and time at a point."""
        points = self._reader.grid.points
        if not points.shape[1]:
            return self.probes.isel(probe=0, drop=True)
        if points.shape[1] > 1:
            return self._dataset(self._quantities, "node", points)
        order = np.argsort(points[:, 0])
        return self._dataset(self._quantities, "x", points[order], lambda values: values[:, order])

    @cached_property
    def probes(self) -> xr.Dataset:
        """Every quantity over (time, probe)."""
        probes = self._reader.model["probes"]
        points = np.array(list(probes.values())).reshape(
            len(probes), self._reader.model["dimension"]
        )
        return self._dataset(self._stages.at_probes(), "probe", points, probe=list(probes))

    def sample(self, points: ArrayLike) -> xr.Dataset:
        """Every quantity over (time, point), at a list of `points`.

        It is NaN outside the mesh. A point near a curved surface moves onto it, with a warning.
        """
        self._dimension("sampling")
        return self._doubted(sample_of(self, points))

    def line(self, start: ArrayLike, end: ArrayLike, count: int = 101) -> xr.Dataset:
        """Every quantity over (time, distance), at `count` points from `start` to `end`."""
        self._dimension("sampling")
        return self._doubted(line_of(self, start, end, count))

    def _doubted(self, found: xr.Dataset) -> xr.Dataset:
        """Warn if these points lie between the nodes, where the run had others."""
        if ADAPTIVE in self._reader.model and not self._fine:
            points = np.column_stack([found[axis] for axis in "xyz" if axis in found.coords])
            _, weights, excess = self._reader.grid.locate(points)
            if (~is_on_a_node(weights) & (excess <= OUTSIDE)).any():
                remedy = "" if "spread" in self.summary else ", or set output.fine = true"
                self._quantities.doubt("a value between the nodes", f"use a probe{remedy}")
        return found

    def fine(self, time: float | str | None = None) -> xr.Dataset:
        """Every quantity over the nodes of the mesh that was solved on, at one output.

        An adaptive run needs `output.fine` for this.

        Args:
            time: In seconds or with a unit. The nearest output is taken, or by default the last.

        Returns:
            A dataset over `node`. Its `cells` has the nodes of each cell, by their indices.
        """
        from edfem._results.lazy import dataset

        self._dimension("fine")
        if ADAPTIVE in self._reader.model and not self._fine:
            remedy = "use simulate, and " * ("spread" in self.summary) + "set output.fine = true"
            raise CaseError(f"fine: the run has not saved its meshes; {remedy}")
        times = self._reader.times
        when = times[-1] if time is None else in_unit(time, "s", "time")
        if not times[0] <= when <= times[-1]:
            raise CaseError(f"time: choose a time from {times[0]:g} to {times[-1]:g} s")
        index = int(abs(times - when).argmin())
        quantities = self._fine.at_nodes(index) if self._fine else self._quantities
        grid = grid_at(self, index)
        found = dataset(quantities, self._reader, "node", grid.points, lambda values: values)
        return found.isel(time=index).assign(cells=(("cell", "corner"), grid.cells))

    def integral(self, name: str, region: str | None = None) -> xr.DataArray:
        """The integral of the quantity `name` over the tissue or a `region`, at each time.

        It leaves out the places where the quantity's cell is absent. For a mechanism that sits
        on a surface, it is the integral over that surface.
        """
        self._dimension("an integral")
        values, _, power = self._integrated(name, region)
        unit = f"{values.units} um".removeprefix("1 ") + f"^{power}" * (power > 1)
        return values.assign_attrs(units=unit if power else values.units)

    def mean(self, name: str, region: str | None = None) -> xr.DataArray:
        """The mean by volume of the quantity `name` over the tissue or a `region`, at each time.

        It leaves out the places where the quantity's cell is absent, and is NaN if that is all.
        """
        values, size, _ = self._integrated(name, region)
        return values.copy(data=(values.values.T / np.where(size, size, np.nan)).T)

    def _integrated(
        self, name: str, region: str | None
    ) -> tuple[xr.DataArray, np.ndarray | float, int]:
        """With the size of what it is over, and the power of the micrometre in that."""
        if name not in self._quantities:
            raise CaseError(unknown("quantity", name, self._quantities))
        integral, size, power = self._stages.integral(name, region)
        anywhere = self._reader.grid.points[:1]
        found = self._dataset({name: integral}, "all", anywhere)[name].isel(all=0, drop=True)
        if ADAPTIVE in self._reader.model:
            base = self._quantities[name].deviation_of
            saved = integral_of(self._reader, base or name, region)
            has_jumps = self._reader.model[ADAPTIVE].get("has_jumps")
            if saved is not None and not (
                has_jumps and needs_its_cells(name, self._quantities[name])
            ):
                if base:
                    saved[0] -= saved[0, :1]
                return found.copy(data=saved[0]), saved[1], power
            self._quantities.doubt(f"the integral of {name}")
        return found.load(), size, power

    def front(self, name: str, threshold: float | str, *, rising: bool | None = None) -> xr.Dataset:
        """Follow a front through the tissue.

        Args:
            name: The quantity that marks it.
            threshold: Its level at the front, as a number in its unit or as text with a unit.
            rising: Whether the quantity rises at the front. By default it does if most of the
                tissue begins below the level.

        Returns:
            A dataset over the nodes. `arrival` is when the quantity first passes the level,
            `speed` is in mm/min, and `duration` is the time until it returns. They are NaN
            where that does not happen.
        """
        import xarray as xr

        from edfem._results.fronts import doubt_a_low_level, passing_times, side_of

        self._dimension("a front")
        if name not in self._quantities or self._quantities[name].is_vector:
            scalars = [
                known for known, quantity in self._quantities.items() if not quantity.is_vector
            ]
            raise CaseError(f"front: {unknown('scalar quantity', name, scalars)}")
        quantity, grid = self._quantities[name], self._reader.grid
        level = in_unit(threshold, quantity.unit, "threshold")
        exists = ~np.isnan(first := quantity.at(np.array([0]))[0])
        side = side_of(weights_of(self._quantities, name, None).weights, first, level, rising)
        try:
            arrival, end = passing_times(self._reader, self._quantities, name, level, side)
        except OSError as error:
            raise CaseError(f"{error.filename}: {error.strerror}; run the case again") from None
        if quantity.kind is Kind.MEMBRANE_POTENTIAL and self.summary["solver"].get("crowded_steps"):
            warn(
                0,
                f"front: {name} changed too fast for the tissue's common steps, and a spike within "
                'one is missed; follow a concentration, or set solver.method = "coupled"',
            )
        doubt_a_low_level(self._reader, name, quantity, level, arrival)
        duration = end - arrival
        slowness = np.linalg.norm([part @ arrival for part in grid.within(exists).gradient], axis=0)
        speed = np.divide(0.06, slowness, out=np.full(len(arrival), np.nan), where=slowness > 1e-12)
        found = {"arrival": (arrival, "s"), "speed": (speed, "mm/min"), "duration": (duration, "s")}
        place = self.fields[name].isel(time=0, drop=True)
        order = np.argsort(grid.points[:, 0]) if "x" in place.dims else slice(None)
        variables = {
            key: (place.dims, values[order], {"units": unit})
            for key, (values, unit) in found.items()
        }
        return xr.Dataset(variables, place.coords, {"quantity": name, "threshold": level})

    @property
    def arrivals(self) -> xr.Dataset:
        """For a result of `spread`: a table over its regions, and those of its atlas.

        It has the share of each that is `reached`, and the times at which the `first` of it,
        `half` of it and the `last` of it are. A time is NaN if that is not within the run.
        """
        from edfem._results.waves import arrivals_in

        return arrivals_in(self.summary)

    def trace(self, name: str, probe: str | None = None) -> xr.DataArray:
        """The quantity `name` of `output.trace` over time, at each of the solver's own steps.

        The `probe` may be left out if there is only one.
        """
        import xarray as xr

        model = self._reader.model
        names, probes = model.get("traces", []), list(model["probes"])
        if name not in names:
            raise CaseError(
                f"trace: {name!r} was not traced (the run has {', '.join(names) or 'no traces'}); "
                "name it in output.trace, and run again"
            )
        if probe is None and len(probes) > 1:
            raise CaseError(f"trace: name a probe; choose from {', '.join(probes)}")
        if probe is not None and probe not in probes:
            raise CaseError(f"trace: {unknown('probe', probe, probes)}")
        probe, traces = probes[0] if probe is None else probe, self._reader.rows(TRACES)
        try:
            with self._reader.kept_open():  # which makes sure that the folder still has this run
                times, values = read_trace(traces, names, name, probes.index(probe))
        except OSError as error:
            raise CaseError(f"{traces.path}: {error.strerror}; run the case again") from None
        coordinates = {"time": ("time", times, {"units": "s"}), "probe": probe}
        return xr.DataArray(values, coordinates, "time", name, {"units": model["units"][name]})

    def crossings(self, name: str, threshold: float | str, probe: str | None = None) -> np.ndarray:
        """The times at which the trace of `name` at a `probe` rises through a level, as spikes do.

        The `threshold` is a number in the quantity's unit, or text with a unit.
        """
        trace = self.trace(name, probe)
        level = in_unit(threshold, trace.units, "threshold")
        times, excess = trace.time.values, trace.values - level
        (before,) = np.nonzero((excess[:-1] < 0) & (excess[1:] >= 0))
        share = excess[before] / (excess[before] - excess[before + 1])
        return times[before] + share * (times[before + 1] - times[before])

    def settling_time(
        self, name: str, probe: str, start: float, end: float, fraction: float = 0.99
    ) -> float:
        """How many seconds the quantity `name` takes to settle at a `probe`.

        That is the time from `start` until it has, for good, made the `fraction` of the change
        that it makes by `end`. It is read from the trace, or else from the output times.
        """
        probes, saved = self._reader.model["probes"], self._reader.times
        if probe not in probes:
            raise CaseError(unknown("probe", probe, probes))
        numbers = all(isinstance(value, Real) for value in (start, end, fraction))
        if not (numbers and saved[0] <= start < end <= saved[-1] and 0 < fraction < 1):
            raise CaseError(
                f"settling_time: give a start and a later end as numbers from {saved[0]:g} to "
                f"{saved[-1]:g} s, and a fraction between 0 and 1"
            )
        is_traced = name in self._reader.model.get("traces", ())
        course = self.trace(name, probe) if is_traced else self.probes[name].sel(probe=probe)
        saved = course.time.values
        times = np.concatenate([[start], saved[(saved > start) & (saved < end)], [end]])
        values = np.interp(times, saved, course)
        band = (1 - fraction) * abs(values[0] - values[-1])
        left = values - values[-1]
        if not (outside := np.flatnonzero(abs(left) > band)).size:
            return 0.0
        last = outside[-1]
        share = (left[last] - np.sign(left[last]) * band) / (left[last] - left[last + 1])
        gap = times[last + 1] - times[last]
        taken = float(times[last] + share * gap - start)
        # Over an exponential, a line is late by about an eighth of the gap for each e-fold in it.
        if gap * min(np.log(abs(left[last] / (left[last + 1] or band))) / 8, 1) > 0.05 * taken:
            warn(
                0,
                f"settling_time: {name} settles between two outputs, {gap:.3g} s apart, so the "
                "time is rough; name it in output.trace, or lower output.every",
            )
        return taken

    def _description(self) -> Iterator[tuple[str, str]]:
        model, times = self._reader.model, self._reader.times
        yield "result", model["title"] or "untitled"
        yield "status", f"partial ({self.summary['status']})" if self.partial else "complete"
        kind = "a surface in 3D" if self._reader.grid.is_surface else f"{model['dimension']}D"
        nodes = f"{kind}, {self._reader.node_count} nodes"
        yield "mesh", nodes if model["dimension"] else "none: one well-mixed point"
        yield (
            "times",
            f"{len(times)}, from {times[0]:g} to {times[-1]:g} s" if len(times) else "none",
        )
        yield "stored", ", ".join(model["units"])
        yield "probes", ", ".join(model["probes"]) or "none"
        yield "folder", str(vars(self).get("path", "none yet"))

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Result, (self.path,)

    def __repr__(self) -> str:
        return text_table(self._description())

    def _repr_html_(self) -> str:
        return html_table(self._description())


# A Result shows users only its public methods. The rest of edfem uses these functions.
def reader_of(result: Result) -> FieldReader:
    return result._reader  # noqa: SLF001


def sampled(result: Result, points: np.ndarray) -> dict[str, Derivation]:
    return (result._fine or result._stages).at_points(points)  # noqa: SLF001


def sample_of(
    result: Result, points: ArrayLike, place: str = "point", **coordinates: Any
) -> xr.Dataset:
    """As `Result.sample`, for a figure, which shows the straight lines between its nodes."""
    own = as_points(points, reader_of(result).grid)
    return result._dataset(sampled(result, own), place, own, **coordinates)  # noqa: SLF001


def line_of(result: Result, start: ArrayLike, end: ArrayLike, count: int) -> xr.Dataset:
    grid = reader_of(result).grid
    points = np.linspace(_coordinates(start, grid)[0], _coordinates(end, grid)[0], count)
    distance = ("distance", np.linalg.norm(points - points[0], axis=1), {"units": "um"})
    return sample_of(result, points, "distance", distance=distance)


def grid_at(result: Result, index: int) -> Grid:
    """The mesh of `Result.fine` at an output, or else the given one."""
    fine = result._fine  # noqa: SLF001
    return fine.grid(index) if fine else reader_of(result).grid


def nodal(result: Result, name: str, index: int) -> xr.DataArray:
    """A quantity at the nodes of `grid_at`."""
    if result._fine:  # noqa: SLF001
        return result.fine(reader_of(result).times[index])[name]
    return result.fields[name].isel(time=index)


def quantities_of(result: Result) -> Quantities:
    return result._quantities  # noqa: SLF001


def in_memory(reader: FieldReader, summary: dict[str, Any], save: Callable[[], Path]) -> Result:
    result = Result.__new__(Result)
    result._reader, result.summary, result._save = reader, summary, save  # noqa: SLF001
    result._take_episodes()  # noqa: SLF001
    return result


def stored_at_probes(result: Result) -> np.ndarray:
    """As (stored quantity, time, probe). A study's result may hold nothing else."""
    if isinstance(reader := reader_of(result), MemoryReader):
        return reader.outputs.at_probes[:, : len(reader.times)]
    return np.array([result.probes[name].values for name in reader.model["units"]])


def _coordinates(given: ArrayLike, grid: Grid) -> np.ndarray:
    dimension = grid.points.shape[1]
    with suppress(TypeError, ValueError):
        points = np.array(given, dtype=float, ndmin=1)
        fits = points.shape[-1] == dimension or points.ndim == dimension == 1
        if fits and np.isfinite(points).all():
            return points.reshape(-1, dimension)
    raise CaseError(f"points: give each as {dimension} number(s), in micrometres")


def as_points(given: ArrayLike, grid: Grid) -> np.ndarray:
    """As (point, axis)."""
    points = _coordinates(given, grid)
    if grid.is_surface and (way := grid.way_off(points).max()):
        warn(
            0,
            f"points: one lies {way:.3g} um off the surface, and gets the value of the nearest "
            "tissue. A sheet has no conductor or bath around it; put the points on it",
        )
    return points


def load(path: str | os.PathLike[str]) -> Result:
    """Open the results of a run. This needs neither MPI nor DOLFINx.

    Args:
        path: The folder that the run wrote.
    """
    result = Result(path)
    if result.partial:
        saved, planned = reader_of(result).times, reader_of(result).planned
        reached = f"up to {saved[-1]:g} s" if len(saved) else "no output yet"
        warn(0, f"the result in {path} is partial: it holds {reached}, of {planned[-1]:g} s")
    return result
