"""Validate a case's data, and gather every problem with its key."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edfem._case.consistency import TAKEN, problems_of
from edfem._case.schema import FORMAT, MECHANISM_KINDS, Spec
from edfem._formulas import units
from edfem._formulas.dimensions import Term
from edfem._model.custom.keys import offered_names
from edfem._model.keys.compartments import ECS
from edfem._model.keys.map_tables import is_a_map
from edfem._model.keys.names import compartment_names, table_at
from edfem._model.keys.values import Context
from edfem._model.membranes.keys import MechanismTable
from edfem._model.observables.keys import observed_names
from edfem._support import limits
from edfem._support.errors import CaseError, brief, key_of, nearest, unknown

_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "list_type": "a list in square brackets",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}


def validate(data: dict[str, Any], directory: Path) -> Spec:
    version = data.get("format")
    if isinstance(version, int | float) and version > FORMAT:
        raise CaseError(
            f"format: this case has format {brief(version)}, but this edfem reads up to {FORMAT}; "
            "upgrade edfem"
        )
    context = _context(data, directory)
    problems = list(_across_tables(data, context))
    try:
        spec = Spec.model_validate(data, context=context)
    except ValidationError as error:
        if (on_a_surface := _on_a_surface(data, context)) is None:
            raise CaseError("\n".join([*_explain(error, context), *problems])) from None
        spec = on_a_surface
    if problems := problems + list(problems_of(spec)):
        raise CaseError("\n".join(problems))
    found = {path: context.maps[id(v)] for path, v in _entries(data) if id(v) in context.maps}
    found |= {("regions", name): [r.map] for name, r in spec.regions.items() if r.map}
    for path, alike in found.items():
        spec.maps[path] = alike[-1]
        for one in alike:
            one.key = key_of(path)
    return spec


def _entries(value: object, *path: str | int) -> Iterator[tuple[tuple[str | int, ...], object]]:
    yield path, value
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(entry, *path, key)


def _on_a_surface(data: dict[str, Any], context: Context) -> Spec | None:
    """The case with its sources per metre of thickness. Only the mesh can show if that is right."""
    sources = (table_at(data, "sources", name) for name in table_at(data, "sources"))
    points = [source["at"] for source in sources if isinstance(source.get("at"), list)]
    if any(len(p) == 3 for p in points) and not {"size", "thickness"} & set(table_at(data, "mesh")):
        with suppress(ValidationError):
            return Spec.model_validate(data, context=replace(context, spread_in=2))
    return None


def _context(data: dict[str, Any], directory: Path) -> Context:
    cells = list(table_at(data, "cells"))
    names = {
        "ion": list(table_at(data, "ions")) or None,
        "region": list(table_at(data, "regions")),
        "cell": cells,
        "compartment": [ECS, *cells],
    }
    valences = {ion: table_at(data, "ions", ion).get("valence") for ion in table_at(data, "ions")}
    everywhere = [ion for ion in valences if "in" not in table_at(data, "ions", ion)]
    symmetry = table_at(data, "mesh").get("symmetry")
    spread_in = 3 if "thickness" in table_at(data, "mesh") else None
    is_point, shared = "mesh" not in data, _shared_names(data)
    found = Context(directory, names, valences, everywhere, symmetry, is_point, spread_in, shared)
    found.observed_names = observed_names(data) if "observables" in data else {}
    return found


def _shared_names(data: dict[str, Any]) -> dict[str, Term]:
    """The names that every formula may use."""
    names, ions = compartment_names(data) | offered_names(data), table_at(data, "ions")
    kinds = {kind.model_fields["type"].default: kind for kind in MECHANISM_KINDS}
    for n in table_at(data, "cells"):
        for name in table_at(data, "cells", n, "mechanisms"):
            given = table_at(data, "cells", n, "mechanisms", name)
            own = kinds.get(str(given.get("type")), MechanismTable).offered_names(given, ions)
            names |= {f"{n}.{name}.{part}": term for part, term in own.items()}
    return names


def _explain(failure: ValidationError, context: Context) -> list[str]:
    lines, meant = [], set()
    for error in sorted(failure.errors(), key=lambda error: error["type"] == "missing"):
        place, kind = error["loc"], error["type"]
        if place[:2] == ("output", "probes") and place[3:4] == ("at",) and kind != "missing":
            place = place[:3] + place[4:]  # a probe is mostly written as its point alone
        if kind == "extra_forbidden":
            valid = context.valid_keys.get((str(place[-1]), brief(error["input"])), [])
            meant.add((*place[:-1], nearest(str(place[-1]), valid)))
            message = unknown("key", place[-1], valid)
        elif kind == "missing":
            if place in meant:
                continue
            message = "this key is missing; add it"
        elif kind == "value_error":
            message = str(error["ctx"]["error"])
        elif kind == "literal_error":
            message = unknown("value", error["input"], re.findall("'(.*?)'", error["msg"]))
        elif kind == "too_short" and error["input"]:
            continue  # its entries were refused, each with its own message
        elif kind in _EXPECTED:
            message = f"expected {_EXPECTED[kind]}, not {brief(error['input'])}"
        else:
            message = {"too_short": "needs an entry", "too_long": "needs one entry per axis"}.get(
                kind, error["msg"]
            )
        lines.append(f"{key_of(place)}: {message}")
    return lines


def _across_tables(data: dict[str, Any], context: Context) -> Iterator[str]:
    """Checks on the raw data, so that they are made even if other keys are wrong."""
    for table, taken in TAKEN.items():
        for name in set(table_at(data, table)) & set(taken):
            yield f"{table}.{name}: this name is taken; choose another"
    checks: tuple[Callable[[dict[str, Any]], Iterator[str]], ...] = (_volume, _output_count)
    for check in checks:
        with suppress(ValueError, KeyError, ZeroDivisionError):  # reported by the schema
            yield from check(data)
    size = table_at(data, "mesh").get("size")
    if isinstance(size, list | str) and size:
        yield from axis_problems(data, len(size) if isinstance(size, list) else 1)


def _volume(data: dict[str, Any]) -> Iterator[str]:
    paths = [(ECS,), *(("cells", name) for name in table_at(data, "cells"))]
    total = sum(units.magnitude(table_at(data, *path)["volume_fraction"], "") for path in paths)
    if total > 1 + 1e-9 and len(paths) > 1:
        keys = " + ".join(key_of([*path, "volume_fraction"]) for path in paths)
        yield f"{keys}: the volume fractions sum to {total:g}; lower them to a sum of at most 1"


def _output_count(data: dict[str, Any]) -> Iterator[str]:
    end = units.magnitude(table_at(data, "time")["end"], "s")
    times = table_at(data, "output").get("times")
    for time in times if isinstance(times, list) else ():
        if units.magnitude(time, "s") > end:
            yield f"output.times: {time} is after time.end; remove it or run longer"
    count = end / units.magnitude(table_at(data, "output")["every"], "s")
    if count > limits.OUTPUT_TIMES:
        yield (
            f"output.every: this gives {count:.3g} output times, over the limit of "
            f"{limits.OUTPUT_TIMES:,}; use a longer interval"
        )


def axis_problems(data: Mapping[str, Any], dimension: int) -> Iterator[str]:
    """Keys that do not fit the mesh's number of axes."""
    absent, remedy = "xyz"[dimension:], f"the mesh is {dimension}D"
    points: dict[tuple[str, ...], Any] = {
        ("output", "probes", k): table_at(v).get("at", v)
        for k, v in table_at(data, "output", "probes").items()
    }
    for name in table_at(data, "regions"):
        region = table_at(data, "regions", name)
        for axis in (axis for axis in absent if axis in region):
            yield f"{key_of(['regions', name, axis])}: {remedy}; remove this range"
        if "centre" in region:
            points["regions", name, "centre"] = region["centre"]
    for name in table_at(data, "sources"):
        if "at" in (source := table_at(data, "sources", name)):
            points["sources", name, "at"] = source["at"]
    symmetry = table_at(data, "mesh").get("symmetry")
    if dimension > {"spherical": 1, "cylindrical": 2}.get(str(symmetry), 3):
        yield f"mesh.symmetry: {remedy}; spherical goes with 1D, and cylindrical with 1D or 2D"
    for path, point in points.items():
        if (len(point) if isinstance(point, list) else 1) != dimension:
            yield f"{key_of(path)}: {remedy}; give one coordinate per axis"
    sided: list[tuple[str, ...]] = [("boundaries", name) for name in table_at(data, "boundaries")]
    for n in table_at(data, "cells"):
        owner: tuple[str, ...] = ("cells", n, "mechanisms")
        sided += [(*owner, name, "surface") for name in table_at(data, *owner)]
    for path in sided:
        if str(table_at(data, *path).get("side")).startswith(tuple(absent)):
            yield f"{key_of([*path, 'side'])}: {remedy}; choose a side that it has"
    for owner in [(ECS,), *(("cells", name) for name in table_at(data, "cells"))]:
        given = table_at(data, *owner).get("tortuosity")
        values = given.values() if isinstance(given, dict) and not is_a_map(given) else [given]
        if any(isinstance(value, list) and len(value) != dimension for value in values):
            yield f"{key_of([*owner, 'tortuosity'])}: {remedy}; give one entry per axis"
    if dimension > 1 and table_at(data, "solver").get("closure") == "local":
        yield (
            f"solver.closure: {remedy}, where current can circulate and the local closure is "
            'wrong; use "potential"'
        )
