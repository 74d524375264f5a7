"""Sweeps over several keys, and sweeps that resume."""

from pathlib import Path

import numpy as np
import pytest

import edfem
from support import command, refusal, saved, table

FLUX, FRACTION = "sources.activity.flux", "ecs.volume_fraction"


def test_a_grid_marks_what_failed(short):
    grid = {FLUX: ["1e-7 mol/m^2/s", "9e-5 mol/m^2/s"], FRACTION: [0.1, 0.2, 0.3]}
    with pytest.warns(edfem.ModelWarning, match="a run failed, with sources.activity.flux"):
        found = edfem.sweep(short, grid)
    assert found["failed"].values.tolist() == [[False] * 3, [True] * 3]
    assert "Na" in found["error"].values[1, 0] and found["ecs.K"][1].isnull().all()
    changes = {FLUX: grid[FLUX][0], FRACTION: 0.3, "output.trace": ["ecs.K"]}
    alone = edfem.simulate(short.replace(changes))
    steps = [alone.trace("ecs.K", probe).max() for probe in alone.probes.probe.values]
    peak = found["ecs.K"].sel({FLUX: 1e-7, FRACTION: 0.3, "statistic": "max"})
    assert peak.values == pytest.approx(np.maximum(alone.probes["ecs.K"].max("time").values, steps))


def test_values_may_clash_but_a_slip_stops_the_grid(short):
    with pytest.warns(edfem.ModelWarning, match="a run failed"):
        found = edfem.sweep(
            short, {FRACTION: [0.2, 0.5], "cells.astrocyte.volume_fraction": [0.4, 0.6]}
        )
    assert found["failed"].values.tolist() == [[False, False], [False, True]]
    assert "wrong unit" in refusal(
        edfem.sweep, short, {FRACTION: [0.2], "time.end": ["1 s", "1 mM"]}
    )


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.slow
def test_the_command_draws_a_map(short, ranks):
    words = (FRACTION, 0.1, 0.2, FLUX, "1e-7 mol/m^2/s", "9e-5 mol/m^2/s", "-o", "grid")
    done = command("sweep", saved(short), *words, ranks=ranks)
    assert done.returncode == 1 and done.stderr.count("2 of 4 runs failed") == 1
    rows = table("grid/sweep.csv")
    assert (np.isnan(rows["ecs.K max"]) == (rows["error"] != "")).all()
    assert set(rows["run"][rows["error"] != ""]) == {"run-002", "run-004"}
    assert Path("grid/sweep.png").stat().st_size > 20_000


def test_resuming_does_only_what_is_missing(short):
    first = edfem.sweep(short, "ecs.tortuosity", [1.2, 1.6], "sweep")
    Path("sweep/run-001/probes.csv").write_text(
        Path("sweep/run-001/probes.csv").read_text().upper()
    )
    Path("sweep/run-002/checkpoint.h5").unlink()
    more = edfem.sweep(short, "ecs.tortuosity", [1.2, 1.6, 2], "sweep", resume=True)
    assert Path("sweep/run-001/probes.csv").read_text().startswith("TIME")  # it was not run again
    assert (
        more["ecs.K"][:2].equals(first["ecs.K"]) and len(set(table("sweep/sweep.csv")["run"])) == 3
    )
    assert "it was 1.2" in refusal(edfem.sweep, short, "ecs.tortuosity", [3], "sweep", resume=True)
    assert "already exists" in refusal(edfem.sweep, short, "ecs.tortuosity", [3], ".", resume=True)
