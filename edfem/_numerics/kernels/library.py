"""The compiled loops of a system, and the structures that they take."""

import ctypes
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from edfem._numerics.compiling import load_library
from edfem._numerics.kernels.printing import PrintedLaws, defined
from edfem._numerics.lawset import Values
from edfem._numerics.mesh.operators import Graph
from edfem._numerics.system.interface import Linearisation
from edfem._numerics.system.system import System
from edfem._support.parallel import together

_MANY_SOURCES, _MANY_FIELDS = 40, 60
_SCALARS = {"double": ctypes.c_double, "int64_t": ctypes.c_int64}
_TYPES = {"double": "f8", "int64_t": "i8", "int32_t": "i4", "uint8_t": "?", "uintptr_t": "P"}


@cache
def _text(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


@cache
def _declared(name: str) -> tuple[type[ctypes.Structure], dict[str, np.dtype]]:
    """The ctypes class for a structure of structures.h, and the dtype of each of its members."""
    (body,) = re.findall(rf"struct {{([^}}]*)}} {name};", _text("structures.h"))
    members = re.findall(r"^ +(?:const )?(\w+) (\*?)(\w+);", body, re.MULTILINE)
    fields = [
        (member, ctypes.c_void_p if star else _SCALARS[held]) for held, star, member in members
    ]
    kind = type(name, (ctypes.Structure,), {"_fields_": fields})
    return kind, {member: np.dtype(_TYPES[held]) for held, _, member in members}


def structure(name: str, **members: float | np.ndarray) -> ctypes.Structure:
    """Build a structure of structures.h. It keeps its arrays alive; the loops use them in place."""
    kind, types = _declared(name)
    assert members.keys() == types.keys()
    made = kind()
    for member, value in members.items():
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous and value.dtype == types[member], member
        setattr(made, member, value.ctypes.data if isinstance(value, np.ndarray) else value)
    made.members = members
    return made


def graph_structure(graph: Graph, edges: slice = slice(None)) -> ctypes.Structure:
    return structure(
        "Graph",
        edges=len(graph.ends[edges]),
        ends=graph.ends[edges],
        weights=graph.weights[edges],
        entries=len(graph.mass),
        mass_ends=graph.mass_ends,
        mass=graph.mass,
    )


def part_structure(part: Linearisation) -> ctypes.Structure:
    members = {name: value for name, value in vars(part).items() if name != "graph"}
    return structure("Linearisation", count=len(part.held), **members)


class Library:
    """The loops of some C files, compiled with a system's laws and in its unknowns."""

    def __init__(
        self, system: System, source: PrintedLaws, values: Values, *files: str, **sizes: int
    ) -> None:
        self.source, (macros, self._entries) = source, source.in_terms_of(system.variables)
        if (key := (defined(sizes) + macros, files)) not in source.loaded:
            head = key[0] + source.macros + _text("structures.h") + _text("prelude.c")
            head, loops = head + source.functions, "".join(map(_text, files))
            # Full optimisation takes a time that grows faster than the code.
            sources, fields = len(system.controls.values), len(system.fields)
            flags = ["-O1"] if sources > _MANY_SOURCES or fields > _MANY_FIELDS else []
            if sizes.get("LANES") == 8:  # AVX-512 can multiply and add in one instruction
                flags.append("-ffp-contract=fast")
            with together(system.nodes.comm):
                source.loaded[key] = load_library(
                    head + loops,
                    lambda: head + source.derivatives(loops, system.variables) + loops,
                    flags,
                )
        self._compiled, self._arrays = source.loaded[key], [values[n] for n in source.coefficients]
        assert all(array.flags.c_contiguous and array.dtype == float for array in self._arrays)
        self._fixed = np.zeros(len(self._entries) + len(source.parameters))
        self.update(values)
        addresses = np.array([array.ctypes.data for array in self._arrays], np.uintp)
        self._values = structure(
            "Values", fixed=self._fixed, controls=system.controls.values, coefficients=addresses
        )

    def update(self, values: Values) -> None:
        """Take the parameters' values."""
        self._fixed[:] = self._entries + [values[name] for name in self.source.parameters]

    def bind(
        self, name: str, *arguments: ctypes.Structure | np.ndarray, first_node: int = 0
    ) -> Callable[[], None]:
        """A loop with its arguments fixed, so that calling it costs only a microsecond.

        The loop's node 0 reads the nodal coefficients of `first_node`.
        """
        values = self._values
        if first_node:
            shifted = values.members["coefficients"] + np.uintp(8 * first_node)
            values = structure("Values", **values.members | {"coefficients": shifted})
        function = self._compiled[name]
        function.restype = None
        pointers = [
            given.ctypes.data_as(ctypes.c_void_p)
            if isinstance(given, np.ndarray)
            else ctypes.byref(given)
            for given in (values, *arguments)
        ]
        return partial(function, *pointers)
