"""Models with many fields or regions are set up in a time that is in proportion."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import edfem
from edfem._numerics import compiling
from edfem._numerics.kernels import ccode
from edfem._numerics.mesh.outlines import Box
from support import MECHANISMS, salt, total


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or function(*given))
    return calls


def test_each_region_cuts_the_cells_a_few_times(monkeypatch):
    calls, counts = calls_of(monkeypatch, Box, "divide"), []
    for count in (20, 40):
        ends, fractions = np.linspace(0, 100, count + 1), 0.1 + np.arange(count) % 3 / 10
        regions = {f"r{i}": {"x": [f"{x} um" for x in ends[i : i + 2]]} for i in range(count)}
        by_region = {"default": 0.5} | dict(zip(regions, fractions.tolist(), strict=True))
        case = salt(regions=regions, ecs__volume_fraction=by_region, mesh__divisions=[7])
        assert total(edfem.simulate(case), "Na")[-1] == pytest.approx(100 * 140 * fractions.mean())
        counts.append(len(calls))
        calls.clear()
    assert counts[1] <= 2 * counts[0]


def test_the_code_grows_in_proportion_to_the_solutes(monkeypatch):
    sizes = []
    for count in (8, 16):
        monkeypatch.setattr(compiling, "directory", lambda n=count: Path(f"cache{n}").absolute())
        compiling.directory().mkdir()
        changes = {}
        for i in range(count):
            changes[f"ions.X{i}"] = {"valence": (-1) ** i, "diffusivity": f"{1 + i}e-10 m^2/s"}
            changes[f"ecs.initial.X{i}"] = "1 mM"
        edfem.simulate(salt().replace(changes | {"time.end": "1 ms"}))
        (source,) = compiling.directory().glob("*/kernels.c")
        sizes.append(source.read_text().count("ENTRY("))
    assert sizes[1] < 2 * sizes[0]


def test_each_channel_is_differentiated_once(monkeypatch, short):
    calls, counts = calls_of(monkeypatch, ccode, "apply_derivatives"), []
    monkeypatch.setattr(compiling, "directory", Path.cwd)
    gate = {"steady": "1 / (1 + exp(-v_m / (15*mV)))", "tau": "2*ms"}
    channel = {"type": "formula", "ions": {"K": 1}, "gates": {"n": gate}}
    channel["flux"] = "0.1*S/m**2 * n * (v_m - E.K) / F"
    for count in (3, 6):
        channels = {f"{MECHANISMS}.g{i}": channel for i in range(count)}
        edfem.simulate(short.replace(channels | {"solver.method": "coupled"}))
        counts.append(len(calls))
        calls.clear()
    assert 0 < counts[1] < 2 * counts[0]


def test_a_run_says_when_it_compiles_for_long(monkeypatch, capsys):
    Path("slowcc").write_text(
        f'#!/bin/sh\nsleep 0.2\nexec {shutil.which(os.getenv("CC", "cc"))} "$@"\n'
    )
    Path("slowcc").chmod(0o755)
    monkeypatch.setenv("CC", "./slowcc")
    monkeypatch.setattr(compiling, "directory", Path.cwd)
    monkeypatch.setattr(compiling, "_SILENCE", 0.1)
    for expected in (1, 0):
        edfem.simulate(salt())
        assert capsys.readouterr().err.count("compiling this model") == expected
