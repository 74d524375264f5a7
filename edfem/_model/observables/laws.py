"""The observables as outputs. One with a lag is a field, so the solver follows it exactly."""

from collections.abc import Callable
from functools import partial

import ufl

from edfem._formulas.definitions import in_order
from edfem._formulas.formula import INITIAL
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.membranes.keys import mechanisms_in
from edfem._model.observables.keys import ObservableKeys
from edfem._model.tissue.equations import nernst_potential
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import Description, TissueProcess
from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.scope import Names, Scope, lookup
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import Support
from edfem._model.tissue.tissue import POTENTIAL, Tissue
from edfem._numerics.lawset import Expr, Observable, Solved
from edfem._support.errors import CaseError


class Observables(TissueProcess):
    """All of a case's. They come last, when the other processes have made their outputs."""

    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        tables = self.spec.tables_of(ObservableKeys)
        try:
            order = in_order({key: table.variables for key, table in tables.items()})
        except ValueError as error:
            raise CaseError(f"observables: {error}") from None
        self._tables = {key: tables[key] for key in order}

    def fields(self) -> list[Solved]:
        return [
            Solved(key, table.unit, 1 / from_si(table.unit), may_grow=True, settles=True)
            for key, table in self._tables.items()
            if table.lag
        ]

    def supports(self) -> dict[str, Support]:
        """One does not exist where a cell that it reads is absent. A cell's amount is zero
        there."""
        cells, found = self.tissue.supports(), dict[str, Support]()
        for key, table in self._tables.items():
            names = [name.removeprefix(INITIAL) for name in table.variables]
            for name in (name for name in names if not name.endswith((FRACTION, ".amount"))):
                if support := found.get(name) or cells.get(f"{name.partition('.')[0]}."):
                    found[key] = support
        return found

    def add_laws(self, site: Site) -> None:
        for key, table in self._tables.items():
            own = site.parameters(key, table)
            scope = Scope(self._names(site) | {n: v for n, v in own.items() if n != "lag"})
            if asked := [name for name in table.variables if name.startswith(INITIAL)]:
                self._require_a_start(key, asked, site)
            try:
                value = site.guarded(to_ufl(table.value, lookup(scope), site.constant))
            except AttributeError as error:
                raise CaseError(f"{key}.value: this case lacks that quantity: {error}") from None
            if table.lag:
                site.add(
                    key, site.averaged(key, (value - site.values[key]) / own["lag"](), Extent())
                )
                site.laws.steady[key] = value
            else:
                site.laws.outputs[key] = Observable(value, table.unit)

    def _require_a_start(self, key: str, asked: list[str], site: Site) -> None:
        for name in (name.removeprefix(INITIAL) for name in asked):
            if name.startswith("observables.") or name not in site.shared_names(
                site.symbols.baseline
            ):
                raise CaseError(f"{key}.value: initial() cannot take {name}; use concentrations")

    def _names(self, site: Site) -> Names:
        names, value = site.shared_names(site.symbols.baseline), site.values
        outputs = {name: output.value for name, output in site.laws.outputs.items()}
        names |= {name: partial(outputs.__getitem__, name) for name in outputs}

        def reversal(n: str, k: str) -> Expr:
            ratio = value[f"{ECS}.{k}"] / value[f"{n}.{k}"]
            return nernst_potential(self.spec.ions[k].valence, ufl.ln(ratio), site.psi)

        def through_the_membrane(n: str, k: str) -> Expr:
            own = ((m, table) for cell, m, table in mechanisms_in(self.spec) if cell == n)
            return sum(t.outflows(f"{n}.{m}", outputs).get(k, 0) for m, t in own if not t.surface)

        def amount(n: str, k: str) -> Expr:
            return site.where_present(site.fraction(n) * value[f"{n}.{k}"], Extent(None, {}, (n,)))

        derived: dict[str, Callable[[str, str], Expr]] = {
            "{n}.{k}.deviation": lambda n, k: value[f"{n}.{k}"] - site.symbols.baseline(f"{n}.{k}"),
            "{n}.{k}.amount": amount,
            "{n}.{k}.membrane_flux": through_the_membrane,
        }
        for n, solutes in site.ions.items():
            for k, ion in solutes.items():
                names |= {
                    name.format(n=n, k=k): partial(get, n, k) for name, get in derived.items()
                }
                if n != ECS and ion.valence and k in site.ions[ECS]:
                    names[f"{n}.E.{k}"] = partial(reversal, n, k)
            if n != ECS:
                names[f"{n}.potential"] = partial(lambda n: value[POTENTIAL] + value[f"{n}.v_m"], n)
        return names

    def why_unsettled(self, own: Solved) -> str:
        return f"{own.name}.value: it is not finite at the start; check its formula"

    def describe(self, description: Description) -> None:
        if self._tables:
            description.model.setdefault("own_fields", []).extend(self._tables)
