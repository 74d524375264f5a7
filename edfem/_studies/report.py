"""How a study reports: its progress, and its table as a dataset, as a file and as text."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import xarray as xr

from edfem._case.schema import Spec
from edfem._results.folder import FIGURE, as_csv_text

type Rows = Iterable[Sequence[str | float]]
type Tick = Callable[[int, str], None]  # takes how many more are done, and a remark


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


def outline(spec: Spec) -> dict[str, Any]:
    """As much of a result's description as labels need, for a study that has no result at hand."""
    return {"title": spec.title, "ions": {k: [ion.valence] for k, ion in spec.ions.items()}}


def with_figure[T: xr.Dataset](table: T, study: str, model: dict[str, Any]) -> T:
    """Let a table that is in no folder be drawn. NetCDF leaves this note out."""
    table.encoding[FIGURE] = study, model
    return table


@contextmanager
def counting(shown: bool, what: str, total: int | None = None) -> Iterator[Tick]:
    """A progress bar. With no total it only counts."""
    if not shown:
        yield lambda count, remark: None
        return
    from tqdm import tqdm

    start = "{percentage:3.0f}% |{bar}| {n} of {total}" if total else "{n}"
    layout = f"{start} {what}{{postfix}} [{{elapsed}}]"
    with tqdm(total=total, file=sys.stderr, leave=False, bar_format=layout) as bar:

        def tick(count: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(count)

        yield tick


def headed(name: object, unit: str) -> str:
    return f"{name} [{unit}]" if unit else str(name)


def as_csv(rows: Rows, digits: int = 12) -> str:
    def cell(value: str | float) -> str:
        return (value and as_csv_text(value)) if isinstance(value, str) else f"{value:.{digits}g}"

    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def aligned(rows: Rows) -> list[str]:
    texts = [[cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in texts]
