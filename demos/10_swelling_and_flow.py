"""Swelling alone, and the models M1, M2 and M3 of Sætra, Ellingsrud and Rognes (2023)."""

import matplotlib.pyplot as plt

import edfem

long_input = {"sources.activity.during": ["10 s", "200 s"], "time.end": "200 s"}
m3 = edfem.read_case("saetra2023").replace(long_input)
m2 = m3.replace({"ecs.electroosmotic_mobility": None})
m1 = m2.replace({"cells.astrocyte.osmotic_flow": False})
no_flow = {"ecs.hydraulic_conductivity": None, "cells.astrocyte.hydraulic_conductivity": None}
models = {
    "swelling alone": (m1.replace(no_flow), "-"),
    "M1: flow by pressure": (m1, "--"),
    "M2: and by osmosis": (m2, "-"),
    "M3: and by electro-osmosis": (m3, "--"),
}
shown = {
    "ecs.K": ("extracellular K⁺ (mM)", 1),
    "ecs.volume_fraction": ("extracellular volume fraction", 1),
    "ecs.pressure": ("extracellular pressure (kPa)", 1e-3),
    "astrocyte.water_flux": ("water flux in astrocytes (µm/min)", 60),
}

figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
for label, (case, dashes) in models.items():
    end = edfem.simulate(case).fields.isel(time=-1)
    print(f"{label:28} water flux up to {60 * abs(end['astrocyte.water_flux']).max():.2f} µm/min")
    for panel, (name, (text, factor)) in zip(axes.flat, shown.items(), strict=True):
        panel.plot(end.x, factor * end[name], dashes, label=label)
        panel.set(xlabel="x (µm)", ylabel=text)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
figure.savefig("swelling_and_flow.png", dpi=150)
