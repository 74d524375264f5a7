"""`edfem view`: a result as one page that needs no network."""

import base64
import html
import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from edfem._plots.curves import thinned, usual_quantities
from edfem._plots.labels import axis_name, fitting, place, solute_of, words
from edfem._plots.scales import scalar
from edfem._results.edges import cuts_unremarked
from edfem._results.result import Result, quantities_of, reader_of, sample_of
from edfem._support.errors import CaseError, unknown

_MOST_BYTES = 29e6
_LEVELS = 2**16 - 1  # of a value, whose highest stands for none
_FEWEST_TIMES = 40  # beyond that, space is thinned rather than time
_PIXELS = {2: 250, 3: 64}  # along the longest side of a sheet or a block
_MOST_PROBES, _MOST_POINTS = 16, 3000  # the second in a time course


def _packed(values: Any, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _nodes(result: Result, most: int, notes: list[str]) -> tuple[Any, dict[str, Any]]:
    """Of a line or a curved surface. Nodes that share a box of space become one."""
    grid, fields = reader_of(result).grid, result.fields
    if not grid.is_surface:
        fields = fields.isel(x=slice(None, None, step := -(-fields.sizes["x"] // most)))
        notes += [f"one node in {step}"] * (step > 1)
        return fields, {"kind": "line", "axes": [fields.x.values.tolist()]}
    kept = numbers = np.arange(len(grid.points))
    size = np.median(np.linalg.norm(np.diff(grid.points[grid.cells[:, :2]], axis=1), axis=2))
    while len(kept) > most:
        _, kept, numbers = np.unique(grid.points // size, True, True, axis=0)
        size *= 1.2
    notes += [f"{len(kept):,} of {len(grid.points):,} nodes"] * (len(kept) < len(grid.points))
    cells = numbers.ravel()[grid.cells[:, :3]]
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
    shape = {"points": _packed(grid.points[kept].T, "<f4"), "cells": _packed(cells.T, "<u4")}
    return fields.isel(node=kept), {"kind": "surface", **shape}


def _raster(result: Result, most: int, notes: list[str]) -> tuple[Any, dict[str, Any]]:
    """Of a sheet or a block. A box is shown at its own nodes, if there is room for them."""
    points = reader_of(result).grid.points
    axes, low, high = [np.unique(own) for own in points.T], points.min(axis=0), points.max(axis=0)
    is_even = all(np.ptp(np.diff(own)) < 1e-6 * np.ptp(own) for own in axes)
    if not is_even or np.prod([len(own) for own in axes]) > min(most, len(points)):
        sides = (high - low) / (high - low).max()
        counts = np.full(len(axes), np.inf)
        for across in range(_PIXELS[len(axes)], 1, -1):
            if (counts := np.maximum(across * sides, 2).astype(int)).prod() <= most:
                break
        axes = list(map(np.linspace, low, high, counts))
        notes.append(f"the values on a grid of {' by '.join(map(str, counts))} points")
    places = np.array(np.meshgrid(*axes[::-1], indexing="ij"))[::-1].reshape(len(axes), -1).T
    return sample_of(result, places), {"kind": "grid", "axes": [own.tolist() for own in axes]}


def _courses(result: Result, name: str, probes: list[str], factor: float) -> list[dict[str, str]]:
    found, is_traced = [], name in reader_of(result).model.get("traces", ())
    for probe in probes:
        own = (
            result.trace(name, probe) if is_traced else scalar(result.probes[name].sel(probe=probe))
        )
        own = thinned(own, _MOST_POINTS)
        found.append({"t": _packed(own.time, "<f8"), "y": _packed(factor * own.values, "<f4")})
    return found


def _quantity(result: Result, name: str, values: np.ndarray, probes: list[str]) -> dict[str, Any]:
    model, finite = reader_of(result).model, values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    size = [low, high] if model["dimension"] else scalar(result.probes[name]).values
    factor, label = fitting(
        f"{place(name)} {words(name, model)}", quantities_of(result)[name].unit, size
    )
    # Each time has its own levels, so a late and faint pattern keeps its digits.
    lows, highs = (
        np.nan_to_num(own.reduce(values, axis=1, initial=np.nan)) for own in (np.fmin, np.fmax)
    )
    steps = np.where(highs > lows, highs - lows, 1) / (_LEVELS - 1)
    levels = np.rint((values - lows[:, None]) / steps[:, None])
    return {
        "name": name,
        "label": label,
        "low": factor * low,
        "high": factor * high,
        "lows": _packed(factor * lows, "<f8"),
        "steps": _packed(factor * steps, "<f8"),
        "colours": "signed"
        if low < 0 < high and "v_m" not in name and not solute_of(name, model)
        else "plain",
        "values": _packed(np.nan_to_num(levels, nan=_LEVELS), "<u2"),
        "courses": _courses(result, name, probes, factor),
    }


def page(result: Result, names: Sequence[str], most_bytes: float = _MOST_BYTES) -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise CaseError("view needs Plotly; install it with: pip install plotly") from None
    reader, known, library = reader_of(result), quantities_of(result), get_plotlyjs()
    model, times = reader.model, np.arange(len(reader.times))
    for name in (name for name in names if name not in known):
        raise CaseError(f"quantities: {unknown('quantity', name, known)}")
    if not len(times):
        raise CaseError(f"{result.path} holds no output yet; resume the run first")
    names, probes = list(dict.fromkeys(names)) or usual_quantities(model), list(model["probes"])
    notes = [f"{_MOST_PROBES} of {len(probes)} probes"] * (len(probes) > _MOST_PROBES)
    probes = probes[:_MOST_PROBES]
    longest = _MOST_POINTS * 3 if model.get("traces") else min(len(times), _MOST_POINTS * 3)
    notes += ["the highs and lows of long time courses"] * (len(times) >= 3 * _MOST_POINTS)
    room = (
        (most_bytes - len(library.encode())) * 3 / 4 - 12 * longest * len(probes) * len(names) - 1e5
    )
    if room < 1e5:
        raise CaseError(f"quantities: {len(names)} do not fit on a page; name fewer")
    fields, shape = None, dict[str, Any](kind="point")
    if dimension := model["dimension"]:
        per_node = 40 * reader.grid.is_surface + 20 * (dimension == 1)  # bytes, for its place
        most = int(room / (2 * len(names) * min(len(times), _FEWEST_TIMES) + per_node))
        fields, shape = (_nodes if dimension == 1 or reader.grid.is_surface else _raster)(
            result, most, notes
        )
        count = scalar(fields[names[0]].isel(time=0)).size
        times = np.unique(
            np.linspace(
                0,
                times[-1],
                min(
                    len(times), int((room - per_node * count) / (2 * len(names) * (count + 8) + 20))
                ),
            )
            .round()
            .astype(int)
        )
        notes += [f"{len(times)} of {len(reader.times):,} times"] * (len(times) < len(reader.times))
    shown = dict.fromkeys(names, np.empty((0, 0)))
    if fields is not None:
        with cuts_unremarked():
            shown = {name: scalar(fields[name].isel(time=times)).values for name in names}
    for name, values in shown.items() if notes and dimension else ():
        whole = [scalar(result.fields[name].isel(time=time)).values for time in times]
        low, high = (own.reduce([*map(own.reduce, whole)]) for own in (np.fmin, np.fmax))
        if np.fmax.reduce(values, None) - np.fmin.reduce(values, None) < 0.9 * (high - low):
            notes.append(f"less than the range of {name}, which is {low:.4g} to {high:.4g}")
    data = shape | {
        "title": model["title"] or "A result of edfem",
        "note": f"This page shows {', and '.join(notes)}. The result has more." if notes else "",
        "times": reader.times[times].tolist() if dimension else [],
        "names": [axis_name(axis, model | {"is_surface": False}) for axis in range(dimension)],
        "probes": probes,
        "quantities": [_quantity(result, name, own, probes) for name, own in shown.items()],
    }
    # No text of a user's can end the script that holds it.
    parts = {
        "TITLE": html.escape(str(data["title"])),
        "DATA": json.dumps(data).replace("<", "\\u003c"),
        "PLOTLY": library,
    }
    pieces = files(__package__).joinpath("viewer.html").read_text("utf-8").split("@@")
    return "".join(parts[piece] if index % 2 else piece for index, piece in enumerate(pieces))
