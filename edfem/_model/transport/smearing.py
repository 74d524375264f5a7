"""The warning that upwinding has smeared what a flow carries."""

import math
from collections.abc import Iterator

# The Peclet number of a cell at which upwinding raises the diffusivity by a tenth.
_SMEARING = 2 * math.sqrt(1.1**2 - 1)


def of_smearing(name: str, peclet: float, length: float) -> Iterator[str]:
    """For a field's largest Peclet number, on an edge of this length in metres."""
    if peclet > _SMEARING:
        size = float(f"{1e6 * length * _SMEARING / peclet:.2g}")
        remedy = f"use cells of {size:g} um or less" if peclet < 1e6 else "give it a diffusivity"
        yield (
            f"{name} is carried across a cell faster than it diffuses there, so the mesh smears it "
            f"by more than its diffusivity says; {remedy}"
        )
