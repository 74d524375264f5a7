"""Runs of one case on several meshes, at the same times and places."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from edfem._numerics.grid import interpolated
from edfem._results.integrals import weights_of
from edfem._results.result import Result, quantities_of, reader_of


def courses_of(results: list[Result]) -> list[dict[str, np.ndarray]]:
    """For each run, each stored quantity by time and probe.

    A traced one has the times of the last run's steps after those of the outputs.
    """
    model = reader_of(results[0]).model
    courses = [{name: run.probes[name].values for name in model["units"]} for run in results]
    for name in model.get("traces", ()):
        steps = [results[-1].trace(name, probe).time.values for probe in model["probes"]]
        times = np.unique(np.concatenate(steps))
        for course, run in zip(courses, results, strict=True):
            traced = [_traced(run, name, probe, times) for probe in model["probes"]]
            course[name] = np.vstack([course[name], np.transpose(traced)])
    return courses


def _traced(result: Result, name: str, probe: str, times: np.ndarray) -> np.ndarray:
    trace = result.trace(name, probe)
    if trace.isnull().any():  # its cell is absent there
        return np.full(len(times), np.nan)
    return PchipInterpolator(trace.time.values, trace.values)(times)


def error_in_tissue(given: Result, finest: Result, name: str) -> tuple[float, float, float]:
    """Means by volume over the given nodes: of the largest error in time, of the change, of size.

    A mean, since no mesh gets a value right at a jump or at a point source.
    """
    reader, (own, best) = reader_of(given), (quantities_of(run)[name] for run in (given, finest))
    nodes, weights, _ = reader_of(finest).grid.locate(reader.grid.points)
    sizes = abs(weights_of(quantities_of(given), name, None).weights)
    error, (low, high) = 0.0, np.full((2, reader.node_count), np.nan)
    for index in np.arange(len(reader.times))[:, None]:
        right = interpolated(best.at(index)[:, nodes], weights)[0]
        low, high = np.fmin(low, right), np.fmax(high, right)
        if index[0]:  # at the start, a node beside an edge has the mean over its own cells
            error = max(error, sizes @ np.nan_to_num(abs(own.at(index)[0] - right)))
    change, size = np.nan_to_num([high - low, np.maximum(high, -low)]) @ sizes
    return tuple(np.array([error, change, size]) / (sizes.sum() or 1))
