"""What baths hold, and what electrodes inject, on the surface of the extracellular space."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Self

import numpy as np
import ufl

from edfem._formulas.units import FARADAY
from edfem._model.baths.keys import Bath, Boundary, Electrode
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.tissue.initial import IMBALANCE, Nodal, balanced, net_charge
from edfem._model.tissue.process import TissueProcess
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import POTENTIAL, Tissue
from edfem._numerics.lawset import TimedTerm
from edfem._numerics.mesh.areas import misses_detail
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.surface import Surface
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import Inflow, System
from edfem._support.errors import CaseError

_SAME = 1e-6  # mM, between a bath and the initial values


class Boundaries(TissueProcess):
    """All of a case's baths and electrodes, since they share out one surface."""

    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue)
        self._baths, self._electrodes = self.spec.tables_of(Bath), self.spec.tables_of(Electrode)
        self._surface, self._times = Surface(tissue.space), np.zeros(1)
        self._facets = {
            key: self._surface.select(key, table.side, table.tag)
            for key, table in self.spec.tables_of(Boundary).items()
        }
        self._require_apart()
        self._nodes = {key: self._surface.nodes(self._facets[key]) for key in self._baths}
        for on in reversed(self._nodes.values()):  # where two baths meet, the later one holds
            on &= ~tissue.in_a_bath
            tissue.in_a_bath |= on

    @classmethod
    def found_in(cls, tissue: Tissue) -> list[Self]:
        return [cls(tissue)] if tissue.spec.tables_of(Boundary) else []

    def _require_apart(self) -> None:
        """A bath would silently override another bath, or swallow an electrode's current."""
        baths = self._baths
        for a, b in combinations(self._facets, 2):
            alike = a in baths and b in baths and baths[a].is_like(baths[b])
            shared = self.tissue.space.nodes.total(int((self._facets[a] & self._facets[b]).sum()))
            if shared and (a in baths or b in baths) and not alike:
                raise CaseError(
                    f"{a} and {b} share a part of the surface, where a bath would override the "
                    "other; move one, or remove it"
                )

    def _values(self, key: str, time: float = 0.0) -> Nodal:
        return bath_values(self.tissue, key, self._baths[key], self._nodes[key], time)

    def lowest_values(self) -> Mapping[str, float]:
        """These only guide the choice of unknowns, so a few times will do."""
        lowest: dict[str, float] = {}
        for key, on in self._nodes.items():
            for time in np.linspace(0, self.spec.time.end, 11):
                for k, c in self._values(key, time).items():
                    held = -self.tissue.space.nodes.largest(-c[on].min(initial=np.inf))
                    lowest[f"{ECS}.{k}"] = min(lowest.get(f"{ECS}.{k}", np.inf), held)
        return lowest

    def inflows(self) -> list[Inflow]:
        return [
            Inflow(
                f"{ECS}.{electrode.ion}",
                key,
                electrode.current_density / (self.spec.ions[electrode.ion].valence * FARADAY),
                self._surface.measure(self._facets[key], number),
                self._surface.areas(self._facets[key]),
            )
            for number, (key, electrode) in enumerate(self._electrodes.items(), start=1)
        ]

    def prepare(self, site: Site) -> None:
        """The state holds a bath as it is at t = 0. Add how much it has changed since."""
        ions = self.spec.ions
        for key, bath in self._baths.items():
            changes = {}
            for entry, value in bath.values.items():
                if value.uses("t"):
                    now = site.quantity(f"{key}.{entry}", value, is_pointwise=True)
                    site.laws.terms.append(TimedTerm(key, now, is_switched=False))
                    before = site.symbols.pointwise(f"{key}.{entry}", value)
                    changes[entry.removeprefix("concentrations.")] = now - before
            if charged := [ions[k].valence * change for k, change in changes.items() if k in ions]:
                for k in (k for k, value in bath.concentrations.items() if value is None):
                    changes[k] = -sum(charged) / ions[k].valence
            for entry, change in changes.items():
                is_on = ufl.gt(site.symbols.bathed(self._nodes[key]), 0.5)
                site.values[f"{ECS}.{entry}"] += ufl.conditional(is_on, change, 0.0)

    def require_sound(self, times: np.ndarray) -> None:
        self._times = times
        for key, bath in self._baths.items():
            if any(value and value.uses("t") for value in bath.concentrations.values()):
                for time in times:
                    self._values(key, time)

    def _hold(self, key: str, values: Nodal, time: float) -> None:
        on, solutes = self._nodes[key], outside(self.spec, values)
        for k, c in self._values(key, time).items():
            solutes[k][on] = c[on]
        given = self._baths[key].potential
        values[POTENTIAL][on] = self.tissue.regions.pointwise(f"{key}.potential", given, time)[on]

    def impose(self, state: Nodal, time: float) -> None:
        for key, bath in self._baths.items():
            if any(value.uses("t") for value in bath.values.values()):
                self._hold(key, state, time)

    def begin(self, values: Nodal, system: System) -> None:
        spec, tissue, names = self.spec, self.tissue, system.variables.names
        solutes = outside(spec, values)
        gained = net_charge(spec, solutes) - net_charge(spec, outside(spec, tissue.initial))
        for key, bath in self._baths.items():
            self._hold(key, values, 0.0)
            if any(value and value.uses("t") for value in bath.concentrations.values()):
                system.outdated |= self._nodes[key]
        on, held = tissue.in_a_bath, {POTENTIAL, *(f"{ECS}.{k}" for k in solutes)}
        system.held[on] |= [name in held for name in names]
        # With degree 2, the ion that is no unknown keeps the counter-charge of the membranes.
        for k in (k for k in solutes if tissue.space.degree > 1 and f"{ECS}.{k}" not in names):
            solutes[k][on] += gained[on] / spec.ions[k].valence

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        for key, bath in self._baths.items():
            regions, facets = self.tissue.regions, self._surface.numbers(self._facets[key])
            for name, value in ((f"{key}.{n}", own) for n, own in bath.values.items()):
                if misses_detail(regions, value, facets, self._times):
                    yield (
                        f"{name}: a bath holds it at the nodes alone, and they miss some of its "
                        "detail; refine the mesh at the surface, or put its edges on nodes"
                    )
        for key, bath in self._baths.items() if self.spec.time.start == "rest" else ():
            if any(value.uses("t") for value in bath.values.values()):
                continue
            on, initial = self._nodes[key], outside(self.spec, self.tissue.initial)
            gaps = {k: on * abs(c - initial[k]) for k, c in self._values(key).items()}
            if self.tissue.space.peak(gaps)[0] > _SAME:
                yield (
                    f'{key}: with time.start = "rest" the tissue starts in balance with this '
                    "bath, so nothing washes in; to see that, let its concentrations follow t, "
                    'as in "where(t > 0, 12*mM, 3*mM)"'
                )

    def idle_keys(self) -> Iterator[str]:
        nodes = {key: self._surface.nodes(self._facets[key]) for key in self._baths}
        for a, b in combinations(self._baths, 2):
            meet = self.tissue.space.nodes.total(int((nodes[a] & nodes[b]).any()))
            if meet and not self._baths[a].is_like(self._baths[b]):
                yield f"where {a} meets {b}, the nodes take the values of {b.partition('.')[2]}"

    def surfaces(self) -> Nodal:
        facets = self._facets.items()
        return {key.partition(".")[2]: self._surface.areas(chosen) for key, chosen in facets}


def bath_values(tissue: Tissue, key: str, bath: Bath, on: np.ndarray, time: float = 0.0) -> Nodal:
    """Solutes that the bath does not name have the tissue's initial values."""
    spec, regions, initial = tissue.spec, tissue.regions, tissue.initial
    key, given = f"{key}.concentrations", bath.concentrations
    named = {k: regions.pointwise(f"{key}.{k}", c, time) if c else None for k, c in given.items()}
    wanted = net_charge(spec, outside(spec, initial))
    unnamed = _at_the_surface(spec, regions, initial)
    ions = balanced(spec, regions, key, {**unnamed, **named}, wanted)
    excess = regions.space.nodes.largest(abs(net_charge(spec, ions) - wanted)[on].max(initial=0))
    if excess > IMBALANCE:
        raise CaseError(
            f"{key}: their net charge differs from the tissue's by {excess:.3g} mM"
            f"{f' at t = {time:g} s' if time else ''}; mark an "
            'ion to balance it, as in Cl = "electroneutral"'
        )
    return ions


def _at_the_surface(spec: Composition, regions: Regions, initial: Nodal) -> Nodal:
    """A node's initial value is a mean over the tissue around it. A bath must not take that, or a
    region that ends near the surface would set the state of the whole tissue."""
    means, given = outside(spec, initial), spec.ecs.initial
    if not any(value and value.uniform is None for value in given.values()):
        return means
    own = {k: regions.pointwise(f"ecs.initial.{k}", c) for k in means if (c := given[k])}
    own = means | own
    lack = net_charge(spec, means) - net_charge(spec, own)
    for k in (k for k in means if not given[k]):
        own[k], lack = own[k] + lack / spec.ions[k].valence, 0 * lack
    is_sound = (abs(lack) < IMBALANCE) & (np.min(list(own.values()), axis=0) >= 0)
    return {k: np.where(is_sound, own[k], means[k]) for k in means}


def outside(spec: Composition, values: Nodal) -> Nodal:
    """The extracellular solutes that a bath exchanges."""
    return {
        k: values[f"{ECS}.{k}"] for k, solute in spec.solutes(ECS).items() if not solute.immobile
    }
