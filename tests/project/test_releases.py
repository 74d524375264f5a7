"""What a release offered or stored still works."""

import hashlib
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from interface import interface

import edfem
from support import DATA, difference, doubtful, refusal, table

# The checksum of each release's interface. A release adds a line here, and none ever changes.
RELEASES = {
    "3cc9e2d": "987fafae6d30bd0d",
    "bc85ae0": "e24f8242e67957d1",
    "959dce7": "a3b83b78b6a19e9a",
}


def test_the_interface_has_only_grown():
    today = interface()
    assert {path.stem for path in (DATA / "interface").iterdir()} == set(RELEASES)
    for release, checksum in RELEASES.items():
        text = (DATA / f"interface/{release}.txt").read_text()
        assert hashlib.sha256(text.encode()).hexdigest()[:16] == checksum
        assert not set(text.splitlines()) - today


def test_nothing_is_public_by_accident():
    names = [path.name for path in Path(edfem.__file__).parent.iterdir()]
    assert [name for name in names if name[0] != "_"] == ["py.typed"]


@pytest.fixture
def format_1():
    """A case, with its results and checkpoint at 105 s, as the first release stored them."""
    return Path(shutil.copytree(DATA / "stored/3cc9e2d-paper", "old"))


def test_format_1_opens_and_resumes(format_1):
    old = edfem.load(format_1)
    assert old.probes["ecs.K"].sel(probe="input", time=101) == pytest.approx(5.7673, abs=0.05)
    assert all(np.isfinite(quantity).all() for quantity in old.fields.values())
    case = edfem.read_case(format_1 / "case.toml")
    assert difference(edfem.simulate(case).fields, old.fields) < 0.02
    extended = edfem.simulate(
        case.replace({"time.end": "600 s", "output.checkpoint_every": "1 h"}), format_1, resume=True
    )
    assert extended.probes["ecs.K"].sel(probe="input", time=400) == pytest.approx(10.214, abs=0.05)


def test_newer_formats_are_refused(format_1):
    with h5py.File(format_1 / "checkpoint.h5", "r+") as file:
        file.attrs["format"] = 2
    assert "upgrade" in refusal(edfem.simulate, format_1 / "case.toml", format_1, resume=True)
    with h5py.File(format_1 / "fields.vtkhdf", "r+") as file:
        file["edfem"].attrs["format"] = 2
    assert "upgrade" in refusal(edfem.load, format_1)


@doubtful
@pytest.mark.parametrize(
    ("name", "end"), [("split", "2 s"), ("swelling", "18 s"), ("nmodl", "8 ms")]
)
def test_results_of_the_second_release_open_and_resume(name, end):
    folder = Path(shutil.copytree(DATA / f"stored/bc85ae0-{name}", "old"))
    old, rows = edfem.load(folder), table(folder / "probes.csv")
    names = [name for name in rows if name not in ("time", "probe")]
    assert not old.partial and edfem.plot(old, "figures", quantities=["ecs.K"])
    assert all(np.isfinite(quantity).all() for quantity in old.fields.values())
    assert all(old.probes[n].values.ravel() == pytest.approx(rows[n], rel=1e-10) for n in names)

    case = edfem.read_case(folder / "case.toml").replace({"time.end": end})
    solved = [n for n in names if n.endswith((".K", ".Na", ".v_m", ".volume_fraction"))]
    fresh = edfem.simulate(case).fields
    if name == "split":  # that release read the trigger at the nodes alone, where it is a ramp
        ramp = {"cells.neuron.mechanisms.trigger.parameters.g": "max(1 - x/(20*um), 0) * 5*S/m**2"}
        before = edfem.simulate(case.replace(ramp | {"time.end": "1 s"}))
        fresh = before.fields[solved].combine_first(
            edfem.simulate(case, start=before).fields[solved]
        )
    continued = edfem.simulate(case, start=old).fields
    resumed = edfem.simulate(case, folder, resume=True).fields
    for found in (resumed, continued):
        for n in solved:
            assert difference(found, fresh.sel(time=found.time), [n]) < 0.02 * np.ptp(
                fresh[n].values
            )


@doubtful
@pytest.mark.parametrize(
    ("name", "end"),
    [("point", "0.4 s"), ("adaptive", "4 s"), ("absent", "20 s"), ("explicit", "1.6 s")],
)
def test_results_of_the_third_release_open_and_resume(name, end):
    folder = Path(shutil.copytree(DATA / f"stored/959dce7-{name}", "old"))
    old, rows = edfem.load(folder), table(folder / "probes.csv")
    for n in rows.keys() - {"time", "probe"}:
        assert old.probes[n].values.ravel() == pytest.approx(rows[n], rel=1e-9, nan_ok=True)
    assert not old.partial and old.fields.load() and edfem.plot(old, "figures", quantities="ecs.K")

    case = edfem.read_case(folder / "case.toml").replace({"time.end": end})
    fresh, resumed = edfem.simulate(case), edfem.simulate(case, folder, resume=True)
    for n in [n for n in rows if n.endswith((".K", ".v_m"))]:
        found, expected = resumed.probes[n].values, fresh.probes[n].values
        assert found == pytest.approx(expected, abs=0.02 * np.nanmax(abs(expected)), nan_ok=True)
    if name == "point":
        found, expected = (r.crossings("neuron.v_m", "-20 mV") for r in (resumed, fresh))
        assert len(found) and found == pytest.approx(expected, rel=0.01)
    else:
        level = float(fresh.fields["ecs.K"].mean())
        found, expected = (r.front("ecs.K", level).arrival.values for r in (resumed, fresh))
        assert found == pytest.approx(expected, abs=0.1 * fresh.fields.time[-1].item(), nan_ok=True)
