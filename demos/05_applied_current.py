"""K+ carried by an applied current.

Outside the cells K+ is scarce and carries about 1 % of a current. Inside astrocytes it carries most
of it. So K+ is drawn down where the current enters them, and builds up where it leaves them.
"""

import matplotlib.pyplot as plt

import edfem

anode = {"type": "current", "side": "x_min", "ion": "Na", "current_density": "10 A/m^2"}
case = edfem.read_case("halnes2013").replace(
    {
        "sources": {},
        "boundaries": {"anode": anode, "bath": {"type": "bath", "side": "x_max"}},
        "mesh": {"size": ["1000 um"], "divisions": [200]},
        "time": {"end": "20 s", "start": "rest"},
    }
)
fields = edfem.simulate(case).fields

figure, (change, share) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for time in (1, 5, 20):
    change.plot(fields.x, fields["ecs.K.deviation"].sel(time=time), label=f"{time} s")
for name, label in (("ecs", "extracellular"), ("astrocyte", "astrocyte")):
    current = fields[f"{name}.volume_fraction"] * fields[f"{name}.K.current"]
    share.plot(fields.x, 100 * current.sel(time=5) / 10, label=label)
change.set(xlabel="x (µm)", ylabel="change of extracellular K⁺ (mM)")
share.set(xlabel="x (µm)", ylabel="share of the current that K⁺ carries, at 5 s (%)")
change.legend()
share.legend()
figure.savefig("05_applied_current.png")
