"""Rows of little-endian doubles that begin with a time, as in traces.f8 and passages.f8.

A file is only appended to while a run goes on, so a kill can harm nothing but its last row.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

_ROWS_AT_ONCE = 200_000


class Rows:
    """In a file, or with no path in memory."""

    def __init__(self, path: Path | None, chunks: Iterable[np.ndarray] = ()) -> None:
        """`chunks` are flat, hold whole rows and never change, so several results can share one."""
        self.path, self.chunks = path, list(chunks)
        self._size = sum(chunk.nbytes for chunk in self.chunks)

    def cut_back(self, size: int) -> None:
        """Start the file, or cut it back to what a checkpoint knew of."""
        if size < self._size:
            self.chunks, self._size = [np.concatenate(self.chunks)[: size // 8]], size
        if self.path:
            with self.path.open("ab") as file:
                file.truncate(size)

    def append(self, rows: np.ndarray, durable: bool = False) -> int:
        """Returns the new size in bytes. The rows must not be changed afterwards."""
        flat = np.ascontiguousarray(rows, "<f8").ravel()
        if not self.path:
            self.chunks.append(flat)
            self._size += flat.nbytes
            return self._size
        with self.path.open("ab") as file:
            file.write(flat.data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
            return file.tell()

    def keep_until(self, time: float, width: int) -> int:
        """Remove the later rows, and return the new size."""
        kept = [rows[rows[:, 0] <= time] for rows in self.parts(width)]
        self.cut_back(0)
        return self.append(np.concatenate([np.empty((0, width)), *kept]))

    def parts(self, width: int) -> Iterator[np.ndarray]:
        """The whole rows, some at a time."""
        if not self.path:
            yield from (chunk.reshape(-1, width) for chunk in self.chunks if len(chunk))
            return
        with self.path.open("rb") as file:
            while count := len(data := file.read(8 * width * _ROWS_AT_ONCE)) // (8 * width):
                yield np.frombuffer(data, "<f8", count * width).reshape(count, width)


def read_trace(traces: Rows, names: list[str], name: str, probe: int) -> np.ndarray:
    """The times and the values of one quantity at one probe, from rows with the probe's number."""
    columns = [0, 2 + names.index(name)]
    parts = [rows[rows[:, 1] == probe][:, columns] for rows in traces.parts(2 + len(names))]
    return np.concatenate([np.empty((0, 2)), *parts]).T
