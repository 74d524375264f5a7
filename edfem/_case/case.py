"""A case as users hold it: read from TOML or built in Python, changed by key, written out."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pint
import tomli_w

from edfem._case.checks import validate
from edfem._case.files import files_read, stamps_of
from edfem._case.keys import Absent, split_entry, split_key, written_at
from edfem._case.schema import FORMAT, Spec
from edfem._files.textfile import read_text
from edfem._model.custom.public import Process
from edfem._model.keys.map_tables import FUNCTION
from edfem._model.keys.names import table_at
from edfem._model.membranes.python import Mechanism
from edfem._support import limits
from edfem._support.errors import CaseError, brief, key_of, unknown
from edfem._support.notebook import html_table, text_table

_BUILT_IN = Path(__file__).with_name("builtin")


class Case:
    """The description of one simulation. It is checked when it is made, and never changes.

    Args:
        data: A dictionary laid out like a case file. Quantities are text or pint quantities.
        directory: The folder that the names of files are relative to.
    """

    def __init__(self, data: Mapping[str, Any], directory: str | os.PathLike[str] = ".") -> None:
        if not isinstance(data, Mapping):
            raise CaseError("Case takes a dictionary; for a file or a name, use edfem.read_case")
        self._data: dict[str, Any] = {"format": FORMAT} | _plain(data)
        self._directory = Path(directory).absolute()
        self._spec = validate(self._data, self._directory)
        self._stamps = stamps_of(files_read(self._spec).values())

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """Give a copy with other values at some keys.

        Args:
            changes: The new values by their dotted keys, such as `{"time.end": "5 s"}`. An entry
                of a list is named as in `during[1]`. None removes a key.
        """
        return Case(_changed(self._data, changes), self._directory)

    def __getitem__(self, key: str) -> Any:
        """The value at a dotted key as it was written, or else its default."""
        name, places = split_entry(str(key))
        value = written_at(self.to_dict(), self._spec, name)[0]
        for place in places:
            if not isinstance(value, list) or place >= len(value):
                raise Absent(f"{key}: {brief(value)} has no such entry; they count from 0")
            value = value[place]
        return value

    def __contains__(self, key: str) -> bool:
        try:
            return self[key] is not None
        except Absent:
            return False

    __iter__ = None  # or Python would count through `__getitem__`

    def to_dict(self) -> dict[str, Any]:
        """A copy of the case's data, with quantities as they were written."""
        return _plain(self._data)

    def to_toml(self) -> str:
        """The text of a case file."""
        return as_toml(self._data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Case) and self._data == other.to_dict()

    def __reduce__(self) -> tuple[Any, ...]:
        return Case, (self._data, self._directory)

    def __repr__(self) -> str:
        return text_table(self._description())

    def _repr_html_(self) -> str:
        return html_table(self._description())

    def _description(self) -> Iterator[tuple[str, str]]:
        spec, mesh = self._spec, self._data.get("mesh", {})
        yield "case", spec.title or "untitled"
        if spec.mesh.is_point:
            yield "mesh", "none: one well-mixed point"
        elif spec.mesh.size and spec.mesh.divisions:
            size = " x ".join(f"{length * 1e6:g}" for length in spec.mesh.size)
            yield "mesh", f"{size} um in {' x '.join(map(str, spec.mesh.divisions))} divisions"
        else:
            yield "mesh", f"{mesh.get('file', 'passed from Python')}, in {mesh.get('unit', 'mm')}"
        yield "ions", ", ".join(f"{name} ({ion.valence:+d})" for name, ion in spec.ions.items())
        for name, cell in spec.cells.items():
            yield "cell", f"{name}: {', '.join(cell.mechanisms) or 'no mechanisms'}"
        for key, table in spec.tables.items():
            if found := table.summary(table_at(self._data, *key.split("."))):
                yield found[0], f"{key.partition('.')[2]}: {found[1]}"
        yield "time", f"to {spec.time.end:g} s, at tolerance {spec.time.tolerance:g}"
        yield "probes", ", ".join(spec.probes) or "none"


# A Case shows users only its few public methods. The rest of edfem uses these functions.
def spec_of(case: Case) -> Spec:
    return case._spec  # noqa: SLF001


def directory_of(case: Case) -> Path:
    return case._directory  # noqa: SLF001


def rewritten_files(case: Case) -> list[Path]:
    """Those that have been written again, or removed, since the case read them."""
    now = stamps_of(files_read(spec_of(case)).values())
    return [path for path, stamp in case._stamps.items() if now[path] != stamp]  # noqa: SLF001


def changes_between(before: Case, after: Case) -> dict[tuple[str, ...], tuple[Any, Any]]:
    """The old and the new value at each path that differs. None stands for an absent one."""

    def compared(old: Any, new: Any, *path: str) -> Iterator[tuple[tuple[str, ...], Any]]:
        if isinstance(old, dict) and isinstance(new, dict):
            for key in old | new if old != new else ():
                yield from compared(old.get(key), new.get(key), *path, key)
        elif old != new:
            yield path, (old, new)

    return dict(compared(before._data, after._data))  # noqa: SLF001


def as_toml(data: Mapping[str, Any]) -> str:
    return tomli_w.dumps(_plain(data, code_by_name=True))


def as_snippet(before: Case, after: Case) -> str:
    """The lines of TOML to put in place of a case's initial values and changed mechanisms."""

    def inline(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(f'{quoted(k)} = {inline(v)}' for k, v in value.items())} }}"
        return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()

    def quoted(key: str) -> str:
        return tomli_w.dumps({key: 0}).rpartition(" = ")[0]

    lines = ["# The resting state. Put each line in place of the one in the case."]

    def changed(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
        keys = [k for k in new if k == "initial" or (k != "mechanisms" and new[k] != old.get(k))]
        return [f"{key} = {inline(new[key])}" for key in keys]

    first, last = before.to_dict(), after.to_dict()
    lines += ["[ecs]", *changed(first["ecs"], last["ecs"])]
    for name, cell in last.get("cells", {}).items():
        lines += ["", f"[cells.{quoted(name)}]", *changed(first["cells"][name], cell)]
        old = first["cells"][name].get("mechanisms", {})
        if new := {m: table for m, table in cell.get("mechanisms", {}).items() if table != old[m]}:
            lines += ["", f"[cells.{quoted(name)}.mechanisms]"]
            lines += [f"{quoted(m)} = {inline(table)}" for m, table in new.items()]
    return "\n".join(lines)


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def read_case(source: str | os.PathLike[str]) -> Case:
    """Read a Case.

    Args:
        source: A file in TOML, or the name of a built-in case.
    """
    return read_changed(source, {})


def read_changed(source: str | os.PathLike[str], changes: Mapping[str, Any]) -> Case:
    """Apply the changes before validating, so that they can mend the file."""
    path, built_in = Path(source), built_in_cases()
    directory = path.parent
    if not os.path.isfile(path):
        if str(source) not in built_in:
            hint = unknown("built-in case", path.stem, built_in)
            raise CaseError(f"there is no case file {brief(str(source))}, and {hint}")
        path, directory = built_in[str(source)], Path()
    try:
        data = tomllib.loads(text := read_text(path, limits.CASE_BYTES))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+), column (\d+)", str(error))
        sign = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
        if not sign.isprintable():
            raise CaseError(
                f"{path.name} is not valid TOML: at {place and place[0]} it has an invisible "
                f"{unicodedata.name(sign, 'character').lower()}; type a plain space there"
            ) from None
        raise CaseError(
            f"{path.name} is not valid TOML: {error}. Put quantities and names in straight quotes, "
            'as in "3 mM", write numbers with a decimal point, and use / in paths'
        ) from None
    except RecursionError:
        raise CaseError(f"{path.name} is nested too deeply; flatten its lists") from None
    except ValueError as error:
        raise CaseError(str(error)) from None
    return Case(_changed(data, changes), directory)


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that quotes may be left off."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text


def _set_entry(key: str, entries: Any, places: list[int], value: Any) -> None:
    if not isinstance(entries, list) or places[0] >= len(entries):
        raise CaseError(f"{key}: {brief(entries)} has no such entry; they count from 0")
    if places[1:]:
        _set_entry(key, entries[places[0]], places[1:], value)
    elif value is None:
        del entries[places[0]]
    else:
        entries[places[0]] = _plain(value)


def _changed(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(changes, Mapping):
        raise CaseError('changes: give a dictionary of keys and values, as {"time.end": "5 s"}')
    changed = _plain(data)
    for key, value in changes.items():
        whole_key, places = split_entry(key)
        *parents, last = split_key(whole_key)
        table = changed
        for depth, part in enumerate(parents):
            # A new cell, mechanism or source is set whole, so a new name on the way is a slip.
            named = depth and parents[depth - 1] in ("cells", "mechanisms", "sources", "processes")
            whole = any(other.endswith(f".{part}.type") for other in changes)
            if part not in table and (value is None or (named and table and not whole)):
                raise CaseError(f"{key}: {unknown('key', part, table)}")
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise CaseError(f"{key}: {key_of(parents[: depth + 1])} is a value; set it whole")
        if places and last in table:
            _set_entry(key, table[last], places, value)
            continue
        last += key[len(whole_key) :]  # the brackets are part of a name
        if value is not None:
            table[last] = _plain(value, is_a_map=last == "map")
        elif table.pop(last, None) is None:
            raise CaseError(f"{key}: {unknown('key', last, table)}")
    return changed


def _plain(value: Any, code_by_name: bool = False, depth: int = 0, is_a_map: bool = False) -> Any:
    """A deep copy in the types that TOML has."""
    if depth > 20:
        raise CaseError("the case is nested too deeply; flatten its lists and tables")
    if isinstance(value, Mechanism):
        value = {
            "type": "python",
            "ions": value.ions,
            "parameters": value.parameters,
            "code": value,
        }
    if isinstance(value, Process):
        value = {"parameters": value.parameters, "code": value}
    if callable(value) and not is_a_map:
        value = {"map": value}
    if isinstance(value, Mapping):
        table = {}
        for key, entry in value.items():
            if key == "code" and isinstance(entry, Mechanism | Process):
                table[key] = type(entry).__qualname__ if code_by_name else entry
            elif entry is not None:
                table[str(key)] = _plain(entry, code_by_name, depth + 1, key == "map")
        return table
    if callable(value) and code_by_name:
        return FUNCTION + getattr(value, "__qualname__", "")
    if isinstance(value, pint.Quantity):
        return f"{value:~D}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry, code_by_name, depth + 1) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
