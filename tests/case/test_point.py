"""Cases with no mesh, and sources that a static charge balances."""

import numpy as np
import pytest

import edfem
from edfem import Field, Law
from own_processes import process
from support import D, refusal, salt, simulate_on, succeed

VESSEL = {"type": "decay", "ions": {"Na": 1}, "follows": "Na", "rate": "0.2 /s"}
VESSEL |= {"towards": "100 mM", "counter_charge": "static"}


def beaker(**changes):
    ions = {"Na": {"valence": 1}, "Cl": {"valence": -1}}
    return salt(mesh=None, ions=ions, ecs__tortuosity=None, time__tolerance=1e-6, **changes)


def in_tissue(case):
    changes = {f"ions.{k}.diffusivity": f"{D[k]} m^2/s" for k in ("K", "Na", "Cl")}
    changes |= {"ecs.tortuosity": 1.6, "cells.neuron.transport": False, "output.trace": None}
    return case.replace(changes | {"mesh": {"size": ["50 um"], "divisions": [3]}})


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"solver.method": "split"},
        {"mesh": {"size": ["20 um"], "divisions": [3]}},
        {"mesh": {"size": ["20 um"] * 2, "divisions": [3, 2]}, "solver.method": "split"},
    ],
    ids=str,
)
def test_a_static_counter_charge(changes):
    case = salt(mesh=None, sources__vessel=VESSEL, time__tolerance=1e-6).replace(changes)
    result = edfem.simulate(case)
    end = result.fields.isel(time=-1)
    assert end["ecs.Na"].values == pytest.approx(100 + 40 / np.e, abs=2e-3)
    assert end["ecs.Cl"].values == pytest.approx(140, abs=1e-6)
    assert abs(end["ecs.unit_charge"]).max() < 1e-6 and abs(end["ecs.potential"]).max() < 1e-6
    assert all((error or 0) < 1e-10 for error in result.summary["conservation"].values())


def test_a_counter_charge_in_a_cell_leaves_its_potential_alone():
    load = {"type": "constant", "ions": {"K": 1}, "flux": "0.3 mM/s", "counter_charge": "static"}
    changes = {"cells.neuron.mechanisms": {}, "time.end": "1 s"}
    changes["sources"] = {"load": load | {"into": "neuron", "out_of": "ecs"}}
    fields = edfem.simulate(edfem.read_case("hubel2014").replace(changes)).fields
    assert fields["neuron.K.deviation"][-1] == pytest.approx(0.3 / 0.75)
    assert fields["ecs.K.deviation"][-1] == pytest.approx(-0.3 / 0.25)
    assert np.ptp(fields["neuron.v_m"].values) < 1e-6


def test_without_it_the_current_has_no_way_out():
    case = beaker(sources__vessel=VESSEL | {"counter_charge": None})
    assert 'counter_charge = "static"' in refusal(edfem.simulate, case)


def test_a_point_is_uniform_tissue():
    changes = {"sources.vessel.towards": "6 mM", "time.end": "50 s", "time.tolerance": 1e-6}
    changes |= {"cells.neuron.water_permeability": "5e-14 m/Pa/s", "ecs.impermeant": "20 mM"}
    case = edfem.read_case("hubel2014").replace(changes)
    point, tissue = edfem.simulate(case).fields, edfem.simulate(in_tissue(case)).fields
    for name in ("ecs.K", "neuron.v_m", "neuron.volume_fraction"):
        assert abs(point[name] - tissue[name]).max() < 1e-3 * np.ptp(point[name].values)


def test_every_task_at_a_point():
    case = beaker(sources__vessel=VESSEL)
    assert edfem.steady(case).probes["ecs.Na"].sel(probe="point") == pytest.approx(100)
    assert edfem.rest(case).to_dict()["ecs"]["initial"]["Na"] == "140 mM"
    assert edfem.converge(case)["ecs.Na"].item() < 0.01
    rows = [f"{t},{100 + 40 * np.exp(-2 * t)}" for t in (0.2, 0.5, 1)]
    with open("data.csv", "w") as file:
        print("time [s],ecs.Na [mM]", *rows, sep="\n", file=file)
    found = edfem.fit(case, "data.csv", "sources.vessel.rate", "out")
    assert found["value"].item() == pytest.approx(0.4, rel=1e-3)
    result = edfem.load("out")
    assert [path.name for path in edfem.plot(result)] == ["time_courses.png", "fluxes.png"]
    assert "needs a mesh" in refusal(result.sample, [0])
    assert "mesh" in refusal(edfem.weak_form, case)


@pytest.mark.slow
def test_every_command_at_a_point():
    brief = ("hubel2014", "--set", "time.end=5 s")
    assert "one well-mixed point" in succeed("check", *brief).stdout
    for command in ("run", "steady", "rest", "clamp", "converge"):
        succeed(command, *brief)
    succeed("sweep", *brief, "sources.vessel.towards", "4 mM", "5 mM", "--after", "1 s")
    succeed("plot", "results/hubel2014", "results/hubel2014-sweep/run-002")


def test_a_process_at_a_point_keeps_its_source():
    law = Law(source=-1, diffusivity=1e-9, velocity=[1e-6])
    case = beaker(processes__p=process(lambda m: {"u": law}, Field("u", initial=3)))
    assert edfem.simulate(case).fields["p.u"][-1] == pytest.approx(2)


@pytest.mark.mpi
def test_a_point_on_two_ranks():
    simulate_on(2, beaker(sources__vessel=VESSEL, output__trace=["ecs.Na"]), "out")
    assert edfem.load("out").trace("ecs.Na")[-1] == pytest.approx(100 + 40 / np.e, abs=2e-3)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("regions.spot", {"x": ["0 um", "1 um"]}),
        ("output.probes.here", ["1 um"]),
        ("boundaries.wash", {"type": "bath", "side": "x_min"}),
        (
            "sources.s",
            {"type": "constant", "ions": {"Na": 1}, "flux": "1 mol/m^2/s", "at": ["0 um"]},
        ),
        ("sources.s", {"type": "formula", "ions": {"Na": 1}, "flux": "x/um * mM/s"}),
        ("ecs.initial.Na", "140*mM + x/um * mM"),
        ("ecs.hydraulic_conductivity", "1e-14 m^2/Pa/s"),
        ("solver.assembly", "plain"),
    ],
)
def test_keys_that_need_space_are_refused_by_name(key, value):
    message = refusal(beaker().replace, {key: value})
    assert key.rpartition(".")[2] in message and "add [mesh]" in message
