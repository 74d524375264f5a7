"""A slice of cortex from Gmsh: three layers, anisotropic astrocytes, and a bath on the surface."""

import sys
from pathlib import Path

import edfem

mesh = {"file": Path(__file__).parent / "data/slice.msh", "unit": "um"}
case = edfem.read_case("halnes2013").replace(
    {
        "title": "K+ buffering in a layered slice under a bath",
        "mesh": mesh,
        "regions": {
            "granular": {"tag": "granular"},
            "upper": {"tag": "upper"},
            "input": {"centre": ["300 um", "225 um"], "radius": "50 um"},
        },
        "ecs.volume_fraction": {"default": 0.2, "granular": 0.13},
        # Processes run towards the surface in the upper layers, and sideways below.
        "cells.astrocyte.tortuosity": {"default": [2.2, 4], "granular": [4, 2], "upper": [4, 2]},
        "boundaries.surface": {"type": "bath", "tag": "pia"},
        "sources.activity.during": ["0 s", "30 s"],
        "time.end": "2 s" if "--quick" in sys.argv else "60 s",
        "output.probes": {"input": ["300 um", "225 um"], "above": ["300 um", "340 um"]},
    }
)
result = edfem.simulate(case, "results/07_layered_slice", overwrite=True)
print(*edfem.plot(result, animate="--quick" not in sys.argv), sep="\n")
