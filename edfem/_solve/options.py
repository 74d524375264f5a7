"""Entries in PETSc's options database that last for one run."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

PREFIX = "edfem_"


class Database:
    def __init__(self, prefix: str, user: Mapping[str, str]) -> None:
        self._options, self._user = PETSc.Options(prefix), user
        self._added: list[str] = []
        self.default(user)

    def default(self, options: Mapping[str, str]) -> None:
        """Set those that are not set yet, in the case or in the environment."""
        for name, value in options.items():
            if not self._options.hasName(name):
                self._options.setValue(name, None if value in ("", "true") else value)
                self._added.append(name)

    def unused(self) -> list[str]:
        used = PETSc.Options().used  # it takes full names
        return [name for name in self._user if not used(self._options.prefix + name)]

    def clear(self) -> None:
        for name in self._added:
            self._options.delValue(name)


@contextmanager
def petsc_options(prefix: str, user: Mapping[str, str]) -> Iterator[Database]:
    database = Database(prefix, user)
    try:
        yield database
    finally:
        database.clear()
