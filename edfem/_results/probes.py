"""The values at the probes, and probes.csv, which has a row for each output time and probe."""

import csv
import os
from collections import ChainMap, deque
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic_core import to_json

from edfem._numerics.grid import Grid, interpolated
from edfem._results.folder import as_csv_text

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def _printed(rows: np.ndarray) -> list[str]:
    """Rows of numbers to 11 digits. Python's own printing would take a tenth of a small run."""
    with np.errstate(all="ignore"):
        scale = 10 ** (10 - np.floor(np.log10(abs(rows))))
        rounded = np.rint(rows * scale) / scale
    text = to_json(np.where(np.isfinite(rounded), rounded, rows).tolist()).decode()
    return text[2:-2].replace("NaN", "nan").split("],[")


WIDE = "probe_weights"  # in the model's description, and a constant with a row for each such probe


def sums_where_present(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the values and of the weights along the last axis, without nodes that lack a value."""
    return np.nan_to_num(values) @ weights, ~np.isnan(values) @ weights


class Probes:
    """Each probe is read by the one rank whose cell holds it best."""

    def __init__(self, comm: "Intracomm", grid: Grid, points: Mapping[str, list[float]]) -> None:
        self._comm, self.names = comm, list(points)
        targets = np.array(list(points.values())).reshape(len(points), grid.points.shape[1])
        nodes, weights, excess = grid.locate(targets)
        everyone = np.array(comm.allgather(excess))
        self.excess = everyone.min(axis=0)
        self._mine = everyone.argmin(axis=0) == comm.rank
        self._nodes, self._weights = nodes[self._mine], weights[self._mine]
        # For each probe that has a radius: the owned nodes that it averages, and their weights.
        self.wide: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def sampled(self, fields: np.ndarray) -> np.ndarray:
        """From local nodes to probes, along the last axis. Other ranks' probes get zeros."""
        values = np.zeros((*fields.shape[:-1], len(self.names)))
        values[..., self._mine] = interpolated(fields[..., self._nodes], self._weights)
        for probe in self.wide:
            values[..., probe] = self.wide_mean(probe, fields)
        return values

    def wide_mean(self, probe: int, fields: np.ndarray) -> np.ndarray:
        """This rank's part of it. All ranks call this together."""
        nodes, weights = self.wide[probe]
        sums, shares = sums_where_present(fields[..., nodes], weights)
        with np.errstate(invalid="ignore"):
            return sums / self._comm.allreduce(shares)

    def cells(self) -> Iterator[tuple[int, np.ndarray]]:
        """The index of each of this rank's probes, and the nodes of its cell."""
        return zip(np.flatnonzero(self._mine).tolist(), self._nodes, strict=True)

    def weights(self, numbers: np.ndarray) -> list[dict[int, float]]:
        """For each probe, the weight of each node that it reads, by these numbers of the nodes."""
        mine = zip(
            np.flatnonzero(self._mine).tolist(), numbers[self._nodes], self._weights, strict=True
        )
        own = {
            probe: {int(node): w for node, w in zip(nodes, weights, strict=True) if abs(w) > 1e-9}
            for probe, nodes, weights in mine
        }
        for probe, (nodes, weights) in self.wide.items():
            own[probe] = dict(zip(numbers[nodes].tolist(), weights.tolist(), strict=True))
        parts = self._comm.allgather(own)
        return [
            dict(ChainMap(*(part.get(probe, {}) for part in parts)))
            for probe in range(len(self.names))
        ]


class ProbeTable:
    """The file, which the first rank alone writes."""

    def __init__(self, path: Path, probes: list[str], units: Mapping[str, str], kept: int) -> None:
        """Start the file, or cut it back to the `kept` output times."""
        self._path, self._labels = path, list(map(as_csv_text, probes))
        ours = [f"{name} [{unit}]" for name, unit in units.items()]
        header = ",".join(map(as_csv_text, ["time [s]", "probe", *ours])) + "\n"
        if not kept:
            path.write_bytes(header.encode())
        with path.open("r+b") as file:
            rows = csv.reader(line.decode() for line in iter(file.readline, b""))
            ours, theirs = next(csv.reader([header]))[2:], next(rows)[2:]
            deque(islice(rows, kept * len(probes)), 0)
            self.bytes_written = file.truncate(file.tell())
        # The release that began the file may have had its columns in another order.
        self._order = [*map(ours.index, theirs)] if sorted(ours) == sorted(theirs) else slice(None)

    def write(self, times: list[float], values: np.ndarray) -> None:
        """`values` is (name, time, probe)."""
        starts = (f"{time:.15g},{label}," for time in times for label in self._labels)
        numbers = _printed(values[self._order].reshape(len(values), -1).T)
        rows = [f"{start}{row}\n" for start, row in zip(starts, numbers, strict=False)]
        with self._path.open("ab") as file:
            self.bytes_written += file.write("".join(rows).encode(errors="replace"))

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())
