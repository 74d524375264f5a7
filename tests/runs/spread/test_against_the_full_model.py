"""On sheets of a few millimetres, against `simulate`. docs/validation.md has the figures."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from seeds import marks
from waves import triggered

import edfem

pytestmark = pytest.mark.slow
WHEN = "ecs.K > 10 mM"
PROBES = {"fast": ["0.8 mm", "0.4 mm"], "slow": ["1.6 mm", "0.4 mm"]}
TORTUOSITY = {"ellingsrud2021": 1.0, "ellingsrud2022": 1.0, "tuttle2019": 1.6}


def sheet(name, size, end, probes):
    mesh = {"size": [f"{x} um" for x in size], "divisions": [x // 200 for x in size], "adapt": True}
    output = {"every": "5 s", "probes": probes, "trace": ["ecs.K", "ecs.potential"]}
    return triggered(name).replace({"mesh": mesh, "time.end": f"{end} s", "output": output})


def full_run(case):
    with warnings.catch_warnings(action="ignore"):  # it may want finer cells beside an edge
        return edfem.simulate(case)


def misses(result, full):
    """By name, each as a share of the full model's."""
    ours, theirs = (own.front("ecs.K", 10) for own in (result, full))
    found = {name: ours[name] / theirs[name] - 1 for name in ("arrival", "duration")}
    for name, extreme in (("ecs.K", np.max), ("ecs.potential", np.min)):
        pairs = ([extreme(own.trace(name, p).values) for own in (result, full)] for p in PROBES)
        found[name] = np.array([a / b - 1 for a, b in pairs])
    return found, ours


# One with glia has the currents between tissues too, so it will do for make validate.
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=marks(False, name == "tuttle2019")) for name in TORTUOSITY],
)
def test_a_slower_region_and_anisotropy(name):
    usual = TORTUOSITY[name]
    tortuosity = {"default": [usual, 1.3 * usual], "slow": [1.3 * usual, 1.6 * usual]}
    case = sheet(name, (2200, 1200), 60, PROBES | {"far": ["2.2 mm", "1.2 mm"]}).replace(
        {"regions.slow": {"x": ["1.2 mm", "2.2 mm"]}, "ecs.tortuosity": tortuosity}
    )
    # The zero of the potential stays at rest until the other probes have had their shift.
    case = case.replace({"output.reference": "far"})
    has_glia = name != "ellingsrud2021"  # which conduct, so the DC shift follows the tortuosity
    warns = (
        pytest.warns(edfem.ModelWarning, match="currents between") if has_glia else nullcontext()
    )
    with warns as caught:
        result = edfem.spread(case, WHEN)
    found, front = misses(result, full := full_run(case))
    # A front feels the trigger, and a wall that it runs into, within 0.3 mm or so.
    is_open = (np.hypot(front.x, front.y) > 500) & (front.x < 2000) & (front.y < 1000)
    worst = {n: float(abs(e[is_open] if len(e) > 2 else e).max()) for n, e in found.items()}
    print(name, worst, result.summary["spread"]["error"], result.summary["solver"])
    if has_glia:  # the DC shift is then only as good as the warning says
        added = float(str(caught[0].message).split("up to ")[1].split()[0])
        shifts = [full.trace("ecs.potential", probe).min().item() for probe in PROBES]
        assert abs(found["ecs.potential"] * shifts).max() < added / 5
        del worst["ecs.potential"]
    assert max(worst.values()) < 0.02
    ours, theirs = (own.integral("ecs.K.amount").values for own in (result, full))
    assert ours == pytest.approx(theirs, abs=0.02 * theirs.max())


def test_behind_a_lesion():
    hole = {"centre": ["1.5 mm", "0 mm"], "radius": "0.4 mm"}
    case = sheet("ellingsrud2021", (3000, 1000), 45, PROBES).replace(
        {
            "regions.hole": hole,
            "ecs.volume_fraction": {"default": 0.2, "hole": 1},
            "cells.neuron.volume_fraction": {"default": 0.8, "hole": 0},
        }
    )
    with pytest.warns(edfem.ModelWarning) as caught:
        result = edfem.spread(case, WHEN)
    (shadow,) = (str(own.message) for own in caught if "bends around" in str(own.message))
    front = result.front("ecs.K", 10)
    early = full_run(case).front("ecs.K", 10).arrival - front.arrival
    print([str(own.message) for own in caught], early.where(front.y == 0, drop=True).values)
    print(float(early.max()), float(early.where(front.x == 3000).max()))
    assert 0.5 < early.max() / float(shadow.split("order of ")[1].split()[0]) < 2
    assert abs(early / front.arrival).where((front.x < 1000) & (front.y > 500)).max() < 0.02
