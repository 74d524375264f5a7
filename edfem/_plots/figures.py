"""Choose the figures that suit a result, and save them."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edfem._plots import curves, front, maps, movie, paper, point, swelling
from edfem._plots.labels import solute_of
from edfem._plots.options import Options
from edfem._plots.saving import fit_texts, save
from edfem._plots.scales import Look
from edfem._plots.style import mapped, styled
from edfem._results.fine import HAS_FINE
from edfem._results.folder import FIELDS, FIGURE, Folder
from edfem._results.levels import comparison
from edfem._results.result import (
    Result,
    grid_at,
    load,
    quantities_of,
    reader_of,
    sample_of,
    sampled,
)
from edfem._results.waves import SPREAD
from edfem._support.errors import CaseError, unknown, warn

_TIMES_SEARCHED, _NODES_SEARCHED = 700, 5000
# mM of K+: where a front is, and what only a depolarisation reaches.
_FRONT, _SPREADING = 10.0, 25.0
_OF_THE_PAPER = paper.dynamics, paper.fluxes, paper.membrane


def _largest_change(
    result: Result, name: str, time: float | None, look: Look
) -> tuple[int, np.ndarray]:
    """The output time and the point at which a quantity has changed most."""
    reader = reader_of(result)
    points, quantity = reader.grid.points, quantities_of(result)[name]
    if HAS_FINE in reader.model:  # the action may all lie between the given nodes
        shown = abs(reader.times - (np.inf if time is None else time))[::-1].argmin()
        points = grid_at(result, len(reader.times) - 1 - int(shown)).points
        points = points[:: len(points) // _NODES_SEARCHED + 1]
        quantity = sampled(result, points)[name]

    def read(times: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(quantity.at(times))
        return np.linalg.norm(values, axis=2) if values.ndim > 2 else values

    first = read(np.array([0]))[0]
    start, end = (
        abs(reader.times - own).argmin() for own in look.limits.get("time", reader.times[[0, -1]])
    )
    indices = np.arange(start, end + 1)[:: -((end - start) // _TIMES_SEARCHED + 1)][::-1]
    if time is not None:
        indices = np.array([abs(reader.times - time).argmin()])
    # With one output, the change is from the typical value.
    before = first if len(reader.times) > 1 else np.median(first)
    peaks: list[tuple[float, int, int]] = []
    for chunk in np.array_split(indices, len(indices) * len(points) // 2_000_000 + 1):
        changes = abs(read(chunk) - before)
        peaks += zip(changes.max(axis=1), chunk, changes.argmax(axis=1), strict=True)
    highest = max(peaks)[0]
    _, index, node = [peak for peak in peaks if peak[0] >= (1 - 1e-3) * highest][-1]
    return int(index), points[node]


def _travelling(result: Result, focus: np.ndarray) -> tuple[str, float | str] | None:
    """What marks a front: as `spread` was told, or K+ if it rises as in a spreading
    depolarisation."""
    if own := reader_of(result).model.get(SPREAD):
        return comparison(own["when"], "when")[::2]
    if "ecs.K" in result.fields and reader_of(result).model.get("mechanism_types", {}):
        course = sample_of(result, [focus])["ecs.K"].values
        return ("ecs.K", _FRONT) if course[0] < _FRONT and course.max() > _SPREADING else None
    return None


def labelled(given: object) -> dict[str, Result]:
    """One result or several, by the labels that a legend gives them."""
    listed = list(given.values()) if isinstance(given, Mapping) else given
    entries: Sequence[Any] = listed if isinstance(listed, list | tuple) else [listed]
    if not entries or not all(isinstance(e, Result | str | os.PathLike) for e in entries):
        raise CaseError("plot takes a result or its folder, or a list or a dictionary of them")
    for entry in (entry for entry in entries if not isinstance(entry, Result)):
        if Path(entry, FIGURE).exists() and not Path(entry, FIELDS).exists():
            raise CaseError(f"{entry} is a study, which is drawn alone; overlay only runs")
    results = [entry if isinstance(entry, Result) else load(entry) for entry in entries]
    labels = [str(vars(own).get("path", "edfem-")).rpartition(os.sep)[2] for own in results]
    labels = list(map(str, given)) if isinstance(given, Mapping) else labels
    unnamed = not isinstance(given, Mapping) and any(n.startswith("edfem-") for n in labels)
    if unnamed or len(set(labels)) < len(labels):
        labels = [f"run {number + 1}" for number in range(len(results))]
    for result in results:
        if not len(reader_of(result).times):
            raise CaseError(f"{result.path} holds no output yet; resume the run first")
    if len({reader_of(result).model["dimension"] for result in results}) > 1:
        raise CaseError("the results differ in dimension; overlay only those that share one")
    return dict(zip(labels, results, strict=True))


def _look(results: dict[str, Result], options: Options) -> Look:
    known = {name: q.unit for r in results.values() for name, q in quantities_of(r).items()}
    readers = [reader_of(result) for result in results.values()]
    usual = [name for reader in readers for name in curves.usual_quantities(reader.model)]
    axes = {"time": ("s", np.concatenate([reader.times for reader in readers]))}
    has_maps = len(readers) == 1 and not readers[0].model.get("is_surface")
    for index, axis in enumerate(("xyz" if has_maps else "x")[: readers[0].model["dimension"]]):
        axes[axis] = "um", np.concatenate([reader.grid.points[:, index] for reader in readers])
    return options.checked(known, usual, axes)


def _figures(
    results: dict[str, Result], focus: np.ndarray, ion: str, index: int, look: Look
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """Each is drawn when it is called."""
    result = next(iter(results.values()))
    model, times = reader_of(result).model, reader_of(result).times
    courses = partial(curves.time_courses, results, focus, look)
    if not model["dimension"]:
        yield "time_courses", courses
        if len(results) == 1 and not look.names and (names := point.fluxes_in(model)):
            yield "fluxes", partial(point.fluxes, result, names, look)
        return
    yield "profiles", partial(curves.profiles, results, focus, times[index], look)
    if any(len(reader_of(other).times) > 1 for other in results.values()):
        yield "time_courses", courses
    if len(results) > 1:
        return
    if len(times) > 1:
        yield "space_time", partial(curves.space_time, result, focus, ion, look)
    if model["dimension"] > 1:
        yield "maps", partial(maps.maps, result, focus, ion, index, look)
    if look.names:
        return
    if swelling.has_water(result):
        yield "water", partial(swelling.water, result, focus, index, look)
    if found := _travelling(result, focus):
        yield "front", lambda: front.front(result, result.front(*found), focus, look)


def _shown(
    results: dict[str, Result], ion: str | None, time: float | None, look: Look
) -> tuple[np.ndarray, str, int]:
    """The point, the ion and the index of the time that maps and profiles show."""
    result = next(iter(results.values()))
    model, times, names = reader_of(result).model, reader_of(result).times, look.names
    chosen = [k for name in names if (k := solute_of(name, model))]
    if ion and names:
        warn(0, "--ion: it has no effect beside --quantity, which chooses what is mapped")
    ion = ion or next(k for k in (*chosen, "K", *model["ions"]) if k in model["ions"])
    if ion not in model["ions"]:
        raise CaseError(f"--ion: {unknown('ion', ion, model['ions'])}")
    if time is not None and not times[0] <= time <= times[-1]:
        raise CaseError(f"--time: choose a time from {times[0]:g} to {times[-1]:g} s")
    leading = next((n for n in names if n in quantities_of(result)), mapped(ion, model))
    index, focus = _largest_change(result, leading, time, look)
    return focus, ion, index


def draw_one(
    results: dict[str, Result],
    kind: str | None,
    ion: str | None,
    time: float | None,
    options: Options,
) -> Figure:
    """By default the maps, or else the time courses, or else the profiles."""
    look, result = _look(results, options), next(iter(results.values()))
    with styled(), reader_of(result).kept_open():
        known = dict(_figures(results, *_shown(results, ion, time, look), look))
        if len(results) == 1 and not look.names and (case := paper.recognise(result, look)):
            known |= {draw.__name__: partial(draw, case) for draw in _OF_THE_PAPER}
        kind = kind or next(own for own in ("maps", "time_courses", "profiles") if own in known)
        if kind not in known:
            raise CaseError(f"kind: {unknown('figure of this result', kind, known)}")
        if time is not None and kind not in ("maps", "profiles", "water"):
            warn(0, f"time: it has no effect on {kind}; choose the kind 'profiles' or 'maps'")
        fit_texts(figure := known[kind]())
    look.require_effect()
    return figure


def draw_all(
    results: dict[str, Result],
    output: Path | None,
    ion: str | None,
    time: float | None,
    animated: bool,
    options: Options,
) -> list[Path]:
    look = _look(results, options)
    names, kind, animated = look.names, look.format, animated or look.format == "mp4"
    result, alone = next(iter(results.values())), len(results) == 1
    model, times = reader_of(result).model, reader_of(result).times
    moving = "--format mp4" if kind == "mp4" else "--animate"
    if animated and not alone:
        raise CaseError(f"{moving}: an animation shows one result; give one")
    if not model["dimension"] and (animated or time is not None):
        raise CaseError(f"{moving if animated else '--time'}: a point has no maps; leave it out")
    if animated and len(times) == 1:
        warn(0, "the result has one time, so its animation has one frame")
    if kind == "mp4":
        movie.require_ffmpeg()
    written: list[Path] = []

    def place(name: str) -> Path:
        if output:
            output.mkdir(parents=True, exist_ok=True)
        own = f"figures/{name}" if alone else f"figures/overlay/{name}"
        written.append(output / name if output else Folder(result.path).claim(own))
        return written[-1]

    focus, ion, index = _shown(results, ion, time, look)
    with styled(), reader_of(result).kept_open():
        if kind != "mp4":
            if alone and not names and (case := paper.recognise(result, look)):
                for draw in _OF_THE_PAPER:
                    figure = draw(case)
                    for suffix in [kind] if kind else ["png", "pdf"]:
                        save(figure, place(f"{draw.__name__}.{suffix}"))
            for name, own in _figures(results, focus, ion, index, look):
                save(own(), place(f"{name}.{kind or 'png'}"))
        if animated:
            path = place(f"animation.{'mp4' if kind == 'mp4' else 'gif'}")
            movie.animate(result, focus, ion, path, look)
    look.require_effect()
    return written
