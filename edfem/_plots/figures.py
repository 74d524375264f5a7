"""Choose the figures that suit a result, and save them."""

from pathlib import Path

import numpy as np

from edfem._errors import CaseError, unknown
from edfem._plots import curves, front, maps, paper, water
from edfem._plots.style import mapped, styled
from edfem._results.folder import Folder
from edfem._results.result import Result

_TIMES_SEARCHED = 700
_FRONT, _SPREADING = (
    10.0,
    25.0,
)  # mM of K+: where a front is, and what only a depolarisation reaches


def _largest_change(result: Result, ion: str, time: float | None) -> tuple[int, np.ndarray]:
    """The output time and the point at which the ion has changed most."""
    reader = result._reader
    name = mapped(ion, reader.model)
    first = reader.read(name, np.array([0]))[0]
    indices = np.arange(len(reader.times))[:: -(len(reader.times) // _TIMES_SEARCHED + 1)][::-1]
    if time is not None:
        indices = np.array([abs(reader.times - time).argmin()])
    # With one output, the change is from the typical value.
    before = first if len(reader.times) > 1 else np.median(first)
    peaks: list[tuple[float, int, int]] = []
    for chunk in np.array_split(indices, len(indices) * reader.node_count // 2_000_000 + 1):
        changes = abs(reader.read(name, chunk) - before)
        peaks += zip(changes.max(axis=1), chunk, changes.argmax(axis=1), strict=True)
    highest = max(peaks)[0]
    _, index, node = [peak for peak in peaks if peak[0] >= (1 - 1e-3) * highest][-1]
    return int(index), reader.grid.points[node]


def _travelling(result: Result, focus: np.ndarray) -> str | None:
    """Extracellular K+, if it rises as in a spreading depolarisation."""
    if "ecs.K" in result.fields and result._reader.model["mechanism_types"]:
        course = result.sample([focus])["ecs.K"].values
        return "ecs.K" if course[0] < _FRONT and course.max() > _SPREADING else None
    return None


def draw_all(
    result: Result, output: Path | None, ion: str | None, time: float | None, animated: bool
) -> list[Path]:
    model, times = result._reader.model, result._reader.times
    ion = ion or ("K" if "K" in model["ions"] else next(iter(model["ions"])))
    if ion not in model["ions"]:
        raise CaseError(f"--ion: {unknown('ion', ion, model['ions'])}")
    if not len(times):
        raise CaseError(f"{result.path} holds no output yet; resume the run first")
    if time is not None and not times[0] <= time <= times[-1]:
        raise CaseError(f"--time: choose a time from {times[0]:g} to {times[-1]:g} s")
    written: list[Path] = []

    def place(name: str) -> Path:
        if output:
            output.mkdir(parents=True, exist_ok=True)
        written.append(output / name if output else Folder(result.path).claim(f"figures/{name}"))
        return written[-1]

    index, focus = _largest_change(result, ion, time)
    with styled():
        if case := paper.recognise(result):
            for draw in (paper.dynamics, paper.fluxes, paper.membrane):
                figure = draw(case)
                figure.savefig(place(f"{draw.__name__}.png"))
                figure.set_layout_engine("none")  # it is laid out already
                figure.savefig(place(f"{draw.__name__}.pdf"))
        curves.profiles(result, focus, index).savefig(place("profiles.png"))
        if water.has_water(result):
            water.water(result, focus, index).savefig(place("water.png"))
        if len(times) > 1:
            curves.time_courses(result, focus).savefig(place("time_courses.png"))
            curves.space_time(result, focus, ion).savefig(place("space_time.png"))
        if name := _travelling(result, focus):
            front.front(result, result.front(name, _FRONT), focus).savefig(place("front.png"))
        if model["dimension"] > 1:
            maps.maps(result, focus, ion, index).savefig(place("maps.png"))
        if animated:
            maps.animate(result, focus, ion, place("animation.gif"))
    return written
