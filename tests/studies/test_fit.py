"""Fits to curves from Nicholson's closed form."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc

import edfem
from edfem._simulation.simulation import Simulator
from support import F, command, doubtful, refusal, saved, succeed, table

KEYS = ["ecs.volume_fraction", "ecs.tortuosity"]
TRUE = np.array([0.23, 1.55])
TIMES = np.arange(0, 140.0)


def tma(distance=100e-6):
    """mM above the start, for 20 nA from 10 s to 60 s."""
    diffusivity = 1.31e-9 / TRUE[1] ** 2

    def since(start):
        return erfc(distance / (2 * np.sqrt(diffusivity * np.maximum(TIMES - start, 1e-9))))

    return 20e-9 / F / (4 * np.pi * diffusivity * TRUE[0] * distance) * (since(10) - since(60))


def noisy(seed):
    values = 0.5 + tma() + np.random.default_rng(seed).normal(0, 0.01, len(TIMES))
    rows = [f"{t},near,{value}" for t, value in zip(TIMES, values, strict=True)]
    Path("data.csv").write_text("\n".join(["time [s],probe,ecs.TMA [mM]", *rows]))
    return "data.csv"


@pytest.fixture(scope="module")
def pipette():
    """With a neutral tracer, for which the closed form is exact."""
    source = {"type": "constant", "ions": {"TMA": 1}, "flux": f"{20e-9 / F} mol/s"}
    return edfem.read_case("iontophoresis").replace(
        {
            "ions.TMA.valence": 0,
            "sources.pipette": source | {"at": ["0 um"], "during": ["10 s", "60 s"]},
            "ecs.volume_fraction": 0.12,
            "ecs.tortuosity": 2,
        }
    )


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.slow
def test_the_command_finds_both_and_compiles_once(pipette, ranks):
    own = {"env": os.environ | {"EDFEM_CACHE": os.path.abspath("cache")}}
    succeed("run", saved(pipette), "--no-plot", **own)
    own["env"]["CC"] = "false"
    done = succeed("fit", "case.toml", noisy(0), "--vary", *KEYS, "-o", "out", ranks=ranks, **own)
    ecs = edfem.read_case("out/case.toml").to_dict()["ecs"]
    assert [ecs["volume_fraction"], ecs["tortuosity"]] == pytest.approx(TRUE, rel=0.02)
    assert done.stdout.count("correlation of") == 1 and done.stderr.count("Run 1:") == 1
    assert table("out/fit.csv")["key"].tolist() == KEYS and Path("out/fit.png").exists()
    again = command("fit", "case.toml", "data.csv", "--vary", *KEYS, "-o", "out")
    assert "already exists" in again.stderr and "Run 1" not in again.stderr


@pytest.mark.slow
@pytest.mark.wide
def test_standard_errors_match_the_scatter(pipette):
    """test_fit_scales holds them to the closed form, with one fit."""
    fits = [edfem.fit(pipette, noisy(seed), KEYS) for seed in range(30)]
    values, errors = (np.array([f[name] for f in fits]) for name in ("value", "standard_error"))
    assert abs(values / TRUE - 1).max() < 0.02
    # The scatter of 30 values is itself known to 13 %; this allows 2.5 times that.
    assert values.std(axis=0, ddof=1) == pytest.approx(errors.mean(axis=0), rel=0.33)
    stated = np.mean([f["correlation"][0, 1] for f in fits])
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(stated, abs=0.1)


@pytest.mark.slow
def test_data_in_other_units_with_gaps(pipette):
    rows = ["Slice 4", "probe;ecs.TMA (µM);t (ms);ecs.Na (M)"]
    for probe, distance in (("far", 200e-6), ("near", 100e-6)):
        for row, (t, value) in enumerate(zip(TIMES, 500 + 1e3 * tma(distance), strict=True)):
            cell = (
                ("", "NaN", "#N/A")[row % 3] if row % 7 == 1 else f"{value:.4f}".replace(".", ",")
            )
            rows.append(f"{probe};{cell};{1e3 * t:.0f};{'' if row % 2 else '0,15'}")
    Path("data.csv").write_text("\r\n".join(rows), "utf-16")
    found = edfem.fit(pipette, "data.csv", KEYS)
    assert found["value"].values == pytest.approx(TRUE, rel=2e-3)
    assert found.sizes["row"] == 2 * (120 + 70)


@pytest.mark.slow
def test_a_first_row_may_be_a_gap_and_a_list_has_entries(pipette):
    rows = [f"{t},{0.5 + value}" for t, value in zip(TIMES, tma(130e-6), strict=True)]
    Path("data.csv").write_text("\n".join(["time [s],ecs.TMA [mM]", "0,", *rows[1:]]))
    truth = dict(zip(KEYS, TRUE, strict=True)) | {"output.probes.far": None}
    case = pipette.replace(truth | {"sources.pipette.during": ["10 s", "55 s"]})
    found = edfem.fit(case, "data.csv", ["output.probes.near", "sources.pipette.during[1]"])
    assert found["value"].values == pytest.approx([130, 60], rel=2e-3)
    assert found.changes["sources.pipette.during"][0] == "10 s"


@pytest.mark.slow
def test_keys_that_act_as_one_or_not_at_all_are_named(pipette):
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.fit(pipette, noisy(1), [*KEYS, "sources.pipette.flux", "ions.Na.diffusivity"])
    text = "\n".join(str(warning.message) for warning in caught)
    assert "cannot tell ecs.volume_fraction from sources.pipette.flux" in text
    assert "ions.Na.diffusivity has no effect" in text and "tortuosity" not in text


@pytest.mark.slow
def test_a_key_stays_in_its_range(pipette):
    strong = pipette.replace({"sources.pipette.flux": f"{200e-9 / F} mol/s"})
    with pytest.warns(edfem.ModelWarning, match="edge of its valid range"):
        found = edfem.fit(strong, noisy(2), "ecs.volume_fraction")
    assert 0.99 < found["value"].item() <= 1 and not found.failed_runs


@doubtful
@pytest.mark.slow
def test_a_failed_trial_is_survived(pipette, monkeypatch):
    simulate, calls = Simulator.run, []

    def unreliable(simulator, case, *arguments, **options):
        calls.append(case)
        if len(calls) in (3, 9):  # one for a derivative, and one for a step
            raise edfem.RunError("no convergence")
        return simulate(simulator, case, *arguments, **options)

    monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", unreliable)
    found = edfem.fit(pipette, noisy(3), KEYS)
    assert found.failed_runs == 2 and found["value"].values == pytest.approx(TRUE, rel=0.02)


@doubtful
@pytest.mark.slow
def test_a_parameter_starts_from_its_nmodl_file(short):
    """With a fixed reversal potential, v_m relaxes at the rate g / C."""
    Path("leak.mod").write_text(
        "NEURON { SUFFIX l NONSPECIFIC_CURRENT i }\nPARAMETER { g = 3e-4 e = -50 }\n"
        "ASSIGNED { v i }\nBREAKPOINT { i = g * (v - e) }"
    )
    leak = {"l": {"type": "nmodl", "file": Path("leak.mod").absolute(), "carrier": "K"}}
    case = short.replace({"cells.astrocyte.mechanisms": leak, "sources": {}, "time.end": "50 ms"})
    rows = [f"{t},input,{-65 - 18.6 * np.exp(-t / 10)}" for t in range(50)]
    Path("data.csv").write_text("\n".join(["time [ms],probe,astrocyte.v_m [mV]", *rows]))
    found = edfem.fit(
        case, "data.csv", [f"cells.astrocyte.mechanisms.l.parameters.{k}" for k in "ge"]
    )
    assert found["value"].values == pytest.approx([1e-4, -65], rel=1e-3)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (None, ["ecs.tortuosty"], "did you mean 'tortuosity'"),
        (None, ["mesh.divisions"], "cannot vary"),
        (None, ["ecs.impermeant"], "no value to start from"),
        (None, ["ecs.tortuosity.x.y"], "unknown key"),
        (None, ["title"], "not one number"),
        (None, ["sources.pipette.during"], "during[0]"),
        (None, KEYS[:1] * 2, "once"),
        ("time [s],probe,ecs.TMB [mM]", KEYS, "did you mean 'ecs.TMA'"),
        ("time [s],probe,ecs.TMA [mV]", KEYS, "ecs.TMA [mM]"),
        ("time [s],probe,ecs.TMA", KEYS, "ecs.TMA [mM]"),
        ("time [s],probe,ecs.TMA [furlong]", KEYS, "ecs.TMA [mM]"),
        ("time,probe,ecs.TMA [mM]", KEYS, "no unit"),
        ("time [min],probe,ecs.TMA [mM]", KEYS, "time.end"),
        ("time [s],place,ecs.TMA [mM]", KEYS, "needs a 'probe'"),
    ],
)
def test_bad_input_is_named(pipette, text, keys, words):
    lines = Path(noisy(0)).read_text().splitlines()
    Path("data.csv").write_text("\n".join([text or lines[0], *lines[1:]]))
    assert words in refusal(edfem.fit, pipette, "data.csv", keys, "out")
    assert not Path("out").exists()
