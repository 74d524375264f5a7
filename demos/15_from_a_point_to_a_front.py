"""One neuron depolarises under a puff of KCl. With a mesh, the same case carries a front."""

import sys

import matplotlib.pyplot as plt

import edfem

length, end = (300, 6) if "--quick" in sys.argv else (1000, 30)
puff = {"type": "constant", "ions": {"K": 1, "Cl": 1}, "flux": "8 mM/s", "during": ["1 s", "3 s"]}
point = edfem.read_case("hubel2014").replace(
    {"sources.puff": puff, "time.end": f"{end} s", "output.every": "0.1 s"}
)
tissue = point.replace(
    {
        "mesh": {"size": [f"{length} um"], "divisions": [length // 5]},
        "ions.K.diffusivity": "1.96e-9 m^2/s",
        "ions.Na.diffusivity": "1.33e-9 m^2/s",
        "ions.Cl.diffusivity": "2.03e-9 m^2/s",
        "ecs.tortuosity": 1.6,
        "cells.neuron.transport": False,
        "regions.pipette": {"x": ["0 um", "100 um"]},
        "sources.puff.region": "pipette",
        "output.probes.far": [f"{length // 2} um"],
    }
)
alone, spread = edfem.simulate(point), edfem.simulate(tissue)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for panel, result, title in ((left, alone, "at a point"), (right, spread, f"at {length // 2} µm")):
    trace = result.trace("neuron.v_m")
    panel.plot(trace.time, trace, linewidth=0.6)
    panel.set(xlabel="time (s)", ylabel="membrane potential (mV)", title=f"The neuron {title}")
    print(f"{title}: {len(result.crossings('neuron.v_m', '-20 mV'))} spikes")
potassium = spread.fields["ecs.K"]
image = middle.pcolormesh(potassium.time, potassium.x, potassium.T, cmap="magma")
middle.set(xlabel="time (s)", ylabel="x (µm)", title="The front in tissue")
figure.colorbar(image, label="extracellular K⁺ (mM)")
figure.savefig("from_a_point_to_a_front.png", dpi=150)
