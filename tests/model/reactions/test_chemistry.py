"""Reactions, solutes that stay put, and mechanisms with states."""

import numpy as np
import pytest
from scipy.linalg import expm

import edfem
from edfem._model import model as gathering
from support import MECHANISMS, box, difference, refusal, salt


def with_solutes(solutes, initial, **changes):
    ions = {
        k: {"valence": z} | ({"diffusivity": f"{d} m^2/s"} if d else {"immobile": True})
        for k, (z, d) in solutes.items()
    }
    initial |= {"Na": "140 mM", "Cl": "electroneutral"}
    return salt(ions=salt().to_dict()["ions"] | ions, ecs__initial=initial, **changes)


def buffered(**changes):
    wave = "(1 + 0.01*cos(pi*x/(100*um)))"
    return with_solutes(
        {"Ca": (2, 7e-10), "B": (-2, 0), "CaB": (0, 0)},
        {"Ca": f"{wave}*nM", "B": "9 mM", "CaB": f"{wave}*9*nM"},
        reactions__buffer={
            "in": "ecs",
            "equation": "Ca + B <-> CaB",
            "forward": "1e4 1/mM/s",
            "backward": "1e4 1/s",
        },
        time={"end": "30 s", "tolerance": 1e-6},
        **changes,
    )


@pytest.mark.parametrize("size", [[100], [100, 10]])
def test_a_fast_buffer_slows_diffusion(size):
    linear = "direct" if len(size) == 1 else "multigrid"
    result = edfem.simulate(box(buffered(solver__linear=linear), size, [50, 4][: len(size)]))
    ends = result.sample([[x, 5][: len(size)] for x in (0, 100)])["ecs.Ca"][-1]
    decay = 7e-10 / 1.6**2 / (1 + 9) * (np.pi / 100e-6) ** 2 * 30
    assert ends[0] - ends[1] == pytest.approx(0.02e-6 * np.exp(-decay), rel=2e-3)
    assert result.summary["conservation"]["ions"] < 1e-10


def test_the_check_follows_total_calcium(monkeypatch):
    def leaking(processes, site, sound=gathering.laws_of):
        laws = sound(processes, site)
        for k in ("Ca", "Cl", "Cl"):
            laws.of[f"ecs.{k}"].source -= 1e-6 * site.values["ecs.Ca"]
        return laws

    monkeypatch.setattr(gathering, "laws_of", leaking)
    assert edfem.simulate(buffered()).summary["conservation"]["ions"] > 1e-6


@pytest.mark.parametrize(
    "law",
    [
        {"forward": "0.15 1/s", "backward": f"{0.15 / 10**-3.1} 1/mM/s"},
        {"rate": "0.15/s * (CO2 - HCO3 * H / Ka)", "parameters": {"Ka": f"{10**-6.1} M"}},
    ],
)
def test_bicarbonate_at_rest(law):
    case = with_solutes(
        {"CO2": (0, 2e-9), "HCO3": (-1, 1e-9), "H": (1, 9e-9)},
        {"CO2": "1.2 mM", "HCO3": "24 mM", "H": "100 nM"},
        reactions__hydration={"in": "ecs", "equation": "CO2 <-> HCO3 + H"} | law,
    )
    for result in (edfem.simulate(case, start="rest"), edfem.simulate(edfem.rest(case))):
        pH = 3 - np.log10(result.fields["ecs.H"].values)
        assert pH == pytest.approx(6.1 + np.log10(24 / 1.2), abs=1e-4)


def test_a_second_order_reaction_in_two_compartments(short):
    dye = {"valence": 0, "diffusivity": {"default": "1e-9 m^2/s", "astrocyte": "1e-11 m^2/s"}}
    changes = {
        "ions.A": dye,
        "ecs.initial.A": "2 mM",
        "cells.astrocyte.initial.A": "5 mM",
        "time.tolerance": 1e-6,
    }
    changes["reactions.pairing"] = {
        "in": ["ecs", "astrocyte"],
        "equation": "2 A ->",
        "forward": "0.1 1/mM/s",
    }
    probe = edfem.simulate(short.replace(changes)).probes.sel(probe="input")
    for n, start in (("ecs", 2), ("astrocyte", 5)):
        assert probe[f"{n}.A"].values == pytest.approx(
            1 / (1 / start + 0.2 * probe.time.values), rel=1e-4
        )


@pytest.mark.slow
def test_a_solute_of_one_compartment_has_its_own_diffusivity_and_no_other_unknown(
    short, paper_result
):
    dye = {"valence": 0, "in": "astrocyte", "diffusivity": {"astrocyte": "4e-9 m^2/s"}}
    wave = "(2 + cos(pi*x/(300*um)))*mM"
    result = edfem.simulate(short.replace({"ions.dye": dye, "cells.astrocyte.initial.dye": wave}))
    assert result.summary["unknowns"] == paper_result.summary["unknowns"] + 101
    decay = 4e-9 / 3.2**2 * (np.pi / 300e-6) ** 2 * 8
    assert result.fields["astrocyte.dye"][-1, 0] == pytest.approx(2 + np.exp(-decay), abs=1e-4)
    assert "ecs.dye" not in result.fields and edfem.plot(result, ion="dye")


def with_mechanism(case, **table):
    table = {"type": "formula", "fluxes": {"K": "0*mol/m**2/s"}} | table
    return case.replace(
        {f"{MECHANISMS}.own": table, "time.tolerance": 1e-6, "mesh.divisions": [20]}
    )


RATES = {"C": "2/s*O - 3/s*C", "O": "3/s*C - 2.5/s*O + 0.2/s*I", "I": "0.5/s*O - 0.2/s*I"}


def test_a_three_state_scheme(short):
    states = {name: {"rate": rate, "initial": int(name == "C")} for name, rate in RATES.items()}
    probe = edfem.simulate(with_mechanism(short, states=states)).probes.sel(probe="input")
    matrix = np.array([[-3, 2, 0], [3, -2.5, 0.2], [0, 0.5, -0.2]])
    expected = np.array([expm(matrix * t)[:, 0] for t in probe.time.values])
    for name, values in zip(RATES, expected.T, strict=True):
        assert probe[f"astrocyte.own.{name}"].values == pytest.approx(values, abs=1e-5)


def test_states_start_at_their_steady_state_if_it_is_the_only_one(short):
    states = {name: {"rate": rate} for name, rate in RATES.items()}
    assert "or many" in refusal(edfem.simulate, with_mechanism(short, states=states))
    del states["C"]
    states["pool"] = {"rate": "(100*nM + O*uM - pool) / (20*ms)"}
    gate = {"steady": "0.2", "tau": "1 s", "initial": 1}
    case = with_mechanism(short, states=states, define={"C": "1 - O - I"}, gates={"n": gate})
    probe = edfem.simulate(case).probes.sel(probe="input")
    assert probe["astrocyte.own.O"].values == pytest.approx(1 / (2 / 3 + 1 + 2.5))
    assert (
        probe["astrocyte.own.pool"].values == pytest.approx(3.4e-4)
        and probe["astrocyte.own.pool"].units == "mM"
    )
    assert probe["astrocyte.own.n"][1] == pytest.approx(0.2 + 0.8 / np.e, abs=1e-5)


@pytest.mark.slow
def test_a_flux_per_ion_equals_two_leaks(short):
    define = {"g": "0.5 S/m^2", "per_volt": "g / F"}
    fluxes = {"Na": "2 * per_volt * (v_m - E.Na)", "Cl": "-per_volt * (astrocyte.v_m - E.Cl)"}
    case = with_mechanism(short, define=define, fluxes=fluxes)
    case = case.replace({f"{MECHANISMS}.na_leak": None, f"{MECHANISMS}.cl_leak": None})
    ours, theirs = edfem.simulate(case).fields, edfem.simulate(with_mechanism(short)).fields
    assert difference(ours, theirs) < 1e-5
    assert difference(ours, theirs, ["astrocyte.Na.membrane_flux"]) < 1e-6


def test_a_pump_that_burns_oxygen(short):
    oxygen = {"valence": 0, "diffusivity": "2e-9 m^2/s", "in": "ecs"}
    burning = {
        "type": "formula",
        "ions": {"O2": -1},
        "per_area_of": "astrocyte",
        "flux": "astrocyte.pump.flux / 6",
    }
    changes = {
        "ions.O2": oxygen,
        "ecs.initial.O2": "80 mM",
        "sources.burning": burning,
        "output.every": "0.02 s",
    }
    result = edfem.simulate(short.replace(changes | {"time.tolerance": 1e-6}))
    cycles = 8 * result.mean("astrocyte.pump.flux").integrate("time")
    assert -0.2 * result.mean("ecs.O2.deviation")[-1] == pytest.approx(float(cycles) / 6, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"define": {"a": "2*b", "b": "c", "c": "a"}}, "a -> b -> c -> a"),
        ({"fluxes": {"K": "astrocyte.own.K.flux"}}, "astrocyte.own.K.flux -> astrocyte.own.K.flux"),
        ({"fluxes": {"K": "initial(astrocyte.pump.flux)"}}, "cannot take a flux"),
        ({"define": {"a0": "v_m", **{f"a{i + 1}": f"a{i} + a{i}" for i in range(40)}}}, "simplify"),
        ({"define": {"v_m": "1"}}, "define.v_m"),
        ({"define": {"a": "1 + mV"}}, "define.a"),
        ({"ions": {"K": 1}}, "either ions and flux"),
        ({"states": {"c": {"rate": "1/s", "initial": "1 mM"}}}, "states.c.rate"),
    ],
)
def test_mistakes_in_a_mechanism(short, table, words):
    assert words in refusal(with_mechanism, short, **table)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equation": "Ca <-> CaB"}, "does not balance charge"),
        ({"equation": "Ca + B = CaB"}, "one arrow"),
        ({"equation": "Ca2+ + B <-> CaB"}, "with no charges"),
        ({"equation": "Ca + b <-> CaB"}, "did you mean 'B'"),
        ({"equation": "Ca + B -> CaB"}, "forward alone"),
        ({"forward": "1 1/s"}, "1/mM/s"),
        ({"in": "neuron"}, "unknown compartment"),
    ],
)
def test_mistakes_in_a_reaction(changes, words):
    assert words in refusal(
        buffered().replace, {f"reactions.buffer.{k}": v for k, v in changes.items()}
    )


def test_a_solute_must_exist_where_it_is_used(short):
    text = refusal(short.replace, {"ions.Cl.in": "ecs"})
    assert (
        "cells.astrocyte.initial: Cl does not exist" in text
        and "cl_leak: Cl does not exist" in text
    )


@pytest.mark.parametrize("name", ["iontophoresis", "wash_in", "calcium_buffer", "glutamate"])
@pytest.mark.slow
def test_built_in_experiments(name):
    result = edfem.simulate(name)
    assert (result.summary["conservation"]["ions"] or 0) < 1e-10 and edfem.plot(result)
