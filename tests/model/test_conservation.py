"""Conservation in any valid model, and checks that fire when it is broken."""

import numpy as np
import pytest
import ufl
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import edfem
from edfem._model import model as gathering
from support import F, box, difference, doubtful, total


def broken(monkeypatch, change):
    sound = gathering.laws_of

    def laws(processes, site):
        found = sound(processes, site)
        change(found.of, site.values | {"t": site.symbols.control("t")})
        return found

    monkeypatch.setattr(gathering, "laws_of", laws)


def test_every_check_fires_when_charge_leaks(short, monkeypatch):
    def lose_potassium(laws, state):
        laws["astrocyte.K"].source -= 1e-7 * state["astrocyte.K"]

    broken(monkeypatch, lose_potassium)
    errors = edfem.simulate(short).summary["conservation"]
    assert min(errors.values()) > 1e-7


def test_charge_that_is_lost_and_later_returned_is_noticed(paper, monkeypatch):
    """The loss lasts from 100 s to 300 s, so neither the start nor the end shows it."""

    def lose_and_return(laws, state):
        window = ufl.conditional(abs(state["t"] - 200) < 100, 1.0, 0.0)
        laws["astrocyte.K"].source -= 1e-7 * window * ufl.sin(np.pi * (state["t"] - 100) / 100) ** 3

    broken(monkeypatch, lose_and_return)
    result = edfem.simulate(paper.replace({"time.max_step": "2 s"}))
    # At its peak, 1e-7 * 400 / (3 pi) mM of charge is missing, beside the 0.1 mM on the membrane.
    assert result.summary["conservation"]["charge"] > 2e-5


@pytest.mark.parametrize("linear", ["direct", "multigrid"])
def test_ion_check_fires_when_salt_leaks_in_2d(short, monkeypatch, linear):
    def lose_salt(laws, state):
        for ion in ("K", "Cl"):
            laws[f"astrocyte.{ion}"].source -= 1e-7 * state["astrocyte.K"]

    case = box(short, (100, 100), [10, 10]).replace({"solver.linear": linear})
    assert edfem.simulate(case).summary["conservation"]["ions"] < 1e-13
    broken(monkeypatch, lose_salt)
    assert edfem.simulate(case).summary["conservation"]["ions"] > 1e-7


@st.composite
def models(draw):
    def between(low, high):
        return draw(st.floats(low, high))

    valences = {"A": 1, "B": -1, "C": draw(st.sampled_from([2, 0]))}
    ions = {
        k: {"valence": z, "diffusivity": f"{between(0.3, 3)}e-9 m^2/s"} for k, z in valences.items()
    }

    def compartment():
        initial = {k: f"{between(1, 150)} mM" for k in ions}
        return {
            "volume_fraction": between(0.05, 0.3),
            "tortuosity": between(1, 4),
            "initial": initial,
        }

    cells, ecs, is_wet = {}, compartment(), draw(st.booleans())
    for name in ("one", "two")[: draw(st.integers(0, 2))]:
        cell = cells[name] = compartment()
        cell["initial"]["v_m"] = f"{between(-90, 0):f} mV"
        cell |= {
            "membrane_density": f"{between(0.5, 8)}e6 1/m",
            "capacitance": f"{between(0.5, 2)} uF/cm^2",
        }
        cell["mechanisms"] = {
            f"channel_{k}": {"type": "ghk", "ion": k, "permeability": f"{between(0.1, 9)}e-8 m/s"}
            for k in ions
        }
        if draw(st.booleans()):
            pool = {"rate": "(inside.A - pool) / s"}
            flux = "1e-8*m/s * (pool - outside.A) * inside.A / (inside.A + 5*mM)"
            cell["mechanisms"]["slow"] = {
                "type": "formula",
                "states": {"pool": pool},
                "fluxes": {"A": flux},
            }
        if is_wet:
            cell |= {"water_permeability": f"{between(1, 9)}e-14 m/Pa/s", "impermeant": "50 mM"}
    # A + B <-> AB, which is neutral.
    ions["AB"] = {"valence": 0, "immobile": True, "in": "ecs"}
    binding = {"in": "ecs", "equation": "A + B <-> AB", "backward": "1 1/s"}
    binding["forward"] = f"{between(0, 1e-3):f} 1/mM/s"
    ecs["initial"]["AB"] = "1 mM"
    if is_wet:
        ecs |= {"hydraulic_conductivity": "2e-14 m^2/Pa/s", "impermeant": "50 mM"}
    source = {"type": "constant", "ions": {"A": 1, "B": 1}, "flux": "2 mM/s", "region": "spot"}
    return {
        "temperature": "310 K",
        "mesh": {"size": ["50 um"], "divisions": [20]},
        "regions": {"spot": {"x": ["0 um", f"{between(3, 40)} um"]}},
        "ions": ions,
        "ecs": ecs,
        "reactions": {"binding": binding},
        "cells": cells,
        "sources": {"salt": source},
        "time": {"end": "2 s", "tolerance": 1e-6},
        "output": {"every": "0.5 s"},
    }


@doubtful
@settings(max_examples=12, phases=[Phase.generate], report_multiple_bugs=False)
@given(models())
@pytest.mark.slow
def test_random_models_conserve_stay_positive_and_ignore_order(data):
    result = edfem.simulate(edfem.Case(data))
    fields, width = result.fields, float(data["regions"]["spot"]["x"][1].split()[0])
    for ion, count in (("A", 1), ("B", 1), ("C", 0)):
        amounts = total(result, ion) + count * result.integral("ecs.AB.amount").values
        assert amounts - amounts[0] == pytest.approx(
            count * 2 * width * fields.time.values, abs=1e-8
        )
    compartments = ["ecs", *data["cells"]]
    net = F * sum(fields[f"{n}.volume_fraction"] * fields[f"{n}.unit_charge"] for n in compartments)
    assert abs(net).max() < 1e-5  # C/m^3, where a membrane holds thousands
    names = [f"{n}.{k}" for n in compartments for k in "ABC"]
    assert np.all([fields[name].min() > 0 for name in names])

    shuffled = data | {key: dict(reversed(data[key].items())) for key in ("ions", "cells")}
    names += [f"{n}.potential" for n in compartments]
    assert difference(edfem.simulate(edfem.Case(shuffled)).fields, fields, names) < 1e-3
