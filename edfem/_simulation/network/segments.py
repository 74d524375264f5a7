"""What the tissue must know of NEURON's sections. The units are NEURON's."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from neuron import h

from edfem._support.errors import CaseError

_WRITES_OUTSIDE = 256  # a bit of ion_style


class Pointers:
    """Some of NEURON's variables, read and written all at once."""

    def __init__(self, references: Sequence[Any]) -> None:
        self._count = len(references)
        self._pointers = h.PtrVector(self._count or 1)  # it cannot be empty
        for index, reference in enumerate(references):
            self._pointers.pset(index, reference)
        self._vector = h.Vector(self._count or 1)
        self._values, self._gather = self._vector.as_numpy()[: self._count], self._pointers.gather

    def read(self) -> np.ndarray:
        """The values are valid until the next call."""
        self._gather(self._vector)
        return self._values

    def write(self, values: np.ndarray) -> None:
        self._values[:] = values
        self._pointers.scatter(self._vector)


class Segments:
    """All segments of this rank's sections, in their order."""

    def __init__(self, sections: Sequence[Any]) -> None:
        self.sections = sections
        self.all = [segment for section in sections for segment in section]
        self.centres = np.concatenate([np.empty((0, 3)), *map(_centres, sections)])
        self.areas = np.array([segment.area() for segment in self.all])
        counts = [section.nseg for section in sections]
        self._first = dict(zip(sections, np.cumsum([0, *counts]).tolist(), strict=False))
        self.extents = list(zip(sections, self._first.values(), counts, strict=True))
        self.ions: dict[str, list[int]] = {}  # the segments that have each
        for section, first in self._first.items():
            for name in (own.name() for own in section(0.5) if own.is_ion()):
                self.ions.setdefault(name.removesuffix("_ion"), []).extend(
                    range(first, first + section.nseg)
                )

    def references(self, variable: str, ion: str) -> list[Any]:
        return [getattr(self.all[index], f"_ref_{variable}") for index in self.ions.get(ion, ())]

    def require_free_outside(self, ion: str) -> None:
        for section in self.sections if ion in self.ions else ():
            if (
                style := int(h.ion_style(f"{ion}_ion", sec=section))
            ) > 0 and style & _WRITES_OUTSIDE:
                raise CaseError(
                    f"sections: a mechanism in {section.name()} writes {ion}o, which the tissue is "
                    f"to give; take that mechanism out, or leave {ion} out of the case's ions"
                )

    def junctions(self) -> tuple[np.ndarray, list[Any], np.ndarray]:
        """For each axial resistance: the segments at its ends, the nodes there, and its MOhm.

        NEURON has nodes with no area at the ends of sections. Each counts with its segment.
        """
        ends, nodes, resistances = [], [], []
        for section, first in self._first.items():
            chain = list(section.allseg())
            owners = [self._parent_of(section), *range(first, first + section.nseg), None]
            if section.orientation():
                chain, owners = chain[::-1], [owners[0], *owners[-2:0:-1], None]
            for index in range(1 + (owners[0] is None), section.nseg + 1):
                ends.append(owners[index - 1 : index + 1])
                nodes += chain[index - 1 : index + 1]
                resistances.append(chain[index].ri())
        return np.array(ends, int).reshape(-1, 2), nodes, np.array(resistances)

    def _parent_of(self, section: Any) -> int | None:
        """The segment that the section hangs on, if that is one of these."""
        parent = section.parentseg()
        while (
            parent is not None
            and parent.x == parent.sec.orientation()
            and parent.sec.parentseg() is not None
        ):
            parent = parent.sec.parentseg()
        if parent is None or parent.sec not in self._first:
            return None
        return self._first[parent.sec] + min(int(parent.x * parent.sec.nseg), parent.sec.nseg - 1)


def _centres(section: Any) -> np.ndarray:
    points = [
        (section.arc3d(i), section.x3d(i), section.y3d(i), section.z3d(i))
        for i in range(section.n3d())
    ]
    if not points:
        raise CaseError(
            f"sections: {section.name()} has no position; give it 3D points with pt3dadd, or give "
            "its cell's soma some and call h.define_shape()"
        )
    arcs, *axes = np.transpose(points)
    places = (np.arange(section.nseg) + 0.5) / section.nseg
    if section.orientation():  # the points begin at the parent, whichever end that is
        places = 1 - places
    return np.column_stack([np.interp(places * arcs[-1], arcs, axis) for axis in axes])


def outer_potential(node: Any) -> Any | None:
    """The pointer to what the mechanism `extracellular` adds to a node's v, if it has that."""
    with suppress(AttributeError, NameError):
        return node._ref_vext[0]
    return None
