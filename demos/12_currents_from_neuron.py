"""A cell that fired in NEURON drives the extracellular space, and a diffusion potential grows.

data/record_from_neuron.py made the recording.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import edfem

ions = {"K": (1, 1.96, 3), "Na": (1, 1.33, 145), "Cl": (-1, 2.03, 148)}
recording = Path(__file__).parent / "data/neuron_currents.npz"
mesh = {"size": ["200 um", "600 um"], "divisions": [12, 30], "symmetry": "cylindrical"}
case = {
    "temperature": "310 K",
    "mesh": mesh | {"grading": {"towards": ["0 um", "200 um"], "ratio": 6}},
    "ions": {k: {"valence": z, "diffusivity": f"{d}e-9 m^2/s"} for k, (z, d, _) in ions.items()},
    "ecs": {
        "volume_fraction": 0.2,
        "tortuosity": 1.6,
        "initial": {k: f"{c} mM" for k, (_, _, c) in ions.items()},
    },
    "sources": {
        "cell": {
            "type": "recording",
            "file": recording,
            "time_unit": "ms",
            "length_unit": "um",
            "unit": "nA",
        }
    },
    "time": {"end": "0.05 s" if "--quick" in sys.argv else "0.5 s"},
    "output": {"every": "0.5 ms", "probes": {"soma": ["15 um", "200 um"]}},
}
probe = edfem.simulate(edfem.Case(case)).probes.sel(probe="soma")

figure, panels = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
panels[0].plot(probe.time, probe["ecs.K"], color="#D55E00")
panels[0].set(ylabel="K⁺ (mM)", title="15 µm from the soma")
for panel, part in zip(panels[1:], ("volume_conductor", "diffusion"), strict=True):
    panel.plot(probe.time, 1e3 * probe[f"ecs.potential.{part}"], color="black", linewidth=0.8)
    panel.set_ylabel(f"{part.replace('_', ' ')}\npotential (µV)")
panels[2].set_xlabel("time (s)")
figure.savefig("currents_from_neuron.png", dpi=150)
