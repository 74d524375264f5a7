"""The concentrations and membrane potentials that a case starts from."""

from collections.abc import Mapping

import numpy as np

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import Composition, compartment_key
from edfem._model.tissue.materials import Materials
from edfem._numerics.mesh.regions import Regions
from edfem._support.errors import CaseError

type Nodal = dict[str, np.ndarray]  # values at the local nodes, by name

# In mM: above rounding, and the charge of under a microvolt on a membrane.
IMBALANCE = 1e-6
_ROUNDING = 1e-9  # mM, of a sum of concentrations


def initial_values(spec: Composition, regions: Regions, materials: Materials) -> Nodal:
    values: Nodal = {}
    nodes = regions.space.nodes

    def nodal(n: str, key: str, value: Varying, per: Mapping[str, Varying]) -> np.ndarray:
        found = regions.nodal(f"{compartment_key(n)}.{key}", value, per=per)
        return materials.patchy[n].with_stand_in(found) if n in materials.patchy else found

    for n, compartment in spec.compartments.items():
        key, per = compartment_key(n), spec.per_volume(n)
        static = nodal(n, "static_charge", compartment.static_charge, per)
        given = {
            k: nodal(n, f"initial.{k}", c, per) if c else None
            for k, c in compartment.initial.items()
            if k != "v_m"
        }
        ions = balanced(spec, regions, f"{key}.initial", given, -static)
        net = net_charge(spec, ions) + static
        spread = nodes.largest(net.max(initial=-np.inf))
        spread += nodes.largest(-net.min(initial=np.inf))
        if spread > IMBALANCE:
            raise CaseError(
                f"{key}.initial: the ions' net charge varies in space by {spread:.3g} mM, which "
                'breaks charge symmetry; mark an ion to balance it, as in Cl = "electroneutral"'
            )
        values |= {f"{n}.{k}": c for k, c in ions.items()}
        if v_m := compartment.initial.get("v_m"):
            # Where regions meet, the mean keeps the membrane's charge.
            per = spec.per_area(n) | {f"{key}.capacitance": spec.cells[n].capacitance}
            values[f"{n}.v_m"] = nodal(n, "initial.v_m", v_m, per)
    return values


def counter_charge(compartment: str) -> str:
    """The name of the field that balances a compartment's sources, where they ask for that."""
    return f"{compartment}.counter_charge"


def net_charge(spec: Composition, ions: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.sum([spec.ions[k].valence * c for k, c in ions.items()], axis=0)


def balanced(
    spec: Composition,
    regions: Regions,
    key: str,
    given: Mapping[str, np.ndarray | None],
    wanted: np.ndarray,
) -> dict[str, np.ndarray]:
    """The concentrations, with the one that is None set so that their net charge is as wanted."""
    ions = {k: c for k, c in given.items() if c is not None}
    for k in (k for k, value in given.items() if value is None):
        ions[k] = (wanted - net_charge(spec, ions)) / spec.ions[k].valence
        if (lack := regions.space.nodes.largest(-ions[k].min(initial=0))) > _ROUNDING:
            raise CaseError(
                f"{key}.{k}: to balance the charge it would be {-lack:.4g} mM; mark an ion of the "
                "other sign"
            )
        ions[k] = np.maximum(ions[k], 0)
    return ions
