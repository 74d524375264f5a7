"""The tissue at each place, as a row of numbers, and as the case of a plane wave."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._formulas import units
from edfem._formulas.formula import INITIAL, Formula
from edfem._formulas.profile import AXES, Profile, in_space, in_zone, of_part, part_in
from edfem._formulas.varying import Varying, part_uses
from edfem._model.keys.compartments import FRACTION, compartment_key
from edfem._model.keys.tables import Switched
from edfem._model.tissue.tissue import outline_of
from edfem._model.transport.equations import within_sheet
from edfem._model.transport.keys import tortuosities
from edfem._model.transport.media import is_anisotropic
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.subcells import Subcells
from edfem._numerics.mesh.zones import NOTHING, Zone, Zones
from edfem._simulation.spread.cases import Draft, KeyPath, path_of, values_in

PROBE = "wave"
_AXIS = re.compile(r"(?<![\w.])[xyz]\b")


@dataclass(frozen=True)
class Places:
    """Each array has a row for each place."""

    x: np.ndarray  # in metres, with three coordinates
    zones: np.ndarray  # of objects
    frames: np.ndarray  # unit vectors along the mesh, as (place, vector, axis)
    directions: np.ndarray  # in which a wave travels

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, own.name)[rows] for own in fields(self)))

    def __len__(self) -> int:
        return len(self.x)

    def by_zone(self) -> list[tuple[Zone, np.ndarray]]:
        return [(zone, np.flatnonzero(self.zones == zone)) for zone in set(self.zones)]


class Tissues:
    def __init__(self, case: Case, space: Space, left_out: Collection[str]) -> None:
        """`left_out` has the keys of the tables that are no part of the tissue, as triggers are."""
        spec = self.spec = spec_of(case)
        self._case, self._left_out = case, left_out
        self._at = Subcells(space, Sampler(space)).at
        self._tortuosities = {
            n: value for n, value in tortuosities(spec).items() if spec.compartments[n].conducts
        }
        self.anisotropic = [n for n in self._tortuosities if is_anisotropic(spec, n)]
        found = [pair for pair in values_in(spec) if pair[0][-1] != "tortuosity"]
        self._values = {p: v for p, v in found if isinstance(v, Varying) and v.uniform is None}
        self._formulas = {p: f for p, f in found if isinstance(f, Formula) and _shapes(f)}
        self._confined = {k: region for k, region in spec.confined.items() if k not in left_out}
        values = [value for path, value in self._values.items() if self._counts(path)]
        shapes = [own for p, f in self._formulas.items() if self._counts(p) for own in _shapes(f)]
        self._profiles: list[Profile] = [*values, *shapes]
        self._presence = list(spec.presence(*spec.cells).values())
        used = (name for value in (*values, *self._tortuosities.values()) for name in value.regions)
        self._regions = sorted({*used, *self._confined.values()})

    def _counts(self, path: KeyPath) -> bool:
        return not any(path[: len(own)] == own for own in map(path_of, self._left_out))

    def in_cells(self, space: Space) -> tuple[Places, np.ndarray]:
        """The middle of each cell, and whether the edge of a region cuts the cell."""
        sampler, corners = Sampler(space), space.x[space.vertices]
        outlines = {n: outline_of(n, self.spec.regions[n], space, sampler) for n in self._regions}
        shares = Zones(space, outlines, may_be_empty=True).in_cells(outlines)
        means = np.array([own.mean(axis=1) for own in shares.values()])
        axes = space.ambient_dimension
        frames = np.broadcast_to(np.eye(axes), (len(corners), axes, axes))
        if space.domain.is_surface:
            frames = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT)[0].mT
        zones = np.array(list(shares), object)[means.argmax(axis=0)]
        places = Places(corners.mean(axis=1), zones, frames, frames[:, 0])
        return places, means.max(axis=0) < 1 - 1e-6

    def _evaluated(self, profiles: Sequence[Profile], places: Places) -> np.ndarray:
        found = np.zeros((len(places), len(profiles)))
        for zone, rows in places.by_zone() if profiles else ():
            for column, profile in enumerate(profiles):
                found[rows, column] = self._at(in_zone(profile, zone), places.x[rows])
        return found

    def hindrance(self, n: str, places: Places) -> np.ndarray:
        """The tensors 1 / lambda^2 at the start."""
        axes, fraction = places.frames.shape[2], self.spec.compartments[n].volume_fraction
        tensors = np.zeros((len(places), axes, axes))
        for zone, rows in places.by_zone():
            part = part_in(self._tortuosities[n], zone)
            entries = of_part(part, {FRACTION: in_zone(fraction, zone)})
            own = np.column_stack([self._at(entry, places.x[rows]) for entry in entries])
            own = np.where(np.isfinite(own) & own.any(axis=1, keepdims=True), own, 1)  # no cell
            if len(entries) > axes:
                tensors[rows] = np.linalg.matrix_power(own.reshape(-1, axes, axes), -2)
            else:
                tensors[rows] = own[..., None] ** -2.0 * np.eye(axes)
        if places.frames.shape[1] < axes and n in self.anisotropic:
            return within_sheet(tensors, np.cross(*places.frames.swapaxes(0, 1)))
        return tensors

    def tortuosity(self, n: str, places: Places) -> np.ndarray:
        along = places.directions
        return np.einsum("pa,pab,pb->p", along, self.hindrance(n, places), along) ** -0.5

    def numbers(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """For each place: which cells and tables it has, and all values that vary in space."""
        marks = np.zeros((len(places), len(self._confined) + len(self._tortuosities)))
        for zone, rows in places.by_zone():
            marks[rows] = [region in zone for region in self._confined.values()] + [
                _following(value, zone) for value in self._tortuosities.values()
            ]
        marks = np.hstack(
            [marks, self._evaluated(self._presence, places), np.ones((len(marks), 1))]
        )
        own = [self.tortuosity(n, places) for n in self._tortuosities]
        return marks, np.column_stack([self._evaluated(self._profiles, places), *own, marks[:, -1]])

    def case(self, first: Places, second: Places, edge: float, length: float, cells: int) -> Case:
        """A line of the first tissue up to the edge and the second beyond. Lengths are in m."""
        draft, sides = Draft(self._case), (first, second)

        def both(values: list[Any]) -> Any:
            return (
                values[1] if values[0] == values[1] else {"default": values[1], "first": values[0]}
            )

        for path, value in self._values.items():
            numbers = [self._evaluated([value], own).item() for own in sides]
            numbers = numbers if self._counts(path) else numbers[1:] * 2
            numbers = [own * (own > NOTHING) for own in numbers] if FRACTION in path else numbers
            unit = units.in_si(value.dimension)
            written = [own if unit == "1" else f"{own!r} {unit}" for own in numbers]
            draft.table(path[:-1])[path[-1]] = both(written)
        for n in tortuosities(self.spec):
            table = draft.table(path_of(compartment_key(n)))
            given = table.pop("tortuosity")
            if n in self._tortuosities:
                table["tortuosity"] = both([self._written(n, given, own) for own in sides])
        for key in self.spec.tables_of(Switched):
            table, home = draft.table(path_of(key)), path_of(key)
            for path in (path for path in self._formulas if path[: len(home)] == home):
                owner = draft.table(path[:-1])
                owner[path[-1]] = _AXIS.sub(r"\g<0>_of_the_tissue", owner[path[-1]])
                for name, *x in zip(AXES, first.x[0], second.x[0], strict=True):
                    place = both([f"{own:.17g} m" for own in x])
                    table.setdefault("parameters", {})[f"{name}_of_the_tissue"] = place
            region = table.pop("region", None)
            has = [region is None or region in own.zones[0] for own in sides]
            for name in ("during", "pulses"):
                table.pop(name, None)
            if key in self._left_out or not any(has):
                draft.switch_off(key)
            elif not all(has):
                table["region"] = "first" if has[0] else "second"
        draft.keep_all_cells()
        ends = [f"{x:.12g} m" for x in (0, edge, length)]
        draft.data["regions"] = {"first": {"x": ends[:2]}, "second": {"x": ends[1:]}}
        draft.data["mesh"] = {"size": ends[2:], "divisions": [cells]}
        draft.data["output"] = {"probes": {PROBE: ends[2:]}}
        draft.remove("solver.closure", "solver.linear", "solver.petsc")
        return draft.case()

    def _written(self, n: str, given: Any, place: Places) -> float | str:
        """The tortuosity along the wave. One that follows the volume fraction stays a formula."""
        value, zone = self._tortuosities[n], place.zones[0]
        if not (index := _following(value, zone)):
            return max(float(f"{self.tortuosity(n, place).item():.12g}"), 1.0)
        given = given[["default", *value.regions][index - 1]] if isinstance(given, dict) else given
        if isinstance(given, list):
            at_first = np.diag(self.hindrance(n, place)[0]) ** -0.5
            entries = (
                e if isinstance(e, str) else own for e, own in zip(given, at_first, strict=True)
            )
            pairs = zip(place.directions[0] ** 2, entries, strict=True)
            given = "1 / sqrt({})".format(" + ".join(f"{w:.12g} / ({e})**2" for w, e in pairs))
        return _AXIS.sub(lambda axis: f"({place.x[0, AXES.index(axis[0])]:.17g}*m)", given)


def _following(tortuosity: Varying, zone: Zone) -> int:
    """Which of its parts holds there, from 1, if that follows the volume fraction; or else 0."""
    part = part_in(tortuosity, zone)
    return 1 + tortuosity.parts.index(part) if part_uses(part, FRACTION) else 0


def _shapes(formula: Formula) -> list[Profile]:
    names = {own: own for name in formula.variables for own in [name.removeprefix(INITIAL)]}
    return list(in_space(of_part(formula, names)[0]))


def turned(places: Places, directions: np.ndarray) -> Places:
    return replace(places, directions=directions / np.linalg.norm(directions, axis=1)[:, None])
