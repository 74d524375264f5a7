"""What a reaction makes and uses of each solute."""

import math

from edfem._model.reactions.keys import Reaction
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import TableProcess
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import Support
from edfem._numerics.lawset import Expr, Observable


class Reacting(TableProcess[Reaction]):
    table_type = Reaction

    def extents(self) -> list[Extent]:
        region, compartments = self.table.region, self.table.compartments
        return [Extent(region, self.spec.per_volume(n), (n,)) for n in compartments]

    def supports(self) -> dict[str, Support]:
        cells = self.tissue.supports()
        return {f"{self.key}.{prefix}": support for prefix, support in cells.items()}

    def add_laws(self, site: Site) -> None:
        change = self.table.equation.change
        for n, extent in zip(self.table.compartments, self.extents(), strict=True):
            rate = site.acting(self.key, site.guarded(self._rate(site, n)), extent)
            site.laws.outputs[f"{self.key}.{n}.rate"] = Observable(rate, "mM/s", self.key)
            for k, count in change.items():
                site.add(f"{n}.{k}", count * (site.fraction(n) * rate))
        # How far it has gone is known only to the tolerance. So conservation is checked on what
        # it leaves alone, such as free plus bound calcium.
        site.laws.turnover.append(change)

    def _rate(self, site: Site, n: str) -> Expr:
        """The turns forwards in a second, per volume of the compartment."""
        names = site.shared_names(site.symbols.initial)
        for own in (*site.ions[n], *["v_m"] * (n in self.spec.cells)):
            names |= {own: names[f"{n}.{own}"], f"initial.{own}": names[f"initial.{n}.{own}"]}
        parameters = site.parameters(self.key, self.table)
        if self.table.rate:
            return to_ufl(self.table.rate, lookup(Scope(names | parameters)), site.constant)

        def mass_action(constant: str, side: dict[str, float]) -> Expr:
            powers = (
                site.values[f"{n}.{k}"] ** (count if count % 1 else int(count))
                for k, count in side.items()
            )
            return parameters[constant]() * math.prod(powers) if constant in parameters else 0.0

        reactants, products, _ = self.table.equation
        return mass_action("forward", reactants) - mass_action("backward", products)

    def gains(self, seen: Nodal) -> Nodal:
        return {
            f"{n}.{k}": count * seen[f"{self.key}.{n}.rate"]
            for n in self.table.compartments
            for k, count in self.table.equation.change.items()
        }
