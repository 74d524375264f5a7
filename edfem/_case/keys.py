"""The dotted keys of a case, and the values at them."""

import re
import tomllib
from typing import Any

from edfem._model.keys.tables import ProcessTable
from edfem._support.errors import CaseError, unknown


class Absent(CaseError, KeyError):
    """The case does not have the key."""

    __str__ = CaseError.__str__  # a KeyError would quote it


def split_key(key: str) -> list[str]:
    try:
        level = tomllib.loads(f"{key} = 0")
    except (ValueError, RecursionError):
        return key.split(".")
    parts = []
    while isinstance(level, dict) and level:
        parts.append(next(iter(level)))
        level = level[parts[-1]]
    return parts or [key]


def split_entry(key: str) -> tuple[str, list[int]]:
    """The key of a list, and the places within it, from a name such as during[1]."""
    found = re.fullmatch(r"(.*?)((?:\[\d{1,9}\])*)", key, re.DOTALL)
    assert found
    return found[1], list(map(int, re.findall(r"\d+", found[2])))


def written_at(data: Any, table: Any, key: str) -> tuple[Any, object]:
    """The value in the case, or else the default of the key or of its NMODL file; and the table
    that its own table is in. `data` and `table` are the case's data and its Spec."""
    *parents, last = split_key(key)
    owner = None
    for part in parents:
        if not isinstance(data, dict) or (part not in data and part not in _fields(table)):
            raise Absent(f"{key}: {unknown('key', part, data if isinstance(data, dict) else ())}")
        data, owner = data.get(part, {}), table
        table = table.get(part) if isinstance(table, dict) else getattr(table, part, None)
    known = {name: field.default for name, field in _fields(table).items()}
    if isinstance(owner, ProcessTable):
        known |= owner.defaults(parents[-1])
    known |= data if isinstance(data, dict) else {}
    if last not in known:
        raise Absent(f"{key}: {unknown('key', last, known)}")
    if known[last] is None:
        raise Absent(f"{key}: the case gives it no value to start from; set one")
    return known[last], owner


def _fields(table: object) -> dict[str, Any]:
    return getattr(type(table), "model_fields", {})
