"""What all the terms of the model are built from."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import cast

import ufl

from edfem._case.schema import Spec
from edfem._formulas.formula import Formula
from edfem._formulas.units import FARADAY, GAS_CONSTANT
from edfem._formulas.varying import FromFile, Varying
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.keys.tables import Switched
from edfem._model.sources.keys import Source
from edfem._model.tissue import equations
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.scope import Names, Scope, TissueSymbols, lookup
from edfem._model.tissue.undershoot import without_undershoot
from edfem._numerics.lawset import Expr, FieldSymbols, TimedTerm


class Site:
    """`values` has the physical value of each field.

    Where a compartment swells, the state holds c a / a(0) in place of each concentration c. That is
    an amount, so the solutes' laws and the membranes' charge stay linear in the state.
    """

    def __init__(self, spec: Spec, symbols: TissueSymbols, state: FieldSymbols) -> None:
        self.spec, self.symbols, self.constant = spec, symbols, symbols.constant
        self.values, self._timed = dict(state), spec.timed
        self.terms: list[TimedTerm] = []
        for n in spec.swelling:
            ratio = self.concentrating(n)
            held = ratio
            if n == ECS and spec.baths:  # a bath holds concentrations
                held = ufl.conditional(ufl.gt(symbols.bathed(), 0.5), 1.0, ratio)
            for k, solute in spec.solutes(n).items():
                self.values[f"{n}.{k}"] *= ratio if solute.immobile else held
        for name in spec.baths:
            self._follow_bath(name)
        self.ions = {
            n: {
                k: equations.Carrier(solute.valence, symbols.constant(solute.diffusivity_in(n)))
                for k, solute in spec.solutes(n).items()
            }
            for n in spec.compartments
        }
        self.fluxes: dict[str, Callable[[], Expr]] = {}  # of the mechanisms, made when first used
        self._temperature = symbols.constant(spec.temperature)
        self.psi = equations.thermal_voltage(self._temperature)
        self.under_logarithms: set[str] = set()

    def value_of(self, n: str, key: str) -> Expr:
        """Of one of a compartment's keys."""
        value = getattr(self.spec.compartments[n], key)
        return self.symbols.coefficient(f"{compartment_key(n)}.{key}", value, self.spec.per(n, key))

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

    def _follow_bath(self, name: str) -> None:
        """The state holds a bath as it is at t = 0. Add how much it has changed since."""
        bath, key, changes = self.spec.baths[name], f"boundaries.{name}", {}
        for entry, value in bath.values.items():
            if value.uses("t"):
                now = self.quantity(f"{key}.{entry}", value)
                self.terms.append(TimedTerm(key, now, is_switched=False))
                before = self.symbols.coefficient(f"{key}.{entry}", value)
                changes[entry.removeprefix("concentrations.")] = now - before
        ions = self.spec.ions
        if charged := [ions[k].valence * change for k, change in changes.items() if k in ions]:
            for k in (k for k, value in bath.concentrations.items() if value is None):
                changes[k] = -sum(charged) / ions[k].valence
        for entry, change in changes.items():
            is_on = ufl.gt(self.symbols.bathed(name), 0.5)
            self.values[f"{ECS}.{entry}"] += ufl.conditional(is_on, change, 0.0)

    def quantity(self, key: str, value: Varying) -> Expr:
        """A value of the case, which may follow time."""
        if not value.uses("t"):
            return self.symbols.parameter(key, value)
        if isinstance(value.default, FromFile):
            return self.symbols.control(key)
        names, total = lookup(Scope(self.in_space_and_time())), 0.0
        for weight, part in self.symbols.layers(key, value):
            term = (
                to_ufl(part, names, self.constant)
                if isinstance(part, Formula)
                else self.constant(cast(float, part))
            )
            total += (
                ufl.conditional(ufl.gt(weight, 1e-12), weight * term, 0.0)
                if value.regions
                else term
            )
        return total

    def parameters(self, key: str, table: Switched) -> Names:
        return {
            name.removeprefix("parameters."): cache(partial(self.quantity, f"{key}.{name}", value))
            for name, value in table.values.items()
        }

    def acting(self, key: str, table: Switched, flux: Expr, per: Mapping[str, Varying]) -> Expr:
        """The flux as the laws take it. Times the product of `per`, it has the exact total."""
        flux = self.symbols.averaged(flux, table.region, per)
        self.terms.append(TimedTerm(key, flux, is_switched=True))
        return self.switched(key, table, flux, per)

    def switched(self, key: str, table: Switched, flux: Expr, per: Mapping[str, Varying]) -> Expr:
        """The flux where and while its table is on. Only there need its formula be finite."""
        factors = [self.symbols.control(key)] if key in self._timed else []
        if table.region is not None:
            factors.append(self.symbols.coverage(table.region, per))
        if isinstance(table, Source) and table.at:
            factors.append(self.symbols.density(key))
        strength = math.prod(factors)
        return ufl.conditional(ufl.ne(strength, 0), strength * flux, 0.0) if factors else flux

    def in_space_and_time(self) -> Names:
        symbols = self.symbols
        return {
            "t": partial(symbols.control, "t"),
            "initial.t": partial(symbols.constant, 0.0),
            **{name: partial(symbols.position, axis) for axis, name in enumerate("xyz")},
            "F": lambda: FARADAY,
            "R": lambda: GAS_CONSTANT,
            "T": lambda: self._temperature,
        }

    def shared_names(self, initial: Callable[[str], Expr]) -> Names:
        """Those of every mechanism, reaction and source. `initial` gives a field's first value."""
        names = self.in_space_and_time() | self.fluxes
        for n, compartment in self.spec.compartments.items():
            key = f"{compartment_key(n)}.{FRACTION}"
            names[f"{n}.{FRACTION}"] = partial(self.quantity, key, compartment.volume_fraction)
        for name in self.values:
            names[name] = partial(self.values.__getitem__, name)
            names[f"initial.{name}"] = partial(initial, name)
        return names

    def guarded(self, flux: Expr) -> Expr:
        names = [f"{n}.{k}" for n in self.spec.compartments for k in self.ions[n]]

        def initial(name: str) -> Expr:
            self.under_logarithms.add(name)
            return self.symbols.initial(name)

        return without_undershoot(flux, {name: self.values[name] for name in names}, initial)
