"""Every published result in the manual is rebuilt, and held to the independent solver."""

import re

import numpy as np
import pytest
from published import TABLES
from solvers import depression
from solvers.point import Point

import edfem
from support import ROOT, doubtful

TENTH = 1.2e-4  # s, of the shortest interval between the spikes of hubel2014


def numbers(text):
    return [float(number) for number in re.findall(r"[-+]?\d+\.?\d*", text)]


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
def test_published_results(table):
    page = (ROOT / "docs/validation.md").read_text("utf-8")
    for *start, independent, ours in table():
        error = {"abs": TENTH} if "spikes" in start[0] else {"rel": 0.01}
        assert numbers(ours) == pytest.approx(numbers(independent), **error), start
        printed = page.split(f"| {' | '.join(start)} | {independent} |")[1].partition("|")[0]
        assert numbers(printed) == pytest.approx(numbers(ours), rel=0.005), start


def test_the_first_spikes_of_the_neuron_to_a_tenth_of_an_interval():
    changes = {"sources": {}, "cells.neuron.mechanisms.pump.during": ["-1 s", "20 s"]}
    changes |= {"time.end": "25.5 s", "time.tolerance": 1e-6}
    result = edfem.simulate(edfem.read_case("hubel2014").replace(changes))
    times, (v, *_) = Point().run((20, 1), (5.5, 0))
    (before,) = np.nonzero((v[:-1] < -20) & (v[1:] >= -20))
    errors = abs(result.crossings("neuron.v_m", "-20 mV") - times[before])
    assert len(before) > 20 and np.all(errors < 0.1 * np.gradient(times[before]))


@pytest.mark.parametrize(
    ("name", "model"), [("ellingsrud2021", "two"), ("ellingsrud2022", "three")]
)
@doubtful
def test_the_start_of_a_spreading_depression(name, model):
    changes = {"mesh": {"size": ["0.2 mm"], "divisions": [60]}, "time.end": "4 s"}
    changes["output"] = {"every": "0.1 s", "probes": {"p": ["0.1 mm"]}}
    found = edfem.simulate(edfem.read_case(name).replace(changes)).probes.sel(probe="p")
    right = depression.courses(model, found.time.values, 1e-4, 2e-4, 60, 1e-4)
    assert right["ecs.K"].max() > 40
    for quantity in ("ecs.K", "ecs.Na", "ecs.volume_fraction"):
        error = np.sqrt(np.mean((found[quantity].values - right[quantity]) ** 2))
        assert error < 0.01 * np.ptp(right[quantity]), quantity


@doubtful
def test_the_speed_of_tuttle2019_on_the_coarse_mesh_of_its_authors():
    """Their program gives 3.913 and 4.065 mm/min with two steps in time, so 4.22 in the limit."""
    changes = {"mesh.divisions": [32, 32], "time.end": "7 s"}
    result = edfem.simulate(edfem.read_case("tuttle2019").replace(changes))
    arrival = result.front("ecs.K", "10 mM").arrival
    fitted = arrival[(arrival.y == 0) & (arrival.x >= 200) & (arrival.x <= 400)]
    assert 0.06 / np.polyfit(fitted.x, fitted, 1)[0] == pytest.approx(4.22, rel=0.03)
