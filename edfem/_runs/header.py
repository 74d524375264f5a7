"""What a result holds besides its fields, so that it can be read without the case."""

import uuid

from edfem._model.keys.compartments import ECS
from edfem._model.tissue.charge import Charges
from edfem._results.fieldfile import Header
from edfem._runs.problem import Problem


def header_of(problem: Problem, charges: Charges, run: str | None) -> Header:
    spec, space, layout = problem.spec, problem.space, problem.layout
    materials, properties = problem.tissue.materials, {}
    conducting = [n for n, compartment in spec.compartments.items() if compartment.conducts]
    for n in spec.compartments:
        properties[f"{n}.static_charge"] = charges.static(n)[None]
        properties[f"{n}.volume_fraction"] = materials.fraction(n, charges.origin)[None]
        if n != ECS:
            properties[f"{n}.membrane_density"] = materials.membrane_density[n][None]
        if n in conducting:
            properties[f"{n}.hindrance"] = space.at_nodes(materials.hindrance(n)).T
    for n in spec.flowing:
        for key in ("hydraulic_conductivity", "electroosmotic_mobility"):
            properties[f"{n}.{key}"] = materials.nodal(n, key)[None]
    properties["bathed"] = 1.0 * problem.tissue.in_a_bath[None]
    # In micrometres, for integrals. A region's name can be any text, so it goes by its number.
    properties["volume"] = space.volume[None] * (1e6 * space.domain.unit) ** space.swept_dimension
    # Where one of these jumps at a region's edge, the region's share of it is not that by volume.
    densities = {f"{n}.volume_fraction": spec.per_volume(n) for n in spec.compartments}
    densities |= {f"{n}.membrane_density": spec.per_area(n) for n in spec.cells}
    densities = {n: per for n, per in densities.items() if any(v.regions for v in per.values())}
    for index, name in enumerate(spec.regions):
        properties[f"region_{index}"] = problem.tissue.regions.coverage(name)[None]
        for density, per in densities.items():
            properties[f"region_{index}.{density}"] = problem.tissue.regions.coverage(name, per)[
                None
            ]
    model = {
        "run": run or problem.comm.bcast(uuid.uuid4().hex),
        "title": spec.title,
        "dimension": space.ambient_dimension,
        "symmetry": spec.mesh.symmetry,
        "regions": list(spec.regions),
        "by_region": list(densities),
        "confined": {key: table.region for key, table in spec.switched.items() if table.region},
        "temperature": spec.temperature,
        "ions": {k: [ion.valence, ion.diffusivity_in(None)] for k, ion in spec.ions.items()},
        "solutes": {
            n: {k: ion.diffusivity_in(n) for k, ion in spec.solutes(n).items()}
            for n in spec.compartments
        },
        "immobile": [k for k, ion in spec.ions.items() if ion.immobile],
        "compartments": list(spec.compartments),
        "conducting": conducting,
        "flowing": {n: {"osmotic": spec.compartments[n].osmotic_flow} for n in spec.flowing},
        "mechanisms": {
            n: {
                name + part: dict(moved)
                for name, m in cell.mechanisms.items()
                for part, moved in m.channels.items()
            }
            for n, cell in spec.cells.items()
        },
        "mechanism_types": {f"{n}.{name}": m.type for n, name, m in spec.mechanisms()},
        "sources": {
            name: {"type": s.type, "ions": dict(s.stoichiometry), "per_area_of": s.per_area_of}
            | {"during": s.during}
            for name, s in spec.sources.items()
        },
        "probes": layout.probe_points,
        "units": problem.units,
    }
    return Header(model, layout.grid, layout.places(), properties)
