"""Currents that a network simulation recorded, in a NumPy .npz file that is read in blocks."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

CAPACITIVE = "capacitive"
_BLOCK = 500_000  # values read at a time


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(
            f"{path.name} is damaged or no .npz file ({error}); save it again"
        ) from None


class Table:
    """One array of the file. Only numbers are read, so nothing in it is ever unpickled."""

    def __init__(self, archive: zipfile.ZipFile, path: Path, name: str) -> None:
        self._stream, self._path, self.name = archive.open(f"{name}.npy"), path, name
        is_first = npy.read_magic(self._stream) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        self.shape, self._by_columns, self._type = read(self._stream)
        if self._type.kind not in "fiu" or not 0 < len(self.shape) < 3 or 0 in self.shape:
            raise ValueError(f"{path.name}: {name} must be a list or a table of real numbers")
        self._start, self._width = self._stream.tell(), int(np.prod(self.shape[1:]))
        if (
            archive.getinfo(f"{name}.npy").file_size
            != self._start + self.shape[0] * self._width * self._type.itemsize
        ):
            raise ValueError(f"{path.name}: {name} is cut short; save it again")
        self._first, self._block = 0, np.empty((0, self._width))

    def rows(self, first: int, last: int) -> np.ndarray:
        """As (row, column). A table that was saved by columns has to be read whole."""
        if not self._first <= first < last <= self._first + len(self._block):
            self._first = 0 if self._by_columns else first
            wanted = self.shape[0] if self._by_columns else max(last - first, _BLOCK // self._width)
            kept = np.empty((0, self._width))
            size = self._width * self._type.itemsize
            with _reading(self._path):
                # A compressed stream can only go back by starting again, so keep the overlap.
                there = (self._stream.tell() - self._start) // size
                if not self._by_columns and first < there <= first + len(self._block):
                    kept = self._block[first - there :]
                self._stream.seek(self._start + (self._first + len(kept)) * size)
                values = np.frombuffer(self._stream.read(wanted * size), self._type)
            fresh = values.reshape(-1, self._width, order="F" if self._by_columns else "C")
            self._block = np.concatenate([kept, fresh])
        return self._block[first - self._first : last - self._first]

    def whole(self) -> np.ndarray:
        return self.rows(0, self.shape[0])

    def blocks(self) -> Iterator[np.ndarray]:
        count = max(_BLOCK // self._width, 1)
        for first in range(0, self.shape[0], count):
            yield self.rows(first, min(first + count, self.shape[0]))


def open_recording(path: Path) -> dict[str, Table]:
    with _reading(path):
        archive = zipfile.ZipFile(path)
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if any(f"{name}.npy" not in archive.namelist() for name in names):
            raise ValueError(f"{path.name} holds more than arrays; save it with numpy.savez")
        return {name: Table(archive, path, name) for name in names}
