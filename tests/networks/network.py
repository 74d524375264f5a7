"""A ring of Hodgkin-Huxley cells at random places, in NEURON alone, with rxd, or with edfem.

    python network.py FILE '{"tissue": "rxd", "count": 100}'

It saves the seconds, each cell's spikes and its K+ at the end, and K+ at some places. Each run has
a process of its own, since rxd cannot be taken out of NEURON again.
"""

import json
import os
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numpy as np
from neuron import h

sys.path.insert(0, str(Path(__file__).parents[1]))
from networks.cells import cell, tissue

import edfem
from support import D

OPEN = {}  # a link that is closed takes its concentrations back


def ring(context, centres, weight, diameter):
    """This rank's cells, by their numbers."""
    random, cells = np.random.default_rng(1), {}
    share = (diameter / 20) ** 2
    drives = random.uniform([0.1, 0], [0.2, 20], (len(centres), 2))
    for number in range(context.id(), len(centres), context.nhost()):
        own = cells[number] = cell(h, centres[number], drives[number, 0] * share, diameter=diameter)
        own.electrode.delay = drives[number, 1]
        context.set_gid2node(number, context.id())
        context.cell(number, own.detector)
    for number, own in cells.items() if weight else ():
        own.synapse = h.ExpSyn(own.soma(0.5))
        own.connection = context.gid_connect((number - 1) % len(centres), own.synapse)
        own.connection.weight[0], own.connection.delay = weight * share, 3
    context.set_maxstep(10)
    return cells


def with_rxd(context, size, spacing, end, places):
    from neuron import rxd

    began = time.perf_counter()
    corner = np.array(size) * (1 - 1e-9)
    space = rxd.Extracellular(0, 0, 0, *corner, dx=spacing, volume_fraction=0.2, tortuosity=1.6)
    species = [
        rxd.Species(space, name=name.lower(), charge=1, d=1e9 * D[name], initial=level)
        for name, level in (("K", 2.5), ("Na", 140))
    ]
    h.init()
    context.psolve(end)
    levels = species[0][space].states3d
    return time.perf_counter() - began, [
        *levels[tuple((places // spacing).astype(int).T)],
        levels.mean(),
    ]


def with_edfem(size, spacing, end, places, charged, changes):
    for module in ("scipy.spatial", "edfem._simulation.network.intervals", "edfem._api.link"):
        import_module(module)  # imports are not timed, as for rxd

    began = time.perf_counter()
    case = tissue(size, [round(x / spacing) for x in size], end, charged).replace(changes)
    warnings.filterwarnings("ignore", "mesh: the site at")  # the spacing is rxd's
    link = OPEN["link"] = edfem.NeuronLink(case)
    result, seconds = link.run(), time.perf_counter() - began
    return seconds, [*result.sample(places)["ecs.K"][-1].values, result.mean("ecs.K")[-1].item()]


def main(file, tissue, count=100, size=(500,) * 3, spacing=25, end=1000, **more):
    if MPI.COMM_WORLD.size > 1 and "MPI_LIB_NRN_PATH" in os.environ:
        h.nrnmpi_init()
    h.load_file("stdrun.hoc")
    context, random = h.ParallelContext(), np.random.default_rng(0)
    centres = random.uniform(0, more.get("filled", size), (count, 3))
    places = np.array(more.get("places") or [np.divide(size, 2)])
    cells = ring(context, centres, more.get("weight", 0), more.get("diameter", 20))
    if tissue == "none":
        began, levels = time.perf_counter(), []
        h.init()
        context.psolve(end)
        seconds = time.perf_counter() - began
    elif tissue == "rxd":
        seconds, levels = with_rxd(context, size, spacing, end, places)
    else:
        parts = tissue == "charged", more.get("changes", {})
        seconds, levels = with_edfem(size, spacing, end, places, *parts)
    found = np.zeros((2, len(centres)))
    for number, own in cells.items():
        found[:, number] = len(own.spikes), own.soma.ko
    spikes, felt = MPI.COMM_WORLD.allreduce(found)
    if MPI.COMM_WORLD.rank == 0:
        np.savez(file, seconds=seconds, spikes=spikes, felt=felt, levels=levels)


if __name__ == "__main__":
    try:
        main(sys.argv[1], **json.loads(sys.argv[2]))
    except edfem.EdfemError as error:
        sys.exit(str(error))
