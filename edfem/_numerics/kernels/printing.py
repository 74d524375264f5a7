"""A system's laws as the C functions and macros that the loops are compiled with.

On the graph of edges, a gradient becomes the difference between an edge's two ends, and a medium's
tensor becomes the edge's weight. `_numerics/mesh/operators.py` says why that is exact.
"""

import ctypes
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import ufl

from edfem._numerics.kernels.ccode import Printer, changes, derivatives, present
from edfem._numerics.kernels.windows import windows_in
from edfem._numerics.lawset import Balance, Expr, Values
from edfem._numerics.system.system import System
from edfem._numerics.system.variables import Variables

_NODE = "const Model *restrict m, int64_t i"
_POINT = f"{_NODE}, const double *restrict state"
_EDGE = "const Model *restrict m, const double *weights, const Edge *at"


class _SymbolsInC:
    def __init__(self, system: System, printer: Printer, values: Values) -> None:
        self._controls, self._media = system.controls.places, list(system.media)
        self._printer, self.values = printer, values
        self.parameters: list[str] = []  # the names of the constants
        self.coefficients: list[str] = []  # and of the nodal arrays
        self.quantities: dict[Expr, int] = {}
        self.carried: dict[tuple[int, int], int] = {}
        self.of_edges: dict[str, Expr] = {}  # the symbols that change with the state, by their text

    def constant(self, value: float, name: str = "") -> Expr:
        self.parameters.append(name or f"number {len(self.parameters)}")
        self.values[self.parameters[-1]] = value
        return self._printer.symbol(f"m->constants[{len(self.parameters) - 1}]")

    def nodal(self, values: np.ndarray, name: str = "") -> Expr:
        known = (own for own in self.coefficients if self.values[own] is values)
        if (name := next(known, name or f"array {len(self.coefficients)}")) not in self.values:
            self.coefficients.append(name)
            self.values[name] = values
        return self._printer.symbol(f"m->coefficients[{self.coefficients.index(name)}][i]")

    def control(self, key: str) -> Expr:
        return self._printer.symbol(f"CONTROL({self._controls[key]})")

    def _quantity(self, value: Expr) -> int:
        return self.quantities.setdefault(ufl.as_ufl(value), len(self.quantities))

    def _of_an_edge(self, text: str) -> Expr:
        return self.of_edges.setdefault(text, self._printer.symbol(text))

    def gradient(self, value: Expr) -> Expr:
        return self._of_an_edge(f"at->step[{self._quantity(value)}]")

    def carry(self, medium: str, value: Expr = None) -> Expr:
        index = self._media.index(medium)
        if value is None:
            return self._printer.symbol(f"weights[{index}]")
        place = self.carried.setdefault((index, self._quantity(value)), len(self.carried))
        return self._of_an_edge(f"at->carried[{place}]")

    def advect(self, flow: Expr, value: Expr, conductance: Expr) -> Expr:
        middle = self._of_an_edge(f"at->middle[{self._quantity(value)}]")
        raised = ufl.sqrt(conductance**2 + flow**2 / 4 + 1e-300)
        return flow * middle - (raised - abs(conductance)) * self.gradient(value)


class PrintedLaws:
    """A system's laws as C source, with named parameters and coefficients. It keeps no mesh.

    `macros` and `functions` determine the derivatives, so they are enough to find a library in the
    cache, and the laws are differentiated only when it must be compiled.
    """

    def __init__(self, system: System, values: Values) -> None:
        """`values` gets what each parameter and coefficient stands for in this system."""
        printer = self._printer = Printer()
        symbols = self._symbols = _SymbolsInC(system, printer, values)
        state = {name: printer.symbol(f"state[{i} * STRIDE]") for name, i in system.columns.items()}
        self._state = list(state.values())
        laws = self.laws = system.laws(symbols, state)
        by_field = [laws.of.get(name, Balance(storage=0.0)) for name in state]
        self._sources = [law.source for law in by_field]
        self._fluxes = {i: law.flux for i, law in enumerate(by_field) if law.flux is not None}
        tallied = [
            sum(laws.of[name].source for name in total.fields)
            if total.is_imposed
            else laws.supplies.get(total.name, 0.0)
            for total in system.totals
        ]
        tallied += laws.integrals.values()
        observed = state | laws.values | {name: out.value for name, out in laws.outputs.items()}
        observed |= {f"steady {name}": value for name, value in laws.steady.items()}
        self.observed, self.tallies = list(observed), len(tallied)

        terms = (term.value for term in laws.terms if term.key not in laws.smooth)
        windows = windows_in(terms, self._state)
        # The numbers in a Track of windows.c.
        self.tracked = 3 + 2 * len(state) + len(windows.terms) if windows.terms else 0
        self.windowed, self.levels = len(windows.terms), len(windows.sharp + windows.smooth)
        # The fields on which any source depends.
        everything = ufl.as_vector([ufl.as_ufl(source) for source in self._sources])
        self.read = {list(state)[column] for column in present(everything, self._state)}
        self.parameters, self.coefficients = symbols.parameters, symbols.coefficients
        symbols.values = {}
        self.loaded: dict[Hashable, ctypes.CDLL] = {}  # the loops that are compiled with it
        # Whether the sources may change between two switches while the state does not.
        self.follows_time = any(map(self.sources_use, system.controls.gradual))
        dependence, self._slopes = self._dependence()
        self.quantities = len(symbols.quantities)
        self.around = self.quantities + system.variables.factors.shape[1] + len(self._slopes)
        sizes = {
            "FIELDS": len(state),
            "FACTORS": system.variables.factors.shape[1],
            "MEDIA": len(system.media),
            "QUANTITIES": self.quantities,
            "SLOPES": len(self._slopes),
            "CONSTANTS": len(self.parameters),
            "COEFFICIENTS": len(self.coefficients),
            "CONTROLS": len(system.controls.values),
            "TALLIES": len(tallied),
            "OBSERVED": len(observed),
            "GRADIENTS": len(laws.gradients),
            "ALARMS": len(laws.alarms),
            "WINDOWED": self.windowed,
            "SHARP_LEVELS": len(windows.sharp),
            "LEVELS": self.levels,
        }
        self.macros = defined(sizes)
        self.macros += _list("DEPENDENCE", dependence)
        self.macros += _list("CARRYING", ((i, *pair) for pair, i in symbols.carried.items()))
        self.macros += _list("FLOWING", ((i,) for i in self._fluxes))

        rises = dict(enumerate(laws.gradients.values(), len(state)))
        self.functions = (
            self._function("storage_at", _NODE, (law.storage for law in by_field))
            + self._function("sources_at", _POINT, self._sources)
            + self._function("quantities_at", _POINT, symbols.quantities.keys())
            + self._function("tallied", _POINT, tallied)
            + self._function("observed", _POINT, observed.values())
            + self._function("alarms_at", _POINT, laws.alarms.values())
            + self._function("levels_at", _POINT, windows.sharp + windows.smooth)
            + self._function("windowed_at", _POINT, windows.terms)
            + self._function("along_an_edge", _EDGE, self._fluxes | rises)
        )

    def in_terms_of(self, variables: Variables) -> tuple[str, list[float]]:
        """The macros of a change of variables, and the numbers that C's Model starts with."""
        maps, macros = variables.padded(), defined({"UNKNOWNS": len(variables)})
        for name, entries in zip(("EXPANSION", "COMBINATION"), maps, strict=True):
            macros += _list(name, ((i, *e[:2], e.factor) for i, e in enumerate(entries)))
        return macros, [entry.value for part in maps for entry in part]

    def sources_use(self, control: str) -> bool:
        symbol = self._symbols.control(control)
        return any(present(ufl.as_ufl(source), [symbol]) for source in self._sources)

    def _dependence(self) -> tuple[list[tuple[int, int, int]], list[tuple[int, int]]]:
        """Which fields each quantity depends on, and the (quantity, field) pairs needing a slope.

        An entry of the first list is (quantity, field, index of the slope), with -1 as the index
        where the quantity is the field itself.
        """
        entries = []
        slopes: list[tuple[int, int]] = []
        for quantity, index in self._symbols.quantities.items():
            for column in present(quantity, self._state):
                is_field = quantity is self._state[column]
                entries.append((index, column, -1 if is_field else len(slopes)))
                slopes += [] if is_field else [(index, column)]
        return entries, slopes

    def _function(self, name: str, given: str, values: Mapping[int, Expr] | Iterable[Expr]) -> str:
        numbered = values.items() if isinstance(values, Mapping) else enumerate(values)
        body = self._printer.assignments({f"out[{i} * STRIDE]": value for i, value in numbered})
        return f"INLINE void {name}({given}, double *restrict out) {{\n{body}\n}}\n"

    def derivatives(self, loops: str, variables: Variables) -> str:
        """The C source of the derivative functions that the source `loops` calls."""
        printers = {
            "losses_by_field": lambda: self._losses(variables),
            "slopes_at": self._slopes_at,
            "edge_change": self._edge_change,
        }
        return "".join(printed() for name, printed in printers.items() if name in loops)

    def _losses(self, variables: Variables) -> str:
        """The slopes that are not always zero, and the lists for TRANSFORM of prelude.c."""
        slopes, (expansion, combination) = (
            derivatives(self._sources, self._state),
            variables.padded(),
        )
        between: dict[tuple[int, int], int] = {}  # the places of the slopes of laws in unknowns
        by_unknown = [
            (e, entry.factor, place, between.setdefault((law, entry.column), len(between)))
            for place, (law, field) in enumerate(slopes)
            for e, entry in enumerate(expansion)
            if entry.row == field
        ]
        by_equation = [
            (e, place, entry.row * len(variables) + unknown)
            for (law, unknown), place in between.items()
            for e, entry in enumerate(combination)
            if entry.column == law
        ]
        return (
            defined({"LOSSES": len(slopes), "BETWEEN": len(between)})
            + _list("BY_UNKNOWN", by_unknown)
            + _list("BY_EQUATION", by_equation)
            + self._function("losses_by_field", _POINT, (-slope for slope in slopes.values()))
        )

    def _slopes_at(self) -> str:
        slopes = derivatives(list(self._symbols.quantities), self._state)
        return self._function("slopes_at", _POINT, (slopes[pair] for pair in self._slopes))

    def _edge_change(self) -> str:
        """Print the fluxes' directional derivative, as every flux may depend on every field."""
        of_edges = self._symbols.of_edges
        direction = [self._printer.symbol(f"d_{text}") for text in of_edges]
        change = changes(list(self._fluxes.values()), list(of_edges.values()), direction)
        by_law = dict(zip(self._fluxes, change, strict=True))
        return self._function("edge_change", f"{_EDGE}, const Edge *d_at", by_law)


def defined(sizes: Mapping[str, int]) -> str:
    return "".join(f"#define {name} {size}\n" for name, size in sizes.items())


def _list(name: str, entries: Iterable[tuple[int, ...]]) -> str:
    """Define a C macro that applies another macro, its argument, to each entry."""
    uses = (f"ENTRY({', '.join(map(str, entry))})" for entry in entries)
    return f"#define {name}(ENTRY) {' '.join(uses)}\n"
