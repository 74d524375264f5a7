"""A result as a NetCDF file, written a few times at once."""

import math
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Final

import netCDF4
import numpy as np
import xarray as xr

from edfem._results.folder import TRACES
from edfem._results.hdf import FORMAT
from edfem._results.result import Result, reader_of
from edfem._support.drafts import draft_of, require_free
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
    traces = _Traces(result, [str(name) for name in data])
    if "node" in data.dims:
        note = {"long_name": "the nodes of each cell, in VTK's order"}
        data = data.assign_coords(cells=(("cell", "corner"), reader.grid.cells.astype("i4"), note))
    data.attrs |= {"source": f"edfem {result.summary['versions']['edfem']}", "format": FORMAT}
    data.attrs["status"] = "partial" if result.partial else "complete"
    _require_room(path, data.nbytes + traces.nbytes, overwrite)
    try:
        with (
            draft_of(path) as draft,
            reader.kept_open(),
            netCDF4.Dataset(draft.absolute(), "w", format=_KIND) as file,
        ):
            _write(file, data, traces)
    except (OSError, RuntimeError) as error:  # netCDF4 raises both
        raise RunError(
            f"cannot write {path}: {error}; check the space and the permissions"
        ) from None


class _Traces:
    """Each probe has times of its own, and a number if there are several."""

    def __init__(self, result: Result, names: list[str]) -> None:
        self._rows, self._model = reader_of(result).rows(TRACES), reader_of(result).model
        self._traced = self._model.get("traces", [])
        self._names = [name for name in names if name in self._traced]
        self._lengths: Counter[int] = Counter()
        try:
            for number, rows in self._parts():
                self._lengths[number] += len(rows)
        except OSError as error:
            raise CaseError(f"{self._rows.path}: {error.strerror}; run the case again") from None
        self.nbytes = 8 * self._lengths.total() * (1 + len(self._names))

    def _parts(self) -> Iterator[tuple[int, np.ndarray]]:
        """A probe's number with some rows of its times and values."""
        columns = [0, *(2 + self._traced.index(name) for name in self._names)]
        for rows in self._rows.parts(2 + len(self._traced)) if self._names else ():
            for number in range(len(self._model["probes"])):
                if (own := rows[:, 1] == number).any():
                    yield number, rows[own][:, columns]

    def declare(self, file: Any) -> dict[int, list[Any]]:
        """Each probe's variables, with its times first."""
        probes, found = list(self._model["probes"]), {}
        for number, length in self._lengths.items():
            suffix = f"_{number}" * (len(probes) > 1)
            time = file.createDimension(f"trace_time{suffix}", length).name
            notes = {time: {"units": "s"}} | {
                f"{name}.trace{suffix}": {"units": self._model["units"][name]}
                | {"probe": probes[number]}
                for name in self._names
            }
            found[number] = [file.createVariable(name, "f8", (time,)) for name in notes]
            for variable in found[number]:
                variable.setncatts(_for_udunits(notes[variable.name]))
        return found

    def fill(self, variables: dict[int, list[Any]]) -> None:
        written: Counter[int] = Counter()
        for number, rows in self._parts():
            first = written[number]
            own = rows[: self._lengths[number] - first]  # a run that still goes on has added more
            written[number] += len(own)
            for variable, values in zip(variables[number], own.T, strict=True) if len(own) else ():
                variable[first : written[number]] = values


def _require_room(path: Path, size: int, overwrite: bool) -> None:
    if path.suffix.lower() not in (".nc", ".netcdf", ".cdf"):
        raise CaseError(f"{path}: the file is NetCDF, so let its name end in .nc")
    require_free(path, overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CaseError(f"cannot write {path}: {error.strerror}; name another file") from None
    if size > (free := shutil.disk_usage(path.parent).free):
        raise CaseError(
            f"{path} would take {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; choose fewer "
            "quantities with --quantity"
        )


def _for_udunits(attributes: dict[str, Any]) -> dict[str, Any]:
    """The tools of NetCDF know no molar."""
    if "units" not in attributes:
        return attributes
    unit = re.sub(r"^([munp]?)M(?=$|/| )", r"\1mol/L", attributes["units"])
    return attributes | {"units": re.sub(r"\b([munp]?)M\b", r"(\1mol/L)", unit)}


def _declared(file: Any, name: str, part: xr.DataArray, is_coordinate: bool) -> Any:
    """This kind of NetCDF holds text as rows of bytes."""
    if part.dtype.kind not in "UO":
        variable = file.createVariable(name, part.dtype, part.dims)
    else:
        longest = max(len(text.encode()) for text in part.values.tolist())
        length = file.createDimension(f"{name}_length", longest or 1)
        variable = file.createVariable(name, "S1", (*part.dims, length.name))
        variable.setncattr("_Encoding", "utf-8")
    variable.setncatts(_for_udunits(part.attrs))
    if not is_coordinate and (others := [str(own) for own in part.coords if own not in part.dims]):
        variable.setncattr("coordinates", " ".join(others))
    return variable


def _write(file: Any, data: xr.Dataset, traces: _Traces) -> None:
    file.set_fill_off()
    others = [str(name) for name in data.coords if name not in data.dims]
    file.setncatts(data.attrs | ({"coordinates": " ".join(others)} if others else {}))
    for dimension, size in data.sizes.items():
        file.createDimension(dimension, None if dimension == "time" else size)
    # All are declared first, since each later one would move what has been written.
    variables = {
        name: _declared(file, str(name), data[name], name in data.coords) for name in data.variables
    }
    traces.fill(traces.declare(file))
    for name, variable in variables.items():
        part = data[name].variable
        if "time" not in part.dims:
            variable[:] = np.asarray(part.values, str if part.dtype.kind == "O" else None)
            continue
        step = _VALUES_AT_ONCE // math.prod(part.shape[1:]) + 1
        for first in range(0, len(part), step):
            times = slice(first, min(first + step, len(part)))
            variable[times] = part[times].values
