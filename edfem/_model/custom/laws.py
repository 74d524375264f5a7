"""The laws of a user's process, checked and added to the model."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl

from edfem._formulas import units
from edfem._formulas.profile import applied, regions_of
from edfem._formulas.varying import Varying
from edfem._model.custom.keys import UserTable, failure_of
from edfem._model.custom.public import Law
from edfem._model.custom.resolution import Resolution
from edfem._model.keys.compartments import ECS
from edfem._model.tissue.expressions import is_pointwise
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.process import Description, TableProcess, Uniform
from edfem._model.tissue.quantities import from_si
from edfem._model.tissue.scope import Scope
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import Support
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.laws import conducted
from edfem._numerics.lawset import Expr, Observable, Solved
from edfem._numerics.mesh.operators import Conductance
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import System
from edfem._support.errors import CaseError, unknown

_ABSENT = 1e-4  # of its unit: the scale of a field that starts from zero, as for a solute in mM
_OPEN = "open space"  # the medium of fields that belong to no compartment
_NOT_NUMBERS = (
    ". The values in m are symbols, so use ufl.exp, ufl.max_value and ufl.conditional in place of "
    "math.exp, max and if"
)


class UserProcess(TableProcess[UserTable]):
    table_type = UserTable

    def __init__(self, tissue: Tissue, key: str, table: UserTable) -> None:
        super().__init__(tissue, key, table)
        self._extents: dict[str, Extent] = {}  # of its terms, by their field
        self.prefix = f"{key.partition('.')[2]}."
        self._initial: Nodal = {}
        self._fields = []
        for name, own in table.own_fields.items():
            values = tissue.regions.nodal(f"{key}.initial.{name}", own.initial)
            largest = tissue.space.nodes.largest(float(abs(values).max(initial=0)))
            scale = own.scale or largest or _ABSENT / from_si(own.unit)
            self._initial[self.prefix + name] = values
            self._fields.append(
                Solved(self.prefix + name, own.unit, scale, may_grow=True, may_vanish=True)
            )
        self._moved: dict[str, str] = {}  # the fields that it moves, and how its outputs name them
        self._rates: dict[str, str] = {}  # the fields that it adds to, and the outputs of that
        self._unmoved: set[str] = set()  # those that it would move, if the case had a mesh
        self._resolution = Resolution(tissue, self._fields)

    def initial_values(self) -> Nodal:
        return self._initial

    def fields(self) -> list[Solved]:
        return self._fields

    def supports(self) -> dict[str, Support]:
        cells = self.tissue.supports()
        return {self.prefix + prefix: support for prefix, support in cells.items()}

    def media(self) -> dict[str, Conductance]:
        space, materials = self.tissue.space, self.tissue.materials
        if not (identity := np.eye(space.ambient_dimension)).size:
            return {}
        conducting = (n for n, part in self.spec.compartments.items() if part.conducts)
        media: dict[str, Conductance] = {
            f"{n} space": partial(materials.medium, n) for n in conducting
        }
        return media | {_OPEN: partial(np.tile, identity, (1, 1, 1, 1))}

    def add_laws(self, site: Site) -> None:
        for given, law in self._laws(site).items():
            name = self._target(site, given)
            label = name if name in self._initial else self.prefix + name
            if law.source is not None:
                self._add_source(site, name, label, self._term(site, name, "source", law.source))
            moves = law.diffusivity is not None or law.velocity is not None
            if moves and not site.symbols.has_space:
                self._unmoved.add(name)
            elif moves:
                self._add_transport(site, name, label, law)
            site.add(name)

    def extents(self) -> list[Extent]:
        return list(self._extents.values())

    def _laws(self, site: Site) -> Mapping[str, Law]:
        code, names = self.table.current, site.shared_names(site.symbols.initial)
        for own in self.table.own_fields:
            names |= {own: names[self.prefix + own]}
            names |= {f"initial.{own}": names[f"initial.{self.prefix}{own}"]}
        names |= site.parameters(self.key, self.table)
        try:
            laws = code.laws(Scope(names, read=self.names_read))
        except Exception as error:
            hint = _NOT_NUMBERS * isinstance(error, TypeError | ValueError)
            raise CaseError(f"{self.key}: {failure_of(code, 'laws', error)}{hint}") from error
        if not isinstance(laws, Mapping) or not all(isinstance(law, Law) for law in laws.values()):
            raise CaseError(
                f"{self.key}: {type(code).__name__}.laws must return a dictionary with an "
                "edfem.Law for the name of each field"
            )
        targets = [self._target(site, name) for name in laws]
        for name in (name for name in self._initial if name not in targets):
            raise CaseError(
                f"{self.key}: the field {name.removeprefix(self.prefix)} has no law; add one, "
                "which may be edfem.Law() if the field is to stay as it is"
            )
        for name in (name for name in targets if targets.count(name) > 1):
            raise CaseError(f"{self.key}: it has two laws for {name}; join them")
        return laws

    def _target(self, site: Site, given: object) -> str:
        """The full name of the field that a law is for."""
        if given in self.table.own_fields:
            return f"{self.prefix}{given}"
        if given not in site.values:
            known = [*self.table.own_fields, *site.values]
            raise CaseError(f"{self.key}: a law is for an {unknown('field', given, known)}")
        n, _, rest = str(given).partition(".")
        if n in self.spec.compartments and "." not in rest and rest not in self.spec.solutes(n):
            raise CaseError(
                f"{self.key}: {given} follows from the charge or the water of the whole tissue, "
                "so no term can be added to it; move solutes instead"
            )
        if n == ECS and self.spec.ecs.clamped:
            raise CaseError(f"{self.key}: the ecs is clamped, so {given} cannot change; free it")
        return str(given)

    def _solute(self, name: str) -> tuple[str, str] | None:
        n, _, k = name.partition(".")
        return (n, k) if n in self.spec.compartments and k in self.spec.ions else None

    def _term(self, site: Site, name: str, what: str, given: object) -> Expr:
        """One of a law's terms, where and while the process is on."""
        try:
            term = ufl.as_ufl(given)
            is_sound = not (term.ufl_shape or term.ufl_free_indices)
            is_sound &= not isinstance(term, ufl.classes.Condition)
        except (TypeError, ValueError):
            is_sound = False
        if not is_sound or not is_pointwise(term):
            raise CaseError(
                f"{self.key}: the {what} of {name} must be a number in SI units, or a scalar that "
                "is built from m with arithmetic and UFL's conditionals and functions. It cannot "
                "hold a gradient, and a quantity with a unit belongs in `parameters`"
            )
        if isinstance(term, ufl.classes.ConstantValue):
            term = site.constant(float(term))
        per = self.spec.per_volume(solute[0]) if (solute := self._solute(name)) else {}
        extent = Extent(self.table.region, per, (name.partition(".")[0],))
        self._extents[name] = extent
        return site.acting(self.key, site.guarded(term), extent)

    def _add_source(self, site: Site, name: str, label: str, rate: Expr) -> None:
        site.laws.outputs[f"{label}.rate"] = Observable(rate, f"{site.units[name]}/s", self.key)
        self._rates[name] = f"{label}.rate"
        site.laws.steady.pop(name, None)  # a gate's rates no longer give its steady state
        if solute := self._solute(name):
            n, k = solute
            rate = site.fraction(n) * rate
            site.laws.turnover.append({k: 1.0})
            site.bring_charge(self.spec.ions[k].valence * rate)
        site.add(name, rate)

    def _add_transport(self, site: Site, name: str, label: str, law: Law) -> None:
        symbols, value, outputs = site.symbols, site.values[name], site.laws.outputs
        medium, swollen, own_diffusion, n = _OPEN, 1.0, None, ""
        if name.partition(".")[0] in self.spec.compartments:
            n, k = self._solute(name) or ("", "")
            if not (n and self.spec.compartments[n].conducts) or self.spec.ions[k].immobile:
                raise CaseError(f"{self.key}: {name} does not move, so it takes only a source")
            medium, own_diffusion = f"{n} space", site.ions[n][k].diffusivity * conducted(site, n)
            swollen = site.swollen(n) if n in self.spec.swelling else 1.0
        given = 0.0 if law.diffusivity is None else law.diffusivity
        diffusivity = self._term(site, name, "diffusivity", given)
        outputs[f"{label}.diffusivity"] = Observable(diffusivity, "m^2/s")
        own_medium, rest = self._as_medium(site, label, n, given) or (medium, diffusivity)
        conductance = symbols.carry(own_medium, swollen * rest)
        site.add(name, flux=-conductance * symbols.gradient(value))
        self._moved[name] = label
        if law.velocity is None:
            return
        flows = []
        for axis, part in enumerate(self._components(name, law.velocity)):
            speed = self._term(site, name, "velocity", part)
            outputs[f"{label}.velocity.{'xyz'[axis]}"] = Observable(speed, "um/s")
            # A flux is built from gradients, and that of a coordinate is its unit vector.
            along = symbols.gradient(symbols.position(axis))
            flows.append(symbols.carry(medium, swollen * speed) * along)
        conductance = conductance if own_diffusion is None else conductance + own_diffusion
        site.add(name, flux=symbols.advect(sum(flows[1:], flows[0]), value, conductance))

    def _as_medium(self, site: Site, label: str, n: str, given: Expr) -> tuple[str, Expr] | None:
        """A medium for what a diffusivity has of the place, and the rest of it.

        A barrier acts in the cells that hold it, where a mean around each node would hide it.
        """
        term, tissue, region = site.guarded(given), self.tissue, self.table.region
        if not (factors := site.symbols.shapes.factors(term)):
            shapes = [profile for _, profile in site.symbols.shapes.within(term)[0]]
            if regions_of(*shapes) or tissue.regions.samples_of("", shapes, ()):
                tissue.regions.remarks[self.key] = (
                    f"the diffusivity of {label} jumps in space, and is averaged around each node, "
                    "which weakens a thin barrier; write it as a product, with one factor that "
                    "depends on the place alone"
                )
            return None
        profile, rest = factors
        if region:
            profile = applied("*", [profile, Varying(0.0, {region: 1.0})])
        if isinstance(profile, float):
            return None
        factor = tissue.materials.factor_of(f"{self.key} ({label})", profile)
        # Multigrid weighs the media, so they are kept of one size.
        size = tissue.space.nodes.largest(float(abs(factor.nodal).max(initial=0))) or 1.0
        materials = tissue.materials  # a closure over the tissue itself would make a cycle
        tissue.media[f"{label} path"] = lambda: materials.medium(n or None, factor) / size
        return f"{label} path", site.switched(self.key, site.constant(size) * rest, Extent())

    def _components(self, name: str, velocity: Any) -> list[object]:
        is_list = isinstance(velocity, list | tuple) or getattr(velocity, "ndim", 0) > 0
        parts = list(velocity) if is_list or getattr(velocity, "ufl_shape", ()) else [velocity]
        if len(parts) != (count := self.tissue.space.ambient_dimension):
            raise CaseError(
                f"{self.key}: the mesh is {count}D; give the velocity of {name} one entry per axis"
            )
        return parts

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        used = self.names_read | getattr(self.table.current.parameters, "read", set())
        for name in (name for name in self.table.parameters if name not in used):
            yield f"{self.key}.parameters.{name}: it has no effect, since no law uses m.{name}"
        seen = terms.look()
        negative = {n: -seen[f"{label}.diffusivity"] for n, label in self._moved.items()}
        depth, name, place = self.tissue.space.peak(negative)
        if depth > 0:
            raise CaseError(f"{self.key}: at {place} the diffusivity of {name} is not 0 or more")

    def idle_keys(self) -> Iterator[str]:
        for name in sorted(self._unmoved):
            yield f"{self.key}: the transport of {name} has no effect at a point"

    def describe(self, description: Description) -> None:
        description.model.setdefault("own_fields", []).extend(self._initial)
        for name, label in self._moved.items():
            if self._solute(name):
                description.model["added_transport"].setdefault(name, []).append(label)

    def gains(self, seen: Nodal) -> Nodal:
        return {name: seen[rate] for name, rate in self._rates.items()}

    def note(self, saved: Nodal, system: System) -> None:
        self._resolution.note(saved, self._moved, system.graph.ends)

    def findings(self, system: System) -> Iterator[str]:
        return (f"{self.key}: {finding}" for finding in self._resolution.findings(system))

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        return {
            f"{self.key}.initial.{f.name.removeprefix(self.prefix)}": units.written(
                uniform(f.name, rest[f.name]), f.unit
            )
            for f in self._fields
        }
