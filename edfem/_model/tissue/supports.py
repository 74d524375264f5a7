"""The part of the mesh on which a quantity exists, where that is not all of it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# A cell's quantities with these names are zero where it is absent, and so exist everywhere.
DENSITIES = ("volume_fraction", "membrane_density")


class Support(NamedTuple):
    """Off its support a quantity is NaN in results, and integrals leave it out."""

    name: str
    cell: str
    sizes: np.ndarray  # how much of it there is at each node, per volume of tissue
    # A surface has areas as sizes, in 1/um. This gives the share of those in each region.
    surface_shares: Callable[[], Mapping[str, np.ndarray]] | None = None


def support_of[T](name: str, by_prefix: Mapping[str, T]) -> T | None:
    """The entry of the longest prefix that a quantity's name has."""
    prefixes = [own for own in by_prefix if name == own or own[-1] == "." and name.startswith(own)]
    if not prefixes or name.partition(".")[2] in DENSITIES:
        return None
    return by_prefix[max(prefixes, key=len)]
