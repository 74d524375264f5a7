"""Limits of the model that have closed forms, and an axon against NEURON."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq, curve_fit
from scipy.special import erf

import edfem
from support import DATA, MECHANISMS, ROOT, D, F, R, box, doubtful, salt, total

PSI = 1e3 * R * 300 / F


@pytest.mark.parametrize("closure", ["local", "potential"])
def test_liquid_junction(closure):
    case = salt(
        mesh={"size": ["400 um"], "divisions": [400]},
        regions={"left": {"x": ["0 um", "200 um"]}},
        ecs__initial={"Na": {"default": "140 mM", "left": "150 mM"}, "Cl": "electroneutral"},
        solver__closure=closure,
    )
    fields = edfem.simulate(case).fields
    for time in (0, 1):
        potential = fields["ecs.potential"].sel(time=time)
        assert potential[0] - potential[-1] == pytest.approx(0.3716, rel=0.005)
    (spread,), _ = curve_fit(
        lambda x, d: 145 - 5 * erf((x - 200) / (2 * np.sqrt(d))),
        fields.x,
        fields["ecs.Na"][-1],
        [500],
    )
    assert spread * 1e-12 == pytest.approx(6.278e-10, rel=0.005)


def test_ternary_mixture_with_calcium_relaxes_to_its_mean():
    initial = {
        "Na": "100*mM + 40*mM*cos(pi*x/(100*um))",
        "Ca": "20*mM*x/(100*um)",
        "Cl": "electroneutral",
    }
    ions = salt().to_dict()["ions"] | {"Ca": {"valence": 2, "diffusivity": "0.79e-9 m^2/s"}}
    fields = edfem.simulate(salt(ions=ions, ecs__initial=initial, time__end="100 s")).fields
    assert abs(fields["ecs.Na"] + 2 * fields["ecs.Ca"] - fields["ecs.Cl"]).max() < 1e-10
    assert np.ptp(fields["ecs.potential"][1].values) > 0.1  # there is something to relax
    for name, mean in (("Na", 100), ("Ca", 10), ("Cl", 120), ("potential", 0)):
        assert fields[f"ecs.{name}"][-1].values == pytest.approx(mean, abs=1e-3)


def test_neutral_solute_diffuses_alone():
    case = salt(
        ions={"glucose": {"valence": 0, "diffusivity": "600 um^2/s"}},
        ecs__initial={"glucose": "2*mM + 1*mM*cos(pi*x/(100*um))"},
    )
    decayed = np.exp(-600 / 1.6**2 * (np.pi / 100) ** 2)
    assert edfem.simulate(case).fields["ecs.glucose"][-1, 0] == pytest.approx(2 + decayed, abs=1e-4)


@doubtful
@pytest.mark.parametrize("capacitance", [0.01, 0])
def test_leaks_alone_reach_the_donnan_equilibrium(paper, capacitance):
    leaks = {f"{k}_leak": {"type": "leak", "ion": k, "conductance": "5 S/m^2"} for k in D}
    changes = {MECHANISMS: leaks, "sources": {}, "mesh.divisions": [4], "temperature": "300 K"}
    changes |= {"cells.astrocyte.capacitance": f"{capacitance} F/m^2", "output.every": "100 s"}
    end = edfem.simulate(paper.replace(changes)).probes.isel(time=-1, probe=0)

    valences, before = np.array([1, 1, -1]), np.array([99.959, 15.189, 5.145])
    amounts = 0.2 * np.array([3.082, 144.622, 133.71]) + 0.4 * before

    def inside(v):
        return amounts / (0.4 + 0.2 * np.exp(valences * v / PSI))

    v = brentq(
        lambda v: 0.4 * F * valences @ (inside(v) - before) - capacitance * 8e3 * (v + 83.6),
        -99,
        99,
    )
    assert end["astrocyte.v_m"] == pytest.approx(v, abs=1e-3)
    assert [end[f"astrocyte.{k}"] for k in D] == pytest.approx(inside(v), abs=1e-3)


def cable(length, divisions, diameter, mechanisms, end, **stimulus):
    """A cylinder with a resistivity of 1 ohm m, in a clamped bath."""
    diffusivity = R * 300 / (F**2 * 300)
    return edfem.Case(
        {
            "temperature": "300 K",
            "mesh": {"size": [f"{length} um"], "divisions": [divisions]},
            "regions": {"tip": {"x": ["0 um", "100 um"]}},
            "ions": {
                k: {"valence": z, "diffusivity": f"{diffusivity} m^2/s"}
                for k, z in (("K", 1), ("Na", 1), ("Cl", -1))
            },
            "ecs": {
                "volume_fraction": 0.5,
                "clamped": True,
                "initial": {"K": "5 mM", "Na": "145 mM", "Cl": "150 mM"},
            },
            "cells": {
                "axon": {
                    "volume_fraction": 0.5,
                    "tortuosity": 1,
                    "membrane_density": f"{4 * 0.5 / diameter} 1/um",
                    "capacitance": "1 uF/cm^2",
                    "initial": {"K": "130 mM", "Na": "20 mM", "Cl": "150 mM", "v_m": "-65 mV"},
                    "mechanisms": mechanisms,
                }
            },
            "sources": {
                "electrode": {
                    "type": "current",
                    "ion": "K",
                    "into": "axon",
                    "per_area_of": "axon",
                    "region": "tip",
                }
                | stimulus
            },
            "time": {"end": f"{end} ms"},
            "output": {"every": "0.02 ms"},
        }
    )


def test_passive_cell_follows_the_cable_equation():
    leak = {"leak": {"type": "leak", "ion": "K", "conductance": "1 S/m^2", "reversal": "-65 mV"}}
    fields = edfem.simulate(cable(1500, 150, 2, leak, 30, current_density="0.1 A/m^2")).fields
    length_constant, tau, k = np.sqrt(2e-6 / 4) * 1e6, 0.01, np.arange(2000) * np.pi / 1500
    amplitude = 100 * np.where(k, 2, 1) * (100 / 1500) * np.sinc(k * 100 / np.pi)
    decay = 1 + (k * length_constant) ** 2
    for time in (0.001, 0.005, 0.03):
        modes = amplitude / decay * (1 - np.exp(-decay * time / tau))
        expected = np.cos(np.outer(fields.x, k)) @ modes
        assert abs(fields["axon.v_m"].sel(time=time) + 65 - expected).max() < 0.01 * expected.max()
    assert np.ptp(fields["ecs.K"].values) == np.ptp(fields["ecs.potential"].values) == 0


def test_an_imported_axon_conducts_like_the_built_in_one():
    leak = {"type": "leak", "ion": "Cl", "conductance": "0.3 mS/cm^2", "reversal": "-54.3 mV"}
    squid = {
        "type": "nmodl",
        "file": ROOT / "demos/data/squid.mod",
        "parameters": {"ena": 50, "ek": -77},
        "initial": "steady",
    }
    built_in = {
        "sodium": {"type": "hh_na", "conductance": "120 mS/cm^2", "reversal": "50 mV"},
        "potassium": {"type": "hh_k", "conductance": "36 mS/cm^2", "reversal": "-77 mV"},
    }
    arrivals = []
    for channels in ({"squid": squid}, built_in):
        case = cable(
            6000,
            400,
            2,
            channels | {"leak": leak},
            11,
            current_density="3 A/m^2",
            during=["0.5 ms", "1 ms"],
        )
        result = edfem.simulate(case.replace({"temperature": "6.3 °C"}))
        arrivals.append(result.front("axon.v_m", 0).arrival.sel(x=4200).item())
    assert arrivals[0] == pytest.approx(arrivals[1], rel=1e-3)


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_hodgkin_huxley_axon_conducts_as_in_neuron(method):
    channels = {
        "sodium": {"type": "hh_na", "conductance": "120 mS/cm^2", "reversal": "50 mV"},
        "potassium": {"type": "hh_k", "conductance": "36 mS/cm^2", "reversal": "-77 mV"},
        "leak": {"type": "leak", "ion": "Cl", "conductance": "0.3 mS/cm^2", "reversal": "-54.3 mV"},
    }
    case = cable(6000, 400, 2, channels, 11, current_density="3 A/m^2", during=["0.5 ms", "1 ms"])
    fields = edfem.simulate(case.replace({"solver": {"method": method}})).fields
    gates = [fields[f"axon.{name}"][0, 0] for name in ("sodium.m", "sodium.h", "potassium.n")]
    assert gates == pytest.approx([0.0529, 0.5961, 0.3177], abs=1e-4)

    def arrival(x):
        v = fields["axon.v_m"].sel(x=x)
        after = int((v.values > 0).argmax())
        return np.interp(0, v[after - 1 : after + 1], v.time[after - 1 : after + 1])

    expected = json.loads((DATA / "reference/neuron_axon_speed.json").read_text())["speed_m_per_s"]
    assert 2400e-6 / (arrival(4200) - arrival(1800)) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("size", "divisions"), [((100,), [40]), ((100, 30), [40, 3]), ((100, 8, 5), [40, 2, 2])]
)
def test_current_from_an_electrode_into_a_bath(size, divisions):
    boundaries = {
        "anode": {
            "type": "current",
            "side": "x_min",
            "ion": "Na",
            "current_density": "5 A/m^2",
            "during": ["1 s", "200 s"],
        },
        "bath": {"type": "bath", "side": "x_max", "potential": "2 mV"},
    }
    case = box(
        salt(boundaries=boundaries, time__end="200 s", output={"times": ["1 s", "1.000001 s"]}),
        size,
        divisions,
    )
    line = edfem.simulate(case).line([0] * len(size), [100, *[0] * (len(size) - 1)], 11)
    depth, potential = (100 - line.x.values) * 1e-6, line["ecs.potential"].values - 2
    assert potential[1] == pytest.approx(0, abs=1e-9)
    conductivity = 0.2 / 1.6**2 * F * (D["Na"] + D["Cl"]) * 140 / (PSI * 1e-3)
    assert potential[2] == pytest.approx(1e3 * 5 * depth / conductivity, rel=1e-3, abs=1e-9)
    # In the end Cl is at rest, and Na carries the current half by diffusion.
    c = 140 + 5 * depth / (2 * F * 0.2 / 1.6**2 * D["Na"])
    assert line["ecs.Na"][-1].values == pytest.approx(c, rel=1e-5)
    assert potential[-1] == pytest.approx(PSI * np.log(c / 140), abs=1e-3)


def test_bath_of_another_solution_washes_in():
    bath = {
        "type": "bath",
        "side": "x_min",
        "concentrations": {"Na": "150 mM", "Cl": "electroneutral"},
    }
    fields = edfem.simulate(salt(boundaries={"bath": bath}, time__end="0.3 s")).fields
    expected = 150 - 10 * erf(fields.x / (2 * np.sqrt(627.8 * 0.3)))
    assert abs(fields["ecs.Cl"][-1] - expected).max() < 0.02


def test_opposite_currents_in_sealed_tissue_move_only_their_ion():
    regions = {"left": {"x": ["0 um", "10 um"]}, "right": {"x": ["80 um", "100 um"]}}
    sources = {
        name: {
            "type": "current",
            "ion": "Na",
            "region": name,
            "current_density": f"{density} A/m^3",
        }
        for name, density in (("left", 2e5), ("right", -1e5))
    }
    result = edfem.simulate(salt(regions=regions, sources=sources))
    assert 0.2 * result.fields["ecs.current"].sel(x=45).values == pytest.approx(2, rel=1e-3)
    assert np.ptp(total(result, "Na")) < 1e-9
