"""The key of a compartment that says how much its shape hinders transport."""

from typing import Annotated, Any, Self

from pydantic import (
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from edfem._formulas.dimensions import variable
from edfem._formulas.varying import ANY, Range, Varying, part_uses
from edfem._model.keys.compartments import FRACTION, Compartment, Composition
from edfem._model.keys.values import (
    by_region,
    placed,
)

TORTUOSITY = Range("at least 1, since tissue can only lengthen a path", 1 - 1e-12, 1e100)


def _tortuosity(given: object, info: ValidationInfo) -> Varying:
    def parse(value: Any) -> Any:
        if not isinstance(value, list):
            return placed(value, info, "", TORTUOSITY, {FRACTION: variable("")})[0]
        if not any(isinstance(row, list) for row in value):
            return tuple(parse(entry) for entry in value)
        if not all(isinstance(row, list) and len(row) == len(value) for row in value):
            raise ValueError("a tensor needs as many entries in each row as it has rows")
        if FRACTION in str(value):
            raise ValueError(f"a tensor cannot follow {FRACTION}; give a number, or one per axis")
        return tuple(tuple(placed(entry, info, "", ANY)[0] for entry in row) for row in value)

    found = Varying(*by_region(given, info, parse), TORTUOSITY)
    if differs_by_axis(found) and any(
        isinstance(part, tuple) and part and isinstance(part[0], tuple) for part in found.parts
    ):
        raise ValueError(f"beside a tensor, only a single number can follow {FRACTION}")
    return found


def differs_by_axis(tortuosity: Varying) -> bool:
    """Whether it may follow the volume fraction differently along each axis."""
    return any(isinstance(part, tuple) and part_uses(part, FRACTION) for part in tortuosity.parts)


class Tortuous(Compartment):
    tortuosity: Annotated[Varying, PlainValidator(_tortuosity)] | None = None

    @model_validator(mode="after")
    def _has_tortuosity(self) -> Self:
        if self.conducts and self.tortuosity is None:
            raise ValueError("add a tortuosity, as in tortuosity = 1.6")
        return self


def tortuosities(spec: Composition) -> dict[str, Varying]:
    """The tortuosity of each compartment that has one."""
    parts = spec.compartments.items()
    return {n: c.tortuosity for n, c in parts if isinstance(c, Tortuous) and c.tortuosity}
