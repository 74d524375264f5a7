"""The weight of each node in a quantity's integral."""

from typing import NamedTuple

import numpy as np

from edfem._model.tissue.quantities import Quantities
from edfem._model.tissue.supports import support_of
from edfem._support.errors import CaseError, unknown


class Weights(NamedTuple):
    weights: np.ndarray
    size: float  # of the part of the tissue or the region in which the quantity exists
    power: int  # of the micrometre in both


def weights_of(quantities: Quantities, name: str, region: str | None) -> Weights:
    reader, quantity = quantities.saved, quantities[name]
    model, power = reader.model, reader.grid.shape.dimension + reader.radial_power
    if "regions" not in model:
        if region is None and reader.grid.shape.degree == 1:
            return Weights(volumes := reader.grid.lumped_volumes(), volumes.sum(), power)
        raise CaseError("this result is from a release that saved no volumes; run it again")
    if region is not None and region not in model["regions"]:
        raise CaseError(unknown("region", region, model["regions"]))

    def in_region(density: str | None) -> np.ndarray | float:
        """The region's share of a density at each node. On its edge that may not be by volume."""
        if region is None:
            return 1.0
        label = f"region_{model['regions'].index(region)}"
        return reader.constant(f"{label}.{density}" if density else label)[:, 0]

    volumes, support = reader.constant("volume")[:, 0], support_of(name, model.get("supports", {}))
    own = volumes * reader.constant(support)[:, 0] if support else volumes
    power -= support in model.get("surfaces", ())
    size = (own * in_region(support)).sum()
    if region is not None and model["acts_within"].get(name) == region:
        return Weights(own, size, power)  # it is zero outside the region already
    weights, density = own, name
    if quantity.is_per_tissue:
        weights = volumes * (own != 0)
        density = f"{quantity.compartment}.volume_fraction"
    share = in_region(density if density in model.get("by_region", ()) else support)
    return Weights(weights * share, size, power)
