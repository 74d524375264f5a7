"""Firing spreads along a row of cells that have no synapses, unless astrocytes take their K+ away.

NEURON runs the cells, and edfem the tissue around them. It needs `pip install neuron`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from neuron import h

import edfem

end = 0.5 if "--quick" in sys.argv else 4  # s
changes = {"mesh": {"size": ["400 um", "20 um", "20 um"], "divisions": [80, 1, 1]}}
changes |= {"temperature": f"{h.celsius} degC", "regions": {}, "sources": {}}
changes |= {"time.end": f"{end} s", "output": {"every": "50 ms"}}
with_glia = edfem.rest(edfem.read_case("halnes2013").replace(changes))

# The cells start at the tissue's concentrations. An electrode drives the first two.
with edfem.Simulation(with_glia) as tissue:
    potassium, sodium = (tissue.read(f"ecs.{ion}", [0, 0, 0]).item() for ion in ("K", "Na"))
places, cells, spikes, numbers = np.arange(10, 400, 20), [], h.Vector(), h.Vector()
for number, x in enumerate(places):
    soma = h.Section(name=f"soma{number}")
    soma.pt3dadd(x - 10, 10, 10, 20)
    soma.pt3dadd(x + 10, 10, 10, 20)
    soma.insert("hh")
    soma.ko, soma.nao = potassium, sodium
    electrode, detector = h.IClamp(soma(0.5)), h.NetCon(soma(0.5)._ref_v, None, sec=soma)
    electrode.dur, electrode.amp, detector.threshold = 1e9, 0.15 * (number < 2), -20
    detector.record(spikes, numbers, number)
    cells.append((soma, electrode, detector))

figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 4), layout="constrained")
cases = {"with no astrocytes": with_glia.replace({"cells": {}}), "with astrocytes": with_glia}
for panel, (title, case) in zip(panels, cases.items(), strict=True):
    line = edfem.NeuronLink(case).run().line([0, 10, 10], [400, 10, 10])["ecs.K"]
    picture = panel.pcolormesh(line.time, line.distance, line.T, cmap="Oranges", vmin=3, vmax=20)
    panel.plot(np.array(spikes) / 1000, places[np.array(numbers, int)], "k|", markersize=4, mew=0.4)
    panel.set(title=f"Spikes {title}", xlabel="time (s)", xlim=(0, end), ylim=(0, 400))
panels[0].set_ylabel("x (µm)")
figure.colorbar(picture, label="K⁺ outside the cells (mM)")
figure.savefig("firing_through_potassium.png", dpi=150)
