"""The UFL symbols that stand for the values of a case."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial

import numpy as np
import ufl

from edfem._formulas.profile import Profile, applied, evaluate, in_zone, regions_of
from edfem._formulas.varying import Part, Varying
from edfem._model.keys.compartments import FRACTION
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


class CaseSymbols:
    """Adds to the `Symbols` that the form or the kernels supply, and passes their methods on."""

    def __init__(self, tissue: Tissue, symbols: Symbols) -> None:
        self._tissue, self._symbols = tissue, symbols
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
        return self.shapes.known(symbol, "t") if key == "t" else symbol

    def note_state(self, state: FieldSymbols) -> None:
        for name, symbol in state.items():
            self.shapes.starts_at(symbol, self._tissue.typical[name])

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        return getattr(self._symbols, name)

    def _once(self, key: str, values: Callable[[], np.ndarray]) -> Expr:
        if key not in self._known:
            self._known[key] = self._symbols.nodal(np.ascontiguousarray(values()))
        return self._known[key]

    def coefficient(self, key: str, value: Varying, per: Mapping[str, Varying] = {}) -> Expr:
        """A value that may vary in space. One that follows time is taken at t = 0.

        Where regions meet it is their mean, weighted by the product of the values in `per`.
        """
        if value.uniform is not None and key not in self._known:
            self._known[key] = self.constant(value.uniform)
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
        self.shapes.known(symbol, value)
        if not value.regions:
            return symbol
        return self._mean(symbol, value.regions, partial(regions.in_slots, key, value))

    def layers(self, key: str, value: Varying) -> list[tuple[Expr, Part]]:
        """Each of a value's parts, with its weight at a node."""
        if not value.regions:
            return [(1.0, value.default)]
        regions, nodal = self._tissue.regions, self._symbols.nodal
        return [
            (self._mean(nodal(weight), value.regions, partial(regions.holds, value, index)), part)
            for index, (weight, part) in enumerate(regions.weights(key, value))
        ]

    def averaged(self, key: str, term: Expr, extent: Extent) -> Expr:
        """A term's mean over the tissue around a node, or over the part in which it acts."""
        regions, (shapes, mixed) = self._tissue.regions, self.shapes.within(term)
        self._check_at_nodes(key, mixed)
        profiles = [profile for _, profile in shapes]
        means = [self._means[id(leaf)] for leaf in leaves(term) if id(leaf) in self._means]
        names = sorted({name for _, own, _ in means for name in own})
        if not (means or regions.samples_of(key, profiles, ())):
            return term
        mixture = self._tissue.materials.mixture(names, extent, profiles, key)
        label = f"{names} in {extent.region} per {list(extent.per)} of {extent.compartments}"
        parts: list[tuple[Expr, _InSlots]] = [(mean, values) for mean, _, values in means]
        if mixture.entries:
            label += f" of term {len(self._known)}"
            parts += [(part, partial(regions.in_slots_of, profile)) for part, profile in shapes]

        def in_slots(name: object, values: _InSlots) -> list[Expr]:
            found = cache(lambda: 1.0 * values(mixture))
            return [
                self._once(f"{name} in {slot} of {label}", partial(lambda s: found()[s], slot))
                for slot in range(len(mixture.weights))
            ]

        symbols = {id(part): in_slots(id(part), values) for part, values in parts}
        for part in (part for part, _ in shapes if isinstance(part, ufl.classes.Condition)):
            if id(part) in symbols:
                symbols[id(part)] = [ufl.gt(share, 0.5) for share in symbols[id(part)]]
        terms = [
            replaced(term, {part: own[slot] for part, own in symbols.items()})
            for slot in range(len(mixture.weights))
        ]
        if len(terms) == 1:
            return terms[0]
        weights = in_slots("weight", lambda m: m.weights)
        return sum(weight * own for weight, own in zip(weights, terms, strict=True))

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
        symbol = self._once(label, lambda: tissue.materials.coverage(extent))
        covered = partial(tissue.regions.covered, region, needs)
        return self._mean(symbol, bounding(region, needs), covered)

    def fed(self, line: Sequence[np.ndarray]) -> Expr:
        """A straight line in time, from its level and its slope at each node.

        The time stepper sets these, in place of a source's flux, to make its dose exact.
        """
        level, slope = map(self._symbols.nodal, line)
        return level + slope * (self._symbols.control("t") - self._symbols.control(FED_AT))

    def while_fed(self, fed: Expr, otherwise: Expr) -> Expr:
        return ufl.conditional(ufl.ge(self._symbols.control(FED_AT), 0), fed, otherwise)

    def initial(self, name: str) -> Expr:
        """A field as the case gives it."""
        owner, _, entry = name.partition(".")
        compartment = self._tissue.spec.compartments.get(owner)
        given = compartment.initial.get(entry) if compartment else None
        if given and given.uniform is not None:
            return self.coefficient(f"initial.{name}", given)
        return self._symbols.nodal(self._tissue.initial[name])

    def baseline(self, name: str) -> Expr:
        """Like `initial`, but the resting value in a run that starts from rest."""
        return self._symbols.nodal(self._tissue.baseline[name])
