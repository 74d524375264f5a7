"""How much of a mechanism's own surface each node has."""

import numpy as np

from edfem._model.membranes.keys import MechanismTable
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.mesh.areas import Areas, differs_on
from edfem._support.errors import CaseError


def surface_density(tissue: Tissue, key: str, cell: str, table: MechanismTable) -> np.ndarray:
    """Its area per volume of tissue, in 1/m. It takes the place of the membrane's density."""
    assert table.surface
    space, surface, key = tissue.space, table.surface, f"{key}.surface"
    if space.degree > 1:
        raise CaseError(f"{key}: it needs elements of degree 1; set mesh.degree = 1")
    needs, absent = tissue.spec.presence(cell), tissue.materials.absent(cell)
    areas = _areas(Areas(tissue.regions, table.region, needs, absent), key, table)
    volumes = space.volume * space.domain.unit**space.swept_dimension
    densities = areas / volumes
    # A trace of an area is rounding, where the surface only touches the edge of a region.
    densities[densities * volumes ** (1 / space.swept_dimension) < 1e-12] = 0
    if not space.nodes.total(int(densities.any())):
        within = f" within {table.region}" if table.region else ""
        hint = (
            ". A region has no surface where it ends with the mesh, so name that side instead; "
            "one from a map needs cells that are smaller than its parts"
        )
        raise CaseError(
            f"{key}: {cell} touches it nowhere{within}; choose a surface that it reaches"
            + hint * (surface.region is not None)
        )
    return densities


def note_rough_values(tissue: Tissue, key: str, table: MechanismTable, density: np.ndarray) -> None:
    """A node takes a value's mean over its tissue, which need not be that on the surface."""
    assert table.surface
    space, regions = tissue.space, tissue.regions
    areas = density * space.volume * (np.arange(space.nodes.local) < space.nodes.owned)
    for name, value in table.values.items():
        if table.surface.region in value.regions or differs_on(regions, key, value, areas):
            regions.remarks[f"{key}.{name}"] = (
                "it changes at the surface or within a cell of it, and the mechanism takes its "
                "mean over both sides; write it so that it holds there throughout"
            )


def shares_by_region(tissue: Tissue, key: str, cell: str, table: MechanismTable) -> Nodal:
    """The share of each node's area that lies in each region, or on its edge."""

    def within(region: str | None) -> np.ndarray:
        return _areas(Areas(tissue.regions, region, {}, tissue.materials.absent(cell)), key, table)

    whole = np.maximum(within(None), 1e-300)
    return {name: np.minimum(within(name) / whole, 1) for name in tissue.spec.regions}


def _areas(finder: Areas, key: str, table: MechanismTable) -> np.ndarray:
    surface = table.surface
    assert surface
    if surface.region is not None:
        return finder.of_region(surface.region)
    if surface.tag is not None:
        return finder.of_tag(key, surface.tag)
    return finder.of_side(key, str(surface.side))
