"""Whole networks, against rxd and on two ranks."""

import json
import os
import sys
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from support import command

pytestmark = pytest.mark.skipif(not find_spec("neuron"), reason="it needs NEURON")
PROGRAM = [sys.executable, str(Path(__file__).with_name("network.py")), "found.npz"]
SMALL = {"count": 12, "size": [100, 75, 50], "end": 40, "weight": 0.003}


def launched(ranks=1, knows_mpi=True, **options):
    library = {"MPI_LIB_NRN_PATH": str(Path(sys.prefix) / "lib/libmpi.so.12")} if knows_mpi else {}
    return command(json.dumps(options), program=PROGRAM, ranks=ranks, env=os.environ | library)


def network(ranks=1, **options):
    done = launched(ranks, **options)
    assert done.returncode == 0, done.stderr
    return dict(np.load("found.npz"))


@pytest.mark.slow
def test_it_agrees_with_rxd_as_both_meshes_are_refined():
    """In rxd a cell is a point, and feels ever more of itself. So these are small, and many."""
    places = list(product([15, 45, 75], repeat=3))  # the centres of voxels, at each spacing
    options = {"count": 3000, "diameter": 2, "filled": [50, 90, 90], "weight": 0.003}
    options |= {"places": places, "size": [90] * 3, "end": 300}
    misses = []
    for spacing in (30, 10, 6):
        ours, theirs = (
            network(tissue=own, spacing=spacing, **options) for own in ("neutral", "rxd")
        )
        found, expected = (own["levels"][:-1].reshape(3, 9).mean(axis=1) for own in (ours, theirs))
        misses.append(abs(found - expected).max() / (expected.max() - 2.5))
    assert misses[-1] < min(0.02, misses[0] / 5)
    assert ours["spikes"] == pytest.approx(theirs["spikes"], abs=1)


@pytest.mark.mpi
@pytest.mark.parametrize("tissue", ["charged", pytest.param("neutral", marks=pytest.mark.slow)])
def test_two_ranks_give_what_one_does(tissue):
    one, two = (network(ranks, tissue=tissue, **SMALL) for ranks in (1, 2))
    assert one["spikes"].min() > 0 and (one["spikes"] == two["spikes"]).all()
    assert one["felt"].min() > 2.52
    for name in ("felt", "levels"):
        assert two[name] - 2.5 == pytest.approx(one[name] - 2.5, rel=2e-3)


@pytest.mark.mpi
def test_ranks_that_neuron_does_not_know_of_are_refused():
    done = launched(2, tissue="neutral", knows_mpi=False, **SMALL)
    assert done.returncode and "edfem runs on 2 ranks but NEURON on 1" in done.stderr
