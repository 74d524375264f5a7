"""traces.f8: rows of little-endian doubles, each with a time, a probe's number and the values.

The file is only ever appended to, so a kill can harm nothing but its last row.
"""

import os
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


def read_trace(path: Path, names: list[str], name: str, probe: int) -> np.ndarray:
    """The times and the values of one quantity at one probe, as two rows."""
    width, parts = 2 + len(names), [np.empty((0, 2))]
    with path.open("rb") as file:
        while count := len(data := file.read(8 * width * _ROWS_AT_ONCE)) // (8 * width):
            rows = np.frombuffer(data, "<f8", count * width).reshape(count, width)
            parts.append(rows[rows[:, 1] == probe][:, [0, 2 + names.index(name)]])
    return np.concatenate(parts).T
