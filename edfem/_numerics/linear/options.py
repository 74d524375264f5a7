"""Entries in PETSc's options database that last for one run, and which of them take effect."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from petsc4py import PETSc

from edfem._support.errors import CaseError, EdfemError

PREFIX = "edfem_"
_in_use: set[str] = set()  # the prefixes of the solvers that exist now

# edfem takes the steps one by one and judges Newton's updates itself. So PETSc reads most of the
# options of TS and SNES, and then never gets to the code that would use them.
_EFFECTIVE = re.compile(
    r"ts_(type|rtol|monitor|view|max_(reject|step_rejections|snes_failures))"
    r"|ts_(adapt|bdf|theta|alpha|arkimex|dirk)_.*"
    r"|snes_(monitor|monitor_short|view|converged_reason|max_it|max_funcs|max_linear_solve_fail)"
    r"|snes_(linesearch|lag)_.*|snes_ksp_ew.*|(?!ts_|snes_).*"
)
_OF_ITERATIONS = re.compile(r"ksp_(rtol|atol|divtol|max_it|min_it|norm_type|pc_side)|snes_ksp_ew.*")
_REMEDIES = {
    "snes_type": "edfem always uses Newton's method with a line search",
    "ts_max_time": "set time.end",
    "snes_": "Newton's method stops by time.tolerance",
    "ts_": "time.tolerance and time.max_step set the steps",
}


class Database:
    def __init__(self, prefix: str, user: Mapping[str, str], inherited: Mapping[str, str]) -> None:
        self.prefix, self._options, self._user = prefix, PETSc.Options(prefix), user
        self._added: list[str] = []
        self.default(inherited)
        self._overridden = [name for name in user if self._options.hasName(name)]
        self.default({name: value for name, value in user.items() if _EFFECTIVE.fullmatch(name)})

    def default(self, options: Mapping[str, str]) -> None:
        """Set the options that neither the case nor the environment has set."""
        for name, value in options.items():
            if not self._options.hasName(name):
                self._options.setValue(name, None if value in (None, "", "true") else value)
                self._added.append(name)

    def has(self, start: str) -> bool:
        return any(name.startswith(start) for name in self._options.getAll())

    def idle(self, iterates: bool) -> Iterator[tuple[str, str]]:
        """The user's options that had no effect, and why."""
        used = PETSc.Options().used  # it takes full names
        for name, value in self._user.items():
            if name in self._overridden:
                yield name, "PETSC_OPTIONS sets it too"
            elif not _EFFECTIVE.fullmatch(name):
                if (name, value) != ("snes_type", "newtonls"):
                    yield name, next(why for key, why in _REMEDIES.items() if name.startswith(key))
            elif _OF_ITERATIONS.fullmatch(name) and not iterates:
                yield name, "the linear solver is direct"
            elif not used(self.prefix + name):
                yield name, "PETSc did not use it; check its name"

    def clear(self) -> None:
        for name in self._added:
            self._options.delValue(name)


@contextmanager
def petsc_options(
    prefix: str, user: Mapping[str, str], inherited: Mapping[str, str] = {}
) -> Iterator[Database]:
    database = Database(prefix, user, inherited)
    _in_use.add(prefix)
    try:
        yield database
    finally:
        database.clear()
        _in_use.discard(prefix)


@contextmanager
def users_options(user: Mapping[str, str]) -> Iterator[Database]:
    """Apply the options of `solver.petsc`, and blame them if PETSc raises an error.

    PETSc has one database, and reads it as late as the first solve. So each solver has a prefix of
    its own, with a copy of the options that the environment gives under PREFIX.
    """
    prefix = next(own for number in count(1) if (own := f"edfem{number}_") not in _in_use)
    given = PETSc.Options(PREFIX)
    inherited = {name: value for name, value in given.getAll().items() if given.hasName(name)}
    with petsc_options(prefix, user, inherited) as database:
        try:
            yield database
        except PETSc.Error as error:
            if not user:
                raise
            reason = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise CaseError(
                f"solver.petsc: PETSc says {reason!r}; mend or remove an option"
            ) from None


@contextmanager
def destroying(*objects: Any) -> Iterator[None]:
    """Destroy these afterwards. Left to the garbage collector, a solver would leak its callbacks.

    Destroying is collective, so it is skipped after an error that one rank may have had alone.
    """
    is_shared = True
    try:
        yield
    except BaseException as error:
        is_shared = isinstance(error, EdfemError)
        raise
    finally:
        for own in objects if is_shared else ():
            own.destroy()
