"""A result as a NetCDF file, written a few times at once."""

import math
import os
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

import netCDF4
import numpy as np
import xarray as xr

from edfem._results.hdf import FORMAT
from edfem._results.result import Result, reader_of
from edfem._support.errors import CaseError, RunError, unknown

_VALUES_AT_ONCE = 1_000_000
# xarray opens this kind with SciPy alone. With time as its record, it has no limit on its size.
_KIND: Final = "NETCDF3_64BIT_OFFSET"


def export(
    result: Result, path: Path, names: Sequence[str], at_probes: bool, overwrite: bool
) -> None:
    reader = reader_of(result)
    if at_probes and not reader.model["probes"]:
        raise CaseError("--probes: the run has no probes; leave it out")
    data = result.probes if at_probes else result.fields
    for name in (name for name in names if name not in data.data_vars):
        raise CaseError(f"quantities: {unknown('quantity', name, map(str, data))}")
    data = data[list(dict.fromkeys(names or map(str, data)))]
    data = data.assign(_traces(result, [str(name) for name in data]))
    if "node" in data.dims:
        note = {"long_name": "the nodes of each cell, in VTK's order"}
        data = data.assign_coords(cells=(("cell", "corner"), reader.grid.cells.astype("i4"), note))
    data.attrs |= {"source": f"edfem {result.summary['versions']['edfem']}", "format": FORMAT}
    data.attrs["status"] = "partial" if result.partial else "complete"
    _require_room(path, data.nbytes, overwrite)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with reader.kept_open(), netCDF4.Dataset(draft.absolute(), "w", format=_KIND) as file:
            _write(file, data)
        os.replace(draft, path)
    except (OSError, RuntimeError) as error:  # netCDF4 raises both
        raise RunError(
            f"cannot write {path}: {error}; check the space and the permissions"
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _traces(result: Result, names: list[str]) -> dict[str, xr.DataArray]:
    """Each probe has times of its own, and a number if there are several."""
    model, found = reader_of(result).model, {}
    for name in (name for name in names if name in model.get("traces", [])):
        for number, probe in enumerate(model["probes"]):
            suffix = f"_{number}" * (len(model["probes"]) > 1)
            trace = result.trace(name, probe).drop_vars("probe").rename(time=f"trace_time{suffix}")
            found[f"{name}.trace{suffix}"] = trace.assign_attrs(probe=probe)
    return found


def _require_room(path: Path, size: int, overwrite: bool) -> None:
    if path.suffix.lower() not in (".nc", ".netcdf", ".cdf"):
        raise CaseError(f"{path}: the file is NetCDF, so let its name end in .nc")
    if os.path.lexists(path) and (path.is_dir() or not overwrite):
        raise CaseError(f"{path} already exists; name another file, or replace it with --overwrite")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CaseError(f"cannot write {path}: {error.strerror}; name another file") from None
    if size > (free := shutil.disk_usage(path.parent).free):
        raise CaseError(
            f"{path} would take {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; choose fewer "
            "quantities with --quantity"
        )


def _declared(file: Any, name: str, part: xr.DataArray) -> Any:
    """This kind of NetCDF holds text as rows of bytes."""
    if part.dtype.kind not in "UO":
        variable = file.createVariable(name, part.dtype, part.dims)
    else:
        longest = max(len(text.encode()) for text in part.values.tolist())
        length = file.createDimension(f"{name}_length", longest or 1)
        variable = file.createVariable(name, "S1", (*part.dims, length.name))
        variable.setncattr("_Encoding", "utf-8")
    variable.setncatts(part.attrs)
    return variable


def _write(file: Any, data: xr.Dataset) -> None:
    file.set_fill_off()
    others = [str(name) for name in data.coords if name not in data.dims]
    file.setncatts(data.attrs | ({"coordinates": " ".join(others)} if others else {}))
    for dimension, size in data.sizes.items():
        file.createDimension(dimension, None if dimension == "time" else size)
    # All are declared first, since each later one would move what has been written.
    variables = {name: _declared(file, str(name), data[name]) for name in data.variables}
    for name, variable in variables.items():
        part = data[name].variable
        if "time" not in part.dims:
            variable[:] = np.asarray(part.values, str if part.dtype.kind == "O" else None)
            continue
        step = _VALUES_AT_ONCE // math.prod(part.shape[1:]) + 1
        for first in range(0, len(part), step):
            times = slice(first, min(first + step, len(part)))
            variable[times] = part[times].values
