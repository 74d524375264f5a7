"""Rest, steady states, sweeps and runs that continue."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import edfem
from support import MECHANISMS, STATE, difference, refusal, saved, succeed, table, total

LITERATURE = {
    "ecs.initial": {"K": "3 mM", "Na": "145 mM", "Cl": "134 mM"},
    "cells.astrocyte.initial": {"K": "100 mM", "Na": "15 mM", "Cl": "5 mM", "v_m": "-85 mV"},
}


def drift(case):
    fields = edfem.simulate(case.replace({"sources.activity": None})).fields
    return max(np.ptp(fields[name].values) for name in STATE)


@pytest.mark.slow
def test_rest_from_the_literature_values(paper):
    printed = tomllib.loads(succeed("rest", saved(paper.replace(LITERATURE))).stdout)
    outside, cell = printed["ecs"]["initial"], printed["cells"]["astrocyte"]
    found = [float(text.split()[0]) for text in (*outside.values(), *cell["initial"].values())]
    shifts = np.array(found) - [3, 145, 134, 100, 15, 5, -85]
    assert shifts[:6] == pytest.approx(
        [0.0825, -0.3812, -0.2931, -0.0413, 0.1906, 0.1466], abs=0.002
    )
    assert shifts[6] == pytest.approx(1.353, abs=0.01)
    pasted = {"ecs.initial": outside, "cells.astrocyte.initial": cell["initial"]}
    assert drift(paper.replace(pasted)) > 0.01
    assert drift(paper.replace(pasted | {f"{MECHANISMS}.kir": cell["mechanisms"]["kir"]})) < 1e-5


def test_a_day_at_rest_has_no_drift(paper):
    assert (
        drift(
            paper.replace(
                LITERATURE | {"time": {"end": "1 day", "start": "rest"}, "output.every": "1 h"}
            )
        )
        < 1e-6
    )


@pytest.mark.slow
def test_rest_that_varies_in_space_is_started_from_but_not_printed(paper):
    lesion = paper.replace(
        {f"{MECHANISMS}.kir.conductance": {"default": "17 S/m^2", "input": "9 S/m^2"}}
    )
    assert "time.start" in refusal(edfem.rest, lesion)
    v_m = edfem.simulate(lesion.replace({"sources.activity": None}), start="rest").fields[
        "astrocyte.v_m"
    ]
    assert np.ptp(v_m.values, axis=1).min() > 0.1
    assert np.ptp(v_m.values, axis=0).max() < 1e-5


@pytest.mark.parametrize("closure", ["local", "potential"])
def test_steady_state_is_that_of_the_long_run(paper, paper_result, closure):
    steady = edfem.steady(paper.replace({"solver.closure": closure}), at="400 s")
    assert difference(steady.fields.sel(time=400), paper_result.fields.sel(time=400)) < 1e-3
    for ions in (("Cl",), ("K", "Na")):
        before, after = (
            sum(total(result, ion)[0] for ion in ions) for result in (paper_result, steady)
        )
        assert after == pytest.approx(before, rel=1e-9)


@pytest.mark.slow
def test_steady_takes_the_sources_at_its_time(paper_result):
    succeed("steady", "halnes2013", "--at", "500", "-o", "off")
    assert (
        difference(edfem.load("off").fields.isel(time=0), paper_result.fields.sel(time=600)) < 1e-3
    )
    assert Path("off/figures/profiles.png").exists()
    assert edfem.steady("halnes2013").probes["ecs.K"][0, 0] == pytest.approx(10.214, abs=0.005)


def test_steady_finds_when_a_formula_is_on(paper):
    source = {"type": "formula", "ions": {"K": 1, "Na": -1}, "region": "input"}
    source["flux"] = "4.4*mM/s * (100*s < t < 400*s)"
    result = edfem.steady(paper.replace({"sources.activity": source, "time.end": "50 s"}))
    assert result.probes["ecs.K"][0, 0] == pytest.approx(10.214, abs=0.005)


def test_no_steady_state_is_an_error(paper):
    with pytest.raises(edfem.RunError, match="no steady state.*Na has fallen to zero"):
        edfem.steady(paper.replace({"sources.clearance": None}))


def test_a_run_continues_from_an_earlier_result(short):
    tight = short.replace({"time.tolerance": 1e-7})
    first = edfem.simulate(tight.replace({"time.end": "3 s"}), "first")
    second = edfem.simulate(tight, "second", start=first)
    assert second.fields.time.values.tolist() == [3, 4, 5, 6, 7, 8]
    assert difference(second.fields, edfem.simulate(tight).fields.sel(time=slice(3, 8))) < 1e-4
    assert difference(edfem.simulate("second/case.toml").fields, second.fields) == 0
    assert "time.end" in refusal(edfem.simulate, tight, start=second)
    assert "another mesh" in refusal(
        edfem.simulate, tight.replace({"mesh.size": ["299 um"]}), start=first
    )


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.slow
def test_sweep_gives_one_table_and_one_figure(short, ranks):
    key, values = f"{MECHANISMS}.kir.conductance", ["17 S/m^2", "1.5 mS/cm^2", "20 S/m^2"]
    succeed("sweep", saved(short), key, *values, "-o", "sweep", ranks=ranks)
    rows = table("sweep/sweep.csv")
    assert rows[key].tolist() == [17, 17, 15, 15, 20, 20]
    result = edfem.simulate(short.replace({key: values[1], "output.trace": ["ecs.K"]}))
    alone = result.probes["ecs.K"]
    peaks = [result.trace("ecs.K", probe).max().item() for probe in ("input", "middle")]
    assert rows["ecs.K max"][2:4] == pytest.approx(peaks)
    assert rows["ecs.K final"][2:4] == pytest.approx(alone[-1].values)
    assert Path("sweep/sweep.png").exists()


def test_sweep_keeps_the_runs_that_work(short):
    with pytest.raises(edfem.RunError, match="9e-5.*ecs.Na"):
        edfem.sweep(short, "sources.activity.flux", ["9e-5 mol/m^2/s", "1e-7 mol/m^2/s"], "sweep")
    assert set(table("sweep/sweep.csv")["run"]) == {"run-002"}
    assert "wrong unit" in refusal(edfem.sweep, short, "time.end", ["1 s", "1 mM"], "other")
    assert not Path("other").exists()
    assert "outside" in refusal(
        edfem.sweep, short, "output.probes.input", ["15 mm"], "sweep", overwrite=True
    )
    continuing = short.replace({"time": {"end": "9 s", "start": Path("sweep/run-002").absolute()}})
    assert "needs" in refusal(
        edfem.sweep, continuing, "ecs.tortuosity", [2], "sweep", overwrite=True
    )
    assert "sweep" in refusal(edfem.simulate, short, "sweep", resume=True)
    assert Path("sweep/sweep.csv").exists() and not edfem.load("sweep/run-002").partial
