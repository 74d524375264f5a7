"""The nodes as files and probes see them: in an order that does not depend on the ranks."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from edfem._case.schema import Spec
from edfem._numerics.grid import OUTSIDE
from edfem._numerics.mesh.ghosts import Ghosted
from edfem._numerics.mesh.space import Space
from edfem._results.probes import Probes
from edfem._results.slabs import Slabs
from edfem._simulation.wide_probes import sizes_within
from edfem._support.errors import CaseError, key_of, warn


class Layout:
    def __init__(self, space: Space, spec: Spec) -> None:
        self.space, self.spec, self.comm, self.grid = (
            space,
            spec,
            space.comm,
            space.grid(space.degree),
        )
        points = spec.probes.items()
        self.probe_points = {name: [round(x * 1e6, 9) for x in point] for name, point in points}
        self.probes = Probes(space.comm, self.grid, self.probe_points)
        if space.cell_dimension:
            self._require_probes_inside()
        if self.grid.is_surface:
            moved = space.nodes.total(self.probes.sampled(self.grid.points.T)).T
            self._warn_of_probes_off_the_surface(moved)
            self.probe_points = dict(zip(self.probe_points, moved.tolist(), strict=True))
        for index, (name, probe) in enumerate(spec.output.probes.items()):
            if probe.radius:
                key = key_of(["output", "probes", name, "radius"])
                centre = 1e-6 * np.array(self.probe_points[name])
                sizes = sizes_within(space, centre, probe.radius, key)
                if whole := space.nodes.total(sizes.sum()):
                    self.probes.wide[index] = np.flatnonzero(sizes), sizes[sizes != 0] / whole

    def _warn_of_probes_off_the_surface(self, moved: np.ndarray) -> None:
        for (name, point), place in zip(self.probe_points.items(), moved, strict=True):
            way = np.linalg.norm(place - point)
            # Each rank measures to its own part of the surface.
            is_off = np.isclose(self.grid.way_off(np.array([point]))[0], way) and way > 1e-6
            if self.space.nodes.total(int(is_off)):
                warn(
                    self.space.comm.rank,
                    f"{key_of(['output', 'probes', name])}: it lies {way:.3g} um off the surface, "
                    "and reads the nearest tissue, since a sheet has no conductor or bath around "
                    f"it; put it at {self.space.where(1e-6 * place)}",
                )

    def _require_probes_inside(self) -> None:
        domain, problems = self.space.domain, []
        slack = 1e-9 if self.spec.mesh.size or domain.cell_dimension == 1 else 1e-2
        margin = np.inf if domain.is_surface else slack * (domain.high - domain.low)
        for (name, point), excess in zip(self.spec.probes.items(), self.probes.excess, strict=True):
            x = np.array(point) / domain.unit
            if excess > OUTSIDE or np.any((x < domain.low - margin) | (x > domain.high + margin)):
                key = key_of(["output", "probes", name])
                problems.append(f"{key}: it is {domain.outside()}; move it inside")
        if problems:
            raise CaseError("\n".join(problems))

    @cached_property
    def slabs(self) -> Slabs:
        """A node's key is its first appearance in the cells, as the mesh was given."""
        space, width = self.space, self.space.cells.shape[1]
        original = space.original_cells()
        keys = Ghosted(space.nodes, 1)
        keys.array[:] = -np.inf
        places = original[:, None] * width + np.arange(width, dtype=float)
        np.maximum.at(keys.array.ravel(), space.cells.ravel(), -places.ravel())
        keys.add_to_owners(PETSc.InsertMode.MAX)
        return Slabs(self.comm, (-keys.owned).astype(np.int64))

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """From (row, owned node) to (local node, row)."""
        values = Ghosted(self.space.nodes, len(owned))
        values.set(owned.T.ravel())
        return values.array.copy()

    def places(self) -> np.ndarray:
        """Each local node's row in a file."""
        slabs = self.slabs
        rows = np.arange(slabs.start, slabs.start + slabs.size, dtype=float)
        return self.with_ghosts(slabs.to_owned(rows[None]))[:, 0].astype(int)
