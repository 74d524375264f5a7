"""Cells for NEURON, and tissue that starts at NEURON's own temperature and concentrations."""

from types import SimpleNamespace

import numpy as np

import edfem
from support import D

AREA = 400 * np.pi  # um^2, of a soma


def tissue(size, divisions, end, charged=True, **changes):
    levels = {"K": 2.5, "Na": 140, "Cl": 142.5} if charged else {"K": 2.5, "Na": 140}
    valences = {"K": 1, "Na": 1, "Cl": -1}
    data = {
        "temperature": "279.45 K",
        "mesh": {"size": [f"{x} um" for x in size], "divisions": divisions},
        "ions": {
            k: {"valence": valences[k] * charged, "diffusivity": f"{D[k]} m^2/s"} for k in levels
        },
        "ecs": {
            "volume_fraction": 0.2,
            "tortuosity": 1.6,
            "initial": {k: f"{c} mM" for k, c in levels.items()},
        },
        "time": {"end": f"{end} ms"},
        "output": {"every": f"{end / 10} ms"},
    }
    return edfem.Case(data).replace({key.replace("__", "."): v for key, v in changes.items()})


def cell(h, centre, amplitude=0.0, mechanism="hh", diameter=20):
    """A soma with an electrode, whose reversal potentials are those of its concentrations."""
    soma = h.Section(name="soma")
    for offset in (-diameter / 2, diameter / 2):
        soma.pt3dadd(centre[0] + offset, *centre[1:], diameter)
    soma.insert(mechanism)
    if mechanism == "hh":
        soma.ek, soma.ena = h.nernst(54.4, 2.5, 1), h.nernst(10, 140, 1)
    electrode, spikes = h.IClamp(soma(0.5)), h.Vector()
    electrode.dur, electrode.amp = 1e9, amplitude
    detector = h.NetCon(soma(0.5)._ref_v, None, sec=soma)
    detector.threshold = -10
    detector.record(spikes)
    return SimpleNamespace(soma=soma, electrode=electrode, spikes=spikes, detector=detector)


def dendrite(h, parent, start, end, count=5, at=0):
    """`at` is its end that lies on the parent."""
    section = h.Section(name="dendrite")
    section.pt3dadd(*start, 3)
    section.pt3dadd(*end, 1)
    section.nseg = count
    section.insert("hh")
    section.connect(parent, at)
    return section
