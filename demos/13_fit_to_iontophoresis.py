"""Volume fraction and tortuosity from a noisy TMA+ curve, as Nicholson's method finds them."""

import numpy as np
from scipy.special import erfc

import edfem

# The measurement is made up: the closed form, 100 um from a pipette that is on from 10 s to 60 s.
fraction, tortuosity, distance, release = 0.23, 1.55, 100e-6, 20e-9 / 96485.33
diffusivity, time = 1.31e-9 / tortuosity**2, np.arange(0, 140, 0.5)
on, off = (erfc(distance / np.sqrt(4 * diffusivity * (time - t).clip(1e-9))) for t in (10, 60))
tma = 0.5 + release / (4 * np.pi * diffusivity * fraction * distance) * (on - off)
tma += np.random.default_rng(1).normal(0, 0.015, len(time))
np.savetxt("tma.csv", np.c_[time, tma], "%.4f", ",", header="time [s],ecs.TMA [mM]", comments="")

case = edfem.read_case("iontophoresis").replace({"output.probes.far": None})
keys = ["ecs.volume_fraction", "ecs.tortuosity"]
fit = edfem.fit(case, "tma.csv", keys, "results/13_fit", overwrite=True, progress=True)
for key, true in zip(keys, (fraction, tortuosity), strict=True):
    found = fit.sel(key=key)
    print(f"{key} = {found['value']:.4f} ± {found['standard_error']:.4f}; it was {true}")
print("The figure is results/13_fit/fit.png")
