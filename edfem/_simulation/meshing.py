"""Build the mesh that a case describes: a box, a file, or one that is passed from Python."""

import math
import os
import resource
from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from edfem._case.case import Case, spec_of
from edfem._case.checks import axis_problems
from edfem._case.files import stamps_of
from edfem._case.geometry import CELL_TYPES, EXTENT
from edfem._case.schema import Spec
from edfem._files.neuroimaging import to_scanner
from edfem._formulas.mapped import Image
from edfem._numerics.mesh.domain import Domain, GivenMesh
from edfem._numerics.mesh.point import PointSpace
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.surface import Surface
from edfem._simulation.inputs import mesh_files
from edfem._support.errors import CaseError, key_of, unknown, warn
from edfem._support.parallel import on_root, together

_BYTES_PER_UNKNOWN = 1000  # a little under what a run takes, so that no feasible case is refused


type Tags = Sequence[dolfinx.mesh.MeshTags]


class Meshing:
    """Gives a case's function space, and keeps it for later cases that have the same mesh."""

    def __init__(
        self, comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh | None = None, tags: Tags = ()
    ) -> None:
        self._given = comm, mesh, tags
        self._last: tuple[object, Space] | None = None

    def __call__(self, case: Case) -> Space:
        spec, data = spec_of(case), case.to_dict()
        comm, files = self._given[0], spec.mesh.file and self._given[1] is None
        stamps = files and on_root(comm, lambda: stamps_of(mesh_files(spec).values()))
        key = data.get("mesh"), stamps, spec.mesh.file and _is_in_3d(spec)
        if not self._last or self._last[0] != key:
            self._last = key, space_of(case, *self._given)
        elif not spec.mesh.is_point:
            _fit_to(case, self._last[1].domain)
        return self._last[1]


def _fit_to(case: Case, domain: Domain) -> None:
    if problems := list(axis_problems(case.to_dict(), domain.ambient_dimension)):
        raise CaseError("\n".join(problems))
    if spec_of(case).maps and spec_of(case).mesh.file and domain.passed_tags is None:
        _place_maps(spec_of(case), domain)


def space_of(
    case: Case, comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh | None = None, tags: Tags = ()
) -> Space:
    """The function space on the case's own mesh, or on the one that is passed."""
    spec = spec_of(case)
    if spec.mesh.is_point and mesh is None:
        return PointSpace(comm)
    domain = build_domain(spec, comm, mesh, [tags] if hasattr(tags, "indices") else list(tags))
    _fit_to(case, domain)
    if spec.mesh.thickness and (domain.cell_dimension != 2 or spec.mesh.symmetry):
        raise CaseError("mesh.thickness: it goes with a 2D mesh that has no symmetry; remove it")
    domain.thickness = spec.mesh.thickness
    space = Space(domain, comm, spec.mesh.degree, spec.mesh.symmetry)
    if spec.mesh.adapt and not space.simplex:
        raise CaseError(
            "mesh.adapt: it needs triangles or tetrahedra; mesh the geometry with those"
        )
    if not spec.mesh.size:
        Surface(space).look_for_walls()
    return space


def build_domain(
    spec: Spec, comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh | None = None, tags: Tags = ()
) -> Domain:
    if mesh is not None:
        domain = _from_python(spec, mesh, tags)
    elif spec.mesh.file:
        domain = _from_file(spec, comm)
    elif spec.mesh.size:
        if spec.mesh.tags:
            warn(comm.rank, "mesh.tags: a box has no tags, so these names have no effect")
        return _box(spec, comm)
    else:
        raise CaseError("mesh.file: this key is missing; add it, or pass a mesh from Python")
    for name, number in spec.mesh.tags.items():
        domain.names |= {(dim, name): number for dim, n, _ in domain.groups if n == number}
        if not any(n == number for _, n, _ in domain.groups):
            warn(comm.rank, f"{key_of(['mesh', 'tags', name])}: the mesh has no tag {number}")
    for name in spec.mesh.tag_sets:
        dimensions = {dim for dim, _, found in domain.groups if found == name}
        if not dimensions:
            known = sorted({found for *_, found in domain.groups})
            raise CaseError(f"mesh.tag_sets: {unknown('set of tags', name, known)}")
        for key in [k for k in domain.groups if k[0] in dimensions]:
            if key[2] not in spec.mesh.tag_sets:
                del domain.groups[key]
    size = (domain.high - domain.low).max() * domain.unit
    finding = f"mesh.unit: with this unit the mesh is {size:.3g} m across"
    if not EXTENT.holds(size):
        raise CaseError(f"{finding}, which is not a piece of tissue; check the unit")
    if not 0.99e-6 < size < 0.2:
        warn(comm.rank, f"{finding}; check the unit")
    vertices = domain.mesh.topology.index_map(0).size_global
    _require_memory(spec, vertices, domain.cell_dimension, comm, "mesh.file")
    return domain


def memory(comm: MPI.Intracomm) -> float:
    """The bytes that all ranks together may take."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    return comm.bcast(min(machine * hosts, cap * comm.size if cap > 0 else math.inf))


def _require_memory(
    spec: Spec, vertices: float, dimension: int, comm: MPI.Intracomm, key: str
) -> None:
    unknowns = vertices * spec.mesh.degree**dimension * max(spec.field_count - 2, 2)
    needed = unknowns * _BYTES_PER_UNKNOWN
    if needed > (available := memory(comm)):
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
        cell = dolfinx.mesh.to_type(spec.mesh.cell or CELL_TYPES[len(size)][bool(spec.mesh.adapt)])
        mesh = create(
            comm, [np.zeros(len(size)), np.array(size)], divisions, cell, ghost_mode=ghosts
        )
    for axis, focus in enumerate(
        spec.mesh.grading.focus(spec.mesh.size) if spec.mesh.grading else ()
    ):
        if focus is not None and spec.mesh.grading:
            x, count = mesh.geometry.x[:, axis], divisions[axis]
            places = _graded(size[axis], count, round(focus * 1e6, 9), spec.mesh.grading.ratio)
            x[:] = places[np.rint(x / size[axis] * count).astype(int)]
    return Domain(mesh, 1e-6)


def _graded(length: float, count: int, focus: float, ratio: float) -> np.ndarray:
    """Nodes from 0 to the length. One is at the focus, and from it the cells grow geometrically."""
    sides = np.array([focus, length - focus])
    slope = max(ratio - 1, 1e-6) / sides.max()
    spans = np.log1p(slope * sides)
    before = round(count * spans[0] / spans.sum())
    before = max(min(before, count - int(sides[1] > 0)), int(sides[0] > 0))
    left, right = (
        np.expm1(np.linspace(0, span, cells + 1)) / slope
        for span, cells in zip(spans, (before, count - before), strict=True)
    )
    places = np.concatenate([focus - left[:0:-1], focus + right])
    places[[0, -1]] = 0, length
    return places


def _is_in_3d(spec: Spec) -> bool:
    points = [*spec.probes.values(), *(region.centre or () for region in spec.regions.values())]
    return any(len(point) == 3 for point in points) or any(r.z for r in spec.regions.values())


def _from_file(spec: Spec, comm: MPI.Intracomm) -> Domain:
    from edfem._files.meshes.reading import read_mesh_file  # meshio is slow to import
    from edfem._files.meshes.refinement import refined

    assert spec.mesh.file and spec.mesh.unit
    in_3d = _is_in_3d(spec)
    with together(comm):
        raw = None if comm.rank else read_mesh_file(spec.mesh.file, spec.mesh.facet_file, in_3d)
    given = GivenMesh(raw.points, raw.cells, raw.kept) if raw and raw.kept is not None else None
    if spec.mesh.refine:
        vertices, dimension = comm.bcast(raw and (len(raw.points), raw.dimension))
        grown = vertices * 2 ** (dimension * spec.mesh.refine)
        _require_memory(spec, grown, dimension, comm, "mesh.refine")
        with together(comm):
            for _ in range(spec.mesh.refine):
                raw = raw and refined(raw)
    # The other ranks start from the same description with no rows, and get theirs by partition.
    outline = comm.bcast(raw and raw.emptied())
    raw = raw or outline
    geometry = basix.ufl.element("Lagrange", raw.cell_type, 1, shape=raw.points.shape[1:])
    if raw.is_curved:
        warn(
            comm.rank, "mesh.file: its curved cells are read as straight; refine it where it curves"
        )
    if raw.in_dolfinx_order and comm.rank == 0:
        alone = dolfinx.mesh.create_mesh(MPI.COMM_SELF, raw.cells, ufl.Mesh(geometry), raw.points)
        raw.cells = raw.cells[alone.topology.original_cell_index]
    mesh = dolfinx.mesh.create_mesh(comm, raw.cells, ufl.Mesh(geometry), raw.points)
    groups = {}
    for key, corners in raw.groups.items():
        mesh.topology.create_connectivity(dim := key[0], raw.dimension)
        marks = np.ones(len(corners), dtype=np.int32)
        local, marks = dolfinx.io.distribute_entity_data(mesh, dim, corners, marks)
        found = dolfinx.mesh.meshtags_from_entities(
            mesh, dim, dolfinx.graph.adjacencylist(local), marks
        )
        groups[key] = found.indices.copy()
    domain = Domain(mesh, spec.mesh.unit, groups, raw.names, raw.strays, from_file=given)
    domain.height = raw.height * spec.mesh.unit
    return domain


def _place_maps(spec: Spec, domain: Domain) -> None:
    assert spec.mesh.file and spec.mesh.unit
    comm, volumes = domain.mesh.comm, []
    vertices = comm.bcast(domain.from_file and len(domain.from_file.kept))
    for found in spec.maps.values():
        if isinstance(image := found.source, Image) and image.kind == "volume":
            # FreeSurfer saves values by vertex as a volume, folded if one axis cannot hold them.
            if image.values.shape[1] == 1 and image.values.size == vertices:
                found.source = Image(image.path, "vertices", image.values.ravel("F"))
            else:
                volumes.append(found.name)
    if volumes:
        domain.to_scanner, doubt = on_root(comm, partial(to_scanner, spec.mesh.file))
        domain.to_scanner[:3, 3] *= spec.mesh.unit
        if doubt:
            warn(
                comm.rank,
                f"mesh.file: {doubt}, so its coordinates are taken for the scanner's, and "
                f"{volumes[0]} may lie some mm off; convert it with mris_convert --to-scanner",
            )


def _from_python(spec: Spec, mesh: dolfinx.mesh.Mesh, tags: Tags) -> Domain:
    if not isinstance(mesh, dolfinx.mesh.Mesh) or mesh.geometry.x.dtype != np.float64:
        raise CaseError("mesh: expected a dolfinx.mesh.Mesh in double precision")
    if not spec.mesh.unit:
        raise CaseError(
            "mesh.unit: say what the coordinates of the mesh that you pass mean, with "
            'case.replace({"mesh": {"unit": "um"}})'
        )
    kind, axes = mesh.topology.cell_name(), mesh.geometry.dim
    if kind not in CELL_TYPES.get(axes, ()) and (kind, axes) != ("triangle", 3):
        raise CaseError(
            f"mesh: it has {kind} cells and {axes} coordinates; pass intervals with 1, "
            "quadrilaterals with 2, triangles with 2 or 3, or solids with 3"
        )
    if spec.mesh.file:
        warn(mesh.comm.rank, "mesh.file: the mesh that you pass from Python is used in its place")
    groups = {}
    for index, found in enumerate(tags):
        for number in np.unique(np.concatenate(mesh.comm.allgather(np.unique(found.values)))):
            groups[found.dim, int(number), f"tags_{index}"] = found.find(number)
    return Domain(mesh, spec.mesh.unit, groups, passed_tags=tags)
