"""The keys of a region."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from edfem._formulas.mapped import FromMap, Image
from edfem._formulas.varying import POSITIVE
from edfem._model.keys.map_tables import map_source
from edfem._model.keys.values import AS_LIST, Point, Table, Tag, context, measured, parse_interval
from edfem._support.errors import brief, unknown

Interval = Annotated[tuple[float, float], PlainValidator(lambda given: parse_interval(given, "um"))]


def _map(given: object, info: ValidationInfo) -> FromMap:
    return FromMap(map_source(given, context(info).directory))


def _label(given: object, info: ValidationInfo) -> int:
    """The value that the map has for a label."""
    found = info.data.get("map")
    labels = found.source.labels if found and isinstance(found.source, Image) else {}
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise ValueError("expected the name or the number of a label")
    if isinstance(given, int) or not found:
        return given if isinstance(given, int) else 0
    if not labels:
        raise ValueError(f"{found.name} has no names for its labels; give {brief(given)} by number")
    if (name := given.lower() if given.startswith("#") else given) not in labels:
        raise ValueError(unknown("label", given, labels))
    return labels[name]


class Region(Table):
    x: Interval | None = None
    y: Interval | None = None
    z: Interval | None = None
    centre: Point | None = None
    radius: Annotated[float, measured("um", POSITIVE)] | None = None
    tag: Tag | None = None
    map: Annotated[FromMap, PlainValidator(_map)] | None = None
    label: (
        Annotated[list[Annotated[int, PlainValidator(_label)]], Field(min_length=1), AS_LIST] | None
    ) = None
    above: Annotated[float, measured("")] | None = None
    below: Annotated[float, measured("")] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> "Region":
        given = {name for name, value in self if value is not None}
        is_mapped = "map" in given and (
            given <= {"map", "label"} or given <= {"map", "above", "below"}
        )
        if not (
            given and given <= set("xyz") or given in ({"centre", "radius"}, {"tag"}) or is_mapped
        ):
            raise ValueError(
                "give ranges in x, y and z, or a centre and a radius, or a tag, or a map with "
                "either a label or the levels above and below"
            )
        if self.map and isinstance(image := self.map.source, Image):
            if image.only_labels and not self.label:
                raise ValueError(f"add a label; {self.map.name} has {brief(list(image.labels))}")
            for label in (n for n in self.label or () if not (image.values == n).any()):
                name = next((name for name, n in image.labels.items() if n == label), label)
                raise ValueError(
                    f"nothing in {self.map.name} has the label {name!r}; choose another"
                )
        return self

    @property
    def ranges(self) -> dict[int, Any]:
        return {axis: ends for axis, ends in enumerate((self.x, self.y, self.z)) if ends}

    def selects(self, values: np.ndarray) -> np.ndarray:
        """Which of its map's stored values lie in the region."""
        assert self.map
        if self.label:
            return np.isin(values, self.label)
        image = self.map.source if isinstance(self.map.source, Image) else None
        white = image.white if image else 1.0
        if self.above is None and self.below is None:
            # A drawn outline has grey at its edge, and a mask may have any value for its inside.
            is_drawn = image and image.kind == "picture"
            return values > (np.nanmax(image.values) / 2 if image and is_drawn else 0.5)
        low, high = (
            (-np.inf if self.above is None else self.above),
            (np.inf if self.below is None else self.below),
        )
        return (values > low * white) & (values < high * white)
