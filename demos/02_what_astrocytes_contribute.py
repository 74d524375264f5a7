"""What each part of the astrocyte does to extracellular K+, on the paper's input."""

import matplotlib.pyplot as plt

import edfem

paper = edfem.read_case("halnes2013")
membrane = "cells.astrocyte.mechanisms"
variants = {
    "the paper's astrocyte": {},
    # The sources are per area of astrocyte membrane; with no astrocyte they are per volume.
    "no astrocyte": {
        "cells": {},
        "sources.activity.per_area_of": None,
        "sources.activity.flux": "4.4 mM/s",
        "sources.clearance.per_area_of": None,
        "sources.clearance.rate": "0.232 /s",
    },
    "no transport inside it": {"cells.astrocyte.transport": False},
    "no Kir": {f"{membrane}.kir": None},
    # The Na+ leak goes too, or the cell would run down before the input starts.
    "no pump": {f"{membrane}.pump": None, f"{membrane}.na_leak": None},
    "with NKCC1 and KCC": {
        f"{membrane}.nkcc1": {"type": "nkcc1", "rate": "5e-9 mol/m^2/s"},
        f"{membrane}.kcc": {"type": "kcc", "rate": "2e-8 mol/m^2/s"},
    },
}

figure, (course, profile) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for label, changes in variants.items():
    result = edfem.simulate(paper.replace(changes), start="rest")
    rise = result.fields["ecs.K.deviation"]
    course.plot(rise.time - 100, rise.sel(x=15), label=label)
    profile.plot(rise.x, rise.sel(time=400), label=label)
course.set(xlim=(-2, 30), xlabel="time from the onset (s)", ylabel="rise of K⁺ at 15 µm (mM)")
profile.set(xlabel="x (µm)", ylabel="rise of K⁺ at steady state (mM)")
profile.legend()
figure.savefig("02_what_astrocytes_contribute.png")
