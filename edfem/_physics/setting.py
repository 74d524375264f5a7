"""What all the terms of the model are built from."""

from collections.abc import Callable
from functools import partial

import ufl

from edfem._case.schema import ECS, Spec, compartment_key
from edfem._case.tissue import FRACTION
from edfem._laws import Expr, State
from edfem._physics import equations
from edfem._physics.scope import TissueSymbols
from edfem._physics.undershoot import without_undershoot
from edfem._text.units import FARADAY, GAS_CONSTANT


class Setting:
    """`values` has the physical value of each field.

    Where a compartment swells, the state holds c a / a(0) in place of each concentration c. That is
    an amount, so the solutes' laws and the membranes' charge stay linear in the state.
    """

    def __init__(self, spec: Spec, symbols: TissueSymbols, state: State) -> None:
        self.spec, self.symbols, self.constant = spec, symbols, symbols.constant
        self.values = dict(state)
        for n in spec.swelling:
            ratio = self.concentrating(n)
            if n == ECS and spec.baths:  # a bath holds concentrations
                ratio = ufl.conditional(ufl.gt(symbols.bathed(), 0.5), 1.0, ratio)
            self.values |= {f"{n}.{k}": state[f"{n}.{k}"] * ratio for k in spec.ions}
        self.ions = {
            name: equations.Ion(ion.valence, symbols.constant(ion.diffusivity))
            for name, ion in spec.ions.items()
        }
        self._temperature = symbols.constant(spec.temperature)
        self.psi = equations.thermal_voltage(self._temperature)
        self.under_logarithms: set[str] = set()

    def value_of(self, n: str, key: str) -> Expr:
        """Of one of a compartment's keys."""
        value = getattr(self.spec.compartments[n], key)
        return self.symbols.coefficient(f"{compartment_key(n)}.{key}", value)

    def membrane_density(self, cell: str) -> Expr:
        return self.value_of(cell, "membrane_density")

    def fraction(self, n: str) -> Expr:
        return self.values.get(f"{n}.{FRACTION}", self.value_of(n, FRACTION))

    def swollen(self, n: str) -> Expr:
        """a / a(0), or None where it cannot change."""
        return self.fraction(n) / self.value_of(n, FRACTION) if n in self.spec.swelling else None

    def concentrating(self, n: str) -> Expr:
        """a(0) / a, by which a fixed amount is concentrated. A clamped ecs is a reservoir."""
        if n not in self.spec.swelling or (n == ECS and self.spec.ecs.clamped):
            return 1.0
        return self.value_of(n, FRACTION) / self.fraction(n)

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
