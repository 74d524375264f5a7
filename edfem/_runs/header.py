"""What a result holds besides its fields, so that it can be read without the case."""

import uuid

from edfem._case.schema import ECS
from edfem._results.fieldfile import Header
from edfem._runs.problem import Problem
from edfem._tissue.charge import Charges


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
    model = {
        "run": run or problem.comm.bcast(uuid.uuid4().hex),
        "title": spec.title,
        "dimension": space.dimension,
        "temperature": spec.temperature,
        "ions": {k: [ion.valence, ion.diffusivity] for k, ion in spec.ions.items()},
        "compartments": list(spec.compartments),
        "conducting": conducting,
        "flowing": {n: {"osmotic": spec.compartments[n].osmotic_flow} for n in spec.flowing},
        "mechanisms": {
            n: {name: dict(m.stoichiometry) for name, m in cell.mechanisms.items()}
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
