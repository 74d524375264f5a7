"""The keys of a region."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, model_validator

from edfem._formulas.mapped import FromMap, Image
from edfem._formulas.varying import POSITIVE
from edfem._model.keys.map_tables import map_source
from edfem._model.keys.values import Point, Table, Tag, context, measured, parse_interval
from edfem._support.errors import brief, unknown

Interval = Annotated[tuple[float, float], PlainValidator(lambda given: parse_interval(given, "um"))]


def _map(given: object, info: ValidationInfo) -> FromMap:
    return FromMap(map_source(given, context(info).directory))


def _labels(given: object, info: ValidationInfo) -> list[int]:
    """The values that the map has for one label or a list of them."""
    entries: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not entries or any(isinstance(e, bool) or not isinstance(e, str | int) for e in entries):
        raise ValueError("expected the name or the number of a label")
    if not (found := info.data.get("map")):
        return [0]
    image, values = found.source if isinstance(found.source, Image) else None, list[int]()
    for entry in entries:
        own = (entry,) if isinstance(entry, int) else _named(entry, found.name, image)
        if image and not _has_label(image, image.values, own).any():
            raise ValueError(f"nothing in {found.name} has the label {entry!r}; choose another")
        values += own
    return values


def _named(given: str, file: str, image: Image | None) -> tuple[int, ...]:
    if not (image and image.labels):
        raise ValueError(f"{file} has no names for its labels; give {brief(given)} by number")
    if (name := given.lower() if given.startswith("#") else given) not in image.labels:
        raise ValueError(unknown("label", given, image.labels))
    return image.labels[name]


def _has_label(image: object, values: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    is_rounded = values.dtype.kind == "f" and isinstance(image, Image) and image.is_whole
    return np.isin(np.rint(values) if is_rounded else values, labels)


class Region(Table):
    x: Interval | None = None
    y: Interval | None = None
    z: Interval | None = None
    centre: Point | None = None
    radius: Annotated[float, measured("um", POSITIVE)] | None = None
    tag: Tag | None = None
    map: Annotated[FromMap, PlainValidator(_map)] | None = None
    label: Annotated[list[int], PlainValidator(_labels)] | None = None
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
        image = self.map and self.map.source
        if isinstance(image, Image) and image.only_labels and not self.label:
            raise ValueError(f"add a label; {image.path.name} has {brief(list(image.labels))}")
        return self

    @property
    def ranges(self) -> dict[int, Any]:
        return {axis: ends for axis, ends in enumerate((self.x, self.y, self.z)) if ends}

    def selects(self, values: np.ndarray) -> np.ndarray:
        """Which of its map's stored values lie in the region."""
        assert self.map
        if self.label:
            return _has_label(self.map.source, values, self.label)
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
