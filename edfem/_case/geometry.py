"""The keys of the mesh."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    PlainValidator,
    StrictStr,
    ValidationInfo,
    model_validator,
)

from edfem._files.neuroimaging import GIFTI, is_surface
from edfem._files.textfile import require_file
from edfem._formulas import units
from edfem._formulas.varying import Range
from edfem._model.keys.values import (
    AS_LIST,
    PER_AXIS,
    Table,
    measured,
    parse_path,
    whole,
)
from edfem._support import limits

EXTENT = Range("between 0.1 um and 1 m; check the unit", 0.99e-7, 1.0)
CELL_TYPES = {
    1: ("interval",),
    2: ("quadrilateral", "triangle"),
    3: ("hexahedron", "tetrahedron"),
}


def _mesh_file(given: object, info: ValidationInfo) -> Path:
    path = parse_path(given, info)
    require_file(path, limits.MESH_BYTES)
    if path.suffix.lower() not in (".msh", ".xdmf") and not is_surface(path):
        from meshio import extension_to_filetypes  # slow to import

        if not path.name.lower().endswith(endings := tuple(extension_to_filetypes)):
            raise ValueError(
                "expected a FreeSurfer surface, or a mesh file that ends in one of "
                + " ".join(sorted([*endings, *GIFTI]))
            )
    with path.open("rb") as stream:
        first = stream.read(1)
        stream.seek(max(path.stat().st_size - 200, 0))
        last = b"".join(stream.read().split()[-1:])
    cut_short = (
        path.suffix.lower() == ".msh"
        and first == b"$"
        and not re.search(rb"\$End(?!Nodes)[A-Z]\w+[sacd]$", last)
    ) or (path.suffix.lower() == ".xdmf" and not last.endswith(b"</Xdmf>"))
    if cut_short or not first:
        raise ValueError(f"{path.name} is truncated or is not a mesh; export it again")
    return path


def _length_unit(given: object) -> float:
    if not isinstance(given, str) or units.unit(given).dimension != units.unit("m").dimension:
        raise ValueError('expected a unit of length, such as "um"')
    return units.unit(given).value


SIDES = ("x_min", "x_max", "y_min", "y_max", "z_min", "z_max")


def _towards(given: object) -> str | tuple[float, ...]:
    if given in SIDES:
        return str(given)
    if not isinstance(given, list):
        raise ValueError('expected a point such as ["0 um", "50 um"], or a side such as "x_min"')
    return tuple(units.magnitude(x, "um") for x in given)


class Grading(Table):
    towards: Annotated[str | tuple[float, ...], PlainValidator(_towards)]
    ratio: Annotated[float, measured("", Range("between 1 and 100,000", 1, 1e5))]

    def focus(self, size: tuple[float, ...]) -> list[float | None]:
        """Along each axis, where the cells are smallest; None if they are all alike."""
        if not isinstance(self.towards, str):
            return list(self.towards)
        axis, at_end = divmod(SIDES.index(self.towards), 2)
        return [length * at_end if i == axis else None for i, length in enumerate(size)]


class Adapt(Table):
    finest: Annotated[float, measured("um", Range("between 1 nm and 1 m", 0.99e-9, 1.0))] | None = (
        None
    )


def _adapt(given: object) -> object:
    if not isinstance(given, bool | dict | Adapt | None):
        raise ValueError('expected true, false, or a table such as { finest = "15 um" }')
    return {} if given is True else None if given is False else given


class Mesh(Table):
    size: Annotated[tuple[Annotated[float, measured("um", EXTENT)], ...], *PER_AXIS] | None = None
    divisions: Annotated[tuple[Annotated[int, whole(1, 1e8)], ...], *PER_AXIS] | None = None
    cell: Literal["interval", "quadrilateral", "triangle", "hexahedron", "tetrahedron"] | None = (
        None
    )
    file: Annotated[Path, PlainValidator(_mesh_file)] | None = None
    facet_file: Annotated[Path, PlainValidator(_mesh_file)] | None = None
    unit: Annotated[float, PlainValidator(_length_unit)] | None = None
    tags: dict[str, Annotated[int, whole(-(2**31), 2**31)]] = {}
    tag_sets: Annotated[list[StrictStr], AS_LIST] = []
    refine: Annotated[int, whole(0, 12)] = 0
    degree: Annotated[int, whole(1, 2)] = 1
    symmetry: Literal["spherical", "cylindrical"] | None = None
    grading: Grading | None = None
    thickness: Annotated[float, measured("um", EXTENT)] | None = None
    adapt: Annotated[Adapt | None, BeforeValidator(_adapt)] = None

    @model_validator(mode="before")
    @classmethod
    def _with_the_usual_unit(cls, data: Any, info: ValidationInfo) -> Any:
        """FreeSurfer and GIFTI are in millimetres."""
        with suppress(ValueError, OSError):  # reported under its own key
            if isinstance(data, dict) and is_surface(parse_path(data.get("file"), info)):
                return {"unit": "mm"} | data
        return data

    @property
    def is_point(self) -> bool:
        """Whether it stands for the absence of a mesh."""
        return not (self.size or self.unit)

    @model_validator(mode="after")
    def _is_complete(self) -> "Mesh":
        if (self.facet_file and not self.file) or (self.tag_sets and self.size):
            raise ValueError("facet_file and tag_sets go with a mesh file")
        if self.adapt and (self.degree > 1 or self.cell in ("quadrilateral", "hexahedron")):
            raise ValueError(
                "adapt needs triangles or tetrahedra of degree 1; remove degree and cell"
            )
        if self.refine and not self.file:
            raise ValueError("refine goes with a mesh file; give a box more divisions")
        if self.file or self.unit:
            if self.size or self.divisions or self.cell or self.grading:
                raise ValueError("give either size and divisions, or file and unit")
            if not self.unit:
                raise ValueError('say what the coordinates in the file mean, as in unit = "um"')
            return self
        if not (self.size and self.divisions):
            raise ValueError("give size and divisions, or file and unit")
        if len(self.size) != len(self.divisions):
            raise ValueError("size and divisions need the same number of entries, one per axis")
        if math.prod(self.divisions) > limits.MESH_CELLS:
            raise ValueError(f"over the limit of {limits.MESH_CELLS:g} cells; use fewer divisions")
        if self.cell not in (None, *CELL_TYPES[len(self.size)]):
            raise ValueError(f"cell must be {' or '.join(CELL_TYPES[len(self.size)])} here")
        if self.grading:
            focus = self.grading.focus(self.size)
            inside = [
                0 <= x <= end for x, end in zip(focus, self.size, strict=False) if x is not None
            ]
            if len(focus) != len(self.size) or not (inside and all(inside)):
                raise ValueError("grading.towards must be a side of the box, or a point in it")
        return self
