"""Save the membrane currents of a NEURON model as a recording. It needs `pip install neuron`.

The cell is a soma that fires, with a dendrite. A recording needs every current that crosses each
segment's membrane, so the cell is driven by a synapse and not by an electrode.
"""

import numpy as np
from neuron import h

h.load_file("stdrun.hoc")
soma, dendrite = h.Section(name="soma"), h.Section(name="dendrite")
dendrite.connect(soma(1))
for section, ends, diameter, count in ((soma, (-10, 10), 20, 1), (dendrite, (10, 210), 2, 5)):
    for z in ends:
        section.pt3dadd(0, 0, z, diameter)
    section.nseg = count
    section.insert("hh")
synapse = h.ExpSyn(dendrite(0.9))
synapse.tau = 2
train = h.NetStim()
train.start, train.interval, train.number = 5, 25, 20
connection = h.NetCon(train, synapse, 0, 0, 0.03)

segments = [segment for section in h.allsec() for segment in section]
names = ("ina", "ik", "il_hh", "i_cap")
densities = {n: [h.Vector().record(getattr(s, f"_ref_{n}")) for s in segments] for n in names}
synaptic, time = h.Vector().record(synapse._ref_i), h.Vector().record(h._ref_t)
h.cvode_active(True)  # with fixed steps, the currents are of different instants and do not cancel
h.cvode.atol(1e-4)
h.finitialize(-65)
h.continuerun(500)

# From mA/cm^2 to nA, as (time, site). Here Cl- carries the leak, and Na+ the synaptic current.
areas = 1e-2 * np.array([segment.area() for segment in segments])
nA = {name: np.ascontiguousarray(np.array(rows).T * areas) for name, rows in densities.items()}
nA["ina"][:, segments.index(dendrite(0.9))] += synaptic
z = [np.interp(s.x, [0, 1], [s.sec.z3d(0), s.sec.z3d(1)]) for s in segments]
times = np.arange(0, 500.1, 0.25)


def resampled(values):
    return np.column_stack([np.interp(times, time, site) for site in values.T]).astype("f4")


np.savez_compressed(
    "neuron_currents.npz",
    time=times,
    position=np.column_stack([np.zeros(len(z)), np.add(z, 200)]),  # (r, z) about the cell's axis
    Na=resampled(nA["ina"]),
    K=resampled(nA["ik"]),
    Cl=resampled(nA["il_hh"]),
    capacitive=resampled(nA["i_cap"]),
)
