"""Neurons fire in the input zone and load the extracellular space; astrocytes take the K+ up."""

import sys

import matplotlib.pyplot as plt

import edfem

seconds = 0.05 if "--quick" in sys.argv else 1.0
neuron = {
    "volume_fraction": 0.4,
    "transport": False,  # neurons form no syncytium
    "membrane_density": "0.2 1/um",
    "capacitance": "1 uF/cm^2",
    "initial": {"K": "125 mM", "Na": "15 mM", "Cl": "10 mM", "v_m": "-70 mV"},
    "mechanisms": {
        "sodium": {"type": "hh_na", "conductance": "120 mS/cm^2"},
        "potassium": {"type": "hh_k", "conductance": "36 mS/cm^2"},
        "cl_leak": {"type": "leak", "ion": "Cl", "conductance": "0.3 mS/cm^2"},
        "na_leak": {"type": "leak", "ion": "Na", "conductance": "0.02 mS/cm^2"},
        "pump": {
            "type": "na_k_pump",
            "max_rate": "2e-7 mol/m^2/s",
            "half_K": "1.5 mM",
            "half_Na": "10 mM",
        },
    },
}
# Synapses let Na+ in from the extracellular space, so no net current enters the tissue.
drive = {"type": "current", "ion": "Na", "into": "neuron", "out_of": "ecs", "region": "input"}
drive |= {
    "current_density": "20 uA/cm^2",
    "per_area_of": "neuron",
    "during": ["10 ms", f"{0.7 * seconds} s"],
}
case = edfem.read_case("halnes2013").replace(
    {
        "cells.neuron": neuron,
        "sources": {"synapses": drive},
        "mesh.divisions": [30],
        "time": {"end": f"{seconds} s", "start": "rest"},
        "output": {"every": "0.2 ms", "probes": {"input": ["10 um"], "nearby": ["50 um"]}},
    }
)
probes = edfem.simulate(case).probes

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 7), layout="constrained")
labels = {
    "neuron.v_m": "neuron's potential (mV)",
    "ecs.K": "extracellular [K⁺] (mM)",
    "astrocyte.v_m": "astrocyte's potential (mV)",
}
for panel, (name, label) in zip(axes, labels.items(), strict=True):
    probes[name].plot.line(x="time", ax=panel, add_legend=name == "ecs.K")
    panel.set(xlabel="time (s)", ylabel=label)
    panel.label_outer()
figure.savefig("06_neurons_and_astrocytes.png")
