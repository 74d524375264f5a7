"""The distributed mesh, with its unit of length and its tags."""

import math
import os
import resource
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from edfem._case.geometry import CELL_TYPES, EXTENT
from edfem._case.schema import Spec
from edfem._errors import CaseError, brief, warn
from edfem._fem.meshfile import read_mesh_file
from edfem._parallel import together

_BYTES_PER_UNKNOWN = 1000  # a little under what a run takes, so that no feasible case is refused


@dataclass
class Domain:
    mesh: Any
    unit: float  # metres per unit of the coordinates
    groups: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)  # (dimension, number)
    names: dict[tuple[int, str], int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        x, comm = self.mesh.geometry.x[:, : self.dimension], self.mesh.comm
        self.low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim

    def bounds(self) -> str:
        ends = zip("xyz", self.low * self.unit * 1e6, self.high * self.unit * 1e6, strict=False)
        return ", ".join(f"{axis} from {low:g} to {high:g} um" for axis, low, high in ends)

    def tagged(self, key: str, dimension: int, tag: str | int) -> np.ndarray:
        """This rank's cells or facets in a physical group."""
        number = self.names.get((dimension, tag)) if isinstance(tag, str) else tag
        if number is None and str(tag).isdecimal():
            number = int(tag)
        if number is not None and (dimension, number) in self.groups:
            return self.groups[dimension, number]
        named = {n: f"{name} ({n})" for (dim, name), n in self.names.items() if dim == dimension}
        present = [named.get(n, str(n)) for dim, n in sorted(self.groups) if dim == dimension]
        kind = "cell" if dimension == self.dimension else "boundary"
        raise CaseError(
            f"{key}: the mesh has no {kind} tag {brief(tag)}; "
            + (f"choose from {', '.join(present)}" if present else f"it has no {kind} tags at all")
        )


def build_domain(spec: Spec, comm: MPI.Intracomm, mesh: Any = None, tags: Any = ()) -> Domain:
    if mesh is not None:
        domain = _from_python(spec, mesh, tags)
    elif spec.mesh.file:
        domain = _from_file(spec, comm)
    elif spec.mesh.size:
        return _box(spec, comm)
    else:
        raise CaseError("mesh.file: this key is missing; add it, or pass a mesh from Python")
    for name, number in spec.mesh.tags.items():
        domain.names |= {(dim, name): number for dim, n in domain.groups if n == number}
    size = (domain.high - domain.low).max() * domain.unit
    finding = f"mesh.unit: with this unit the mesh is {size:.3g} m across"
    if not EXTENT.holds(size):
        raise CaseError(f"{finding}, which is not a piece of tissue; check the unit")
    if not 0.99e-6 < size < 0.2:
        warn(comm.rank, f"{finding}; check the unit")
    vertices = domain.mesh.topology.index_map(0).size_global
    _require_memory(spec, vertices, domain.dimension, comm, "mesh.file")
    return domain


def _require_memory(spec: Spec, vertices: float, dimension: int, comm: Any, key: str) -> None:
    unknowns = vertices * spec.mesh.degree**dimension * max(len(spec.state_names()) - 2, 2)
    needed = unknowns * _BYTES_PER_UNKNOWN
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    available = comm.bcast(min(machine * hosts, cap * comm.size if cap > 0 else math.inf))
    if needed > available:
        raise CaseError(
            f"{key}: about {unknowns:.2g} unknowns need {needed / 1e9:.3g} GB of memory, and there "
            f"is {available / 1e9:.3g} GB; use a coarser mesh or more machines"
        )


def _box(spec: Spec, comm: MPI.Intracomm) -> Domain:
    assert spec.mesh.size and spec.mesh.divisions
    size, divisions = [float(f"{m * 1e6:.15g}") for m in spec.mesh.size], list(spec.mesh.divisions)
    _require_memory(spec, math.prod(n + 1 for n in divisions), len(size), comm, "mesh.divisions")
    ghosts = dolfinx.mesh.GhostMode.none
    if len(size) == 1:
        mesh = dolfinx.mesh.create_interval(comm, divisions[0], [0, size[0]], ghost_mode=ghosts)
    else:
        create = dolfinx.mesh.create_rectangle if len(size) == 2 else dolfinx.mesh.create_box
        cell = dolfinx.mesh.to_type(spec.mesh.cell or CELL_TYPES[len(size)][0])
        mesh = create(
            comm, [np.zeros(len(size)), np.array(size)], divisions, cell, ghost_mode=ghosts
        )
    return Domain(mesh, 1e-6)


def _from_file(spec: Spec, comm: MPI.Intracomm) -> Domain:
    assert spec.mesh.file and spec.mesh.unit
    with together(comm):
        raw = read_mesh_file(spec.mesh.file) if comm.rank == 0 else None
    # The other ranks start from the same description with no rows, and get theirs by partition.
    outline = comm.bcast(raw and raw.emptied())
    raw = raw or outline
    geometry = basix.ufl.element("Lagrange", raw.cell_type, 1, shape=(raw.dimension,))
    mesh = dolfinx.mesh.create_mesh(comm, raw.cells, ufl.Mesh(geometry), raw.points)
    groups = {}
    for (dim, number), corners in raw.groups.items():
        if dim >= raw.dimension - 1:
            mesh.topology.create_connectivity(dim, raw.dimension)
            marks = np.ones(len(corners), dtype=np.int32)
            local, marks = dolfinx.io.distribute_entity_data(mesh, dim, corners, marks)
            entities = dolfinx.graph.adjacencylist(local)
            found = dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, marks)
            groups[dim, number] = found.indices.copy()
    return Domain(mesh, spec.mesh.unit, groups, raw.names)


def _from_python(spec: Spec, mesh: Any, tags: Any) -> Domain:
    if not isinstance(mesh, dolfinx.mesh.Mesh) or mesh.geometry.x.dtype != np.float64:
        raise CaseError("mesh: expected a dolfinx.mesh.Mesh in double precision")
    if not spec.mesh.unit:
        raise CaseError(
            "mesh.unit: say what the coordinates of the mesh that you pass mean, with "
            'case.replace({"mesh": {"unit": "um"}})'
        )
    if mesh.topology.cell_name() not in CELL_TYPES.get(mesh.geometry.dim, ()):
        raise CaseError(
            f"mesh: it has {mesh.topology.cell_name()} cells and {mesh.geometry.dim} coordinates; "
            "pass intervals with 1, triangles or quadrilaterals with 2, or solids with 3"
        )
    groups = {}
    for found in tags:
        for number in np.unique(np.concatenate(mesh.comm.allgather(np.unique(found.values)))):
            groups[found.dim, int(number)] = found.find(number)
    return Domain(mesh, spec.mesh.unit, groups)
