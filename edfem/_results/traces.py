"""traces.f8: rows of little-endian doubles, each with a time, a probe's number and the values.

The file is only ever appended to, so a kill can harm nothing but its last row.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_ROWS_AT_ONCE = 200_000


def cut_back(path: Path, size: int) -> None:
    """Start the file, or cut it back to what a checkpoint knew of."""
    with path.open("ab") as file:
        file.truncate(size)


def append(path: Path, rows: np.ndarray, durable: bool = False) -> int:
    """Returns the file's new size."""
    with path.open("ab") as file:
        file.write(rows.astype("<f8").tobytes())
        if durable:
            file.flush()
            os.fsync(file.fileno())
        return file.tell()


def rows_in(path: Path, width: int) -> Iterator[np.ndarray]:
    """The file's whole rows, some at a time."""
    with path.open("rb") as file:
        while count := len(data := file.read(8 * width * _ROWS_AT_ONCE)) // (8 * width):
            yield np.frombuffer(data, "<f8", count * width).reshape(count, width)


def read_trace(path: Path, names: list[str], name: str, probe: int) -> np.ndarray:
    """The times and the values of one quantity at one probe, as two rows."""
    columns = [0, 2 + names.index(name)]
    parts = [rows[rows[:, 1] == probe][:, columns] for rows in rows_in(path, 2 + len(names))]
    return np.concatenate([np.empty((0, 2)), *parts]).T
