"""What all the terms of the model are built from."""

from collections.abc import Callable
from functools import partial

from edfem._case.schema import Spec
from edfem._laws import Expr, State
from edfem._physics import equations
from edfem._physics.scope import TissueSymbols
from edfem._physics.undershoot import without_undershoot
from edfem._text.units import FARADAY, GAS_CONSTANT


class Setting:
    def __init__(self, spec: Spec, symbols: TissueSymbols, values: State) -> None:
        self.spec, self.symbols, self.values, self.constant = (
            spec,
            symbols,
            values,
            symbols.constant,
        )
        self.ions = {
            name: equations.Ion(ion.valence, symbols.constant(ion.diffusivity))
            for name, ion in spec.ions.items()
        }
        self._temperature = symbols.constant(spec.temperature)
        self.psi = equations.thermal_voltage(self._temperature)
        self.under_logarithms: set[str] = set()

    def membrane_density(self, cell: str) -> Expr:
        value = self.spec.cells[cell].membrane_density
        return self.symbols.coefficient(f"cells.{cell}.membrane_density", value)

    def shared_names(self) -> dict[str, Callable[[], Expr]]:
        """Those that every formula may use."""
        symbols = self.symbols
        return {
            "t": partial(symbols.control, "t"),
            "initial.t": partial(symbols.constant, 0.0),
            **{name: partial(symbols.position, axis) for axis, name in enumerate("xyz")},
            "F": lambda: FARADAY,
            "R": lambda: GAS_CONSTANT,
            "T": lambda: self._temperature,
        }

    def guarded(self, flux: Expr) -> Expr:
        names = [f"{n}.{k}" for n in self.spec.compartments for k in self.spec.ions]

        def initial(name: str) -> Expr:
            self.under_logarithms.add(name)
            return self.symbols.initial(name)

        return without_undershoot(flux, {name: self.values[name] for name in names}, initial)
