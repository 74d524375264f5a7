"""Recorded currents, and the two parts of the extracellular potential."""

from pathlib import Path

import numpy as np
import pytest

import edfem
from edfem._files import npz
from support import D, F, R, box, difference, refusal, salt, saved, succeed

PSI = R * 300 / F
SIGMA = 0.2 / 1.6**2 * F / PSI * 140 * (D["Na"] + D["Cl"])


def played(case, save=np.savez, unit="nA", **arrays):
    save("currents.npz", **arrays)
    source = {
        "type": "recording",
        "file": "currents.npz",
        "time_unit": "ms",
        "length_unit": "um",
        "unit": unit,
    }
    return case.replace({"sources.network": source})


def test_a_dipole():
    """A capacitive current comes out at one site, and Na+ goes in at the other."""
    case = box(salt(time__end="1 ms"), (1500, 3000), [60, 120], symmetry="cylindrical")
    case = case.replace(
        {"mesh.grading": {"towards": ["0 um", "1500 um"], "ratio": 60}, "output.every": "0.5 ms"}
    )
    ramp = np.array([[0, 0], [2, 0]])
    case = played(
        case, time=[0, 1], position=[[0, 1520], [0, 1480]], capacitive=ramp, Na=-ramp[:, ::-1]
    )
    points = np.array([[0, 1600], [60, 1560], [40, 1420]])
    found = edfem.simulate(case).sample(points).sel(time=5e-4)
    inverse = [1e6 / np.linalg.norm(points - [0, z], axis=1) for z in (1520, 1480)]
    expected = 1e3 * 1e-9 / (4 * np.pi * SIGMA) * (inverse[0] - inverse[1])
    assert found["ecs.potential.volume_conductor"].values == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("mesh", [{}, {"cell": "triangle"}, {"cell": "triangle", "degree": 2}])
def test_a_liquid_junction_is_all_diffusion_potential(mesh):
    step = "145*mM + 5*mM*tanh((x - 50*um) / (8*um))"
    case = box(
        salt(ecs__initial={"Na": step, "Cl": step}, time__end="10 ms"), (100, 10), [50, 2], **mesh
    )
    ends = edfem.simulate(case).sample([[0, 5], [100, 5]]).isel(time=-1)
    expected = 1e3 * PSI * (D["Cl"] - D["Na"]) / (D["Cl"] + D["Na"]) * np.log(150 / 140)
    assert ends["ecs.potential.diffusion"].diff("point") == pytest.approx(expected, rel=1e-3)
    assert abs(ends["ecs.potential.volume_conductor"]).max() < 1e-4 * expected


def crowd(save=np.savez, order="C"):
    generator, times = np.random.default_rng(0), np.linspace(0, 20, 21)
    sodium, chloride = generator.normal(0.1, 1, (2, 21, 300))
    arrays = {"Na": sodium, "Cl": chloride, "capacitive": -(sodium + chloride)[:, ::-1]}
    arrays = {name: np.asarray(values, order=order) for name, values in arrays.items()}
    case = box(salt(time__end="25 ms", output__every="2.5 ms"), (100,) * 3, [5] * 3)
    case = played(case, save, time=times, position=generator.uniform(0, 100, (300, 3)), **arrays)
    return case, {
        k: z * 1e6 / F * np.trapezoid(arrays[k].sum(axis=1), times)
        for k, z in (("Na", 1), ("Cl", -1))
    }


@pytest.mark.parametrize(
    ("save", "order", "changes"),
    [
        (np.savez, "C", {}),
        (np.savez_compressed, "C", {"solver.method": "split"}),
        (np.savez, "F", {"mesh.degree": 2, "mesh.divisions": [3] * 3}),
    ],
)
@pytest.mark.slow
def test_doses_are_exact(save, order, changes, monkeypatch):
    monkeypatch.setattr(npz, "_BLOCK", 1000)
    case, doses = crowd(save, order)
    result = edfem.simulate(case.replace(changes))
    for k, dose in doses.items():
        assert 0.2 * result.integral(f"ecs.{k}.deviation")[-1] == pytest.approx(dose, rel=1e-7)
    assert result.summary["conservation"]["ions"] < 1e-12


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_and_resuming():
    case, _ = crowd()
    succeed("run", saved(case.replace({"time.end": "7.5 ms"})), "-o", "out", "--no-plot", ranks=2)
    resumed = edfem.simulate(case, "out", resume=True)
    assert (
        difference(resumed.fields, edfem.simulate(case).fields, ["ecs.Na", "ecs.potential"]) < 1e-4
    )


SOUND = {"time": [0, 1], "position": [[10], [20]], "Na": [[1, -1]] * 2}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"position": [[10], [120]]}, "number 1 at x = 120 um"),
        ({"Na": [[1, -1], [1, 0]]}, "do not cancel: at t = 0.001 s"),
        ({"Na": [[1, -1], [np.nan, 0]]}, "Na is not finite"),
        ({"na": [[1, -1]] * 2}, "did you mean 'Na'"),
        ({"Na": [[1, -1]]}, "(time, site)"),
        ({"time": [1, 0]}, "never goes backwards"),
        ({"position": [[10, 0], [20, 0]]}, "one coordinate per axis"),
        ({"Cl": np.array([print], object)}, "real numbers"),
        ({"unit": "nA"}, "like A/m^2"),
    ],
)
def test_mistakes(changes, words):
    arrays = {"unit": "A/m^2"} | SOUND | changes
    assert words in refusal(lambda: edfem.simulate(played(salt(), **arrays)))


def test_rows_can_be_skipped_while_another_array_is_read(monkeypatch):
    """A resumed run does that."""
    monkeypatch.setattr(npz, "_BLOCK", 1000)
    arrays = dict(zip("ABC", np.random.default_rng(0).random((3, 900, 100)), strict=True))
    np.savez("rows.npz", **arrays)
    stored = npz.open_recording(Path("rows.npz"))
    for first in (0, 200, 650, 100):
        for name, array in arrays.items():
            assert np.array_equal(stored[name].rows(first, first + 2), array[first : first + 2])
