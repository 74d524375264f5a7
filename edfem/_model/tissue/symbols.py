"""The UFL symbols that stand for the values of a case."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl

from edfem._formulas.profile import Profile, applied, evaluate, in_zone, regions_of
from edfem._formulas.varying import Part, Varying
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.tissue.expressions import leaves, replaced
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.shapes import Shapes
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.lawset import Expr, FieldSymbols, Symbols
from edfem._numerics.mesh.regions import bounding
from edfem._numerics.mesh.zones import Mixture

# A control. It is the time from which the lines of doses count, or -1 while there are none.
FED_AT = "fed at"

type _InSlots = Callable[[Mixture], np.ndarray]


@dataclass
class Inputs:
    """What the named symbols of a case's laws stand for."""

    finders: dict[str, Callable[[Tissue], float | np.ndarray]] = field(default_factory=dict)
    # Whether the laws hold for any mesh and any numbers, with the values that the finders give.
    are_complete: bool = True
    # The parameters from which something is worked out ahead: a mean over a cell, or a pulse.
    derived_from: set[str] = field(default_factory=set)


class CaseSymbols:
    """Adds to the `Symbols` that the form or the kernels supply, and passes their methods on."""

    def __init__(self, tissue: Tissue, symbols: Symbols, inputs: Inputs | None = None) -> None:
        self._tissue, self._symbols, self._inputs = tissue, symbols, inputs or Inputs()
        self._keys: dict[int, str] = {}  # of the parameters' symbols
        self._varying: set[int] = set()  # the symbols that follow the time or the place
        self._state: set[int] = set()
        self.has_space = bool(tissue.space.cell_dimension)
        self._known: dict[str, Expr] = {}
        self._masks: list[np.ndarray] = []
        # For each symbol that is a mean over zones: its regions, and its value in each zone.
        self._means: dict[int, tuple[Expr, Iterable[str], _InSlots]] = {}
        self.shapes = Shapes()

    def constant(self, value: float) -> Expr:
        return self.shapes.known(self._symbols.constant(value), float(value))

    def control(self, key: str) -> Expr:
        symbol = self._symbols.control(key)
        if key == "t" or key in self._tissue.spec.recorded:
            self._varying.add(id(symbol))
        return self.shapes.known(symbol, "t") if key == "t" else symbol

    def note_state(self, state: FieldSymbols) -> None:
        for name, symbol in state.items():
            self._state.add(id(symbol))
            self.shapes.starts_at(symbol, self._tissue.typical[name])

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        return getattr(self._symbols, name)

    def _once(self, key: str, values: Callable[[], np.ndarray]) -> Expr:
        """An array that holds for this mesh and these numbers alone."""
        if key not in self._known:
            self._known[key] = self._symbols.nodal(np.ascontiguousarray(values()))
            self._inputs.are_complete = False
        return self._known[key]

    def _found(self, name: str, find: Callable[[Tissue], np.ndarray]) -> Expr:
        """An array that can be found in any tissue. `find` must hold on to no mesh."""
        if name not in self._known:
            self._known[name] = self._symbols.nodal(find(self._tissue), name)
            self._inputs.finders[name] = find
        return self._known[name]

    def number(self, key: str) -> Expr:
        """The parameter for one of the case's `numbers`."""
        if key not in self._known:
            value = self._tissue.spec.numbers[key]
            symbol = self._known[key] = self.shapes.known(self._symbols.constant(value, key), value)
            self._inputs.finders[key] = lambda tissue: tissue.spec.numbers[key]
            self._keys[id(symbol)] = key
        return self._known[key]

    def array(self, name: str) -> Expr:
        """One that a process keeps in `Tissue.arrays`."""
        return self._found(name, lambda tissue: tissue.arrays[name])

    def coefficient(self, key: str, value: Varying, per: Mapping[str, Varying] = {}) -> Expr:
        """A value that may vary in space. One that follows time is taken at t = 0.

        Where regions meet it is their mean, weighted by the product of the values in `per`.
        """
        if key in self._tissue.spec.numbers:
            return self.number(key)
        if value.uniform is not None:
            return self.constant(value.uniform)
        return self._once(key, lambda: self._tissue.regions.nodal(key, value, per=per))

    def _mean(self, symbol: Expr, regions: Iterable[str], in_slots: _InSlots) -> Expr:
        self._means[id(symbol)] = symbol, regions, in_slots
        return symbol

    def parameter(self, key: str, value: Varying) -> Expr:
        """Like `coefficient`, but `averaged` can later take it region by region."""
        if value.uniform is not None:
            return self.coefficient(key, value)
        regions = self._tissue.regions
        symbol = self._once(f"{key} by zone", lambda: regions.nodal(key, value))
        self._varying.add(id(self.shapes.known(symbol, value)))
        if not value.regions:
            return symbol
        return self._mean(symbol, value.regions, partial(regions.in_slots, key, value))

    def pointwise(self, key: str, value: Varying) -> Expr:
        """Like `coefficient`, with the value exactly at each node."""
        return self._once(f"{key} at the nodes", lambda: self._tissue.regions.pointwise(key, value))

    def layers(
        self, key: str, value: Varying, is_pointwise: bool = False
    ) -> list[tuple[Expr, Part]]:
        """Each of a value's parts, with its weight at a node."""
        if not value.regions:
            return [(1.0, value.default)]
        if is_pointwise:
            shares = (
                Varying(default, dict(zip(value.regions, others, strict=True)))
                for default, *others in np.eye(len(value.parts)).tolist()
            )
            weights = (self.pointwise(f"{key} {index}", own) for index, own in enumerate(shares))
            return list(zip(weights, value.parts, strict=True))
        regions, nodal = self._tissue.regions, self._symbols.nodal
        self._inputs.are_complete = False
        return [
            (self._mean(nodal(weight), value.regions, partial(regions.holds, value, index)), part)
            for index, (weight, part) in enumerate(regions.weights(key, value))
        ]

    def averaged(self, key: str, term: Expr, extent: Extent, of_a_gate: bool = False) -> Expr:
        """A term's mean over the tissue around a node, or over the part in which it acts."""
        regions, (shapes, mixed) = self._tissue.regions, self.shapes.within(term)
        self._check_at_nodes(key, mixed)
        profiles = [profile for _, profile in shapes]
        used = list(map(id, leaves(term)))
        if not self._varying.isdisjoint(used):
            self._inputs.derived_from |= {self._keys[leaf] for leaf in used if leaf in self._keys}
        means = [self._means[leaf] for leaf in used if leaf in self._means]
        names = sorted({name for _, own, _ in means for name in own})
        if not (means or regions.samples_of(key, profiles, ())):
            return term
        mixture = self._tissue.materials.mixture(names, extent, profiles, key)
        label = f"{names} in {extent.region} per {list(extent.per)} of {extent.compartments}"
        parts: list[tuple[Expr, _InSlots]] = [(mean, values) for mean, _, values in means]
        if mixture.entries:
            label += f" of term {len(self._known)}"
            parts += [(part, partial(regions.in_slots_of, profile)) for part, profile in shapes]

        def in_slots(name: object, values: np.ndarray) -> list[Expr]:
            return [
                self._once(f"{name} in {slot} of {label}", partial(values.__getitem__, slot))
                for slot in range(len(mixture.weights))
            ]

        found = {id(part): 1.0 * values(mixture) for part, values in parts}
        if (of_a_gate or not self._state.isdisjoint(used)) and not regions.space.adapts:
            weights = mixture.weights * self._tissue.materials.coverage(extent)
            # Each region counts by itself too, so that a wide one hides no thin one.
            patterns = [*found.values(), *(1.0 * mixture.inside(name) for name in names)]
            regions.remarks.note_shared_state(key, weights, patterns, of_a_gate)
        symbols = {part: in_slots(part, values) for part, values in found.items()}
        for part in (part for part, _ in shapes if isinstance(part, ufl.classes.Condition)):
            if id(part) in symbols:
                symbols[id(part)] = [ufl.gt(share, 0.5) for share in symbols[id(part)]]
        terms = [
            replaced(term, {part: own[slot] for part, own in symbols.items()})
            for slot in range(len(mixture.weights))
        ]
        if len(terms) == 1:
            return terms[0]
        shares = in_slots("weight", 1.0 * mixture.weights)
        return sum(share * own for share, own in zip(shares, terms, strict=True))

    def _check_at_nodes(self, key: str, mixed: list[Profile]) -> None:
        """A shape that moves with time or with the state is read at the nodes alone."""
        tissue, space = self._tissue, self._tissue.space
        cells = np.arange(len(space.cells))
        for profile in mixed if self.has_space and not space.adapts else ():
            for time in tissue.spec.time.end * np.array([0, 0.03, 0.37, 0.71]):
                then = evaluate(
                    profile,
                    partial(lambda t, leaf: t if leaf == "t" else leaf, float(time)),
                    applied,
                )
                for zone in tissue.regions.zones.in_cells(regions_of(then)):
                    own = in_zone(then, zone)
                    missed = (
                        not isinstance(own, float)
                        and tissue.regions.subcells.unresolved(own, cells)[1].any()
                    )
                    if space.nodes.total(int(missed)):
                        tissue.regions.remarks[key] = (
                            "it has a peak that is thinner than the cells and moves with time or "
                            "the state, so the nodes see it only by chance; refine the mesh"
                        )
                        return

    def bathed(self, on: np.ndarray) -> Expr:
        """Like `marked`, for the nodes of a bath, which the search for pulses leaves out."""
        return self.marked(on)

    def marked(self, on: np.ndarray) -> Expr:
        """One at the nodes of a mask, and zero elsewhere."""
        self._masks.append(on)  # so that no other array gets its id
        return self._once(f"mask {id(on)}", lambda: 1.0 * on)

    def position(self, axis: int) -> Expr:
        symbol = self._once("xyz"[axis], lambda: self._tissue.space.x[:, axis])
        self._varying.add(id(symbol))
        return self.shapes.known(symbol, "xyz"[axis])

    def material(self, n: str, key: str) -> Expr:
        """A cell's volume fraction, membrane density or filling, if it is absent in places."""
        materials = self._tissue.materials
        if n not in materials.patchy:
            return None
        own = {FRACTION: materials.fractions[n], "membrane_density": materials.membrane_density[n]}
        own["filling"] = materials.patchy[n].filling
        return self._once(f"{key} of {n}", lambda: own[key]) if key in own else None

    def present(self, extent: Extent) -> Expr:
        """One at the nodes that have all of an extent's compartments. None if all nodes do."""
        materials = self._tissue.materials
        if extent.nodes is not None:
            return self.marked(extent.nodes)
        if not (cells := materials.among(extent.compartments)):
            return None
        return self._once(f"{cells} are there", lambda: 1.0 * ~materials.absent(*cells))

    def coverage(self, extent: Extent) -> Expr:
        """The share around a node in which a term acts. None if it acts everywhere."""
        tissue, (region, per, compartments, nodes) = self._tissue, extent
        if nodes is not None:
            return self.marked(nodes)
        needs = tissue.spec.presence(*tissue.materials.among(compartments))
        if not (region or needs):
            return None
        label = f"{region!r} with {list(needs)} per {[k for k, v in per.items() if v.regions]}"
        symbol = self._found(label, lambda tissue: tissue.materials.coverage(extent))
        covered = partial(tissue.regions.covered, region, needs)
        return self._mean(symbol, bounding(region, needs), covered)

    def fed(self, name: str) -> Expr:
        """A straight line in time, from the level and the slope that `Tissue.line` has made.

        The time stepper sets these, in place of a source's flux, to make its dose exact.
        """
        level, slope = self.array(f"{name} level"), self.array(f"{name} slope")
        return level + slope * (self._symbols.control("t") - self._symbols.control(FED_AT))

    def while_fed(self, fed: Expr, otherwise: Expr) -> Expr:
        return ufl.conditional(ufl.ge(self._symbols.control(FED_AT), 0), fed, otherwise)

    def initial(self, name: str) -> Expr:
        """A field as the case gives it."""
        for n, compartment in self._tissue.spec.compartments.items():
            for entry, given in compartment.initial.items():
                if name == f"{n}.{entry}" and given and given.uniform is not None:
                    return self.number(f"{compartment_key(n)}.initial.{entry}")
        return self._found(f"initial {name}", lambda tissue: tissue.initial[name])

    def baseline(self, name: str) -> Expr:
        """Like `initial`, but the resting value in a run that starts from rest."""
        return self._found(f"baseline {name}", lambda tissue: tissue.baseline[name])
