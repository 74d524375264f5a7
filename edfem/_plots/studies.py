"""The figure of a study. Its folder keeps what it shows, so that it can be drawn again."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from edfem._plots import bands, bracket, branch, currents, errors, fitted, sensitive, swept
from edfem._plots.options import Options
from edfem._plots.saving import save
from edfem._plots.scales import Look
from edfem._plots.style import styled
from edfem._results.folder import FIGURE, Folder
from edfem._results.hdf import FORMAT, require_format
from edfem._support.errors import CaseError

_DRAW = {
    "bifurcation": branch.branch,
    "clamp": currents.clamp,
    "converge": errors.errors,
    "ensemble": bands.ensemble,
    "fit": fitted.fit,
    "sensitivity": sensitive.sensitivities,
    "sweep": swept.sweep,
    "threshold": bracket.bracket,
}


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


def figure_of(source: Path | xr.Dataset, options: Options) -> tuple[Figure, str, Look]:
    """From a study's folder or its table. With the name of the study."""
    if isinstance(source, Path):
        study, table, model = kept_in(source)
        model["folder"] = source
    elif FIGURE in source.encoding:
        table, (study, model) = source, source.encoding[FIGURE]
    else:
        raise CaseError("figure: give a result, or a study's table as the study returned it")
    known = {str(n): part.units for n, part in table.items() if "." in str(n)}
    known |= {
        name: model["units"].get(name, unit) for name, unit in model.get("measured", {}).items()
    }
    axes = {"time": ("s", table["time"].values)} if "time" in table.coords else {}
    if "value" in table.variables and "long_name" in table["value"].attrs:
        value = table["value"]
        axes |= {value.long_name: (value.units, value.values)} if value.dtype == np.float64 else {}
    options = replace(options, names=options.names or model.get("quantities", ()))
    look = options.checked(known, list(known), axes)
    if look.format == "mp4":
        raise CaseError("format: a study has no movie; choose from png, pdf, svg")
    with styled():
        return _DRAW[study](table, model, look), study, look


def draw_study(folder: Path, output: Path | None = None, options: Options | None = None) -> Path:
    figure, study, look = figure_of(folder, options or Options())
    name = f"{study}.{look.format or 'png'}"
    if output:
        output.mkdir(parents=True, exist_ok=True)
    with styled():
        save(figure, path := output / name if output else Folder(folder).claim(name))
    look.require_effect()
    return path
