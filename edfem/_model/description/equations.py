"""The equations of just one case, from the laws that are solved."""

from collections.abc import Iterator

import ufl

from edfem._formulas.units import FARADAY
from edfem._model.description.symbols import NamingSite, field_symbol
from edfem._model.keys.compartments import ECS
from edfem._model.model import Model
from edfem._model.tissue.equations import charge_of
from edfem._numerics.lawset import Expr, Kind, Solved


class Equations:
    """Each is a line of LaTeX. `keys` has the symbol of each key of the case that they use."""

    def __init__(self, model: Model) -> None:
        self._model, self._spec = model, model.tissue.spec
        self._site = site = NamingSite(model)
        self.keys, self._typeset = site.keys, site.typeset
        owned = {p.key: {field.name for field in p.fields()} for p in model.processes if p.key}
        others = [
            f for f in model.system.fields if not any(f.name in own for own in owned.values())
        ]
        others = [f for f in others if f.name not in self._spec.tables]
        self.balances = [line for field in others for line in self._law(field)]
        self.charge = list(self._charge())
        self.tables = {
            key: list(self._of_a_table(key, owned.get(key, {key}))) for key in self._spec.tables
        }
        shared = [
            (self._typeset.names[own], self._defined(own, value))
            for own, value in site.definitions[""][::-1]
        ]
        self.shared = [line for latex, line in shared[::-1] if latex in self._typeset.used]
        if "exprel" in self._typeset.used:
            self.shared.append(r"\mathrm{exprel}(x) = \frac{e^x - 1}{x}")

    def _defined(self, symbol: Expr, value: Expr) -> str:
        value = ufl.as_ufl(value)
        name = self._typeset.names.pop(value, None) if value.ufl_operands else None
        line = f"{self._typeset.names[symbol]} = {self._typeset(value)}"
        if name:  # it is known by its name everywhere else
            self._typeset.names[value] = name
        return line

    def _law(self, field: Solved) -> Iterator[str]:
        site, name = self._site, field.name
        is_held = field.compartment == ECS and self._spec.ecs.clamped
        if field.is_potential or name not in site.laws.of or is_held:
            return
        law, stored, change = (
            site.laws.of[name],
            site.values[name],
            r"\frac{\partial %s}{\partial t}",
        )
        if field.kind is Kind.CONCENTRATION and field.compartment:
            stored = site.fraction(field.compartment) * stored
        text = self._typeset(stored)
        left = change % (text if stored in self._typeset.names else f"({text})")
        if law.flux is not None and self._model.tissue.space.cell_dimension:
            flux = r"\mathbf{j}" + field_symbol(name, self._spec.ions).removeprefix("c")
            flux = (
                flux
                if field.kind is Kind.CONCENTRATION
                else rf"\mathbf{{j}}[{self._typeset(stored)}]"
            )
            yield rf"{left} + \nabla \cdot {flux} = {self._typeset(law.source)}"
            yield f"{flux} = {self._typeset(law.flux)}"
        else:
            yield f"{left} = {self._typeset(law.source)}"

    def _charge(self) -> Iterator[str]:
        """The solver holds these by its choice of unknowns, and not as laws."""
        site, spec, charges = self._site, self._spec, {}
        for n, ions in site.ions.items():
            mobile = charge_of(ions.values(), [site.values[f"{n}.{k}"] for k in ions])
            static = site.named(field_symbol(f"{n}.q", {}, "0"))
            static += FARADAY * site.values.get(f"{n}.counter_charge", 0.0)
            if any(ion.valence for ion in ions.values()):
                charges[n] = site.named(field_symbol(f"{n}.q", {}))
                yield self._defined(charges[n], site.fraction(n) * mobile + static)
        for n in (n for n in spec.cells if n in charges):
            capacity = site.value_of(n, "capacitance") * site.membrane_density(n)
            yield self._defined(charges[n], capacity * site.values[f"{n}.v_m"])
        if charges and not spec.ecs.clamped:
            yield f"{self._typeset(sum(charges.values()))} = 0"

    def _of_a_table(self, key: str, fields: set[str]) -> Iterator[str]:
        site = self._site
        if self._spec.tables[key].is_code:
            return
        yield from (self._defined(*pair) for pair in site.definitions.get(key, ()))
        for field in (field for field in self._model.system.fields if field.name in fields):
            yield from self._law(field)
        if key in site.laws.outputs:
            yield self._defined(site.named(field_symbol(key, {})), site.laws.outputs[key].value)

    def symbols_of(self, key: str) -> list[str]:
        """Those that stand for a table's terms in the other equations."""
        return [self._typeset.names[own] for own, _ in self._site.definitions.get(key, ())]
