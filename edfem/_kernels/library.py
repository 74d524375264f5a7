"""The model's UFL expressions, compiled into the loops of loops.c."""

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from edfem._compile import load_library
from edfem._kernels.ccode import Printer, changes, derivatives
from edfem._mesh.space import Space
from edfem._parallel import together
from edfem._physics.equations import Expr
from edfem._physics.model import Closure, Model
from edfem._tissue.symbols import SymbolTable
from edfem._tissue.unknowns import Entry, Unknowns

_POINT = ("state", "rate", "coefficients", "constants", "controls")
_EDGE = ("weights", "carried", "step", "constants")


class Kernels:
    """The tallies: each ion's supply, then the sources' net and gross charge."""

    def __init__(self, space: Space, closure: Closure, unknowns: Unknowns) -> None:
        spec, printer = space.spec, Printer()
        self.symbols = SymbolTable(space, lambda kind, index: printer.symbol(f"{kind}[{index}]"))
        model, names = Model(spec, closure, self.symbols), spec.state_names()
        moving = names[: spec.concentration_count]

        def array(text: str, keys: Any) -> dict[str, Expr]:
            return {key: printer.symbol(f"{text}[{i}]") for i, key in enumerate(keys)}

        def numbered(text: str, values: Any) -> dict[str, Expr]:
            return {f"{text}[{i}]": value for i, value in enumerate(values)}

        def function(name: str, given: Any, results: Any, targets: dict[str, Expr]) -> str:
            arguments = [f"const double *restrict {argument}" for argument in given]
            arguments += [f"double *restrict {result}" for result in results]
            body = printer.assignments(targets)
            return f"INLINE void {name}({', '.join(arguments)}) {{\n{body}\n}}\n"

        state, rate = array("state", names), array("rate", names)
        terms = model.at_a_point(state, rate)
        balances = [terms.balances.get(name, 0.0) for name in names]
        tallies = list(terms.supply.values())
        tallies += [sum(terms.charges), sum(map(abs, terms.charges))]
        observed = terms.fluxes | terms.steady_gates
        self.in_time, self.under_logarithms = terms.in_time, model.under_logarithms
        self.flux_names, self.gate_names = list(terms.fluxes), list(terms.steady_gates)

        # Along an edge, a difference stands for the gradient and a weight for a / lambda^2.
        weights, carried = array("weights", spec.compartments), array("carried", moving)
        step = array("step", names)
        weighted_step = {name: weights[name.partition(".")[0]] * step[name] for name in moving}
        by_name, rise = model.axial_fluxes(carried, weighted_step, step)
        fluxes = [by_name.get(name, 0.0) for name in moving]

        sizes = {
            "STATES": len(names),
            "UNKNOWNS": len(unknowns),
            "IONS": len(spec.ions),
            "COMPARTMENTS": len(spec.compartments),
            "FACTORS": unknowns.factors.shape[1],
            "CONSTANTS": len(self.symbols.constants),
            "COEFFICIENTS": self.symbols.width,
            "CONTROLS": len(self.symbols.controls),
            "TALLIES": len(tallies),
            "OBSERVED": len(observed),
        }
        values = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        maps = unknowns.padded()
        values += "".join(map(_pattern, ("EXPANSION", "COMBINATION"), maps))
        values += function("at_a_point", _POINT, ("out",), numbered("out", balances))
        values += function("tallied", ("state", *_POINT[2:]), ("out",), numbered("out", tallies))
        values += function("along_an_edge", _EDGE, ("out",), numbered("out", [*fluxes, rise]))
        values += function(
            "observed", ("state", *_POINT[2:]), ("out",), numbered("out", observed.values())
        )
        loops = Path(__file__).with_name("loops.c").read_text()

        def source() -> str:
            point = {}
            for name, by in (("state", state), ("rate", rate)):
                for (i, j), slope in derivatives(balances, [*by.values()]).items():
                    point[f"by_{name}[{j * len(balances) + i}]"] = slope
            jacobians = function("point_derivatives", _POINT, ("by_state", "by_rate"), point)
            # In one direction at a time: under the local closure, every flux depends on every ion.
            direction = [*array("d_carried", carried).values(), *array("d_step", step).values()]
            change = changes(fluxes, [*carried.values(), *step.values()], direction)
            given = (*_EDGE, "d_carried", "d_step")
            jacobians += function("edge_change", given, ("out",), numbered("out", change))
            return loops.replace("/* PHYSICS */", values + jacobians)

        # The values fix their derivatives, so a warm start need not differentiate.
        with together(space.comm):
            self._library = load_library(loops + values, source)
        self.tallies = np.zeros(len(tallies))
        fixed = [entry.value for entries in maps for entry in entries] + self.symbols.constants
        self._model = np.concatenate([fixed, np.zeros(len(self.symbols.controls))])  # C's Model
        self.controls = self._model[len(fixed) :]

    def bind(self, name: str, *arguments: int | np.ndarray) -> Callable[[], None]:
        """A loop of loops.c with its arguments fixed, so that calling it costs a microsecond."""
        function = self._library[name]
        function.restype = None
        call = partial(function, *map(_as_c, (self._model, *arguments)))
        call.arrays = arguments  # type: ignore[attr-defined]  # to keep them alive
        return call


def _pattern(name: str, entries: list[Entry]) -> str:
    uses = (f"ENTRY({i}, {e.row}, {e.column}, {e.factor})" for i, e in enumerate(entries))
    return f"#define {name}(ENTRY) {' '.join(uses)}\n"


def _as_c(argument: int | np.ndarray) -> Any:
    if not isinstance(argument, np.ndarray):
        return ctypes.c_int64(argument)
    assert argument.flags.c_contiguous
    return ctypes.c_void_p(argument.ctypes.data)
