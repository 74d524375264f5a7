"""What the mesh sees of each map of values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edfem._formulas.mapped import FromMap
from edfem._model.tissue.tissue import Tissue
from edfem._support.errors import CaseError


class Survey(NamedTuple):
    low: float
    high: float


def surveys(tissue: Tissue) -> Iterator[tuple[FromMap, Survey]]:
    """A map that serves only a region need not have values elsewhere, and then has no survey."""
    for path, found in tissue.spec.maps.items():
        if path[0] != "regions":
            try:
                tissue.regions.sampler.require_whole(found)
                yield found, _survey(tissue, found)
            except CaseError:
                if path[-1] not in ("default", *tissue.spec.regions):
                    raise


def _survey(tissue: Tissue, found: FromMap) -> Survey:
    space, sampler = tissue.space, tissue.regions.sampler
    nodal = sampler.value(found, space.x)
    low, high = (
        -space.nodes.largest(-nodal.min(initial=np.inf)),
        space.nodes.largest(nodal.max(initial=-np.inf)),
    )
    return Survey(low, high)
