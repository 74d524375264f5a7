"""Depolarisations spread from an ischaemic core, and are recorded at the surface of the saline.

A picture gives the blood supply. The pump needs oxygen and uses it up, so it fails in the core.
The mesh is coarse, for speed, and the run warns of that. On cells of half the size the front is
0.9 % faster.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import edfem

end = 20 if "--quick" in sys.argv else 240
base, pump = edfem.read_case("ellingsrud2021"), "cells.neuron.mechanisms.pump"
full_rate = base.to_dict()["cells"]["neuron"]["mechanisms"]["pump"]["flux"]
supply = {"map": Path(__file__).parent / "data/blood_supply.png", "unit": "3 /s"}
above = {
    name: [x, "600 um"] for name, x in {"core": "0 um", "near": "800 um", "far": "1.4 mm"}.items()
}
case = base.replace(
    {
        "title": "Depolarisations around an ischaemic core",
        "mesh": {"size": ["2 mm", "600 um"], "divisions": [100, 30]},
        "regions": {"saline": {"y": ["500 um", "600 um"]}, "well": {"x": ["1.7 mm", "2 mm"]}},
        "ions.O2": {"valence": 0, "diffusivity": "2e-9 m^2/s", "in": "ecs"},
        "ecs.initial.O2": "40 uM",
        "ecs.volume_fraction": {"default": 0.2, "saline": 1, "well": 1},
        "cells.neuron.volume_fraction": {"default": 0.8, "saline": 0, "well": 0},
        "cells.neuron.mechanisms.trigger": None,
        f"{pump}.flux": f"{full_rate} * 1.1 * outside.O2 / (outside.O2 + 4*uM)",
        "sources.blood": {"type": "decay", "ions": {"O2": 1}, "follows": "O2", "rate": supply},
        "sources.respiration": {  # one O2 gives six ATP, and each turns the pump once
            "type": "formula",
            "ions": {"O2": -1},
            "flux": "neuron.pump.flux / 6",
            "per_area_of": "neuron",
        },
        "time.end": f"{end} s",
        "output": {"every": "0.5 s", "probes": above | {"reference": ["2 mm", "600 um"]}},
        "output.reference": "reference",
    }
)
result = edfem.simulate(case, "results/infarct", overwrite=True, progress=True)

figure = Figure((11, 4.4), layout="constrained")
(oxygen, spread), (potassium, recorded) = figure.subplots(2, 2)
arrival = result.front("ecs.K", "10 mM").arrival
moment = result.fields.sel(time=arrival.quantile(0.5).item(), method="nearest")
for panel, values, label in (
    (oxygen, 1e3 * moment["ecs.O2"], "O₂ (µM)"),
    (potassium, moment["ecs.K"], "K⁺ (mM)"),
):
    image = panel.tripcolor(moment.x, moment.y, values, shading="gouraud")
    panel.margins(0)
    panel.plot([0, 1700, 1700], [500, 500, 0], color="white", linewidth=0.8)
    panel.set(xlabel="x (µm)", ylabel="y (µm)", aspect="equal", title=f"t = {moment.time:g} s")
    figure.colorbar(image, label=label, shrink=0.8)
line = result.line([0, 250], [1700, 250])["neuron.v_m"]
figure.colorbar(spread.pcolormesh(line.time, line.x, line.T), label="$v_M$ (mV)")
spread.set(xlabel="time (s)", ylabel="x (µm)", title="Neurons half-way down")
for name in above:
    recorded.plot(line.time, result.probes["ecs.potential"].sel(probe=name), label=name)
recorded.set(xlabel="time (s)", ylabel="potential (mV)", title="At the surface of the saline")
recorded.legend(frameon=False, loc="lower right", ncols=3, borderpad=0)
figure.savefig("infarct.png", dpi=130)
