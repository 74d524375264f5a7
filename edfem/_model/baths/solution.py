"""The concentrations that a bath holds on the tissue's surface."""

import numpy as np

from edfem._model.baths.keys import Bath
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.tissue.initial import IMBALANCE, Nodal, balanced, net_charge
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.mesh.regions import Regions
from edfem._support.errors import CaseError


def bath_values(tissue: Tissue, key: str, bath: Bath, on: np.ndarray, time: float = 0.0) -> Nodal:
    """Solutes that the bath does not name have the tissue's initial values."""
    spec, regions, initial = tissue.spec, tissue.regions, tissue.initial
    key, given = f"{key}.concentrations", bath.concentrations
    named = {k: regions.pointwise(f"{key}.{k}", c, time) if c else None for k, c in given.items()}
    wanted = net_charge(spec, outside(spec, initial))
    unnamed = _at_the_surface(spec, regions, initial)
    ions = balanced(spec, regions, key, {**unnamed, **named}, wanted)
    excess = regions.space.nodes.largest(abs(net_charge(spec, ions) - wanted)[on].max(initial=0))
    if excess > IMBALANCE:
        raise CaseError(
            f"{key}: their net charge differs from the tissue's by {excess:.3g} mM"
            f"{f' at t = {time:g} s' if time else ''}; mark an "
            'ion to balance it, as in Cl = "electroneutral"'
        )
    return ions


def _at_the_surface(spec: Composition, regions: Regions, initial: Nodal) -> Nodal:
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
    is_sound = (abs(lack) < IMBALANCE) & (np.min(list(own.values()), axis=0) >= 0)
    return {k: np.where(is_sound, own[k], means[k]) for k in means}


def outside(spec: Composition, values: Nodal) -> Nodal:
    """The extracellular solutes that a bath exchanges."""
    return {
        k: values[f"{ECS}.{k}"] for k, solute in spec.solutes(ECS).items() if not solute.immobile
    }
