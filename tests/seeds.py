"""Which seeds and variants run in `make test`, which in `make validate`, and which in `make
validate-wide`."""

import pytest


def marks(is_quick, is_needed):
    """A seed is needed if it tries something that the others do not."""
    if is_quick:
        return []
    return [pytest.mark.slow] + [pytest.mark.wide] * (not is_needed)


def covering(tried, quick=()):
    """Few seeds that try all that the quick ones leave. `tried` has a set for each seed."""
    left = set().union(*tried.values()).difference(*(tried[seed] for seed in quick))
    chosen = []
    while left:
        chosen.append(max(tried, key=lambda seed: len(tried[seed] & left)))
        left -= tried[chosen[-1]]
    return chosen


def each_way(names, seeds, needed=None, has_quick=True):
    """Every name with every seed. One of each name is quick, and the `needed` first ones are
    slow."""
    return [
        pytest.param(
            name,
            seed,
            marks=marks(has_quick and seed == index, seed < (needed or seeds)),
            id=f"{name}-{seed}",
        )
        for seed in range(seeds)
        for index, name in enumerate(names)
    ]
