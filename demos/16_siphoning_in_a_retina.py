"""Müller cells siphon K+ from an active layer of the retina into the vitreous, through end-feet."""

from matplotlib.figure import Figure

import edfem

# The saline of the built-in slice stands for the vitreous.
retina = edfem.read_case("slice").replace(
    {
        "title": "K+ siphoning in a retina-like layer",
        "mesh": {"size": ["400 um"], "divisions": [200]},
        "regions": {"input": {"x": ["100 um", "140 um"]}, "saline": {"x": ["200 um", "400 um"]}},
        "cells.astrocyte.tortuosity": 1.2,  # a Müller cell runs straight across the retina
        "cells.astrocyte.membrane_density": "5e5 /m",
        "cells.astrocyte.mechanisms.end_feet": {  # nine tenths of the cell's conductance
            "type": "kir",
            "conductance": "1.5e4 S/m^2",
            "surface": {"region": "saline"},
        },
        "sources.activity.flux": "1e-6 mol/m^2/s",
        "sources.activity.during": ["1 s", "3 s"],
        "sources.clearance": None,
        "time": {"end": "10 s", "start": "rest"},
        "output": {"every": "50 ms", "probes": {"active": ["120 um"], "vitreous": ["204 um"]}},
    }
)
bare = retina.replace({"cells.astrocyte.mechanisms.end_feet": None})

figure = Figure((11, 3.2), layout="constrained")
profile, active, vitreous = figure.subplots(1, 3)
for label, case in {"with end-feet": retina, "without": bare}.items():
    result = edfem.simulate(case)
    rise = result.probes["ecs.K.deviation"]
    profile.plot(result.fields.x, result.fields["ecs.K.deviation"].sel(time=3), label=label)
    active.plot(rise.time, rise.sel(probe="active"))
    vitreous.plot(rise.time, rise.sel(probe="vitreous"))
    share = result.integral("ecs.K.deviation", "saline").sel(time=3) / (0.5 * 40 * 2)
    print(f"{label}: by 3 s, {share:.0%} of the released K+ is in the vitreous")
profile.axvspan(100, 140, color="0.9")
profile.axvline(200, color="0.5", linestyle=":")
profile.set(xlabel="depth (µm)", ylabel="rise of K⁺ (mM)", xlim=(0, 300), title="At 3 s")
active.set(xlabel="time (s)", title="In the active layer")
vitreous.set(xlabel="time (s)", title="In the vitreous, 4 µm from the retina")
profile.legend(frameon=False, loc="upper right", fontsize="small", handlelength=0.8)
figure.savefig("siphoning.png", dpi=130)
