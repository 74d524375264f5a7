"""Choose the figures that suit a result, and save them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edfem._plots import curves, front, maps, paper, point, swelling
from edfem._plots.scales import Look
from edfem._plots.style import mapped, save, styled
from edfem._results.folder import Folder
from edfem._results.result import Result, in_unit, load, quantities_of, reader_of
from edfem._support.errors import CaseError, unknown, warn

_TIMES_SEARCHED = 700
_FORMATS = ("png", "pdf", "svg")
# mM of K+: where a front is, and what only a depolarisation reaches.
_FRONT, _SPREADING = 10.0, 25.0


def _largest_change(result: Result, name: str, time: float | None) -> tuple[int, np.ndarray]:
    """The output time and the point at which a quantity has changed most."""
    reader = reader_of(result)

    def read(times: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(quantities_of(result)[name].at(times))
        return np.linalg.norm(values, axis=2) if values.ndim > 2 else values

    first = read(np.array([0]))[0]
    indices = np.arange(len(reader.times))[:: -(len(reader.times) // _TIMES_SEARCHED + 1)][::-1]
    if time is not None:
        indices = np.array([abs(reader.times - time).argmin()])
    # With one output, the change is from the typical value.
    before = first if len(reader.times) > 1 else np.median(first)
    peaks: list[tuple[float, int, int]] = []
    for chunk in np.array_split(indices, len(indices) * reader.node_count // 2_000_000 + 1):
        changes = abs(read(chunk) - before)
        peaks += zip(changes.max(axis=1), chunk, changes.argmax(axis=1), strict=True)
    highest = max(peaks)[0]
    _, index, node = [peak for peak in peaks if peak[0] >= (1 - 1e-3) * highest][-1]
    return int(index), reader.grid.points[node]


def _travelling(result: Result, focus: np.ndarray) -> str | None:
    """Extracellular K+, if it rises as in a spreading depolarisation."""
    if "ecs.K" in result.fields and reader_of(result).model.get("mechanism_types", {}):
        course = result.sample([focus])["ecs.K"].values
        return "ecs.K" if course[0] < _FRONT and course.max() > _SPREADING else None
    return None


def labelled(given: object) -> dict[str, Result]:
    """One result or several, by the labels that a legend gives them."""
    listed = list(given.values()) if isinstance(given, Mapping) else given
    entries: Sequence[Any] = listed if isinstance(listed, list | tuple) else [listed]
    if not entries or not all(isinstance(e, Result | str | os.PathLike) for e in entries):
        raise CaseError("plot takes a result or its folder, or a list or a dictionary of them")
    results = [entry if isinstance(entry, Result) else load(entry) for entry in entries]
    labels = list(map(str, given)) if isinstance(given, Mapping) else [r.path.name for r in results]
    unnamed = not isinstance(given, Mapping) and any(n.startswith("edfem-") for n in labels)
    if unnamed or len(set(labels)) < len(labels):
        labels = [f"run {number + 1}" for number in range(len(results))]
    for result in results:
        if not len(reader_of(result).times):
            raise CaseError(f"{result.path} holds no output yet; resume the run first")
    if len({reader_of(result).model["dimension"] for result in results}) > 1:
        raise CaseError("the results differ in dimension; overlay only those that share one")
    return dict(zip(labels, results, strict=True))


def _look(
    results: dict[str, Result], names: list[str], limits: Mapping[str, Sequence[object]], log: bool
) -> Look:
    known = {name: q.unit for r in results.values() for name, q in quantities_of(r).items()}
    for name in names:
        if name not in known:
            raise CaseError(f"quantities: {unknown('quantity', name, known)}")
    usual = [
        n for result in results.values() for n in curves.usual_quantities(reader_of(result).model)
    ]
    shown = {"time": "s"} | {name: known[name] for name in names or usual}
    readers, ends = [reader_of(result) for result in results.values()], {}
    axes = {"time": [r.times for r in readers]}
    if readers[0].model["dimension"]:
        axes["x"], shown["x"] = [r.grid.points[:, 0] for r in readers], "um"
    spans = {axis: np.sort(np.concatenate(parts))[[0, -1]] for axis, parts in axes.items()}
    for name, pair in limits.items():
        if name not in shown:
            raise CaseError(f"limits: {unknown('drawn quantity', name, shown)}")
        given = list(pair) if isinstance(pair, list | tuple | np.ndarray) else []
        numbers = [in_unit(end, shown[name], f"limits of {name}") for end in given]
        if len(numbers) != 2 or numbers[0] >= numbers[1]:
            raise CaseError(f"limits of {name}: give a lower and a higher end")
        if name in spans and (numbers[0] >= spans[name][1] or numbers[1] <= spans[name][0]):
            span = f"{spans[name][0]:g} to {spans[name][1]:g} {shown[name]}"
            raise CaseError(f"limits of {name}: the results reach from {span}; stay within that")
        if log and name not in spans and shown[name] == "mM" and numbers[0] <= 0:
            raise CaseError(f"limits of {name}: a logarithmic scale needs a lower end above zero")
        ends[name] = (numbers[0], numbers[1])
    return Look(list(dict.fromkeys(names)), ends, log)


def _figures(
    results: dict[str, Result], focus: np.ndarray, ion: str, index: int, look: Look
) -> Iterator[tuple[str, Figure]]:
    result = next(iter(results.values()))
    model, times = reader_of(result).model, reader_of(result).times
    if not model["dimension"]:
        yield "time_courses", curves.time_courses(results, focus, look)
        if len(results) == 1 and not look.names and (names := point.fluxes_in(model)):
            yield "fluxes", point.fluxes(result, names, look)
        return
    yield "profiles", curves.profiles(results, focus, times[index], look)
    if any(len(reader_of(other).times) > 1 for other in results.values()):
        yield "time_courses", curves.time_courses(results, focus, look)
    if len(results) > 1:
        return
    if len(times) > 1:
        yield "space_time", curves.space_time(result, focus, ion, look)
    if model["dimension"] > 1:
        yield "maps", maps.maps(result, focus, ion, index, look)
    if look.names:
        return
    if swelling.has_water(result):
        yield "water", swelling.water(result, focus, index)
    if name := _travelling(result, focus):
        yield "front", front.front(result, result.front(name, _FRONT), focus)


def draw_all(
    results: dict[str, Result],
    output: Path | None,
    ion: str | None,
    time: float | None,
    animated: bool,
    names: list[str],
    limits: Mapping[str, Sequence[object]],
    log: bool,
    kind: str | None,
) -> list[Path]:
    result, alone = next(iter(results.values())), len(results) == 1
    model, times = reader_of(result).model, reader_of(result).times
    chosen = [k for name in names if (k := name.partition(".")[2]) in model["ions"]]
    ion = ion or next(k for k in (*chosen, "K", *model["ions"]) if k in model["ions"])
    if ion not in model["ions"]:
        raise CaseError(f"--ion: {unknown('ion', ion, model['ions'])}")
    if time is not None and not times[0] <= time <= times[-1]:
        raise CaseError(f"--time: choose a time from {times[0]:g} to {times[-1]:g} s")
    if (kind := kind and str(kind).lower().lstrip(".")) not in (None, *_FORMATS):
        raise CaseError(f"format: {unknown('format', kind, _FORMATS)}")
    if animated and not alone:
        raise CaseError("--animate: an animation shows one result; give one")
    if not model["dimension"] and (animated or time is not None):
        raise CaseError(f"--{'animate' if animated else 'time'}: a point has no maps; leave it out")
    if animated and len(times) == 1:
        warn(0, "the result has one time, so its animation has one frame")
    look = _look(results, names, limits, log)
    written: list[Path] = []

    def place(name: str) -> Path:
        if output:
            output.mkdir(parents=True, exist_ok=True)
        own = f"figures/{name}" if alone else f"figures/overlay/{name}"
        written.append(output / name if output else Folder(result.path).claim(own))
        return written[-1]

    leading = next((n for n in names if n in quantities_of(result)), mapped(ion, model))
    index, focus = _largest_change(result, leading, time)
    with styled(editable=kind == "pdf"), reader_of(result).kept_open():
        if alone and not names and (case := paper.recognise(result)):
            for draw in (paper.dynamics, paper.fluxes, paper.membrane):
                figure = draw(case)
                for suffix in [kind] if kind else ["png", "pdf"]:
                    save(figure, place(f"{draw.__name__}.{suffix}"))
        for name, figure in _figures(results, focus, ion, index, look):
            save(figure, place(f"{name}.{kind or 'png'}"))
        if animated:
            maps.animate(result, focus, ion, place("animation.gif"), look)
    return written
