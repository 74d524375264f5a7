"""The state that a case starts from."""

from collections.abc import Mapping

import numpy as np

from edfem._case.schema import Spec
from edfem._formulas.formula import INITIAL
from edfem._model.keys.compartments import ECS, compartment_key
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.tissue import equations
from edfem._numerics.mesh.regions import Regions
from edfem._support.errors import CaseError

type Nodal = dict[str, np.ndarray]  # values at the local nodes, by name

# In mM: above rounding, and the charge of under a microvolt on a membrane.
_IMBALANCE = 1e-6
_ROUNDING = 1e-9  # mM, of a sum of concentrations


def initial_values(spec: Spec, regions: Regions) -> Nodal:
    """The concentrations, each v_M, and the gates and states that are given one."""
    values: Nodal = {}
    nodes = regions.space.nodes
    for n, compartment in spec.compartments.items():
        key, per = compartment_key(n), spec.per_volume(n)
        static = regions.nodal(f"{key}.static_charge", compartment.static_charge, per=per)
        given = {
            k: regions.nodal(f"{key}.initial.{k}", c, per=per) if c else None
            for k, c in compartment.initial.items()
            if k != "v_m"
        }
        ions = _balanced(spec, regions, f"{key}.initial", given, -static)
        net = net_charge(spec, ions) + static
        spread = nodes.largest(net.max(initial=-np.inf))
        spread += nodes.largest(-net.min(initial=np.inf))
        if spread > _IMBALANCE:
            raise CaseError(
                f"{key}.initial: the ions' net charge varies in space by {spread:.3g} mM, which "
                'breaks charge symmetry; mark an ion to balance it, as in Cl = "electroneutral"'
            )
        values |= {f"{n}.{k}": c for k, c in ions.items()}
        if v_m := compartment.initial.get("v_m"):
            values[f"{n}.v_m"] = regions.nodal(f"{key}.initial.v_m", v_m, per=spec.per(n, "v_m"))
    for n, name, table in spec.mechanisms():
        for own, state in table.local_states.items():
            if state.initial:
                key = f"cells.{n}.mechanisms.{name}.{'gates' if state.is_gate else 'states'}.{own}"
                values[f"{n}.{name}.{own}"] = regions.nodal(
                    f"{key}.initial", state.initial, per=spec.per_area(n)
                )
        if isinstance(table, NmodlMechanism):
            values |= _guesses(spec, regions, n, name, table, values)
    return values


def _guesses(
    spec: Spec, regions: Regions, n: str, name: str, table: NmodlMechanism, values: Nodal
) -> Nodal:
    """The states as INITIAL leaves them, where any search for their steady state starts."""
    channel, psi = table.channel, equations.thermal_voltage(spec.temperature)

    def lookup(full: str) -> np.ndarray | float:
        side, _, k = full.removeprefix(INITIAL).partition(".")
        if side == "parameters" and full in table.values:
            return regions.nodal(f"cells.{n}.mechanisms.{name}.{full}", table.values[full])
        if side == "E":
            ratio = np.log(values[f"{ECS}.{k}"] / values[f"{n}.{k}"])
            return equations.nernst_potential(spec.ions[k].valence, ratio, psi)
        own = {"v_m": f"{n}.v_m", "inside": f"{n}.{k}", "outside": f"{ECS}.{k}"}
        others = channel.known | {"T": spec.temperature, "dt": 0.025}
        return values[own[side]] if side in own else others.get(full, np.nan)

    with np.errstate(all="ignore"):
        found = channel.tape.evaluate(channel.guesses.values(), lookup)
    for (own, state), guess in zip(table.local_states.items(), found, strict=True):
        if state.is_from_file and regions.space.nodes.total(int(not np.isfinite(guess).all())):
            raise CaseError(
                f"cells.{n}.mechanisms.{name}.initial: the file's INITIAL gives {own} no finite "
                'value here; mend it, or set initial = "steady"'
            )
    guesses = (np.nan_to_num(guess + 0 * values[f"{n}.v_m"], posinf=0, neginf=0) for guess in found)
    return {
        f"{n}.{name}.{state}": guess
        for state, guess in zip(table.local_states, guesses, strict=True)
    }


def bath_values(
    spec: Spec, regions: Regions, name: str, on: np.ndarray, initial: Nodal, time: float = 0.0
) -> Nodal:
    """A bath's concentrations. Those that it does not name are the tissue's initial ones."""
    key, given = f"boundaries.{name}.concentrations", spec.baths[name].concentrations
    named = {k: regions.pointwise(f"{key}.{k}", c, time) if c else None for k, c in given.items()}
    wanted = net_charge(spec, outside(spec, initial))
    tissue = _at_the_surface(spec, regions, initial)
    ions = _balanced(spec, regions, key, {**tissue, **named}, wanted)
    excess = regions.space.nodes.largest(abs(net_charge(spec, ions) - wanted)[on].max(initial=0))
    if excess > _IMBALANCE:
        raise CaseError(
            f"{key}: their net charge differs from the tissue's by {excess:.3g} mM"
            f"{f' at t = {time:g} s' if time else ''}; mark an "
            'ion to balance it, as in Cl = "electroneutral"'
        )
    return ions


def _at_the_surface(spec: Spec, regions: Regions, initial: Nodal) -> Nodal:
    """A node's initial value is a mean over the tissue around it. A bath must not take that, or a
    region that ends near the surface would set the state of the whole tissue."""
    means, given = outside(spec, initial), spec.ecs.initial
    if not any(value and value.regions for value in given.values()):
        return means
    own = {k: regions.pointwise(f"ecs.initial.{k}", c) for k in means if (c := given[k])}
    own = means | own
    lack = net_charge(spec, means) - net_charge(spec, own)
    for k in (k for k in means if not given[k]):
        own[k], lack = own[k] + lack / spec.ions[k].valence, 0 * lack
    is_sound = (abs(lack) < _IMBALANCE) & (np.min(list(own.values()), axis=0) >= 0)
    return {k: np.where(is_sound, own[k], means[k]) for k in means}


def outside(spec: Spec, values: Nodal) -> Nodal:
    """The extracellular solutes that a bath exchanges."""
    return {
        k: values[f"{ECS}.{k}"] for k, solute in spec.solutes(ECS).items() if not solute.immobile
    }


def net_charge(spec: Spec, ions: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.sum([spec.ions[k].valence * c for k, c in ions.items()], axis=0)


def _balanced(
    spec: Spec,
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
