"""The conduction speed of a Hodgkin-Huxley axon by NEURON (`pip install neuron`).

The result is stored in neuron_axon_speed.json, so NEURON is no dependency of the tests.
"""

import json
from pathlib import Path

import neuron
from neuron import h

h.load_file("stdrun.hoc")
axon = h.Section()
axon.L, axon.diam, axon.Ra, axon.cm, axon.nseg = 10_000, 2, 100, 1, 4001
axon.insert("hh")  # 120, 36 and 0.3 mS/cm^2, reversing at 50, -77 and -54.3 mV
h.celsius, h.dt, h.secondorder, h.usetable_hh = 6.3, 0.001, 2, 0
stimulus = h.IClamp(axon(0))
stimulus.delay, stimulus.dur, stimulus.amp = 0.5, 0.5, 2
traces = [h.Vector().record(axon(place)._ref_v) for place in (0.3, 0.7)]
h.finitialize(-65)
h.continuerun(25)


def arrival(trace):
    step = next(i for i, v in enumerate(trace) if v > 0)
    return (step - trace[step] / (trace[step] - trace[step - 1])) * h.dt


distance = (axon(0.7).node_index() - axon(0.3).node_index()) * axon.L / axon.nseg
speed = distance / (arrival(traces[1]) - arrival(traces[0])) / 1000
figures = {
    "neuron": neuron.__version__,
    "diameter_um": 2,
    "resistivity_ohm_m": 1,
    "speed_m_per_s": round(speed, 5),
}
Path(__file__).with_suffix(".json").write_text(json.dumps(figures, indent=2) + "\n")
