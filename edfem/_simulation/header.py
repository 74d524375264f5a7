"""What a result holds besides its fields, so that it can be read without the case."""

import uuid
from collections.abc import Mapping

import numpy as np

from edfem._model.keys.region import Region
from edfem._model.model import Model
from edfem._model.tissue.charge import Charges
from edfem._model.tissue.process import Description
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.mesh.space import Space
from edfem._results.edges import CUT, JUMPS, NODES, SHARES, VOLUMES
from edfem._results.fieldfile import Header
from edfem._results.probes import WIDE
from edfem._simulation.discretisation import DiscreteProblem

_SAME = 0.01  # a smaller share of a value is no jump


def header_of(problem: DiscreteProblem, charges: Charges, run: str | None) -> Header:
    spec, layout, description = problem.spec, problem.layout, Description()
    description.model |= {
        "run": run or problem.comm.bcast(uuid.uuid4().hex),
        "title": spec.title,
        "dimension": problem.space.ambient_dimension,
        "is_surface": layout.grid.is_surface,
        "symmetry": spec.mesh.symmetry,
        "probes": layout.probe_points,
        "reference": spec.output.reference,
        "units": problem.units,
        "acts_within": {
            name: region
            for name, output in problem.terms.laws.outputs.items()
            if (region := spec.confined.get(output.flux_of or ""))
        },
        "tolerance": spec.time.tolerance,
        "traces": list(dict.fromkeys(spec.output.trace)),
    }
    _describe_compartments(problem.tissue, charges, description)
    _describe_regions(problem.tissue, description)
    _describe_supports(problem.model, description)
    _describe_wide_probes(problem, description)
    for process in problem.model.processes:
        process.describe(description)
    header = Header(dict(description.model), layout.grid, layout.places(), description.properties)
    header.edge_cells = _edge_cells(problem, description, header.file_indices)
    return header


def _edge_cells(
    problem: DiscreteProblem, description: Description, places: np.ndarray
) -> dict[str, np.ndarray]:
    spec, space, grid = problem.spec, problem.space, problem.layout.grid
    if not space.cell_dimension:
        return {}
    is_at_a_jump = at_jumps(space, description.by_cell)
    if not space.nodes.total(int(is_at_a_jump.any())):
        return {}
    cells = np.flatnonzero(is_at_a_jump[grid.cells].any(axis=1))
    # The grid has each cell's nodes in another order.
    order = (grid.cells[cells, :, None] == space.cells[cells, None]).argmax(axis=2)
    own = {
        name: values[cells[:, None], order]
        for name, values in description.by_cell.items()
        if values.shape[1] > 1
    }
    nodes, zones = grid.cells[cells], problem.tissue.regions.zones
    if regions := spec.regions:
        own[SHARES] = np.column_stack([zones.share_of(name, cells) for name in regions])
    own[VOLUMES] = space.cell_integrals[cells[:, None], order]
    edges = {name for part in spec.compartments.values() for name in part.volume_fraction.regions}
    is_cut = problem.tissue.materials.is_layered | zones.cut_by(edges)
    return own | {NODES: places[nodes], JUMPS: 1 * is_at_a_jump[nodes], CUT: 1 * is_cut[cells]}


def _describe_compartments(tissue: Tissue, charges: Charges, description: Description) -> None:
    spec, materials, properties = tissue.spec, tissue.materials, description.properties
    for n in spec.compartments:
        properties[f"{n}.static_charge"] = charges.static(n)[None]
        exists = ~materials.absent(n)
        properties[f"{n}.volume_fraction"] = exists * materials.fraction(n, charges.origin)[None]
        if tissue.space.cell_dimension:
            description.by_cell[f"{n}.volume_fraction"] = materials.by_cell(n)
        if n in spec.cells:
            properties[f"{n}.membrane_density"] = exists * materials.membrane_density[n][None]
    properties["bathed"] = 1.0 * tissue.in_a_bath[None]
    description.model |= {
        "temperature": spec.temperature,
        "compartments": list(spec.compartments),
        "ions": {k: [ion.valence, ion.diffusivity_in(None)] for k, ion in spec.ions.items()},
        "immobile": [k for k, ion in spec.ions.items() if ion.immobile],
        "solutes": {
            n: {k: ion.diffusivity_in(n) for k, ion in spec.solutes(n).items()}
            for n in spec.compartments
        },
    }


def _describe_regions(tissue: Tissue, description: Description) -> None:
    """Integrals need each node's volume, in micrometres, and each region's share of it."""
    spec, space, properties = tissue.spec, tissue.space, description.properties
    properties["volume"] = space.volume[None] * (1e6 * space.domain.unit) ** space.swept_dimension
    # Where a density jumps at a region's edge, the region's share of it is not that by volume.
    densities = {f"{n}.volume_fraction": spec.per_volume(n) for n in spec.compartments}
    densities |= {f"{n}.membrane_density": spec.per_area(n) for n in spec.cells}
    densities = {
        n: per for n, per in densities.items() if any(v.uniform is None for v in per.values())
    }
    for index, name in enumerate(spec.regions):  # a name can be any text, so it goes by number
        properties[f"region_{index}"] = tissue.regions.coverage(name)[None]
        for density, per in densities.items():
            properties[f"region_{index}.{density}"] = tissue.regions.coverage(name, per)[None]
    description.model |= {
        "regions": list(spec.regions),
        "by_region": list(densities),
        "shapes": {name: _shape(region) for name, region in spec.regions.items()},
    }


def _shape(region: Region) -> dict[str, object]:
    """In micrometres, for its outline in figures. One from a map or a tag has none."""
    if region.centre and region.radius:
        return {"centre": [1e6 * x for x in region.centre], "radius": 1e6 * region.radius}
    ranges = [[axis, 1e6 * low, 1e6 * high] for axis, (low, high) in region.ranges.items()]
    return {"ranges": ranges} if ranges else {}


def _describe_wide_probes(problem: DiscreteProblem, description: Description) -> None:
    nodes, wide = problem.space.nodes, problem.layout.probes.wide
    if wide:
        rows = [nodes.summed(np.bincount(*own, nodes.local).astype(float)) for own in wide.values()]
        description.model[WIDE], description.properties[WIDE] = list(wide), np.array(rows)


def _describe_supports(model: Model, description: Description) -> None:
    """How much of each support a node has, and the share of that in each region."""
    spec, regions = model.tissue.spec, model.tissue.regions
    for prefix, support in model.supports.items():
        name = f"{support.name}.support"
        description.model["supports"][prefix] = name
        shares = support.surface_shares() if support.surface_shares else {}
        if support.surface_shares:
            description.model.setdefault("surfaces", []).append(name)
        description.properties[name] = support.sizes[None]
        for index, region in enumerate(spec.regions):
            share = shares.get(region, regions.coverage(region, spec.presence(support.cell)))
            description.properties[f"region_{index}.{name}"] = share[None]


def at_jumps(space: Space, by_cell: Mapping[str, np.ndarray]) -> np.ndarray:
    """The local nodes whose cells differ in any of these values, which are by cell and node."""
    differs = np.zeros(space.cells.shape, bool)
    for values in (values for values in by_cell.values() if values.shape[1] > 1):
        own = values.reshape(*space.cells.shape, int(np.prod(values.shape[2:])))
        means = space.at_nodes(own)[space.cells]
        differs |= abs(own - means).max(axis=2) > _SAME / 2 * abs(means).max(axis=2)
    return space.nodes.summed(space.on_nodes(differs)) > 0
