"""Currents that a network simulation recorded, in a NumPy .npz file that is read in blocks."""

import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

CAPACITIVE = "capacitive"
_BLOCK = 500_000  # values read at a time
_STRIP = 8 * _BLOCK


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(
            f"{path.name} is damaged or no .npz file ({error}); save it again"
        ) from None


class StoredArray:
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
        """The rows from `first` up to but not including `last`, as a 2D array."""
        if not self._first <= first < last <= self._first + len(self._block):
            count = min(max(last - first, _BLOCK // self._width), self.shape[0] - first)
            with _reading(self._path):
                read = self._from_strips if self._by_columns else self._from_stream
                self._first, self._block = first, read(first, count)
        return self._block[first - self._first : last - self._first]

    def _from_stream(self, first: int, count: int) -> np.ndarray:
        size = self._width * self._type.itemsize
        # A compressed stream can only go back by starting again, so keep the overlap.
        there, kept = (self._stream.tell() - self._start) // size, np.empty((0, self._width))
        if first < there <= first + len(self._block):
            kept = self._block[first - there :]
        self._stream.seek(self._start + (first + len(kept)) * size)
        values = np.frombuffer(self._stream.read(count * size), self._type)
        return np.concatenate([kept, values.reshape(-1, self._width)])

    @cached_property
    def _strips(self) -> tuple[IO[bytes], list[int]]:
        """Transpose a table that was saved by columns, once, into a scratch file.

        The file holds strips of several columns, each stored by rows. Returns the file and the
        strips' widths.
        """
        length, most = self.shape[0], max(_STRIP // self.shape[0], 1)
        widths = [min(most, self._width - first) for first in range(0, self._width, most)]
        scratch = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, scratch.close)
        self._stream.seek(self._start)
        for width in widths:
            strip = np.frombuffer(
                self._stream.read(width * length * self._type.itemsize), self._type
            )
            try:
                scratch.write(strip.reshape(width, length).T.tobytes())
            except OSError as error:
                raise ValueError(
                    f"{self._path.name}: {self.name} is saved by columns, and there is no room to "
                    f"turn it ({error.strerror}); save it with numpy.ascontiguousarray"
                ) from None
        return scratch, widths

    def _from_strips(self, first: int, count: int) -> np.ndarray:
        (scratch, widths), size, block = (
            self._strips,
            self._type.itemsize,
            np.empty((count, self._width)),
        )
        for width, end in zip(widths, np.cumsum(widths).tolist(), strict=True):
            scratch.seek(((end - width) * self.shape[0] + first * width) * size)
            values = np.frombuffer(scratch.read(count * width * size), self._type)
            block[:, end - width : end] = values.reshape(count, width)
        return block

    def whole(self) -> np.ndarray:
        return self.rows(0, self.shape[0])

    def blocks(self) -> Iterator[np.ndarray]:
        count = max(_BLOCK // self._width, 1)
        for first in range(0, self.shape[0], count):
            yield self.rows(first, min(first + count, self.shape[0]))


def open_recording(path: Path) -> dict[str, StoredArray]:
    with _reading(path):
        archive = zipfile.ZipFile(path)
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if any(f"{name}.npy" not in archive.namelist() for name in names):
            raise ValueError(f"{path.name} holds more than arrays; save it with numpy.savez")
        # Each array opens the file for itself. Where two share it, Python before 3.12.9 seeks from
        # the position of the other one, and reads the wrong rows.
        return {name: StoredArray(zipfile.ZipFile(path), path, name) for name in names}
