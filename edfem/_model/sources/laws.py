"""What a source brings into a compartment, or moves from one to another."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from edfem._formulas.units import FARADAY
from edfem._model.sources.doses import CourseDose, FormulaDose, Reach
from edfem._model.sources.keys import Constant, Current, Decay, FormulaSource, Source, TimeCourse
from edfem._model.tissue.expressions import to_ufl
from edfem._model.tissue.initial import Nodal, counter_charge
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import Description, TableProcess, TissueProcess, Within
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site, scaled
from edfem._model.tissue.supports import Support
from edfem._model.tissue.tissue import LARGE, Tissue
from edfem._model.tissue.unknowns import FixedCharge
from edfem._numerics.lawset import Expr, Observable, Solved
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import System
from edfem._numerics.time.forcing import Dose
from edfem._support.errors import CaseError


class Supply(TableProcess[Source]):
    table_type = Source

    def __init__(self, tissue: Tissue, key: str, table: Source) -> None:
        super().__init__(tissue, key, table)
        cell = table.per_area_of
        needed = () if table.at else (cell, table.into, table.out_of)
        self._extent = Extent(table.region, self.spec.per_area(cell), needed)
        # The level and the slope of the line that the time stepper feeds in place of a formula.
        self._line = tissue.line(key) if table.is_dosed and table.formulas else ()
        if table.at:
            tissue.arrays[f"{key}.at"] = self._density

    @cached_property
    def _density(self) -> np.ndarray:
        """The function with an integral of one that stands for the source's point."""
        regions, space = self.tissue.regions, self.tissue.space
        if self.table.spread_in != (3 if space.domain.thickness else space.swept_dimension):
            raise CaseError(
                f"{self.key}: on a surface with no mesh.thickness, and only there, a point of "
                "three coordinates has its strength per metre; give a total with the thickness"
            )
        shares = regions.points.sharing(f"{self.key}.at", np.array([self.table.at]))
        density, materials = (
            np.ascontiguousarray(regions.points.densities(*shares)),
            self.tissue.materials,
        )
        for n in materials.among([self.table.into, self.table.out_of]):
            lost = self.tissue.space.integral(density * materials.absent(n))
            if lost > 1e-6 * self.tissue.space.integral(density):
                raise CaseError(f"{self.key}.at: {n} is absent there; move the point into it")
            density[materials.absent(n)] = 0
        return density

    def extents(self) -> list[Extent]:
        return [] if self.table.at else [self._extent]

    def supports(self) -> dict[str, Support]:
        support = self.tissue.supports().get(f"{self.table.per_area_of}.")
        return {self.prefix: support} if support else {}

    def add_laws(self, site: Site) -> None:
        key, source = self.key, self.table

        def at_its_point(flux: Expr) -> Expr:
            return scaled(flux, site.symbols.array(f"{key}.at")) if source.at else flux

        flux = at_its_point(site.acting(key, self._flux(site), self._extent))
        unit = "umol/m^2/s" if source.per_area_of else "mM/s"
        site.laws.outputs[f"{key}.flux"] = Observable(flux, unit, key)
        if self._line:
            line = site.switched(key, site.symbols.fed(key), self._extent)
            flux = site.symbols.while_fed(at_its_point(line), flux)
        if source.per_area_of:
            flux = site.membrane_density(source.per_area_of) * flux
        for k, count in source.stoichiometry.items():
            inflow = site.constant(count) * flux
            site.add(f"{source.into}.{k}", inflow)
            if source.out_of:
                site.add(f"{source.out_of}.{k}", -inflow)
            elif not source.is_dosed:  # a dose keeps its own account
                site.supply(k, inflow)
        if source.carries_charge(self.spec):
            site.bring_charge(site.constant(source.net_valence(self.spec)) * flux)
        for n, sign in source.counter_charged(self.spec).items():
            site.add(counter_charge(n), site.constant(-sign * source.net_valence(self.spec)) * flux)
        self._declare_inexact(site)

    def _flux(self, site: Site) -> Expr:
        """The flux where and while the source is on."""
        names = site.shared_names(site.symbols.baseline)
        s = Scope(names | site.parameters(self.key, self.table))
        match source := self.table:
            case Constant():
                return s.flux
            case Decay():
                followed = f"{source.into}.{source.follows}"
                goal = s.towards if source.towards else s.initial[followed]
                return -s.rate * (s[followed] - goal)
            case Current():
                current = s.current if source.at else s.current_density
                return current / (self.spec.ions[source.ion].valence * FARADAY)
            case FormulaSource():
                return site.guarded(to_ufl(source.flux, lookup(s), site.constant))
        return 1.0  # the values of a time course are the source's strength

    def _declare_inexact(self, site: Site) -> None:
        """A supply that is not linear in the state is known only to the tolerance."""
        source = self.table
        if source.out_of:
            return
        if isinstance(source, Decay):
            is_linear = source.into not in self.spec.swelling
            (site.laws.feedback if is_linear else site.laws.turnover).append(source.stoichiometry)
        elif isinstance(source, FormulaSource) and source.feeds_back:
            site.laws.turnover.append(source.stoichiometry)

    def _sizes(self) -> np.ndarray:
        """The volume, or the area of membrane, that each owned node stands for."""
        space, cell = self.tissue.space, self.table.per_area_of
        sizes = space.volume * (self.tissue.materials.membrane_density[cell] if cell else 1.0)
        sizes[space.nodes.owned :] = 0
        return sizes

    def _counts(self) -> Mapping[str, float]:
        """What a unit of its flux brings into the tissue."""
        return {} if self.table.out_of else self.table.stoichiometry

    def doses(self, within: Within, system: System) -> list[Dose]:
        if not (source := self.table).is_dosed:
            return []
        share = self._density if source.at else self.tissue.materials.coverage(self._extent)
        nodes = np.flatnonzero(share)
        counts = np.array([self._counts().get(total.name, 0.0) for total in system.totals])
        reach = Reach(
            self.key, system.controls, within, nodes, (share * self._sizes())[nodes], counts
        )
        if isinstance(source, TimeCourse):
            return [CourseDose(reach, source.strength)]
        assert isinstance(source, FormulaSource)
        return [FormulaDose(reach, self.tissue, source, self._extent, self._line)]

    def dosed_supplies(self, seen: Nodal) -> Mapping[str, float]:
        given = self._sizes() @ seen[f"{self.key}.flux"] if self.table.is_dosed else 0.0
        return {k: count * given for k, count in self._counts().items()}

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        space, bathed = self.tissue.space, self.tissue.in_a_bath
        if self.table.counter_charge and not self.table.net_valence(self.spec):
            yield f"{self.key}.counter_charge: it has no effect, since the ions balance each other"
        if self.table.at and space.peak({self.key: self._density * bathed})[0] > 0:
            yield f"{self.key}.at: it is within a cell of a bath, which takes some of it"

    def describe(self, description: Description) -> None:
        source = self.table
        description.model["sources"][self.key.partition(".")[2]] = {
            "type": source.type,
            "ions": dict(source.stoichiometry),
            "per_area_of": source.per_area_of,
            "during": source.during,
        }

    def gains(self, seen: Nodal) -> Nodal:
        sides = [(self.table.into, 1), *[(self.table.out_of, -1)] * bool(self.table.out_of)]
        return {
            f"{n}.{k}": sign * count * seen[f"{self.key}.flux"]
            for n, sign in sides
            for k, count in self.table.stoichiometry.items()
        }


class CounterCharge(TissueProcess):
    """The immobile charge that balances sources which ask for one, per volume of tissue."""

    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        asked = {n for table in self.spec.tables.values() for n in table.counter_charged(self.spec)}
        self.charges = [
            FixedCharge(counter_charge(n), n, 1 / tissue.materials.fractions[n])
            for n in self.spec.compartments
            if n in asked
        ]

    def fields(self) -> list[Solved]:
        return [Solved(charge.field, "mM", LARGE) for charge in self.charges]
