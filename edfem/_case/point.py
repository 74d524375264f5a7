"""The keys that make no sense in a case with no mesh."""

from collections.abc import Iterator, Mapping

from pydantic import BaseModel

from edfem._case.schema import Spec
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.varying import Varying
from edfem._model.keys.values import NEEDS_A_MESH
from edfem._support.errors import key_of

_COORDINATES = {prefix + axis for axis in "xyz" for prefix in ("", INITIAL)}


def point_problems(spec: Spec) -> Iterator[str]:
    keys = [key_of(["regions", name]) for name in spec.regions]
    keys += [key_of(["output", "probes", name]) for name in spec.output.probes]
    keys += [key + own for key, table in spec.tables.items() for own in table.needing_space]
    solver = spec.solver
    keys += ["solver.closure"] * bool(solver.closure)
    keys += ["solver.linear"] * (solver.linear == "multigrid")
    keys += ["solver.assembly"] * (solver.assembly == "plain")
    yield from (f"{key}: this {NEEDS_A_MESH}" for key in keys)
    for path in _following_the_place(spec):
        yield f"{key_of(path)}: a formula in x, y or z {NEEDS_A_MESH}"


def _following_the_place(value: object, *path: object) -> Iterator[tuple[object, ...]]:
    """The paths of the values and formulas below this one that use a coordinate."""
    if isinstance(value, BaseModel | Mapping):
        for name, part in dict(value).items():
            if name != "tortuosity":  # at a point it is not used
                yield from _following_the_place(part, *path, name)
    elif isinstance(value, Varying):
        yield from _following_the_place(value.default, *path)
    elif isinstance(value, Formula) and _COORDINATES & set(value.variables):
        yield path
