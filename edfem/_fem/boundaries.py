"""The facets and nodes of baths and electrodes."""

import dolfinx
import numpy as np
import ufl

from edfem._errors import CaseError
from edfem._fem.cache import compile_form
from edfem._fem.space import Space


def _facets(space: Space, name: str) -> np.ndarray:
    boundary, domain, mesh = space.spec.boundaries[name], space.domain, space.mesh
    dimension = space.dimension - 1
    mesh.topology.create_connectivity(dimension, space.dimension)
    if boundary.tag is not None:
        facets = domain.tagged(f"boundaries.{name}.tag", dimension, boundary.tag)
    else:
        assert boundary.side
        axis = "xyz".index(boundary.side[0])
        plane = (domain.low if boundary.side.endswith("min") else domain.high)[axis]
        slack = 1e-9 * (domain.high - domain.low)[axis]
        facets = dolfinx.mesh.locate_entities_boundary(
            mesh, dimension, lambda x: abs(x[axis] - plane) <= slack
        )
    facets = np.intersect1d(facets, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    if not space.nodes.total(len(facets)):
        raise CaseError(
            f"boundaries.{name}: no part of the mesh's outer surface lies there; a side must be "
            "flat, so tag a curved surface in the mesh and give that tag"
        )
    return facets.astype(np.int32)


def boundary_nodes(space: Space, name: str) -> np.ndarray:
    """Whether each local node is on the boundary."""
    marks = np.zeros(space.nodes.local)
    marks[
        dolfinx.fem.locate_dofs_topological(space.V, space.dimension - 1, _facets(space, name))
    ] = 1
    return space.nodes.summed(marks) > 0


def boundary_measure(space: Space, name: str, number: int = 1) -> ufl.Measure:
    """Boundaries in one form need different numbers."""
    entities = dolfinx.fem.compute_integration_domains(
        dolfinx.fem.IntegralType.exterior_facet, space.mesh.topology, _facets(space, name)
    )
    return ufl.Measure("ds", space.mesh, subdomain_id=number, subdomain_data=[(number, entities)])


def boundary_areas(space: Space, name: str) -> np.ndarray:
    """Each owned node's area, in the unit of the space's volumes per metre."""
    form = compile_form(ufl.TestFunction(space.V) * boundary_measure(space, name), space.comm)
    areas = space.nodes.summed(dolfinx.fem.assemble_vector(form).array)
    return areas[: space.nodes.owned] / space.domain.unit
