"""One place in the tissue, as the laws see it. Every process adds its terms here."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any, cast

import ufl

from edfem._formulas.formula import Formula
from edfem._formulas.mapped import FromMap
from edfem._formulas.units import FARADAY, GAS_CONSTANT
from edfem._formulas.varying import FromFile, Varying
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import ProcessTable
from edfem._model.tissue.equations import Carrier, thermal_voltage
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.scope import Names, Scope, lookup
from edfem._model.tissue.symbols import CaseSymbols
from edfem._model.tissue.undershoot import without_undershoot
from edfem._numerics.lawset import Balance, Expr, FieldSymbols, LawSet, Solved, TimedTerm

NET_CHARGE, GROSS_CHARGE = "net charge", "gross charge"


class Site:
    """In each compartment, with the volume fraction a, every solute obeys

        d(a c)/dt + div(flux) = source

    and processes add to its flux and its source. `values` has the physical value of each field.
    """

    def __init__(
        self, spec: TissueSpec, fields: Sequence[Solved], symbols: CaseSymbols, state: FieldSymbols
    ) -> None:
        self.units = {field.name: field.unit for field in fields}
        self.spec, self.symbols, self.constant = spec, symbols, symbols.constant
        self.values, self._timed = dict(state), spec.timed
        self.laws = LawSet({}, values=self.values)
        symbols.note_state(state)
        self.ions = {
            n: {
                k: Carrier(solute.valence, symbols.number(f"ions.{k}.diffusivity.{n}"))
                for k, solute in spec.solutes(n).items()
            }
            for n in spec.compartments
        }
        for n, solutes in self.ions.items():
            self.laws.of |= {f"{n}.{k}": Balance(self.value_of(n, FRACTION)) for k in solutes}
        self.offered: Names = {}  # what processes let every formula read, besides their fields
        self._temperature = symbols.number("temperature")
        self.psi = thermal_voltage(self._temperature)
        self._made: dict[Hashable, Any] = {}
        self._sources, self._supplies = (defaultdict[str, list[Expr]](list) for _ in range(2))
        self._charges: list[Expr] = []

    def add(self, name: str, source: Expr = None, flux: Expr = None) -> None:
        """Add to a field's law. For a solute both terms are per volume or area of tissue."""
        law = self.laws.of.setdefault(name, Balance())
        if source is not None:
            self._sources[name].append(source)
        if flux is not None:
            law.flux = flux if law.flux is None else law.flux + flux

    def supply(self, solute: str, source: Expr) -> None:
        """Note that a source comes from outside the tissue, for the check of conservation."""
        self._supplies[solute].append(source)

    def bring_charge(self, source: Expr) -> None:
        """Note net charge that enters, so that a run can refuse a current with no way out."""
        self._charges.append(source)

    def finished(self) -> LawSet:
        laws, charges = self.laws, self._charges
        for name, terms in self._sources.items():
            laws.of[name].source = _total(terms)
        laws.supplies = {k: _total(terms) for k, terms in self._supplies.items()}
        laws.integrals = {NET_CHARGE: _total(charges), GROSS_CHARGE: _total([*map(abs, charges)])}
        return laws

    def once[T](self, label: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first time, so that all who use a term share its symbols."""
        if label not in self._made:
            self._made[label] = make()
        return self._made[label]

    def value_of(self, n: str, key: str, per: Mapping[str, Varying] = {}) -> Expr:
        """The value of one of a compartment's keys."""
        if (material := self.symbols.material(n, key)) is not None:
            return material
        value = getattr(self.spec.compartments[n], key)
        return self.symbols.coefficient(f"{compartment_key(n)}.{key}", value, per)

    def membrane_density(self, cell: str) -> Expr:
        return self.value_of(cell, "membrane_density")

    def fraction(self, n: str) -> Expr:
        return self.values.get(f"{n}.{FRACTION}", self.value_of(n, FRACTION))

    def own(self, n: str, amount: Expr) -> Expr:
        """From a value per volume of tissue to one per volume of the part that has the cell."""
        filling = self.symbols.material(n, "filling")
        return amount if filling is None else amount / filling

    def swollen(self, n: str) -> Expr:
        """a / a(0), or None if the compartment's volume cannot change."""
        return self.fraction(n) / self.value_of(n, FRACTION) if n in self.spec.swelling else None

    def quantity(self, key: str, value: Varying, is_pointwise: bool = False) -> Expr:
        """A value of the case, which may follow time. A surface needs that pointwise."""
        if not value.uses("t"):
            return self.symbols.parameter(key, value)
        if isinstance(value.default, FromFile):
            return self.symbols.control(key)
        names, total = lookup(Scope(self.in_space_and_time())), 0.0
        for weight, part in self.symbols.layers(key, value, is_pointwise):
            if isinstance(part, Formula):
                term = to_ufl(part, names, self.constant)
            elif isinstance(part, FromMap):
                symbol = self.symbols.pointwise if is_pointwise else self.symbols.coefficient
                term = symbol(part.key, Varying(part, {}, value.allowed))
            else:
                term = self.constant(cast(float, part))
            total += (
                ufl.conditional(ufl.gt(weight, 1e-12), weight * term, 0.0)
                if value.regions
                else term
            )
        return total

    def parameters(self, key: str, table: ProcessTable) -> Names:
        return {
            name.removeprefix("parameters."): cache(partial(self.quantity, f"{key}.{name}", value))
            for name, value in table.values.items()
        }

    def averaged(self, key: str, term: Expr, extent: Extent, of_a_gate: bool = False) -> Expr:
        """A term that no switch or region turns off, such as the rate of a gate."""
        term = self.symbols.averaged(key, term, extent, of_a_gate)
        self.laws.terms.append(TimedTerm(key, term, is_switched=False))
        return term

    def where_present(self, term: Expr, extent: Extent) -> Expr:
        present = self.symbols.present(extent)
        return term if present is None else scaled(term, present)

    def acting(self, key: str, flux: Expr, extent: Extent) -> Expr:
        """A flux as the laws take it. Times the product of `extent.per`, it has the exact total."""
        flux = self.symbols.averaged(key, flux, extent)
        self.laws.terms.append(TimedTerm(key, flux, is_switched=True))
        return self.switched(key, flux, extent)

    def switched(self, key: str, flux: Expr, extent: Extent) -> Expr:
        """The flux where and while its table is on. Only there need its formula be finite."""
        factors = [self.symbols.control(key)] if key in self._timed else []
        if (coverage := self.symbols.coverage(extent)) is not None:
            factors.append(coverage)
        return scaled(flux, math.prod(factors)) if factors else flux

    def in_space_and_time(self) -> Names:
        symbols, axes = self.symbols, "xyz" if self.symbols.has_space else ""
        return {
            "t": partial(symbols.control, "t"),
            "initial.t": partial(symbols.constant, 0.0),
            **{name: partial(symbols.position, axis) for axis, name in enumerate(axes)},
            "F": lambda: FARADAY,
            "R": lambda: GAS_CONSTANT,
            "T": lambda: self._temperature,
        }

    def shared_names(self, initial: Callable[[str], Expr]) -> Names:
        """The names that every formula may use. `initial` gives a field's first value."""
        names = self.in_space_and_time() | self.offered
        for n, compartment in self.spec.compartments.items():
            key = f"{compartment_key(n)}.{FRACTION}"
            names[f"{n}.{FRACTION}"] = partial(self.quantity, key, compartment.volume_fraction)
        for name in self.values:
            names[name] = partial(self.values.__getitem__, name)
            names[f"initial.{name}"] = partial(initial, name)
        return names

    def guarded(self, flux: Expr) -> Expr:
        """The flux, made safe against concentrations that dip a little below zero."""
        names = [f"{n}.{k}" for n in self.spec.compartments for k in self.ions[n]]

        def initial(name: str) -> Expr:
            self.laws.under_logarithms.add(name)
            return self.symbols.initial(name)

        return without_undershoot(flux, {name: self.values[name] for name in names}, initial)


def scaled(flux: Expr, strength: Expr) -> Expr:
    """Their product, which is zero wherever the strength is, even if the flux is not finite."""
    return ufl.conditional(ufl.ne(strength, 0), strength * flux, 0.0)


def _total(terms: list[Expr]) -> Expr:
    """Sum by halves, since a chain of hundreds of sums would be too deep for UFL."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else sum(terms)
