"""What swelling and flow cost, against the same tissue without water."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, timed, warm_up

_KEYS = {
    "ecs": ("impermeant", "hydraulic_conductivity", "electroosmotic_mobility"),
    "cells.astrocyte": (
        "water_permeability",
        "stiffness",
        "turgor",
        "hydraulic_conductivity",
        "osmotic_flow",
    ),
}


def _cost(name: str, wet: edfem.Case, dry: edfem.Case, rounds: int, limit: int) -> Row:
    turns = [[timed(lambda c=c: edfem.simulate(c))[0] for c in (wet, dry)] for _ in range(rounds)]
    ours, plain = map(median, zip(*turns, strict=True))
    details = f"{ours:.3g} s against {plain:.3g} s"
    return Row(
        name, f"at most {limit} times", f"{ours / plain:.2f} times", ours <= limit * plain, details
    )


def against_dry(scratch: Path, curves: Curves) -> Iterator[Row]:
    line, cube = edfem.read_case("saetra2023"), edfem.read_case("cube")
    tables = {"ecs": line.to_dict()["ecs"], "cells.astrocyte": line.to_dict()["cells"]["astrocyte"]}
    water = {f"{n}.{key}": tables[n][key] for n, keys in _KEYS.items() for key in keys}
    yield _cost("`saetra2023`, against no water", line, line.replace(dict.fromkeys(water)), 7, 2)
    wet = cube.replace(water)
    warm_up(wet)
    yield _cost("cube with M3, against no water", wet, cube, 1, 3)
