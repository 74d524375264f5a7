"""Seeded variations of the paper's case. Each must finish and conserve, or fail by a true name."""

import re
import tempfile
import warnings

import h5py
import numpy as np

import edfem
from support import MECHANISMS, STATE

VARIED = {
    f"{MECHANISMS}.kir.conductance": (16.96, "S/m^2"),
    f"{MECHANISMS}.na_leak.conductance": (1, "S/m^2"),
    f"{MECHANISMS}.cl_leak.conductance": (0.5, "S/m^2"),
    f"{MECHANISMS}.pump.max_rate": (1.115e-6, "mol/m^2/s"),
    "sources.activity.flux": (5.5e-7, "mol/m^2/s"),
    "cells.astrocyte.membrane_density": (8e6, "1/m"),
}


def variation(seed):
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(VARIED))
    changes = {
        key: f"{value * factor:.4g} {unit}"
        for (key, (value, unit)), factor in zip(VARIED.items(), factors, strict=True)
    }
    changes["cells.astrocyte.capacitance"] = f"{seed % 2} uF/cm^2"
    changes["solver.closure"] = ("local", "potential")[seed // 2 % 2]
    return edfem.read_case("halnes2013").replace(changes | {"output.every": "20 s"})


def outcome(seed):
    """'finished', or the cause, which is held against what the run left behind."""
    case = variation(seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            summary = edfem.simulate(case, folder).summary
        except edfem.RunError as error:
            return true_cause(str(error), case, folder)
    assert summary["conservation"]["ions"] < 1e-10
    return "finished"


def true_cause(message, case, folder):
    if drained := re.search(r"(\S+) has fallen to zero", message):
        names = STATE
        with h5py.File(f"{folder}/checkpoint.h5") as file:
            left = file["state"][:] / np.maximum(file["origin"][:], 1e-9)
        assert left[:, names.index(drained[1])].min() < 2e-3, message
        return "ran out"
    assert "must jump" in message, message
    capacitive = case.replace({"cells.astrocyte.capacitance": "1e-3 uF/cm^2"})
    when = float(re.search(r"t = (\S+) s", message)[1])
    around = {"time.end": f"{when + 0.02} s", "output.times": [f"{max(when - 0.02, 0)} s"]}
    v_m = edfem.simulate(capacitive.replace(around | {"time.tolerance": 1e-5})).fields[
        "astrocyte.v_m"
    ]
    assert abs(v_m[-1] - v_m[-2]).max() > 5, message
    return "jumped"
