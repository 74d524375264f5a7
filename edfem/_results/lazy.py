"""Quantities as xarray data that is read, and derived, only where it is indexed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing  # as xarray's guide to backends prescribes

from edfem._model.tissue.quantities import Derivation
from edfem._results.fieldfile import FieldReader
from edfem._support.errors import unknown

_VALUES_AT_ONCE = 2_000_000

type Pick = Callable[[np.ndarray], np.ndarray]  # from (time, node, ...) to (time, place, ...)


class _Lazy(xr.backends.BackendArray):
    def __init__(
        self, quantity: Derivation, pick: Pick, shape: tuple[int, ...], nodes: int
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._quantity, self._pick, self._chunk = quantity, pick, _VALUES_AT_ONCE // nodes + 1

    def __deepcopy__(self, memo: object) -> "_Lazy":
        return self

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        """Another process gets the values, since the folder may be gone by then."""
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * len(self.shape)),)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        times = np.arange(self.shape[0])[key[0]]
        flat, parts = np.atleast_1d(times), []
        for first in range(0, max(len(flat), 1), self._chunk):
            values = self._pick(self._quantity.at(flat[first : first + self._chunk]))
            values = values.reshape(len(values), *self.shape[1:])
            for axis in reversed(range(1, len(key))):
                values = values[(slice(None),) * axis + (key[axis],)]
            parts.append(values.copy())
        return np.concatenate(parts) if np.ndim(times) else parts[0][0]


class ResultDataset(xr.Dataset):
    """A dataset that suggests the nearest name for a wrong one."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except KeyError:
            if not isinstance(key, str):
                raise
            raise KeyError(unknown("quantity", key, map(str, self.variables))) from None


def dataset(
    quantities: Mapping[str, Derivation],
    reader: FieldReader,
    place: str,
    points: np.ndarray,
    pick: Pick,
    **coordinates: object,
) -> xr.Dataset:
    """All quantities over time and `place`, a dimension with an entry for each of the points."""
    dimension, variables = points.shape[1], {}
    for name, quantity in quantities.items():
        sizes = {"time": len(reader.times), place: len(points)}
        if quantity.is_vector and dimension > 1:
            sizes["axis"] = dimension
        data = _Lazy(quantity, pick, tuple(sizes.values()), reader.node_count)
        attributes = {"units": quantity.unit}
        variables[name] = xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(data), attributes)
    coordinates["time"] = ("time", reader.times, {"units": "s"})
    for axis, values in zip("xyz", points.T, strict=False):
        coordinates[axis] = (place, values, {"units": "um"})
    if dimension > 1:
        coordinates["axis"] = list("xyz"[:dimension])
    return ResultDataset(variables, coordinates, {"title": reader.model["title"]})
