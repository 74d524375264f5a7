"""The figure of a study. Its folder keeps what it shows, so that it can be drawn again."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from edfem._case.schema import Spec
from edfem._plots import bracket, branch, currents, fitted, sensitive, swept
from edfem._plots.options import Options
from edfem._plots.saving import save
from edfem._plots.style import styled
from edfem._results.folder import FIGURE, Folder
from edfem._results.hdf import FORMAT, require_format
from edfem._results.waves import titled
from edfem._support.errors import CaseError

_DRAW = {
    "bifurcation": branch.branch,
    "clamp": currents.clamp,
    "fit": fitted.fit,
    "sensitivity": sensitive.sensitivities,
    "sweep": swept.sweep,
    "threshold": bracket.bracket,
}


def outline(spec: Spec, is_spread: bool = False) -> dict[str, Any]:
    """As much of a result's description as labels need, for a study that has no result at hand."""
    title = titled(spec.title) if is_spread else spec.title
    return {"title": title, "ions": {k: [ion.valence] for k, ion in spec.ions.items()}}


def keep(folder: Folder, study: str, table: xr.Dataset, model: dict[str, Any]) -> None:
    """`model` is a result's description of its case, with whatever else the figure needs."""
    kept = {"format": FORMAT, "study": study, "table": table.to_dict(), "model": model}
    folder.write_text(FIGURE, json.dumps(kept, default=str))


def kept_in(folder: Path) -> tuple[str, xr.Dataset, dict[str, Any]]:
    try:
        kept = json.loads((folder / FIGURE).read_text("utf-8"))
        require_format(folder / FIGURE, kept["format"])
        if kept["study"] not in _DRAW:
            raise KeyError(kept["study"])
        return kept["study"], xr.Dataset.from_dict(kept["table"]), dict(kept["model"])
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise CaseError(f"{folder / FIGURE} is damaged ({error}); run the study again") from None


def draw_study(folder: Path, output: Path | None = None, options: Options | None = None) -> Path:
    study, table, model = kept_in(folder)
    known = {str(n): part.units for n, part in table.items() if "." in str(n)}
    known |= {
        name: model["units"].get(name, unit) for name, unit in model.get("measured", {}).items()
    }
    axes = {"time": ("s", table["time"].values)} if "time" in table.coords else {}
    if "value" in table.variables and "long_name" in table["value"].attrs:
        value = table["value"]
        axes |= {value.long_name: (value.units, value.values)} if value.dtype == np.float64 else {}
    options = options or Options()
    options = replace(options, names=options.names or model.get("quantities", ()))
    look = options.checked(known, list(known), axes)
    if look.format == "mp4":
        raise CaseError("format: a study has no movie; choose from png, pdf, svg")
    name = f"{study}.{look.format or 'png'}"
    with styled():
        figure = _DRAW[study](table, model | {"folder": folder}, look)
        if output:
            output.mkdir(parents=True, exist_ok=True)
        save(figure, path := output / name if output else Folder(folder).claim(name))
    look.require_effect()
    return path
