"""The distributed mesh, with its unit of length and its tags."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import dolfinx
import numpy as np

from edfem._files.meshes import Group
from edfem._support.errors import CaseError, brief, warn


class GivenMesh(NamedTuple):
    """The whole mesh as the user gave it, which is what values by vertex refer to."""

    points: np.ndarray
    cells: np.ndarray
    kept: np.ndarray  # a mask over the user's vertices, of those that are in `points`


@dataclass
class Domain:
    mesh: dolfinx.mesh.Mesh
    unit: float  # metres per unit of the coordinates
    groups: dict[Group, np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    strays: dict[Group, int] = field(default_factory=dict)
    passed_tags: Sequence[dolfinx.mesh.MeshTags] | None = None  # if a user passed the mesh
    thickness: float | None = None  # of a 2D mesh, in metres
    height: float = 0.0  # the z of a flat mesh, in metres
    from_file: GivenMesh | None = None  # on the first rank
    # The affine map from the mesh's coordinates to a scanner's, in which volumes lie, in metres.
    to_scanner: np.ndarray = field(default_factory=lambda: np.eye(4))
    # The corners of the box around it. A copy for a part of the mesh keeps those of the whole.
    low: np.ndarray = field(default_factory=lambda: np.empty(0))
    high: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if self.low.size:
            return
        x, comm = self.mesh.geometry.x[:, : self.ambient_dimension], self.mesh.comm
        self.low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)

    @property
    def cell_dimension(self) -> int:
        """The mesh's own dimension, which is 2 for triangles wherever they lie."""
        return self.mesh.topology.dim

    @property
    def ambient_dimension(self) -> int:
        """The dimension of the space around the mesh: how many coordinates a point has."""
        return self.mesh.geometry.dim

    @property
    def is_surface(self) -> bool:
        return self.cell_dimension < self.ambient_dimension

    def as_given(self) -> GivenMesh:
        comm, geometry = self.mesh.comm, self.mesh.geometry
        if given := comm.bcast(self.from_file):
            return given
        numbers, owned = geometry.input_global_indices, geometry.index_map().size_local
        corners = len(basix.geometry(self.mesh.basix_cell()))
        cells = geometry.dofmaps[0][: self.mesh.topology.index_map(self.cell_dimension).size_local]
        parts = numbers[:owned], geometry.x[:owned, : geometry.dim], numbers[cells[:, :corners]]
        numbers, points, cells = (np.concatenate(comm.allgather(part)) for part in parts)
        kept = np.bincount(numbers) > 0
        return GivenMesh(points[np.argsort(numbers)], (kept.cumsum() - 1)[cells], kept)

    def outside(self) -> str:
        """What to say of a point that the mesh does not hold."""
        where = "far from the surface" if self.is_surface else "outside the mesh"
        return f"{where}, which spans {self.bounds()}"

    def bounds(self) -> str:
        ends = zip("xyz", self.low * self.unit * 1e6, self.high * self.unit * 1e6, strict=False)
        return ", ".join(f"{axis} from {low:g} to {high:g} um" for axis, low, high in ends)

    def tagged(self, key: str, dimension: int, tag: str | int) -> np.ndarray:
        """The indices of this rank's cells or facets that are in a physical group."""
        number = self.names.get((dimension, tag)) if isinstance(tag, str) else tag
        if number is None and str(tag).isdecimal():
            number = int(tag)
        groups = [key for key in self.groups if key[:2] == (dimension, number)]
        members = [np.sort(self.groups[group]) for group in groups]
        comm = self.mesh.comm
        if any(comm.allgather(any(not np.array_equal(members[0], other) for other in members))):
            sets = [group[2] for group in groups]
            raise CaseError(
                f"{key}: tag {brief(tag)} is in several sets of tags ({', '.join(sets)}); say "
                f'which to use, as in mesh.tag_sets = ["{sets[0]}"]'
            )
        if groups:
            if strays := self.strays.get(groups[0]):
                warn(comm.rank, f"{key}: {strays} of its elements are no part of the mesh's cells")
            return members[0]
        named = {n: name for (dim, name), n in self.names.items() if dim == dimension}
        present = [
            (named[n] + f" ({n})" * (n < 2**30)) if n in named else str(n)
            for n in sorted({n for dim, n, _ in self.groups if dim == dimension})
        ]
        kind = "cell" if dimension == self.cell_dimension else "boundary"
        raise CaseError(
            f"{key}: the mesh has no {kind} tag {brief(tag)}; "
            + (f"choose from {', '.join(present)}" if present else f"it has no {kind} tags at all")
            + ". If they are in a file of their own, name it in mesh.facet_file" * (kind != "cell")
        )
