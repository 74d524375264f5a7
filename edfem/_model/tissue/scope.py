"""The names that a mechanism or a source sees."""

from collections.abc import Callable, Mapping

from edfem._formulas.formula import INITIAL
from edfem._numerics.lawset import Expr
from edfem._support.errors import unknown

type Names = dict[str, Callable[[], Expr]]


class Scope:
    """Dotted names as attributes or items. Each is built only if it is used."""

    def __init__(
        self,
        names: Mapping[str, Callable[[], Expr]],
        prefix: str = "",
        read: set[str] | None = None,
    ) -> None:
        """`read` gets each name that is used."""
        self._names, self._prefix, self._read = names, prefix, set() if read is None else read

    def __getattr__(self, name: str) -> Expr:
        full = self._prefix + name
        if full in self._names:
            self._read.add(full)
            return self._names[full]()
        if any(known.startswith(f"{full}.") for known in self._names):
            return Scope(self._names, f"{full}.", self._read)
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
