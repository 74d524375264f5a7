"""HDF5 files whose layout is written once, and whose numbers are then filled in place.

HDF5's own metadata never changes afterwards. So a killed run leaves a valid file, and every rank
can write its slab with no parallel HDF5 library.
"""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from edfem._errors import CaseError

FORMAT = 1


def reserve(group: Any, name: str, shape: tuple[int, ...], dtype: str = "<f8") -> int:
    """Create a dataset without writing to it. Returns its place in the file."""
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    names = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    names.set_char_encoding(h5py.h5t.CSET_UTF8)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    return h5py.h5d.create(group.id, name.encode(), kind, space, plan, names).get_offset()


def write_at(descriptor: int, place: int, values: np.ndarray) -> None:
    data = memoryview(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
    while data:
        written = os.pwrite(descriptor, data, place)
        data, place = data[written:], place + written


def open_file(path: Path, mode: str = "r") -> Any:
    # HDF5's lock would let a reader, such as ParaView, stop the run that is writing.
    return h5py.File(path, mode, locking=False)


def require_format(path: Path, version: int) -> None:
    if version > FORMAT:
        raise CaseError(
            f"{path} has format {version}, but this edfem reads up to {FORMAT}; upgrade edfem"
        )
