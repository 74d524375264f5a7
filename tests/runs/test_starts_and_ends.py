"""Runs start from the right values, survive undershoot, and end by a true name when they must."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc
from variations import outcome

import edfem
from support import DATA, MECHANISMS, doubtful, fault, salt

GATES = "cells.cell.mechanisms.channel.gates"


def starting_gates(case):
    probes = edfem.simulate(case).probes
    return [probes[f"cell.channel.{gate}"][0, 0].item() for gate in ("open", "deep")]


def test_coupled_gates_start_at_their_joint_steady_state():
    assert starting_gates(fault("coupled-gates")) == pytest.approx([4 / 7, 2 / 7], abs=1e-9)


def test_gates_that_iteration_would_never_settle():
    gates = {
        "open": {"steady": "1 / (1 + exp(30 * (deep - 0.3)))", "tau": "1 ms"},
        "deep": {"steady": "open", "tau": "10 s"},
    }
    root = brentq(lambda x: x - 1 / (1 + np.exp(30 * (x - 0.3))), 0, 1)
    found = starting_gates(fault("coupled-gates").replace({GATES: gates}))
    assert found == pytest.approx([root, root], abs=1e-8)


@doubtful
@pytest.mark.parametrize("closure", ["local", "potential"])
@pytest.mark.parametrize("start", ["-83.6 mV", "-300 mV", "200 mV"])
def test_a_membrane_with_no_capacitance_is_settled_from_far_away(paper, closure, start):
    changes = {
        "cells.astrocyte.capacitance": "0 uF/cm^2",
        "cells.astrocyte.initial.v_m": start,
        f"{MECHANISMS}.na_leak.conductance": "9 S/m^2",
        "time.end": "50 s",
        "solver.closure": closure,
    }
    v_m = edfem.simulate(paper.replace(changes)).probes["astrocyte.v_m"]
    assert v_m.sel(time=50, probe="input") == pytest.approx(-29.60, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_tracer_enters_tetrahedra(degree):
    tracer = edfem.simulate(fault("tracer-on-tetrahedra", mesh__degree=degree)).probes["ecs.G"]
    expected = erfc(10 / (2 * np.sqrt(300 / 1.6**2)))
    assert tracer[-1, 0] == pytest.approx(expected, abs=0.025)  # the cells are 12 um wide


@doubtful
@pytest.mark.slow
def test_a_pipette_at_degree_2():
    case = fault("degree-2-from-zero", mesh__divisions=[6, 6, 6], time__end="1 s")
    fields = edfem.simulate(case).fields
    assert fields["ecs.TMA"].min() < 0 < fields["ecs.TMA"].max()


@doubtful
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_formulas_never_see_undershoot_and_totals_hold(degree):
    neutral = {"valence": 0, "diffusivity": "3e-10 m^2/s"}
    shapes = "ecs.G / (ecs.G + 1*uM) + sqrt(ecs.G / mM) + log(1 + ecs.G / uM) / 10"
    case = salt(
        mesh={"file": DATA / "meshes/tetrahedra.msh", "unit": "um", "degree": degree},
        ions__G=neutral,
        ions__H=neutral,
        ecs__initial__G="10*mM * (x + y + z < 60*um)",
        ecs__initial__H="0 mM",
        sources__enzyme={"type": "formula", "ions": {"G": -1, "H": 1}, "flux": f"({shapes})*uM/s"},
    )
    result = edfem.simulate(case)
    assert result.fields["ecs.G"].min() < -1e-3
    assert result.fields["sources.enzyme.flux"].min() >= 0
    assert result.summary["conservation"]["ions"] < 1e-10


def test_a_sink_on_a_solute_that_is_absent_is_named():
    changes = {
        "ions.G": {"valence": 0, "diffusivity": "3e-10 m^2/s"},
        "ecs.initial.G": "0 mM",
        "sources.use": {"type": "constant", "ions": {"G": -1}, "flux": "1 uM/s"},
    }
    with pytest.raises(edfem.RunError, match="ecs.G has fallen to zero.*sources.use"):
        edfem.simulate(salt().replace(changes))


@doubtful
@pytest.mark.parametrize("tolerance", [5e-4, 7e-3])
def test_a_run_that_would_crawl_names_the_ion(tolerance):
    with pytest.raises(edfem.RunError, match="ecs.Na has fallen to zero.*sources.activity"):
        edfem.simulate(fault("crawl", time__tolerance=tolerance), "out")
    assert edfem.load("out").summary["solver"]["steps"] < 3000


def test_a_flux_that_chatters_ends_the_run():
    flux = "-1*mM/s * sign(ecs.Na - 139*mM)"
    source = {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "flux": flux}
    with pytest.raises(edfem.RunError, match="jumps with the state"):
        edfem.simulate(salt(sources={"s": source}, time__end="1000 s", mesh__divisions=[4]))


def test_no_healthy_rest_blames_the_pump_and_not_the_mesh(paper):
    with pytest.raises(edfem.RunError, match="no resting state: ecs.K .*pump") as caught:
        edfem.rest(paper.replace({f"{MECHANISMS}.kir.conductance": "4 S/m^2"}))
    assert "mesh" not in str(caught.value)


@pytest.mark.parametrize("seed", [*range(20, 40), 403, 532])
@pytest.mark.slow
def test_variations_of_the_paper(seed):
    assert outcome(seed) in ("finished", "ran out", "jumped")


@pytest.mark.slow
@pytest.mark.wide
@pytest.mark.parametrize("first", range(0, 1000, 50))
def test_a_thousand_variations(first):
    assert {outcome(seed) for seed in range(first, first + 50)} <= {"finished", "ran out", "jumped"}
