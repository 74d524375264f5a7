"""Cases that strain a solver, with default settings."""

import json
from pathlib import Path

import numpy as np
import pytest

import edfem
from support import (
    CONCENTRATIONS,
    MECHANISMS,
    command,
    difference,
    doubtful,
    fault,
    salt,
    table,
    total,
)


def test_four_times_the_input(paper):
    result = edfem.simulate(paper.replace({"sources.activity.flux": "22e-7 mol/m^2/s"}))
    assert result.fields["ecs.K"].sel(time=400, x=0) == pytest.approx(45.8, abs=0.1)


def test_pump_off_for_an_hour(paper):
    changes = {
        f"{MECHANISMS}.pump": None,
        "sources": {},
        "time.end": "1 h",
        "output.every": "1 min",
    }
    with pytest.warns(edfem.ModelWarning, match="far from rest"):
        result = edfem.simulate(paper.replace(changes))
    assert result.fields["astrocyte.v_m"][-1].values == pytest.approx(-15.2, abs=0.05)


def test_millisecond_pulse_in_a_long_run(paper):
    changes = {"sources.activity.during": ["500 s", "500.001 s"], "time.end": "1000 s"}
    amounts = total(edfem.simulate(paper.replace(changes | {"sources.clearance": None})), "K")
    assert amounts[-1] - amounts[0] == pytest.approx(4.4 * 30 * 1e-3, rel=1e-6)


def test_calcium_keeps_its_relative_accuracy(short):
    """A pump with a rate constant of 1/s against a steady influx, both small beside Na."""
    changes = {
        "ions.Ca": {"valence": 2, "diffusivity": "0.79e-9 m^2/s"},
        "ecs.initial.Ca": "1.2 mM",
        "cells.astrocyte.initial.Ca": "100 nM",
        f"{MECHANISMS}.pmca": {
            "type": "formula",
            "ions": {"Ca": 1},
            "flux": "50*nm/s * (inside.Ca - 10*nM)",
        },
    }
    calcium = edfem.simulate(short.replace(changes | {"sources": {}})).fields["astrocyte.Ca"][:, 0]
    assert calcium.values == pytest.approx(1e-5 + 9e-5 * np.exp(-calcium.time.values), rel=2e-3)


@doubtful
def test_step_in_the_initial_concentrations(short):
    initial = {"K": "where(x < 100*um, 12*mM, 3*mM)", "Na": "145 mM", "Cl": "electroneutral"}
    case = short.replace({"ecs.initial": initial, "sources": {}})
    result = edfem.simulate(case)
    assert (
        difference(result.fields, edfem.simulate(case.replace({"time.tolerance": 1e-7})).fields)
        < 0.03
    )
    assert np.ptp(total(result, "K")) < 1e-8


def test_tracer_that_starts_at_zero_never_goes_negative():
    ions = salt().to_dict()["ions"] | {"dye": {"valence": 0, "diffusivity": "1e-10 m^2/s"}}
    initial = {"Na": "140 mM", "Cl": "140 mM", "dye": "1*mM * (x < 10*um)"}
    assert edfem.simulate(salt(ions=ions, ecs__initial=initial)).fields["ecs.dye"].min() >= 0


@doubtful
@pytest.mark.parametrize("closure", ["local", "potential"])
@pytest.mark.parametrize(
    ("length", "potassium"), [(1, 3.082 + 0.55e-7 / 2.9e-8), (1e5, 3.082 + 5.5e-7 / 2.9e-8)]
)
def test_lengths_from_a_micrometre_to_ten_centimetres(paper, length, potassium, closure):
    """Mixed at once, or not at all: either way, clearance alone balances the input."""
    changes = {"mesh.size": [f"{length} um"], "regions.input.x": ["0 um", f"{length / 10} um"]}
    result = edfem.simulate(
        paper.replace(changes | {"output.probes": {}, "solver.closure": closure})
    )
    assert result.fields["ecs.K"].sel(time=400, x=0) == pytest.approx(potassium, abs=0.01)


def test_coarse_mesh_gets_a_warning(short):
    with pytest.warns(edfem.ModelWarning, match="length constants of astrocyte"):
        edfem.simulate(short.replace({"mesh.divisions": [3]}))


@pytest.mark.slow
def test_drained_ion_ends_the_run_and_keeps_what_it_had():
    done = command(
        "run", "halnes2013", "-o", "out", "--set", "sources.activity.flux=5.5e-6 mol/m^2/s"
    )
    assert done.returncode == 1
    assert all(words in done.stderr for words in ("t = 10", "ecs.Na", "x = 0 um", "faster than"))
    assert json.loads(Path("out/summary.json").read_text())["status"] == "failed"
    with pytest.warns(edfem.ModelWarning, match="partial"):
        result = edfem.load("out")
    assert result.partial and 100 < result.fields.time[-1] < 110
    assert all(result.fields[name].min() > 0 for name in CONCENTRATIONS)
    assert table("out/probes.csv")["time"][-1] == result.fields.time[-1]


@doubtful
@pytest.mark.parametrize(
    ("flux", "words"),
    [
        ("sqrt((2*s - t) / s) * mM/s", "t = 2 s.*sources.odd.flux is not finite"),
        ("log(-ecs.Na / mM) * mM/s", "sources.odd.flux is not finite"),
        ("-100*mM/s", "has fallen to zero"),
        ("(ecs.Na / (140*mM))**9 * 50*mM/s", "does not converge"),
    ],
)
def test_hopeless_sources_fail_with_a_cause(flux, words):
    source = {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "flux": flux}
    with pytest.raises(edfem.RunError, match=words):
        edfem.simulate(salt(sources={"odd": source}, time__end="3 s", mesh__divisions=[5]))


def test_failed_newton_solve_is_retried_with_a_smaller_step(short):
    case = short.replace({"sources.activity.flux": "3e-6 mol/m^2/s", "time.tolerance": 1e-2})
    hobbled = edfem.simulate(case.replace({"solver.petsc.snes_max_it": 1}))
    assert hobbled.summary["solver"]["failed_newton_solves"] > 0
    assert (
        difference(hobbled.fields, edfem.simulate(case.replace({"time.tolerance": 1e-6})).fields)
        < 0.5
    )


@doubtful
@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_potential_that_blows_up_ends_the_run_by_name(method):
    wrong = {"type": "formula", "ions": {"K": 1}, "flux": "-100*S/m**2 * (v_m + 60*mV) / F"}
    case = fault(
        "split-sees-past-switch",
        cells__neuron__capacitance="1 uF/cm^2",
        cells__neuron__mechanisms={"wrong": wrong},
        solver__method=method,
    )
    with pytest.raises(edfem.RunError, match=r"t = 0\.00\d* s: neuron.v_m blows up"):
        edfem.simulate(case.replace({"output.every": "1 ms"}))


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_concentration_that_blows_up_ends_the_run_by_name(method):
    """140 mM exp(500 t / s) passes the limit at 0.0316 s."""
    source = {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "flux": "ecs.Na * 100/s"}
    case = salt(sources={"odd": source}, mesh__divisions=[5], solver__method=method)
    with pytest.raises(edfem.RunError, match=r"t = 0\.03\d* s: ecs.Na blows up"):
        edfem.simulate(case)
