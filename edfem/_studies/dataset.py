"""A study's dataset."""

import json
from typing import Any

import xarray as xr


class StudyTable(xr.Dataset):
    """NetCDF has no dictionaries, truth values or lists of text, so it saves those as JSON."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        plain = xr.Dataset(self.data_vars, self.coords, self.attrs).copy()
        parts: list[Any] = [plain, *plain.variables.values()]
        for part in parts:
            part.attrs = {name: _storable(value) for name, value in part.attrs.items()}
        return plain.to_netcdf(*arguments, **options)


def _storable(value: object) -> object:
    entries = value if isinstance(value, list) else [value]
    is_text = isinstance(value, list) and any(isinstance(entry, str) for entry in value)
    is_foreign = is_text or any(isinstance(entry, dict | bool) for entry in entries)
    return json.dumps(value) if is_foreign else value
