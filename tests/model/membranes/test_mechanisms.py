"""One model stated in different ways, and each built-in mechanism against its equation."""

import numpy as np
import pytest
import ufl

import edfem
from support import MECHANISMS, STATE, F, R, difference, doubtful, refusal

PSI = R * 298 / F
KIR = """g * sqrt(outside.K / initial(outside.K))
  * (1 + exp(18.4 / 42.4)) / (1 + exp(((v_m - E.K) / mV + 18.5) / 42.5))
  * (1 + exp(-(118.6 + initial(E.K) / mV) / 44.1)) / (1 + exp(-(118.6 + v_m / mV) / 44.1))
  * (v_m - E.K) / F"""
PUMP = "P * inside.Na**1.5 / (inside.Na**1.5 + (10*mM)**1.5) * outside.K / (outside.K + 1.5*mM)"


def formula(ions, flux, **parameters):
    return {"type": "formula", "ions": ions, "flux": flux, "parameters": parameters}


@pytest.fixture(scope="module")
def tight(short):
    return short.replace({"time.tolerance": 1e-7})


@pytest.fixture(scope="module")
def built_in(tight):
    return edfem.simulate(tight).fields


def test_astrocyte_written_as_formulas(tight, built_in):
    per_area = {"per_area_of": "astrocyte"}
    exchange = {"K": 1, "Na": -1}
    changes = {
        MECHANISMS: {
            "kir": formula({"K": 1}, KIR, g="16.96 S/m^2"),
            "sodium": formula({"Na": 1}, "1*S/m**2 * (v_m - R*T/F*log(outside.Na/inside.Na)) / F"),
            "chloride": formula({"Cl": 1}, "-g * (v_m - E.Cl) / F", g="0.05 mS/cm^2"),
            "pump": formula({"Na": 3, "K": -2}, PUMP, P="1.115e-6 mol/m^2/s"),
        },
        "sources": {
            "input": formula(exchange, "4.4*mM/s * (1*s < t < 5*s)") | {"region": "input"},
            "output": formula(exchange, "-k * (ecs.K - initial(ecs.K))", k="2.9e-8 m/s") | per_area,
        },
    }
    assert difference(edfem.simulate(tight.replace(changes)).fields, built_in) < 1e-4


def test_astrocyte_split_into_halves(tight, built_in):
    half = tight.to_dict()["cells"]["astrocyte"] | {
        "volume_fraction": 0.2,
        "membrane_density": "4e6 1/m",
    }
    changes = {
        "cells": {"astrocyte": half, "twin": half},
        "sources.activity.flux": "11e-7 mol/m^2/s",
    }
    fields = edfem.simulate(
        tight.replace(changes | {"sources.clearance.rate": "5.8e-8 m/s"})
    ).fields
    assert difference(fields, built_in, [*STATE, "ecs.potential"]) < 1e-4
    assert abs(fields["twin.v_m"] - built_in["astrocyte.v_m"]).max() < 1e-4


def test_the_two_closures_agree_in_1d(tight, built_in):
    result = edfem.simulate(tight.replace({"solver.closure": "potential"}))
    assert result.summary["solver"]["closure"] == "potential"
    assert difference(result.fields, built_in, [*STATE, "ecs.potential"]) < 1e-4


@pytest.mark.parametrize("closure", ["local", "potential"])
def test_zero_capacitance_is_strictly_electroneutral(tight, built_in, closure):
    changes = {"cells.astrocyte.capacitance": "0 uF/cm^2", "solver.closure": closure}
    fields = edfem.simulate(tight.replace(changes)).fields
    assert abs(fields["astrocyte.unit_charge"]).max() + abs(fields["ecs.unit_charge"]).max() < 1e-9
    current = sum(
        z * fields[f"astrocyte.{k}.membrane_flux"][0] for k, z in (("K", 1), ("Na", 1), ("Cl", -1))
    )
    assert abs(current).max() < 1e-6  # v_M at t = 0 is the one at which no current flows
    assert 1e-3 < difference(fields, built_in) < 0.2  # the membrane holds about 0.1 mM


@doubtful
def test_cells_with_no_transport_keep_their_charge_in_place(short):
    changes = {"cells.astrocyte.transport": False, "cells.astrocyte.tortuosity": None}
    result = edfem.simulate(short.replace(changes))
    frozen = edfem.simulate(short.replace({"cells.astrocyte.tortuosity": 1e6}))
    assert difference(result.fields, frozen.fields) < 1e-4
    assert "astrocyte.K.flux" not in result.fields


class Kcc(edfem.Mechanism):
    ions = {"K": 1, "Cl": 1}
    parameters = {"rate": "1e-8 mol/m^2/s"}

    def flux(self, m):
        return m.rate * ufl.ln(m.inside.K * m.inside.Cl / (m.outside.K * m.outside.Cl))


class Gated(edfem.Mechanism):
    ions = {"K": 1}
    gates = ("n",)

    def flux(self, m):
        return m.n * (m.v_m - m.E.K) / m.F

    def rates(self, m):
        return {"n": (2.0, 6 * ufl.exp(-(m.v_m - m.initial.v_m) / 0.01))}


@pytest.mark.slow
def test_python_mechanisms_equal_their_twins(tight):
    in_python = tight.replace(
        {f"{MECHANISMS}.kcc": Kcc(rate="9e-8 mol/m^2/s"), f"{MECHANISMS}.kv": Gated()}
    )
    in_python = in_python.replace({f"{MECHANISMS}.kcc.parameters.rate": "5e-8 mol/m^2/s"})
    gates = {"n": {"alpha": "2/s", "beta": "6/s * exp(-(v_m - initial(v_m)) / (10*mV))"}}
    twins = {
        f"{MECHANISMS}.kcc": {"type": "kcc", "rate": "5e-8 mol/m^2/s"},
        f"{MECHANISMS}.kv": formula({"K": 1}, "n * S/m**2 * (v_m - E.K) / F") | {"gates": gates},
    }
    first, second = edfem.simulate(in_python), edfem.simulate(tight.replace(twins))
    assert first.fields["astrocyte.kv.n"][0].values == pytest.approx(0.25)
    assert difference(first.fields, second.fields, [*STATE, "astrocyte.kv.n"]) < 1e-4
    assert "Python" in refusal(edfem.read_case, first.path / "case.toml")


def test_mistakes_in_a_python_mechanism_name_it(short):
    class Misspelt(Kcc):
        def flux(self, m):
            return m.rate * m.insde.K

    message = refusal(edfem.simulate, short.replace({f"{MECHANISMS}.mine": Misspelt()}))
    assert f"{MECHANISMS}.mine" in message and "insde" in message
    assert "did you mean 'rate'" in refusal(short.replace, {f"{MECHANISMS}.mine": Kcc(rat="1 mM")})


@doubtful
def test_cotransporters_and_ghk_follow_their_equations(short):
    added = {
        f"{MECHANISMS}.nkcc1": {"type": "nkcc1", "rate": "2e-8 mol/m^2/s"},
        f"{MECHANISMS}.kcc": {"type": "kcc", "rate": "3e-8 mol/m^2/s"},
        f"{MECHANISMS}.ghk": {"type": "ghk", "ion": "Cl", "permeability": "1e-8 m/s"},
    }
    end = edfem.simulate(short.replace(added)).probes.sel(time=5, probe="input")
    ratio = {k: end[f"astrocyte.{k}"] / end[f"ecs.{k}"] for k in ("K", "Na", "Cl")}
    nkcc1, kcc = (
        0.02 * np.log(ratio["Na"] * ratio["K"] * ratio["Cl"] ** 2),
        0.03 * np.log(ratio["K"] * ratio["Cl"]),
    )
    u = -1e-3 * end["astrocyte.v_m"] / PSI
    ghk = 0.01 * u * (end["astrocyte.Cl"] - end["ecs.Cl"] * np.exp(-u)) / (1 - np.exp(-u))
    for name, expected in (("nkcc1", nkcc1), ("kcc", kcc), ("ghk", ghk)):
        assert end[f"astrocyte.{name}.flux"] == pytest.approx(float(expected), rel=1e-9)
    chloride = 2 * nkcc1 + kcc + ghk + end["astrocyte.cl_leak.flux"]
    assert end["astrocyte.Cl.membrane_flux"] == pytest.approx(float(chloride), rel=1e-9)


@doubtful
@pytest.mark.slow
def test_rates_start_exactly_on_their_removable_singularity(short):
    gates = {"n": {"alpha": "0.01/(ms*mV) * (v_m + 55*mV) / (1 - exp(-(v_m + 55*mV) / (10*mV)))",
                   "beta": "0.125/ms * exp(-(v_m + 65*mV) / (80*mV))"}}  # fmt: skip
    changes = {"cells.astrocyte.initial.v_m": "-55 mV", "time.end": "5 ms", "output.every": "1 ms"}
    changes["time.tolerance"] = 1e-10  # the two need not take the same steps
    written, built_in = (
        edfem.simulate(short.replace(changes | {f"{MECHANISMS}.kdr": channel}))
        for channel in (
            formula({"K": 1}, "g * n**4 * (v_m - E.K) / F", g="36 mS/cm^2") | {"gates": gates},
            {"type": "hh_k", "conductance": "36 mS/cm^2"},
        )
    )
    assert written.fields["astrocyte.kdr.n"][0, 0] == pytest.approx(
        0.1 / (0.1 + 0.125 * np.exp(-1 / 8))
    )
    assert written.summary["solver"]["failed_newton_solves"] == 0
    assert difference(written.fields, built_in.fields) < 1e-6


def test_changing_values_compiles_nothing(short, monkeypatch):
    gated = formula({"K": 1}, "0.1*S/m**2 * (v_m - E.K) / F * (inside.Na / (12*mM))**1.2")
    case = short.replace({f"{MECHANISMS}.mine": gated})
    before = edfem.simulate(case)
    monkeypatch.setenv("CC", "/no/compiler")
    changes = {
        f"{MECHANISMS}.kir.conductance": "15 S/m^2",
        f"{MECHANISMS}.mine.flux": gated["flux"].replace("0.1", "0.3").replace("1.2", "1.7"),
        "ecs.initial": {"K": "3 mM", "Na": "130 mM", "Cl": "140 mM"},
        "ecs.tortuosity": 1.7,
        "ions.K.diffusivity": "1e-9 m^2/s",
        "temperature": "300 K",
        "regions.input.x": ["5 um", "44 um"],
    }
    assert difference(edfem.simulate(case.replace(changes)).fields, before.fields) > 1


def test_gate_outside_zero_to_one_is_refused(short):
    gates = {"n": {"steady": "1 + exp(v_m / (90*mV))", "tau": "2 ms"}}
    channel = formula({"K": 1}, "n * S/m**2 * (v_m - E.K) / F") | {"gates": gates}
    assert "gates.n" in refusal(edfem.simulate, short.replace({f"{MECHANISMS}.kv": channel}))
