"""Case files as people save and type them."""

from pathlib import Path

import numpy as np
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edfem
from edfem._case.case import spec_of
from edfem._formulas import units
from support import MECHANISMS, refusal

TYPED = {'"300 um"': '"300µm"', '"298 K"': '"24.85 °C"', "cm^2": "cm²", "Spatial": "Spätial"}


def values(case):
    spec = spec_of(case)
    return spec.mesh.size, round(spec.temperature, 9), spec.cells["astrocyte"].capacitance.uniform


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(paper, encoding, newline):
    text = paper.to_toml()
    for plain, typed in TYPED.items():
        assert plain in text
        text = text.replace(plain, typed)
    path = Path("my é case.toml")
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    case = edfem.read_case(path)
    assert values(case) == values(paper) and case.to_dict()["title"].startswith("Spätial")


@pytest.mark.parametrize(
    "title", ["Калий".encode("cp1251"), "缓冲".encode("gbk"), b"\xc3\xa9 \xe9"]
)
def test_another_code_page_gets_a_warning(paper, title):
    Path("case.toml").write_bytes(paper.to_toml().encode().replace(b"Spatial", title))
    with pytest.warns(edfem.ModelWarning, match="save it as UTF-8"):
        assert values(edfem.read_case("case.toml")) == values(paper)


@pytest.mark.parametrize(
    ("text", "like", "value"),
    [
        *(
            (text, "m", 3e-4)
            for text in ("300 µm", "300 μm", "300um", "0.3 mm", " 300\u00a0microns ", "3e2 um")
        ),
        *(
            (text, "K", 298.15)
            for text in ("25 degC", "25 °C", "25°C", "25 ℃", "25 deg C", "298.15 K")
        ),
        *(
            (text, "1/m", 8e6)
            for text in ("8e6 /m", "8e6 m⁻¹", "8 1/um", "8×10⁶ m-1", "8 x 10^6 m^(-1)")
        ),
        *(
            (text, "mol/m^2/s", 1e-6)
            for text in ("1 umol/(m² s)", "1 µmol·m⁻²·s⁻¹", "1e-6 mol/m2/s")
        ),
        ("−83.6 mV", "V", -0.0836),
        ("1 µF/cm²", "F/m^2", 0.01),
        ("3 mmol/L", "mM", 3),
        ("100 nM", "mM", 1e-4),
        ("2 min", "s", 120),
        ("20 %", "", 0.2),
        (1, "", 1),
        (pint.Quantity(3, "mmol/l"), "mM", 3),
    ],
)
def test_quantities(text, like, value):
    assert units.magnitude(text, like) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "3,5 mM",
        "1,000 mM",
        "1 000 mM",
        "3 mm",
        "3",
        "mM",
        "nan mM",
        "1e999 mM",
        "10² mM",
        "3 mM + 1",
        True,
        [3],
    ],
)
def test_doubtful_quantities_are_refused(text):
    with pytest.raises(ValueError):
        units.magnitude(text, "mM")


def test_all_errors_come_in_one_pass(paper):
    mistakes = {
        "ecs.volume_fraction": (0.7, "sum to 1.1"),
        "ecs.tortuosty": (1.6, "did you mean 'tortuosity'"),
        "ecs.initial.K": ("-3 mM", "not physical"),
        "temperature": (298, "needs a unit"),
        "ions.Na.diffusivity": ("1 m/s", "wrong unit"),
        "cells.astrocyte.tortuosity": (float("nan"), "finite"),
        "sources.activity.during": (["400 s", "100 s"], "reversed"),
        "sources.activity.region": ("inptu", "did you mean 'input'"),
        "sources.clearance.follows": ("Ca", "unknown ion"),
        f"{MECHANISMS}.na_leak.ion": ("na", "did you mean 'Na'"),
        f"{MECHANISMS}.kir": ({"type": "kirr"}, "did you mean 'kir'"),
        "solver.closure": ("locale", "did you mean 'local'"),
        "output.probes.input": (["1 um", "2 um"], "1D"),
        "output.every": ("1e-12 s", "limit"),
    }
    lines = refusal(
        paper.replace, {key: value for key, (value, _) in mistakes.items()}
    ).splitlines()
    assert len(lines) == len(mistakes)
    for key, (_, words) in mistakes.items():
        assert any(line.startswith(key) and words in line for line in lines), key


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format": 2}, "upgrade edfem"),
        ({"ecs.initial.Cl": None}, "add a value for Cl"),
        ({"time": None}, "time: this key is missing"),
        ({"solver.petsc": {"dll_append": "x.so"}}, "PETSC_OPTIONS"),
        ({"solver.petsc": {"pc_type": "python"}}, "PETSC_OPTIONS"),
        ({"solver.petsc": {"ksp_view": "ascii:notes.txt"}}, "PETSC_OPTIONS"),
        ({"solver.closure": "local", "sources.activity.ions.Na": None}, "net charge"),
        ({"ecs.clamped": True}, "does nothing"),
    ],
)
def test_refusals(paper, changes, words):
    assert words in refusal(paper.replace, changes)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a = 3 mM", "line 1"),
        (b"#" * 2_000_000, "limit"),
        (b"a = " + b"[" * 9999, "case.toml"),
        (bytes(range(256)), "UTF-8"),
    ],
    ids=["no quotes", "huge", "deep", "binary"],
)
def test_files_that_are_no_case(content, words):
    Path("case.toml").write_bytes(content)
    assert words in refusal(edfem.read_case, "case.toml")


def test_a_case_never_changes(paper):
    before = paper.to_toml()
    paper.to_dict()["ecs"]["tortuosity"] = 9
    changed = paper.replace({"mesh.divisions": np.array([7.0]), "output.probes.'a.b'": ["1 um"]})
    assert paper.to_toml() == before
    assert spec_of(changed).mesh.divisions == (7,) and "a.b" in spec_of(changed).output.probes


def keys(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


junk = st.recursive(
    st.one_of(
        st.booleans(),
        st.integers(),
        st.floats(),
        st.text(max_size=5),
        st.sampled_from(["1 um", "K", "x", "1 s"]),
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["type", "default", "K", "input", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=600)
@given(st.sampled_from(list(keys(edfem.read_case("halnes2013").to_dict()))), junk | st.none())
def test_any_value_at_any_key_is_taken_or_refused_in_words(paper, key, value):
    try:
        assert paper.replace({key: value}).to_toml()
    except edfem.CaseError as error:
        assert all(": " in line for line in str(error).splitlines())
