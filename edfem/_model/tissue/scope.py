"""The names that a mechanism or a source sees."""

from collections.abc import Callable, Mapping
from typing import Protocol

from edfem._formulas.formula import INITIAL
from edfem._formulas.varying import Part, Varying
from edfem._numerics.lawset import Expr, Symbols
from edfem._support.errors import unknown

type Names = dict[str, Callable[[], Expr]]


class TissueSymbols(Symbols, Protocol):
    """Where the laws get the UFL symbol for each of a case's values."""

    def coefficient(self, key: str, value: Varying, per: Mapping[str, Varying] = {}) -> Expr:
        """A value that may vary in space. If it follows time, its value at t = 0.

        Where regions meet it is their mean, weighted by the product of `per`.
        """

    def parameter(self, key: str, value: Varying) -> Expr:
        """The same, but `averaged` takes it region by region."""

    def averaged(self, term: Expr, region: str | None, per: Mapping[str, Varying]) -> Expr:
        """A term's mean over the tissue around a point, or over its part in the region."""

    def layers(self, key: str, value: Varying) -> list[tuple[Expr, Part]]:
        """Each of a value's parts, with its weight at a point."""

    def impermeant(self, compartment: str) -> Expr:
        """X / a at the start."""

    def bathed(self, name: str | None = None) -> Expr:
        """One where that bath, or any, holds the extracellular space, and zero elsewhere."""

    def density(self, key: str) -> Expr:
        """The function, with an integral of one, that stands for a source's point."""

    def position(self, axis: int) -> Expr: ...

    def coverage(self, region: str, per: Mapping[str, Varying]) -> Expr:
        """The share of the tissue around a point that lies in the region."""

    def initial(self, name: str) -> Expr:
        """A solved quantity as the case gives it."""

    def baseline(self, name: str) -> Expr:
        """The same, or its resting value in a run that starts from rest."""

    def fed(self, key: str) -> Expr:
        """What the time stepper puts in place of a source's flux, to make its dose exact."""

    def while_fed(self, fed: Expr, otherwise: Expr) -> Expr: ...


class Scope:
    """Dotted names as attributes or items. Each is built only if it is used."""

    def __init__(self, names: Mapping[str, Callable[[], Expr]], prefix: str = "") -> None:
        self._names, self._prefix = names, prefix

    def __getattr__(self, name: str) -> Expr:
        full = self._prefix + name
        if full in self._names:
            return self._names[full]()
        if any(known.startswith(f"{full}.") for known in self._names):
            return Scope(self._names, f"{full}.")
        raise _NoSuchName(full, self._names)

    __getitem__ = __getattr__


class _NoSuchName(AttributeError):
    def __str__(self) -> str:
        return unknown("name", *self.args)


def lookup(scope: Scope) -> Callable[[str], Expr]:
    """Resolve a formula's names. `initial` of something that never changes is the thing itself."""

    def find(name: str) -> Expr:
        bare = name.removeprefix(INITIAL)
        earlier = None if bare == name else getattr(scope, f"initial.{bare}", None)
        return scope[bare] if earlier is None else earlier

    return find
