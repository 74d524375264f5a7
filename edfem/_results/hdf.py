"""HDF5 files whose layout is written once, and whose numbers are then filled in place.

Of HDF5's own metadata, only the count of times changes afterwards. So a killed run leaves a valid
file, and every rank can write its slab with no parallel HDF5 library.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from edfem._support.errors import CaseError

FORMAT = 1

type Write = Callable[[int, np.ndarray], None]


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str = "<f8") -> int:
    """Create a dataset without writing to it. Returns its place in the file."""
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    names = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    names.set_char_encoding(h5py.h5t.CSET_UTF8)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    return h5py.h5d.create(group.id, name.encode(), kind, space, plan, names).get_offset()


@contextmanager
def filling(path: Path, shared: bool, durable: bool = False) -> Iterator[Write]:
    """Gives a function that writes an array at a place in the file.

    Linux's NFS client writes back whole pages, so two machines that write different bytes of a page
    can undo each other's. It writes only the bytes themselves if they are locked, or with O_DSYNC.
    """
    descriptor = os.open(path, os.O_RDWR)
    locks = shared and _can_lock(descriptor)
    if shared and not locks:
        os.close(descriptor)
        descriptor = os.open(path, os.O_RDWR | os.O_DSYNC)

    def write(place: int, values: np.ndarray) -> None:
        data = memoryview(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
        if locks and data:  # closing the file releases them all
            fcntl.lockf(descriptor, fcntl.LOCK_EX, len(data), place)
        while data:
            written = os.pwrite(descriptor, data, place)
            data, place = data[written:], place + written

    try:
        yield write
        if durable:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _can_lock(descriptor: int) -> bool:
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_SH, 1)  # no rank writes the first byte
    except OSError:
        return False
    return True


@contextmanager
def open_file(path: Path, mode: str = "r") -> Iterator[h5py.File]:
    with ExitStack() as stack:
        try:
            # HDF5's lock would let a reader, such as ParaView, stop the run that is writing.
            file = h5py.File(path, mode, locking=False)
        except OSError:
            # HDF5 will not open a file that this process has open with other flags. Through a
            # Python file it cannot tell.
            stream = stack.enter_context(path.open({"r": "rb", "r+": "r+b", "w": "w+b"}[mode]))
            file = h5py.File(stream, mode)
        try:
            yield file
        finally:
            try:
                file.close()
            except RuntimeError as error:  # h5py's word for a write that fails as the file closes
                raise OSError(f"cannot write {path}: {error}") from None


def require_format(path: Path, version: int) -> None:
    if version > FORMAT:
        raise CaseError(
            f"{path} has format {version}, but this edfem reads up to {FORMAT}; upgrade edfem"
        )
