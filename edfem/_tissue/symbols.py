"""The symbols for a case's values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import ufl

from edfem._case.values import Part, Varying
from edfem._laws import Expr, Symbols

if TYPE_CHECKING:
    from edfem._tissue.tissue import Tissue

FED_AT = (
    "fed at"  # a control: the time from which the lines of doses count, or -1 if there are none
)


class CaseSymbols:
    """Meets `TissueSymbols`, with the symbols that the form or the kernels supply."""

    def __init__(self, tissue: Tissue, symbols: Symbols) -> None:
        self._tissue, self._symbols = tissue, symbols
        self._known: dict[str, Expr] = {}

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        return getattr(self._symbols, name)

    def _once(self, key: str, values: Callable[[], np.ndarray]) -> Expr:
        if key not in self._known:
            self._known[key] = self._symbols.nodal(np.ascontiguousarray(values()))
        return self._known[key]

    def coefficient(self, key: str, value: Varying) -> Expr:
        if value.uniform is not None and key not in self._known:
            self._known[key] = self._symbols.constant(value.uniform)
        return self._once(key, lambda: self._tissue.regions.nodal(key, value))

    def layers(self, key: str, value: Varying) -> list[tuple[Expr, Part]]:
        if not value.regions:
            return [(1.0, value.default)]
        return [
            (self._symbols.nodal(w), part) for w, part in self._tissue.regions.weights(key, value)
        ]

    def impermeant(self, compartment: str) -> Expr:
        return self._symbols.nodal(self._tissue.impermeants[compartment])

    def bathed(self, name: str | None = None) -> Expr:
        on = self._tissue.bathed[name] if name else self._tissue.in_a_bath
        return self._once(f"bathed by {name}", lambda: 1.0 * on)

    def density(self, key: str) -> Expr:
        return self._once(f"{key}.at", lambda: self._tissue.reach(key))

    def position(self, axis: int) -> Expr:
        return self._once("xyz"[axis], lambda: self._tissue.space.x[:, axis])

    def coverage(self, region: str) -> Expr:
        return self._once(f"regions.{region}", lambda: self._tissue.regions.coverage(region))

    def fed(self, key: str, flux: Expr = None) -> Expr:
        level, slope = map(self._symbols.nodal, self._tissue.fed[key])
        line = level + slope * (self._symbols.control("t") - self._symbols.control(FED_AT))
        return (
            line
            if flux is None
            else ufl.conditional(ufl.ge(self._symbols.control(FED_AT), 0), line, flux)
        )

    def initial(self, name: str) -> Expr:
        compartment, _, entry = name.partition(".")
        given = self._tissue.spec.compartments[compartment].initial.get(entry)
        if given and given.uniform is not None:
            return self.coefficient(f"initial.{name}", given)
        return self._symbols.nodal(self._tissue.initial[name])

    def baseline(self, name: str) -> Expr:
        return self._symbols.nodal(self._tissue.baseline[name])
