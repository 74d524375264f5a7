"""What is weak beside a field's range, or beside its level, is resolved too."""

import warnings

import numpy as np
import pytest
from scipy.special import erfc

import edfem
from edfem._numerics.adaptive import estimator
from support import fault

D, END = 400.0, 10.0  # um^2/s, and s
DEPTHS = np.array([20, 50, 100])  # um


def probed(changes):
    """The dye, as (time, depth)."""
    data = {
        "temperature": "300 K",
        "mesh": {"size": ["5 mm"], "divisions": [10], "adapt": True},
        "ions": {"dye": {"valence": 0, "diffusivity": f"{D} um^2/s"}},
        "ecs": {"volume_fraction": 0.2, "tortuosity": 1, "initial": {"dye": "0 mM"}},
        "time": {"end": f"{END} s"},
        "output": {"every": "0.5 s", "probes": {f"at_{x}": [f"{x} um"] for x in DEPTHS}},
    }
    return edfem.simulate(edfem.Case(data).replace(changes)).probes["ecs.dye"]


def bath(side, dye):
    return {"type": "bath", "side": side, "concentrations": {"dye": dye}}


def washed_in(time):
    return erfc(DEPTHS / np.sqrt(4 * D * time))


@pytest.mark.parametrize("weak", [0.3, 0.02])
def test_a_weak_bath_opposite_a_strong_one(weak):
    baths = {"weak": bath("x_min", f"{weak} mM"), "strong": bath("x_max", "100 mM")}
    found = probed({"boundaries": baths})[-1].values
    assert found / weak == pytest.approx(washed_in(END), abs=0.02)


@pytest.mark.parametrize("step", [0.01, 0.1, 50])
def test_a_late_step_of_a_bath(step):
    late = bath("x_min", f"where(t > 8*s, {3 + step}, 3) * mM")
    found = probed({"ecs.initial.dye": "3 mM", "boundaries.late": late})
    for time in (8.5, 9, 10):
        share = (found.sel(time=time).values - 3) / step
        assert share == pytest.approx(washed_in(time - 8), abs=0.01)


@pytest.mark.parametrize(("tolerance", "allowed"), [(5e-4, 0.03), (3e-5, 0.005)])
def test_far_from_the_tip_of_a_pipette(tolerance, allowed):
    pipette = {"type": "constant", "ions": {"dye": 1}, "at": ["0 um"], "flux": "1e-13 mol/s"}
    changes = {"mesh.symmetry": "spherical", "mesh.size": ["1 mm"], "sources.pipette": pipette}
    found = probed(changes | {"time.tolerance": tolerance})[-1].values
    exact = 1e5 / (4 * np.pi * 0.2 * D * DEPTHS) * washed_in(END)
    assert found == pytest.approx(exact, rel=allowed)


def test_an_immobile_product_of_a_straight_profile():
    found = edfem.simulate(fault("adapt-immobile-marker")).probes["ecs.P"][-1].item()
    assert found == pytest.approx(1 / 17, rel=0.02)


def test_a_product_in_cells_that_do_not_conduct():
    data = fault("adapt-immobile-marker").to_dict()
    cells = {"volume_fraction": 0.4, "transport": False}
    cells["initial"] = data["ecs"]["initial"] | {"K": "100 mM", "v_m": "0 mV"}
    cells |= {"membrane_density": "1 /um", "capacitance": "1 uF/cm^2"}
    changes = {"cells__glia": cells, "reactions__r__in": "glia"}
    changes |= {"ions__P": data["ions"]["X"], "ecs__initial__K": "3 mM"}
    changes["ions__K"] = {"valence": 1, "diffusivity": "2000 um^2/s"}
    found = edfem.simulate(fault("adapt-immobile-marker", **changes)).probes["glia.P"][-1].item()
    assert found == pytest.approx(1 / 17, rel=0.02)


def test_converge_sees_what_the_estimator_overlooks(monkeypatch):
    monkeypatch.setattr(estimator, "_SHARE", (1e9,))
    case = fault("adapt-immobile-marker")
    with warnings.catch_warnings(action="ignore"):
        error = abs(edfem.simulate(case).probes["ecs.P"][-1].item() - 1 / 17)
        assert 0.1 < error < 2 * edfem.converge(case)["ecs.P"].item()
