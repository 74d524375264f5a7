"""Measured columns from a file, a pandas DataFrame or an xarray dataset."""

import os
from pathlib import Path
from typing import Any

from edfem._files.columns import Column, Renaming, read_columns


def columns_of(
    data: Any, label: str, renaming: Renaming, probes: list[str]
) -> tuple[str, list[Column], list[str]]:
    """What to call the data in a message, and what `read_columns` gives for it."""
    if isinstance(data, str | os.PathLike):
        return Path(data).name, *read_columns(Path(data), renaming, probes)
    import pandas as pd
    import xarray as xr

    if isinstance(data, xr.Dataset | xr.DataArray):
        data = _as_frame(data, label)
    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"{label}: give a CSV or Excel file, a DataFrame or an xarray dataset")
    data = data.reset_index(drop=data.index.names == [None])
    for name in data.select_dtypes("timedelta"):
        data[name] = data[name].dt.total_seconds()
        data = data.rename(columns={name: "time [s]"})
    # As text, its headers mean just what a file's do.
    return label, *read_columns(Path(label), renaming, probes, data.to_csv(index=False))


def _as_frame(data: Any, label: str) -> Any:
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "values")
    if "probe" in data.coords and "probe" not in data.dims:
        data = data.expand_dims("probe")
    if "time" not in data.coords or set(data.dims) - {"time", "probe"}:
        raise ValueError(
            f"{label}: give quantities over time and probe alone, as in probes[['ecs.K']]"
        )
    names = [*data.dims, *data.data_vars]
    units = {name: data[name].attrs.get("units") for name in names}
    headers = {name: f"{name} [{unit}]" for name, unit in units.items() if unit}
    return data.to_dataframe().reset_index()[names].rename(columns=headers)
