"""Maps of 2D tissue, slices of 3D tissue and sides of a surface, with a flux as arrows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edfem._plots.labels import axis_name, fitting, place, pretty, solute_of
from edfem._plots.outlines import outline, region_levels
from edfem._plots.scales import Look, Shading, scalar
from edfem._plots.style import grid, letter, mapped
from edfem._plots.views import View, useful_views
from edfem._results.edges import cuts_unremarked
from edfem._results.fine import ADAPTIVE, HAS_FINE
from edfem._results.result import Result, grid_at, nodal, reader_of, sample_of

_PIXELS, _ARROWS = 200, 13


class _Plane:
    """A raster over two axes, through the focus."""

    def __init__(
        self, result: Result, focus: np.ndarray, axes: tuple[int, int], look: Look
    ) -> None:
        points, self.axes = reader_of(result).grid.points, axes
        names = [axis_name(axis, reader_of(result).model) for axis in axes]
        whole = {"xyz"[axis]: (points[:, axis].min(), points[:, axis].max()) for axis in axes}
        low, high = np.transpose([look.limits.get(name, ends) for name, ends in whole.items()])
        self.extent = (low[0], high[0], low[1], high[1])
        self._stretch = fitting("", "um", self.extent)[0]
        self._labels = [fitting(name, "um", self.extent)[1] for name in names]
        self.aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.3, 2))
        self._to_scale = 0.3 < self.aspect < 2
        across = [f"{'xyz'[a]} = {focus[a]:.4g} µm" for a in range(len(focus)) if a not in axes]
        self.title = "".join(across)

        def raster(count: int) -> Any:
            steps = (np.arange(count) + 0.5) / count
            targets = np.tile(focus, (count**2, 1))
            for column, values in enumerate(np.meshgrid(steps, steps)):
                targets[:, axes[column]] = low[column] + (high - low)[column] * values.ravel()
            return sample_of(result, targets)

        self._pixels, self._arrows = raster(_PIXELS), raster(_ARROWS)
        places = np.column_stack([self._pixels[axis] for axis in "xyz"[: len(focus)]])
        self._regions = [own.reshape(_PIXELS, -1) for own in region_levels(result, places)]

    def values(self, name: str, index: int) -> np.ndarray:
        with cuts_unremarked():
            return scalar(self._pixels[name].isel(time=index)).values.reshape(_PIXELS, _PIXELS)

    def draw(self, panel: Any, name: str, index: int, shading: Shading) -> Any:
        image = panel.imshow(
            shading.factor * self.values(name, index),
            extent=self._stretch * np.array(self.extent),
            origin="lower",
            interpolation="bilinear",
            aspect="equal" if self._to_scale else "auto",
            **shading.style,
        )
        outline(panel, self._regions, self._stretch * np.array(self.extent))
        shading.bar(panel, image)
        panel.set(xlabel=self._labels[0], ylabel=self._labels[1])
        panel.set_title(", ".join(filter(None, [place(name), self.title])))
        return image

    def draw_flux(self, panel: Any, name: str, index: int) -> None:
        flux = self._arrows[name].isel(time=index)
        with cuts_unremarked():
            u, v = flux.values[:, list(self.axes)].T
        x, y = (self._stretch * self._arrows["xyz"[axis]].values for axis in self.axes)
        _draw_arrows(panel, x, y, u, v, flux.units)


class _Side:
    """A view of a curved surface, which is drawn as a plane is."""

    def __init__(self, result: Result, view: View) -> None:
        self._result, self._view, self.aspect = result, view, np.clip(view.aspect, 0.3, 1.2)
        given = reader_of(result).grid
        own = view if view.grid is given else View(given, view.axis, view.sign)
        self._regions = list(map(own.raster, region_levels(result))), own.extent

    def _view_at(self, index: int) -> View:
        if (mesh := grid_at(self._result, index)) is not self._view.grid:
            self._view = View(mesh, self._view.axis, self._view.sign)
        return self._view

    def values(self, name: str, index: int) -> np.ndarray:
        return self._view_at(index).raster(scalar(nodal(self._result, name, index)).values)

    def draw(self, panel: Any, name: str, index: int, shading: Shading) -> Any:
        values = scalar(nodal(self._result, name, index)).values
        image = self._view_at(index).show(panel, shading.factor * values, **shading.style)
        outline(panel, *self._regions)
        shading.bar(panel, image)
        panel.set_title(f"{place(name)}, {self._view.title}")
        return image

    def draw_flux(self, panel: Any, name: str, index: int) -> None:
        flux = nodal(self._result, name, index)
        (x, y), (u, v) = self._view_at(index).arrows(flux.values, _ARROWS)
        if np.any(np.hypot(u, v) > 1e-3 * scalar(flux).max().item()):  # or this side is at rest
            _draw_arrows(panel, x, y, u, v, flux.units)


def _draw_arrows(panel: Any, x: Any, y: Any, u: Any, v: Any, unit: str) -> None:
    if (largest := np.nan_to_num(np.hypot(u, v)).max(initial=0)) > 1e-9:
        panel.quiver(
            x, y, u, v, scale=largest * _ARROWS / 1.3, width=0.005, pivot="mid", minlength=0
        )
        note = f"arrows: flux, up to {float(f'{largest:.2g}'):g} {pretty(unit)}"
        panel.set_title(f"{panel.get_title('left')}\n{note}", fontsize=8)


def planes_of(
    result: Result, focus: np.ndarray, name: str, index: int, look: Look
) -> Iterator[_Plane | _Side]:
    """The first is the best for the change of that quantity."""
    if not (mesh := reader_of(result).grid).is_surface:
        pairs = [(0, 1)] if len(focus) == 2 else [(0, 1), (0, 2), (1, 2)]
        return (_Plane(result, focus, pair, look) for pair in pairs)
    now, first = (scalar(nodal(result, name, i)).values for i in (index, 0))
    mesh = grid_at(result, index)
    change = abs(now - (first if index and mesh is grid_at(result, 0) else np.nanmedian(first)))
    return (_Side(result, view) for view in useful_views(mesh, change))


def maps(
    result: Result, focus: np.ndarray, ion: str, index: int, look: Look | None = None
) -> Figure:
    """In 3D, a row for each of three slices through the focus, or for each side of a surface."""
    model, look = reader_of(result).model, look or Look()
    planes = list(planes_of(result, focus, (*look.names, mapped(ion, model))[0], index, look))
    names = look.names or [
        *(f"{n}.{ion}" for n in model["compartments"] if ion in model["solutes"][n]),
        *(f"{n}.{'potential' if n == 'ecs' else 'v_m'}" for n in model["compartments"]),
        *model.get("own_fields", []),
    ]
    title = f"{model['title']}, t = {reader_of(result).times[index]:g} s".removeprefix(", ")
    rows = len(planes) if len(planes) > 1 else 1 + (len(names) > 3)
    columns = len(names) if len(planes) > 1 else -(-len(names) // rows)
    figure, axes = grid(rows, columns, title, (4.3, 0.9 + 2.4 * planes[0].aspect), bars=True)
    panels, spare = np.split(axes.ravel(), [len(names) * len(planes)])
    for name, own in zip(names, panels.reshape(len(planes), -1).T, strict=True):
        # Of the whole field: a slice or its raster may miss a narrow peak.
        field = scalar(nodal(result, name, index))
        shading = Shading(name, field.units, field.values, model, look)
        for plane, panel in zip(planes, own, strict=True):
            plane.draw(panel, name, index, shading)
            has_flux = solute_of(name, model) and f"{name}.flux" in result.fields
            # An adaptive run's given nodes are too few for its gradients.
            if has_flux and (ADAPTIVE not in model or HAS_FINE in model):
                plane.draw_flux(panel, f"{name}.flux", index)
    for panel in spare:
        panel.remove()
    letter(panels)
    return figure
