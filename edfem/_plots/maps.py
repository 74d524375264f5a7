"""Maps of 2D tissue and slices of 3D tissue, with an ion's flux as arrows, and animations."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter

from edfem._plots.style import X_LABEL, colour, grid, mapped, pretty, short, symbol
from edfem._results.result import Result

_PIXELS, _ARROWS, _FRAMES = 140, 13, 100


class _Plane:
    """A raster over two axes, through the focus."""

    def __init__(self, result: Result, focus: np.ndarray, axes: tuple[int, int]) -> None:
        points, self.axes = result._reader.grid.points, axes
        self._fields = result.fields
        low, high = points.min(axis=0)[list(axes)], points.max(axis=0)[list(axes)]
        self.extent = (low[0], high[0], low[1], high[1])
        self.aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.3, 2))
        self._to_scale = 0.3 < self.aspect < 2
        across = [f"{'xyz'[a]} = {focus[a]:.4g} µm" for a in range(len(focus)) if a not in axes]
        self.title = "".join(across)

        def raster(count: int) -> Any:
            steps = (np.arange(count) + 0.5) / count
            targets = np.tile(focus, (count**2, 1))
            for column, values in enumerate(np.meshgrid(steps, steps)):
                targets[:, axes[column]] = low[column] + (high - low)[column] * values.ravel()
            return result.sample(targets)

        self._pixels, self._arrows = raster(_PIXELS), raster(_ARROWS)

    def values(self, name: str, index: int) -> np.ndarray:
        return self._pixels[name].isel(time=index).values.reshape(_PIXELS, _PIXELS)

    def draw(self, panel: Any, name: str, index: int, **limits: float) -> Any:
        unit = self._pixels[name].units
        if not limits:  # of the whole field: the raster may miss a narrow peak
            field = self._fields[name].isel(time=index).values
            limits = {"vmin": field.min(), "vmax": field.max()}
        image = panel.imshow(
            self.values(name, index),
            extent=self.extent,
            origin="lower",
            cmap="YlOrRd" if unit == "mM" else "viridis",
            aspect="equal" if self._to_scale else "auto",
            **limits,
        )
        panel.figure.colorbar(image, label=f"{short(name)} ({unit})", shrink=0.85)
        labels = [f"{'xyz'[axis]} (µm)" for axis in self.axes]
        panel.set(xlabel=labels[0], ylabel=labels[1], title=self.title)
        return image

    def draw_flux(self, panel: Any, name: str, index: int) -> None:
        flux = self._arrows[name].isel(time=index)
        u, v = flux.values[:, list(self.axes)].T
        largest = np.nan_to_num(np.hypot(u, v)).max()
        if largest > 1e-9:
            x, y = (self._arrows["xyz"[axis]].values for axis in self.axes)
            panel.quiver(x, y, u, v, scale=largest * _ARROWS / 1.3, width=0.005, pivot="mid")
            note = f"arrows: flux, up to {float(f'{largest:.2g}'):g} {pretty(flux.units)}"
            panel.set_title("\n".join(filter(None, [self.title, note])), fontsize=8)


def maps(result: Result, focus: np.ndarray, ion: str, index: int) -> Any:
    model = result._reader.model
    pairs = [(0, 1)] if len(focus) == 2 else [(0, 1), (0, 2), (1, 2)]
    planes, compartments = [_Plane(result, focus, pair) for pair in pairs], model["compartments"]
    title = f"{model['title']}, t = {result._reader.times[index]:g} s".removeprefix(", ")
    size = (4.2, 0.8 + 2.6 * planes[0].aspect)
    shape = (2, len(compartments)) if len(planes) == 1 else (3, 2 * len(compartments))
    figure, axes = grid(*shape, title, size)
    for plane, panels in zip(planes, axes.reshape(len(planes), 2, -1), strict=True):
        for n, (first, second) in zip(compartments, panels.T, strict=True):
            plane.draw(first, f"{n}.{ion}", index)
            if n in model["conducting"]:
                plane.draw_flux(first, f"{n}.{ion}.flux", index)
            plane.draw(second, f"{n}.{'potential' if n == 'ecs' else 'v_m'}", index)
    return figure


def animate(result: Result, focus: np.ndarray, ion: str, path: Path) -> None:
    model, times = result._reader.model, result._reader.times
    name = mapped(ion, model)
    frames = np.unique(np.linspace(0, len(times) - 1, _FRAMES).round().astype(int))
    field = result.fields[name]
    extremes = np.array([(field[i].min(), field[i].max()) for i in frames])
    low, high = extremes.min(), extremes.max() + 1e-9
    figure, ((panel,),) = grid(1, 1, model["title"], (6, 4))
    if len(focus) == 1:
        (line,) = panel.plot(field.x, field[0], color=colour(ion, model))
        panel.set(xlabel=X_LABEL, ylabel=f"{name.partition('.')[0]} {symbol(ion, model)} (mM)")
        panel.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    else:
        plane = _Plane(result, focus, (0, 1))
        image = plane.draw(panel, name, 0, vmin=low, vmax=high)
    writer = PillowWriter(fps=10)
    with writer.saving(figure, path, dpi=90):
        for index in frames:
            if len(focus) == 1:
                line.set_ydata(field[index])
            else:
                image.set_data(plane.values(name, index))
            panel.set_title(f"t = {times[index]:g} s", loc="right")
            writer.grab_frame()
            figure.set_layout_engine("none")  # the frames must not shift
