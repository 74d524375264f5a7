"""Rows of little-endian doubles that begin with a time, as in traces.f8 and passages.f8.

A file is only appended to while a run goes on, so a kill can harm nothing but its last row.
"""

import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_ROWS_AT_ONCE = 200_000


class Rows:
    """In a file, or with no path in memory."""

    def __init__(self, path: Path | None, data: bytes = b"") -> None:
        self.path, self.data = path, bytearray(data)

    def cut_back(self, size: int) -> None:
        """Start the file, or cut it back to what a checkpoint knew of."""
        del self.data[size:]
        if self.path:
            with self.path.open("ab") as file:
                file.truncate(size)

    def append(self, rows: np.ndarray, durable: bool = False) -> int:
        """Returns the new size in bytes."""
        if not self.path:
            self.data += rows.astype("<f8").tobytes()
            return len(self.data)
        with self.path.open("ab") as file:
            file.write(rows.astype("<f8").tobytes())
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
        with self.path.open("rb") if self.path else io.BytesIO(self.data) as file:
            while count := len(data := file.read(8 * width * _ROWS_AT_ONCE)) // (8 * width):
                yield np.frombuffer(data, "<f8", count * width).reshape(count, width)


def read_trace(traces: Rows, names: list[str], name: str, probe: int) -> np.ndarray:
    """The times and the values of one quantity at one probe, from rows with the probe's number."""
    columns = [0, 2 + names.index(name)]
    parts = [rows[rows[:, 1] == probe][:, columns] for rows in traces.parts(2 + len(names))]
    return np.concatenate([np.empty((0, 2)), *parts]).T
