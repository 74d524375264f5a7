"""What each part of the astrocyte does to extracellular K+, on the paper's input."""

import matplotlib.pyplot as plt

import edfem

paper = edfem.read_case("halnes2013").replace({"output.every": "0.2 s"})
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
    # With no way out at all for K+, the pump would empty the extracellular space of it.
    "a weak leak in place of Kir": {
        f"{membrane}.kir": {"type": "leak", "ion": "K", "conductance": "1.7 S/m^2"}
    },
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
    dashes = "--" if changes and "cells" not in changes else "-"
    course.plot(rise.time - 100, rise.sel(x=15), dashes)
    profile.plot(rise.x, rise.sel(time=400), dashes, label=label)
course.set(xlim=(-2, 30), xlabel="time from the onset (s)", ylabel="rise of K⁺ at 15 µm (mM)")
profile.set(xlabel="x (µm)", ylabel="rise of K⁺ at steady state (mM)")
profile.legend()
figure.savefig("02_what_astrocytes_contribute.png")
