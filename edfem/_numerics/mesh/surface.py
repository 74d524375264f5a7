"""The mesh's outer surface, and the parts of it that baths and electrodes cover."""

from functools import cached_property

import basix
import dolfinx
import numpy as np
import ufl

from edfem._numerics.compiling import compile_form
from edfem._numerics.mesh.space import Measure, Space
from edfem._support.errors import CaseError, warn


class Surface:
    """The outer facets of this rank. A part of the surface is given by a mask over them."""

    def __init__(self, space: Space) -> None:
        self._space, topology, dimension = space, space.mesh.topology, space.cell_dimension
        topology.create_connectivity(dimension - 1, dimension)
        self._outer = dolfinx.mesh.exterior_facet_indices(topology)

    def _entities(self, chosen: np.ndarray | slice) -> np.ndarray:
        """The chosen facets, each as a pair of its cell and its local number in that cell."""
        kind, topology = dolfinx.fem.IntegralType.exterior_facet, self._space.mesh.topology
        return dolfinx.fem.compute_integration_domains(kind, topology, self._outer[chosen])

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of each outer facet, and those of its cell, as (facet, corner, axis)."""
        cell, side = self._entities(slice(None)).reshape(-1, 2).T
        cells, sides = self._space.corners()[cell], basix.topology(self._space.cell_type)[-2]
        return cells[np.arange(len(cell))[:, None], np.array(sides)[side]], cells

    def select(self, key: str, side: str | None, tag: str | int | None) -> np.ndarray:
        """The facets with a tag, or else those on a side. `key` is for the messages."""
        space, total, remark = self._space, self._space.nodes.total, ""
        if tag is not None:
            tagged = space.domain.tagged(f"{key}.tag", space.cell_dimension - 1, tag)
            chosen = np.isin(self._outer, tagged)
            owned = space.mesh.topology.index_map(space.cell_dimension - 1).size_local
            if inner := total(int((tagged < owned).sum() - chosen.sum())):
                remark = (
                    f"{inner} of the tag's facets are inner facets, inside the tissue, where a "
                )
                remark += "boundary has no effect, so they are ignored; tag only the outer surface"
        elif side == "all":
            chosen = np.ones(len(self._outer), bool)
        else:
            chosen, nearly = self._on_side(str(side))
            if missed := total(int((nearly & ~chosen).sum())):
                remark = f"{missed} facets lie just off the side's plane, and are left out; to "
                remark += "have them, tag the surface in the mesh"
        if space.radial_power:
            on_axis = (
                self._corners[0][..., 0].max(axis=1)
                < 1e-9 * space.domain.high[0] * space.domain.unit
            )
            if total(int(chosen.sum())) and not total(int((chosen & ~on_axis).sum())):
                raise CaseError(
                    f"{key}: that is the axis of symmetry, which has no area; choose another"
                )
            chosen = chosen & ~on_axis
        if not total(int(chosen.sum())):
            raise CaseError(
                f"{key}: no part of the mesh's outer surface lies there, and inner facets do not "
                'count; a side must be flat, so tag a curved surface, or use side = "all"'
            )
        if remark:
            warn(space.comm.rank, f"{key}: {remark}")
        return chosen

    def _on_side(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the facets in a side's plane, to the precision of files, and of those near."""
        axis, domain, (facets, cells) = "xyz".index(side[0]), self._space.domain, self._corners
        plane = (domain.low if side.endswith("min") else domain.high)[axis] * domain.unit
        distance, depth = (
            abs(facets[..., axis] - plane).max(axis=1),
            np.ptp(cells[..., axis], axis=1),
        )
        return distance <= np.clip(
            1e-5 * abs(plane), 1e-3 * depth, 0.1 * depth
        ), distance < depth / 4

    def look_for_walls(self) -> None:
        """Warn where two parts of the mesh touch without sharing nodes, so nothing can pass."""
        from scipy.spatial import KDTree

        space = self._space
        parts = space.comm.gather(self._corners)
        if not parts or space.cell_dimension == 1 or space.domain.is_surface:
            return
        facets, cells = (np.concatenate(part) for part in zip(*parts, strict=True))
        centres, sides = facets.mean(axis=1), facets[:, 1 : space.cell_dimension] - facets[:, :1]
        normals = np.linalg.svd(sides)[2][:, -1]
        depths = ((centres - cells.mean(axis=1)) * normals).sum(axis=1, keepdims=True)
        outwards = normals * np.sign(depths)
        near = KDTree(centres).query(centres, min(12, len(centres)))[1]
        faced = (np.einsum("fa,fna->fn", outwards, outwards[near]) < -0.9).any(axis=1)
        beyond = (centres + 3e-3 * normals * depths)[faced]
        beyond = beyond[:: len(beyond) // 2000 + 1]
        numbers = np.arange(cells.shape[0] * cells.shape[1]).reshape(cells.shape[:2])
        grid = space.grid_of(cells.reshape(-1, space.ambient_dimension), numbers)
        excess = grid.locate(1e6 * beyond)[2]
        if (walled := beyond[excess < 0]).size:
            place = space.where(centres[KDTree(centres).query(walled[0])[1]])
            warn(
                0,
                f"mesh: at {place} two parts of it touch but share no nodes (their nodes may "
                "coincide), so that is a wall which nothing can pass; if it is not meant, join "
                "them (in Gmsh, with Coherence or BooleanFragments)",
            )

    def numbers(self, chosen: np.ndarray) -> np.ndarray:
        """The chosen facets' numbers in the mesh."""
        return self._outer[chosen]

    def nodes(self, chosen: np.ndarray) -> np.ndarray:
        """Whether each local node lies on the chosen facets."""
        space, facets = self._space, self._outer[chosen]
        marks = np.zeros(space.nodes.local)
        marks[dolfinx.fem.locate_dofs_topological(space.V, space.cell_dimension - 1, facets)] = 1
        return space.nodes.summed(marks) > 0

    def measure(self, chosen: np.ndarray, number: int = 1) -> Measure:
        """The measure ds on the chosen facets. Boundaries in one form need different numbers."""
        data = [(number, self._entities(chosen))]
        return self._space.swept(
            ufl.Measure("ds", self._space.mesh, subdomain_id=number, subdomain_data=data)
        )

    def areas(self, chosen: np.ndarray) -> np.ndarray:
        """Each owned node's area of the chosen facets, in the space's unit of volume per metre."""
        space = self._space
        form = compile_form(ufl.TestFunction(space.V) * self.measure(chosen), space.comm)
        areas = space.nodes.summed(dolfinx.fem.assemble_vector(form).array)
        return areas[: space.nodes.owned] / space.domain.unit
