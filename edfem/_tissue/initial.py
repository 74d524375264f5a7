"""The state that a case starts from."""

from collections.abc import Mapping

import numpy as np

from edfem._case.schema import ECS, compartment_key
from edfem._case.values import Varying
from edfem._errors import CaseError
from edfem._mesh.boundaries import Surface
from edfem._mesh.space import Space

# In mM: above rounding, and the charge of under a microvolt on a membrane.
_IMBALANCE = 1e-6


def initial_state(space: Space) -> np.ndarray:
    """A row for each local node and a column for each state name. Gates are left at zero."""
    spec = space.spec
    values: dict[str, np.ndarray] = {}
    for n, compartment in spec.compartments.items():
        key = compartment_key(n)
        static = space.nodal(f"{key}.static_charge", compartment.static_charge)
        ions = _balanced(space, f"{key}.initial", compartment.initial, -static)
        net = _net_charge(space, ions) + static
        spread = space.nodes.largest(net.max(initial=-np.inf))
        spread += space.nodes.largest(-net.min(initial=np.inf))
        if spread > _IMBALANCE:
            raise CaseError(
                f"{key}.initial: the ions' net charge varies in space by {spread:.3g} mM, which "
                'breaks charge symmetry; mark an ion to balance it, as in Cl = "electroneutral"'
            )
        values |= {f"{n}.{k}": c for k, c in ions.items()}
        if v_m := compartment.initial.get("v_m"):
            values[f"{n}.v_m"] = space.nodal(f"{key}.initial.v_m", v_m)
    zero = np.zeros(space.nodes.local)
    return np.column_stack([values.get(name, zero) for name in spec.state_names()])


def with_baths(
    space: Space, surface: Surface, initial: np.ndarray, state: np.ndarray, carrier: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The state with each bath's values on its nodes, and which nodes those are.

    The `carrier` ion keeps the counter-charge of what the membranes have gained.
    """
    spec, state = space.spec, state.copy()
    names, bathed = spec.state_names(), np.zeros(space.nodes.local, bool)
    for name, bath in spec.baths.items():
        key, on = f"boundaries.{name}.concentrations", surface.nodes(name)
        tissue = {k: initial[:, names.index(f"{ECS}.{k}")] for k in spec.ions}
        wanted = _net_charge(space, tissue)
        ions = _balanced(space, key, bath.concentrations, wanted, tissue)
        excess = space.nodes.largest(abs(_net_charge(space, ions) - wanted)[on].max(initial=0))
        if excess > _IMBALANCE:
            raise CaseError(
                f"{key}: their net charge differs from the tissue's by {excess:.3g} mM; mark an "
                'ion to balance it, as in Cl = "electroneutral"'
            )
        counter_charge = (
            _net_charge(space, {k: state[:, names.index(f"{ECS}.{k}")] for k in ions}) - wanted
        )
        for k, c in ions.items():
            state[on, names.index(f"{ECS}.{k}")] = c[on]
        if carrier:
            state[on, names.index(f"{ECS}.{carrier}")] += (
                counter_charge[on] / spec.ions[carrier].valence
            )
        state[on, names.index(f"{ECS}.potential")] = bath.potential
        bathed |= on
    return state, bathed


def _net_charge(space: Space, ions: Mapping[str, np.ndarray]) -> np.ndarray:
    return sum((space.spec.ions[k].valence * c for k, c in ions.items()), np.zeros(len(space.x)))


def _balanced(
    space: Space,
    key: str,
    given: Mapping[str, Varying | None],
    wanted: np.ndarray,
    otherwise: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """The concentrations, with the marked ion set so that their net charge is as wanted."""
    ions = {k: c for k, c in (otherwise or {}).items() if k not in given}
    ions |= {k: space.nodal(f"{key}.{k}", v) for k, v in given.items() if v and k != "v_m"}
    for k in (k for k, value in given.items() if value is None):
        ions[k] = (wanted - _net_charge(space, ions)) / space.spec.ions[k].valence
        if (lack := space.nodes.largest(-ions[k].min(initial=0))) > 0:
            raise CaseError(
                f"{key}.{k}: to balance the charge it would be {-lack:.4g} mM; mark an ion of the "
                "other sign"
            )
    return ions
