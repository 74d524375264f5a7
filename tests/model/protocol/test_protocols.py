"""Baths and mechanisms that change in time."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc

import edfem
from support import MECHANISMS, STATE, D, difference, refusal, salt

SALT = 2 * D["Na"] * D["Cl"] / (D["Na"] + D["Cl"]) / 1.6**2


def washed(sodium, **bath):
    bath |= {
        "type": "bath",
        "side": "x_min",
        "concentrations": {"Na": sodium, "Cl": "electroneutral"},
    }
    return salt(
        mesh={"size": ["400 um"], "divisions": [400]},
        boundaries__wash=bath,
        time__end="4 s",
        output__every="1 s",
    )


@pytest.mark.parametrize("sodium", ["where(0.5*s < t < 2.5*s, 150, 140)*mM", {"file": "bath.csv"}])
def test_a_bath_switched_on_and_off(sodium):
    Path("bath.csv").write_text("t [ms],Na [M]\n500,0.14\n500,0.15\n2500,0.15\n2500,0.14\n")
    edfem.simulate(washed(sodium).replace({"time.end": "2 s"}), "out")
    Path("bath.csv").unlink()
    fields = edfem.simulate(
        edfem.read_case("out/case.toml").replace({"time.end": "4 s"}), "out", resume=True
    ).fields
    x, t = np.meshgrid(1e-6 * fields.x.values, fields.time.values)

    def since(start):
        return 10 * (t > start) * erfc(x / (2 * np.sqrt(SALT * abs(t - start))))

    for name in ("ecs.Na", "ecs.Cl"):
        assert abs(fields[name] - 140 - since(0.5) + since(2.5)).max() < 0.02


def test_a_bath_potential_that_follows_time():
    case = washed("140 mM", potential="5*mV*sin(t/s)").replace(
        {"boundaries.ground": {"type": "bath", "side": "x_max"}}
    )
    middle = edfem.simulate(case).fields["ecs.potential"].sel(x=200)
    assert middle.values == pytest.approx(2.5 * np.sin(middle.time.values), abs=0.01)


def test_rest_is_under_the_bath_at_time_zero():
    fields = edfem.simulate(washed("where(t > 0, 150, 130)*mM"), start="rest").fields["ecs.Na"]
    assert fields[0, 1:].values == pytest.approx(130) and fields[-1, 0] == pytest.approx(150)


@pytest.mark.parametrize(
    "drug",
    [
        {"kir.conductance": "where(t < 3*s, 16.96, 4.24) * S/m**2"},
        {"kir.conductance": {"file": "kir.csv"}},
        {
            "kir.conductance": "4.24 S/m^2",
            "more": {"type": "kir", "conductance": "12.72 S/m^2", "during": ["0 s", "3 s"]},
        },
    ],
)
@pytest.mark.slow
def test_a_timed_drug_against_a_restart(short, drug):
    Path("kir.csv").write_text("time [s],g [S/m^2]\n0,16.96\n3,16.96\n3,4.24\n")
    case = edfem.Case(short.to_dict()).replace({"time.tolerance": 1e-6})
    before = edfem.simulate(case.replace({"time.end": "3 s"}))
    after = edfem.simulate(
        case.replace({f"{MECHANISMS}.kir.conductance": "4.24 S/m^2"}), start=before
    )
    timed = edfem.simulate(case.replace({f"{MECHANISMS}.{key}": v for key, v in drug.items()}))
    assert difference(timed.fields.sel(time=slice(3, 8)), after.fields) < 1e-3


@pytest.mark.slow
def test_a_mechanism_in_a_region_and_in_pulses(short):
    leak = {"type": "leak", "ion": "Na", "conductance": {"default": "0 S/m^2", "input": "2 S/m^2"}}
    train = {"start": "1 s", "width": "0.5 s", "period": "2 s", "count": 2}
    regional = {"conductance": "2 S/m^2", "region": "input"}
    first, second = (
        edfem.simulate(
            short.replace(
                {f"{MECHANISMS}.extra": leak | keys | {"pulses": train}, "output.every": "0.4 s"}
            )
        )
        for keys in ({}, regional)
    )
    assert difference(first.fields, second.fields, STATE) < 1e-6
    flux = second.probes["astrocyte.extra.flux"]
    assert flux.time[flux.sel(probe="input") != 0].values.tolist() == [1.2, 3.2]
    assert not flux.sel(probe="middle").any()


def test_values_that_go_wrong_later_are_refused_at_once():
    assert "(when t = 2" in refusal(edfem.simulate, washed("140*mM * (1 - t/(2*s))"))
    unbalanced = washed("140*mM + t*mM/s").replace({"boundaries.wash.concentrations.Cl": None})
    assert "net charge differs" in refusal(edfem.simulate, unbalanced)
