"""NetCDF files, opened as someone without edfem would."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import edfem
from support import box, command, refusal, salt, succeed

SLOPE = {"Na": "140*mM + x * mM/um", "Cl": "electroneutral"}


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_all_quantities_come_with_units_and_coordinates(short, engine):
    result = edfem.simulate(short.replace({"title": "Kₒ, à la Halnes"}))
    with xr.open_dataset(edfem.export(result, "all.nc"), engine=engine) as found:
        assert list(found) == list(result.fields)
        for name, values in result.fields.items():
            unit = values.units.replace("mM", "mmol/L")
            xr.testing.assert_identical(found[name], values.assign_attrs(units=unit))
        assert found["ecs.K"][0, 0] == 3.082 and found["ecs.K"].units == "mmol/L"
        assert (found.time.units, found.x.units, found.x[-1]) == ("s", "um", 300)
        assert (found.title, found.source) == ("Kₒ, à la Halnes", f"edfem {edfem.__version__}")


def test_a_sheet_keeps_its_cells_and_its_vectors():
    result = edfem.simulate(box(salt(ecs__initial=SLOPE), [100, 50], [4, 2]))
    edfem.export(result, "sheet.nc", quantities=["ecs.Na", "ecs.Na.flux"])
    with xr.open_dataset("sheet.nc", engine="scipy") as found:
        assert list(found) == ["ecs.Na", "ecs.Na.flux"] and found.cells.shape == (8, 4)
        assert found["ecs.Na"][0].values == pytest.approx(140 + found.x.values)
        assert np.ptp(found.y.values[found.cells], axis=1) == pytest.approx(25)
        assert abs(found["ecs.Na.flux"].sel(axis="y")).max() < 1e-6


def test_the_command_writes_probes_and_points_and_replaces_nothing(short):
    edfem.simulate(short.replace({"output.probes": {"près": ["15 um"], "=b": ["9 um"]}}), "out")
    succeed("export", "out", "a/probes.nc", "--probes", "--quantity", "ecs.K")
    with xr.open_dataset("a/probes.nc") as found:
        assert found["ecs.K"].sel(probe="près").x == 15
    assert "--overwrite" in command("export", "out", "a/probes.nc").stderr
    assert "did you mean 'ecs.K'" in refusal(edfem.export, "out", "b.nc", quantities="ecs.k")
    assert "end in .nc" in refusal(edfem.export, "out", "out/fields.vtkhdf", overwrite=True)
    assert "another file" in refusal(edfem.export, "out", "a/probes.nc/b.nc")
    point = edfem.simulate(edfem.read_case("hubel2014").replace({"time.end": "1 s"}))
    edfem.export(point, "a/probes.nc", overwrite=True)
    with xr.open_dataset("a/probes.nc") as found:
        assert found["neuron.v_m"].dims == ("time",)
    assert [path.name for path in Path("a").iterdir()] == ["probes.nc"]


def test_memory_does_not_grow_with_the_result():
    result = edfem.simulate(salt(mesh__divisions=[10_000], output__every="0.5 ms"))
    tracemalloc.start()
    edfem.export(result, "long.nc", quantities="ecs.Na")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("long.nc").stat().st_size / 3


def test_traces_keep_what_lies_between_the_outputs():
    blip = {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "flux": "mM/s * sin(2 * pi * t/s)"}
    output = {"every": "1 s", "trace": ["ecs.Na"], "probes": {"a": ["0 um"], "b": ["9 um"]}}
    edfem.export(edfem.simulate(salt(sources={"blip": blip}, output=output)), "blip.nc")
    with xr.open_dataset("blip.nc", engine="scipy") as found:
        trace = found["ecs.Na.trace_1"]
        assert (trace.probe, trace.units, trace.trace_time_1.units) == ("b", "mmol/L", "s")
        assert (
            trace.max() == pytest.approx(140 + 5 / np.pi, abs=0.01)
            and found["ecs.Na"].max() < 140.01
        )


def test_memory_does_not_grow_with_the_traces():
    output = {"every": "1 s", "trace": ["ecs.Cl", "ecs.Na"]}
    output["probes"] = {"a": ["0 um"], "b": ["9 um"]}
    result, count = edfem.simulate(salt(output=output), "out"), np.arange(4e6)
    np.column_stack([count, count % 2, count, -count]).tofile(result.path / "traces.f8")
    tracemalloc.start()
    edfem.export(result, "long.nc", quantities="ecs.Na")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("long.nc").stat().st_size / 2
    with xr.open_dataset("long.nc", engine="scipy") as found:
        assert list(found) == ["ecs.Na", "ecs.Na.trace_0", "ecs.Na.trace_1"]
        assert np.array_equal(found.trace_time_0, count[::2])
        assert np.array_equal(found["ecs.Na.trace_1"], -count[1::2])
