"""A result of `spread` is an ordinary one, and studies can use it."""

import nibabel
import numpy as np
import pytest
import xarray as xr

import edfem
from cubic import RATE, WHEN, D, arrival, speed, tissue, um
from support import refusal, saved, succeed, table

WIDTH = np.sqrt(2 * D / RATE)
PROBES = {"near": um(150, 50), "far": um(1530, 870)}


@pytest.fixture(scope="module")
def sheet():
    output = {"every": "1 s", "probes": PROBES, "trace": ["ecs.X"]}
    return tissue((3000, 2000), 24, output=output, title="A cubic")


@pytest.fixture(scope="module")
def result(sheet):
    return edfem.spread(sheet, WHEN)


def test_a_probe_has_the_waves_shape_and_its_flux(result):
    due, trace = float(arrival(np.hypot(1530, 870), 2)), result.trace("ecs.X", "far")
    (found,) = result.crossings("ecs.X", 0.5, "far")
    assert found == pytest.approx(due, rel=0.01)
    shape = 1 / (1 + np.exp(np.clip(speed() * (found - trace.time.values) / WIDTH, -50, 50)))
    assert trace.values == pytest.approx(shape, abs=0.01)
    now = result.probes.sel(probe="far", time=round(found))
    x = now["ecs.X"].item()
    slope = x * (1 - x) / WIDTH * np.array([1530, 870]) / np.hypot(1530, 870)
    assert now["ecs.X.flux"].values == pytest.approx(D * slope, rel=0.1)


def test_a_probe_in_the_launch_has_the_full_models_values(sheet, result):
    full = edfem.simulate(sheet.replace({"time.end": "1.2 s"})).crossings("ecs.X", 0.5, "near")
    assert result.crossings("ecs.X", 0.5, "near") == pytest.approx(full, rel=0.03)
    assert result.fields["ecs.X"].isel(time=0).max().item() == pytest.approx(0)


def test_another_level_has_its_own_arrival(result):
    low, high = (result.front("ecs.X", level).arrival for level in (0.2, 0.9))
    assert (high - low).median() == pytest.approx(np.log(36) * WIDTH / speed(), rel=0.02)


def test_integrals_see_the_front_between_the_nodes(result):
    radii = np.linspace(0, 2500, 2501)
    found = result.integral("ecs.X").sel(time=slice(8, 24))
    assert found.values == pytest.approx(
        np.pi / 4 * np.interp(found.time, arrival(radii, 2), radii) ** 2, rel=0.02
    )


def test_it_says_that_it_is_an_approximation(result):
    assert "Approximation" in repr(result) and "A cubic" in result.fields.title
    with xr.open_dataset(edfem.export(result, "front.nc", quantities=["ecs.X"])) as file:
        assert "Approximation" in file.title
    paths = edfem.plot(result, "figures", format="svg")
    assert all("Approximation by plane waves" in path.read_text() for path in paths)
    assert edfem.plot(result, "figures", quantities=["ecs.X"], animate=True)[-1].stat().st_size


def test_no_run_goes_on_from_it(sheet, result):
    assert "from spread" in refusal(edfem.simulate, sheet, start=result)
    assert "from spread" in refusal(edfem.simulate, sheet, result.path, resume=True)


@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.wide), pytest.param(2, marks=pytest.mark.mpi)]
)
@pytest.mark.slow
def test_the_command_tabulates_an_atlas(ranks):
    labels = np.array([1, 1, 2, 7], np.int16).reshape(4, 1, 1)
    affine = np.eye(4) + np.eye(4, k=3) * 0.5  # voxels of 1 mm, from x = 0
    nibabel.save(nibabel.Nifti1Image(labels, affine), "atlas.nii")
    words = saved(tissue((4000,), 44)), "--when", WHEN, "--atlas", "atlas.nii", "-o", "out"
    done = succeed("spread", *words, "--no-plot", ranks=ranks)
    assert done.stderr.count("later part of the full model's launch") == 1
    rows = table("out/arrivals.csv")
    assert list(rows["region"]) == ["spot", "1", "2", "7"] and "share reached" in done.stdout
    assert rows["first"][2:] == pytest.approx(arrival(np.array([2000, 3000]), 1), rel=0.01)
    share = (44 - arrival(3000, 1)) * speed() / 1000
    assert rows["share reached"].astype(float) == pytest.approx([1, 1, 1, share], abs=0.03)
    assert np.isnan(rows["last"][-1]) and edfem.load("out").arrivals.sizes["region"] == 4


@pytest.fixture
def line():
    return tissue((20_000,), 200, 1000, output={"every": "10 s", "probes": {"p": um(12_000)}})


@pytest.mark.slow
def test_a_sweep_uses_it_and_resumes(line, tmp_path):
    def swept(values, **options):
        def at_the_end(result):
            return result.front("ecs.X", 0.5).arrival.sel(x=8000)

        key = "ecs.tortuosity"
        return edfem.sweep(line, key, values, "out", spread=WHEN, measure=at_the_end, **options)

    swept([1.0])
    written = (tmp_path / "out/run-001/fields.vtkhdf").stat().st_mtime_ns
    found = swept([1.0, 1.6], resume=True)
    assert found["measure"].values == pytest.approx([100, 160], rel=0.015)
    assert found["ecs.X"].sel(statistic="max").values.ravel() == pytest.approx([1, 0], abs=0.01)
    assert (tmp_path / "out/run-001/fields.vtkhdf").stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_threshold_uses_it(line):
    found = edfem.threshold(line, "ecs.tortuosity", 1.2, 1.5, WHEN, spread=WHEN, accuracy="4 %")
    assert found.below < 200 * speed() / (12_000 - 100) < found.above


@pytest.mark.slow
@pytest.mark.wide  # a sweep and a threshold take the same way
def test_a_sensitivity_uses_it(line):
    """The time of arrival goes as the root of 1 / k."""
    keys, outcome = ["reactions.r.parameters.k"], "arrival(ecs.X > 0.5 mM)"
    case = line.replace({"ecs.tortuosity": 1.2, "time.end": "400 s"})
    found = edfem.sensitivity(case, keys, outcome=outcome, spread=WHEN)
    assert found[outcome].values == pytest.approx([-179 / 2], rel=0.04)
