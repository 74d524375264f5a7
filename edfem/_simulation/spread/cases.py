"""The cases of the launches and of the plane waves, made from the user's."""

import operator
from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from typing import Any

from pydantic import BaseModel

from edfem._case.case import Case, directory_of, spec_of
from edfem._case.keys import split_key
from edfem._case.schema import Spec
from edfem._formulas.formula import Formula
from edfem._formulas.varying import Varying
from edfem._model.custom.keys import UserTable

type KeyPath = tuple[str, ...]


def path_of(key: str) -> KeyPath:
    """Of one of `Spec.tables`, whose names have no dots."""
    return tuple(key.split("."))


def values_in(spec: Spec) -> Iterator[tuple[KeyPath, Varying | Formula]]:
    """Each value and each formula of the tissue, with its path in the case."""

    def below(value: object, *path: str) -> Iterator[tuple[KeyPath, Varying | Formula]]:
        if isinstance(value, Varying | Formula):
            yield path, value
        elif isinstance(value, BaseModel):
            for name in type(value).model_fields:
                yield from below(getattr(value, name), *path, name)
        elif isinstance(value, Mapping):
            for name, part in value.items():
                yield from below(part, *path, name)

    yield from below(spec)
    for key, table in spec.tables_of(UserTable).items():
        yield from (((*path_of(key), "initial", n), f.initial) for n, f in table.own_fields.items())


class Draft:
    """A case's data while it is edited, when it need not be valid."""

    def __init__(self, case: Case) -> None:
        self._case, self.spec, self.data = case, spec_of(case), case.to_dict()

    def table(self, path: KeyPath) -> dict[str, Any]:
        return reduce(lambda table, name: table.setdefault(name, {}), path, self.data)

    def has(self, path: KeyPath) -> bool:
        try:
            return reduce(operator.getitem, path, self.data) is not None
        except KeyError:
            return False

    def remove(self, *keys: str) -> None:
        for *parents, last in map(split_key, keys):
            if self.has((*parents, last)):
                del self.table(tuple(parents))[last]

    def switch_off(self, key: str) -> None:
        """Any table but a source stays, since formulas may read its flux or its gates."""
        *parents, last = path = path_of(key)
        if parents == ["sources"]:
            del self.table(("sources",))[last]
            return
        table = self.table(path)
        table["during"] = ["-2 s", "-1 s"]
        for name in ("pulses", "region"):
            table.pop(name, None)

    def keep_regions(self, kept: Collection[str]) -> list[str]:
        """Returns the keys of the tables that are off, since their regions have gone."""
        gone = self.spec.regions.keys() - kept
        for path, value in values_in(self.spec):
            if isinstance(value, Varying) and gone & value.regions.keys():
                given = self.table(path)
                own = {name: part for name, part in given.items() if name not in gone}
                self.table(path[:-1])[path[-1]] = own if len(own) > 1 else own["default"]
        self.data["regions"] = {n: r for n, r in self.table(("regions",)).items() if n in kept}
        off = [key for key, region in self.spec.confined.items() if region in gone]
        for key in off:
            self.switch_off(key)
        return off

    def keep_all_cells(self) -> None:
        """A case must have each of its cell types somewhere, so an absent one gets a trace."""
        for cell in self.table(("cells",)).values():
            if _is_zero(cell["volume_fraction"]):
                cell |= {"volume_fraction": 1e-10, "membrane_density": "1e-4 1/m"}

    def case(self) -> Case:
        return Case(self.data, directory_of(self._case))


def _is_zero(given: object) -> bool:
    if isinstance(given, dict):
        return all(map(_is_zero, given.values()))
    return given in (0, "0")
