"""A front of spreading depression bends around a lesion, where no neurons are left."""

import sys

import edfem

divisions, end = (30, 6) if "--quick" in sys.argv else (75, 28)
neuron = "cells.neuron.mechanisms"
case = edfem.read_case("ellingsrud2021").replace(
    {
        "title": "A front bends around a lesion",
        "mesh": {"size": [f"{20 * divisions} um"] * 2, "divisions": [divisions] * 2},
        "regions.patch": {"centre": [f"{9 * divisions} um"] * 2, "radius": f"{4 * divisions} um"},
        "cells.neuron.volume_fraction": {"default": 0.8, "patch": 0},
        f"{neuron}.trigger.parameters.g": "where(x**2 + y**2 < (100*um)**2, 5, 0) * S/m**2",
        "time.end": f"{end} s",
        "output": {"every": "0.2 s", "probes": {"far": [f"{20 * divisions} um"] * 2}},
        "output.reference": "far",
    }
)
result = edfem.simulate(case, "results/front", overwrite=True)
front = result.front("ecs.K", "10 mM")
print(f"the front travels at {front.speed.median():.2f} mm/min")
for path in edfem.plot(result, time=end / 2, animate=True):
    print(path)
