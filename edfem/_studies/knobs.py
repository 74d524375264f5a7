"""A numeric key as an optimiser sees it: a number near 1, within the key's valid range."""

import math
import re
from collections.abc import Sequence
from typing import Any

from edfem._case.case import Case, split_key
from edfem._case.nmodl import NmodlMechanism
from edfem._errors import CaseError, brief, unknown
from edfem._text import units


class Knob:
    """A key that keeps its sign moves by factors, and any other by steps of its own size."""

    def __init__(self, case: Case, name: str) -> None:
        self.name, self._case = name, case
        entry = re.fullmatch(r"(.*)\[(\d+)\]", name)
        self.key: str = entry[1] if entry else name
        self.index: int | None = int(entry[2]) if entry else None
        self.written = given = _written(case, self.key)
        if isinstance(given, list) and len(given) == 1 and not entry:
            self.index = 0
        if self.index is not None:
            if not isinstance(given, list) or self.index >= len(given):
                raise CaseError(f"{name}: {self.key} is {brief(given)}, and has no such entry")
            given = given[self.index]
        try:
            self.start, self.unit = units.as_written(given)
        except ValueError:
            remedy = f"name an entry, as in {name}[0]" if isinstance(given, list) else None
            raise CaseError(
                f"{name}: {brief(given)} is not one number; {remedy or 'fit a key that is'}"
            ) from None
        self._by_factors = False  # so that the next line can try the opposite sign
        self._by_factors = self.start > 0 and not self._is_valid(-1.0)
        far = 30 if self._by_factors else 1e6
        self.bounds = self._edge(-far), self._edge(far)
        if self.bounds[1] - self.bounds[0] < 1e-3:
            raise CaseError(f"{name}: it cannot vary smoothly from {brief(given)}; fit another key")

    def value(self, x: float) -> float:
        if self._by_factors:
            return self.start * math.exp(min(x - 1, 300))
        return self.start + (x - 1) * (abs(self.start) or 1)

    def slope(self, x: float) -> float:
        return self.value(x) if self._by_factors else abs(self.start) or 1

    def text(self, x: float, digits: int = 12) -> str | float:
        number = float(f"{self.value(x):.{digits}g}")
        return f"{number} {self.unit}" if self.unit else number

    def _is_valid(self, x: float) -> bool:
        try:
            self._case.replace(changes([self], [x]))
        except CaseError:
            return False
        return True

    def _edge(self, far: float) -> float:
        """The case's own checks know every range, so they are asked, by bisection."""
        if self._is_valid(1 + far):
            return math.copysign(math.inf, far)
        valid, invalid = 0.0, math.asinh(far)
        while abs(invalid - valid) > 1e-5:
            middle = (valid + invalid) / 2
            valid, invalid = (
                (middle, invalid) if self._is_valid(1 + math.sinh(middle)) else (valid, middle)
            )
        return 1 + math.sinh(valid)


def changes(knobs: Sequence[Knob], point: Sequence[float]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for knob, x in zip(knobs, point, strict=True):
        if knob.index is None:
            found[knob.key] = knob.text(x)
        else:
            found.setdefault(knob.key, list(knob.written))[knob.index] = knob.text(x)
    return found


def _written(case: Case, key: str) -> Any:
    """The value in the case, or else the default of the key or of its NMODL file."""
    *parents, last = split_key(key)
    data: Any = case.to_dict()
    table: Any = case._spec
    owner = None
    for part in parents:
        if not isinstance(data, dict) or (part not in data and part not in _fields(table)):
            raise CaseError(
                f"{key}: {unknown('key', part, data if isinstance(data, dict) else ())}"
            )
        data, owner = data.get(part, {}), table
        name = "all_sources" if table is case._spec and part == "sources" else part
        table = table.get(part) if isinstance(table, dict) else getattr(table, name, None)
    known = {name: field.default for name, field in _fields(table).items()}
    if isinstance(owner, NmodlMechanism) and parents[-1] == "parameters":
        known = dict(owner.file_parameters)
    known |= data if isinstance(data, dict) else {}
    if last not in known:
        raise CaseError(f"{key}: {unknown('key', last, known)}")
    if known[last] is None:
        raise CaseError(f"{key}: the case gives it no value to start from; set one")
    return known[last]


def _fields(table: object) -> dict[str, Any]:
    return getattr(type(table), "model_fields", {})
