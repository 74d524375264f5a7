"""A case's compartments on a mesh, with the fields that every model has."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from edfem._formulas.mapped import Image
from edfem._model.keys.compartments import ECS
from edfem._model.keys.region import Region
from edfem._model.keys.spec import Closure, TissueSpec
from edfem._model.tissue.initial import Nodal, initial_values
from edfem._model.tissue.materials import Materials
from edfem._model.tissue.supports import Support
from edfem._numerics.lawset import Kind, Solved, Total
from edfem._numerics.mesh.operators import Conductance
from edfem._numerics.mesh.outlines import Ball, Box, Contour, Outline, Tagged, Voxels, traced
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.space import Space
from edfem._support.errors import key_of

POTENTIAL = f"{ECS}.potential"
LARGE = 10.0  # mM. A concentration's error is relative up to this value, and absolute above it.
_ABSENT = 1e-4  # mM, the scale of a solute that is absent at the start
_VOLTAGE = 0.02  # V, the scale of a potential


class Tissue:
    """What all processes share.

    `initial` has each field as the case gives it, and `start` as this run begins. `baseline` is
    like `initial`, but has the resting values in a run that starts from rest. The compiled laws
    read the arrays of `initial` and `baseline`, so change those in place.
    """

    def __init__(self, spec: TissueSpec, space: Space, closure: Closure) -> None:
        self.spec, self.space, self.closure = spec, space, closure
        sampler = Sampler(space)
        outlines = {name: outline_of(name, r, space, sampler) for name, r in spec.regions.items()}
        related = [
            value
            for own in spec.compartments.values()
            for value in (own.volume_fraction, own.static_charge, *own.initial.values())
            if value and value.uniform is None
        ]
        self.regions = Regions(space, outlines, sampler, related)
        self.media: dict[str, Conductance] = {}  # a process may add to these while it adds laws
        self.materials = Materials(spec, self.regions)
        self.initial = initial_values(spec, self.regions, self.materials)
        self.arrays: Nodal = {}  # those that processes keep for their laws to read
        self.baseline: Nodal = {}
        self.start: Nodal = {}
        self.in_a_bath = np.zeros(space.nodes.local, bool)
        self.peaks = {
            name: space.nodes.largest(values.max(initial=0))
            for name, values in self.initial.items()
        }

    @cached_property
    def typical(self) -> dict[str, float]:
        """Each field's mean at the start."""
        means = self.space.mean(np.array(list(self.initial.values())))
        return dict(zip(self.initial, means.tolist(), strict=True))

    def fields(self) -> list[Solved]:
        """The concentrations and the potentials."""
        spec, fields = self.spec, []
        for n in spec.compartments:
            for k, solute in spec.solutes(n).items():
                scale, kind = min(self.peaks[f"{n}.{k}"], LARGE) or _ABSENT, Kind.CONCENTRATION
                own = Solved(f"{n}.{k}", "mM", scale, kind, n, solute.valence, relative_up_to=LARGE)
                fields.append(own)
        fields.append(Solved(POTENTIAL, "mV", _VOLTAGE, is_potential=True))
        return fields + [
            Solved(f"{n}.v_m", "mV", _VOLTAGE, Kind.MEMBRANE_POTENTIAL, n, is_potential=True)
            for n in spec.cells
        ]

    def line(self, name: str) -> tuple[np.ndarray, ...]:
        """New arrays for the level and the slope of a straight line in time, at each node."""
        line = tuple(np.zeros((2, self.space.nodes.local)))
        self.arrays |= {f"{name} level": line[0], f"{name} slope": line[1]}
        return line

    def supports(self) -> dict[str, Support]:
        """Those of the cells that are absent in places, by how their quantities' names begin."""
        return {f"{n}.": Support(n, n, own.share) for n, own in self.materials.patchy.items()}

    def totals(self) -> list[Total]:
        spec = self.spec
        return [
            Total(k, tuple(f"{n}.{k}" for n in spec.compartments if k in spec.solutes(n)), "ions")
            for k in spec.ions
        ]


def outline_of(name: str, region: Region, space: Space, sampler: Sampler) -> Outline:
    if region.map:
        return _mapped(region, space, sampler)
    return _outline(key_of(["regions", name]), region, space)


def _mapped(region: Region, space: Space, sampler: Sampler) -> Outline:
    found = region.map
    assert found
    if not isinstance(image := found.source, Image):
        return traced(space, lambda x: region.selects(sampler.stored(found, x)))
    sampler.stored(found, space.x)  # this checks that it has values there
    if image.kind == "vertices":  # the edge lies half-way between them, on any refinement
        selected = replace(found, source=replace(image, values=region.selects(image.values)))
        shares = sampler.stored(selected, space.x).round(6)
        return Contour(0.5 - shares[space.vertices], space.cell_type)
    sampler.require_whole(found)
    return Voxels(region.selects(image.values), sampler.to_voxels(found, image))


def _outline(key: str, region: Region, space: Space) -> Outline:
    if region.tag is not None:
        cells = space.domain.tagged(f"{key}.tag", space.cell_dimension, region.tag)
        return Tagged(np.isin(np.arange(len(space.cells)), cells))
    if not (region.centre and region.radius):
        return Box(region.ranges)
    if space.ambient_dimension == 1:
        return Box({0: (region.centre[0] - region.radius, region.centre[0] + region.radius)})
    return Ball(np.array(region.centre), region.radius)
