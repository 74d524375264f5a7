"""Inputs that are large, caches that are damaged, and studies' odd corners."""

import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import edfem
from edfem._files import npz
from support import doubtful, fault, refusal, salt, saved, succeed, total

DURING = "sources.activity.during"


def test_output_that_cannot_fit_is_refused_also_on_resuming(monkeypatch):
    case = salt(output__every="0.1 s")
    edfem.simulate(case, "out")
    usage = shutil.disk_usage(".")._replace(free=100_000)
    monkeypatch.setattr("shutil.disk_usage", lambda path: usage)
    long = case.replace({"time.end": "100 s"})
    for keys in ({"resume": True}, {"overwrite": True}):
        assert "output.every: the fields will take" in refusal(edfem.simulate, long, "out", **keys)
    assert not edfem.load("out").partial


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_table_saved_by_columns_is_read_in_blocks(save, monkeypatch):
    monkeypatch.setattr(npz, "_BLOCK", 5_000)
    monkeypatch.setattr(npz, "_STRIP", 40_000)
    values = np.arange(2e6).reshape(1000, 2000).T
    save("r.npz", K=values)
    table = npz.open_recording(Path("r.npz"))["K"]
    tracemalloc.start()
    sums = [rows.sum(axis=1) for rows in table.blocks()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (np.concatenate(sums) == values.sum(axis=1)).all() and peak < values.nbytes / 4
    assert (table.rows(1234, 1236) == values[1234:1236]).all()


def test_a_sweep_looks_at_no_more_than_it_must(short, monkeypatch):
    assert "at most 100,000" in refusal(edfem.sweep, short, "ecs.tortuosity", range(1, 10**9))
    made, replace = [], edfem.Case.replace

    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("edfem._simulation.simulation.Simulator.run", stop)
    monkeypatch.setattr(edfem.Case, "replace", lambda *given: made.append(1) or replace(*given))
    values = np.linspace(1, 2, 40)
    keys = "ecs.tortuosity", "cells.astrocyte.tortuosity"
    with pytest.raises(KeyboardInterrupt):
        edfem.sweep(short, dict.fromkeys(keys, values))
    assert len(made) == 81


@pytest.mark.slow
def test_an_entry_of_a_list_can_be_set_and_swept(short):
    assert short.replace({f"{DURING}[1]": "2 s"}) == short.replace({DURING: ["1 s", "2 s"]})
    assert "no such entry" in refusal(short.replace, {f"{DURING}[2]": "2 s"})
    options = "--set", f"{DURING}[0]=2 s", "--no-plot", "-o", "out"
    succeed("sweep", saved(short), f"{DURING}[1]", "3 s", "4 s", *options)
    source = edfem.read_case("out/run-002/case.toml").to_dict()["sources"]["activity"]
    assert source["during"] == ["2 s", "4 s"]


@doubtful
def test_a_point_sources_own_flux_drives_no_advice():
    found = edfem.converge(fault("converge-absurd-advice"))
    assert 80 <= found.changes["mesh.divisions"][0] <= 400
    found.to_netcdf("errors.nc")
    assert xr.load_dataset("errors.nc")["ecs.X"].values == found["ecs.X"].values


def test_a_header_with_more_words_than_columns():
    result = edfem.simulate(fault("space-header-swap"))
    assert total(result, "K")[-1] / (0.2 * 10) == pytest.approx(23)


@pytest.mark.slow
def test_the_cache_knows_its_compilers_and_its_damage():
    environment = {k: v for k, v in os.environ.items() if k != "CC"}
    environment["EDFEM_CACHE"] = os.path.abspath("cache")

    def entries_after(**more):
        succeed("check", saved(salt()), env=environment | more)
        return set(Path("cache").glob("kernels_*/kernels.so"))

    Path("mycc").write_text('#!/bin/sh\nexec cc -O0 "$@"\n')
    Path("mycc").chmod(0o755)
    own = entries_after(CC="./mycc")
    (usual,) = entries_after() - own
    size = usual.stat().st_size
    os.truncate(usual, size // 2)
    assert entries_after() == {*own, usual} and usual.stat().st_size == size
