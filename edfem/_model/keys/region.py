"""The keys of a region."""

from typing import Annotated, Any

from pydantic import PlainValidator, model_validator

from edfem._formulas.varying import POSITIVE
from edfem._model.keys.values import Point, Table, Tag, measured, parse_interval

Interval = Annotated[tuple[float, float], PlainValidator(lambda given: parse_interval(given, "um"))]


class Region(Table):
    x: Interval | None = None
    y: Interval | None = None
    z: Interval | None = None
    centre: Point | None = None
    radius: Annotated[float, measured("um", POSITIVE)] | None = None
    tag: Tag | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> "Region":
        given = {name for name, value in self if value is not None}
        if not (given and given <= set("xyz") or given in ({"centre", "radius"}, {"tag"})):
            raise ValueError("give ranges in x, y and z, or a centre and a radius, or a tag")
        return self

    @property
    def ranges(self) -> dict[int, Any]:
        return {axis: ends for axis, ends in enumerate((self.x, self.y, self.z)) if ends}
