"""The manual's examples and the demos run, and the reference agrees with the schema."""

import inspect
import re

import pytest
from examples import BLOCKS, DEMOS, PAGES, PICTURES, run_demo, run_page

import edfem
from edfem._case.case import built_in_cases
from edfem._case.schema import Spec
from edfem._formulas import units
from edfem._model.keys.values import Table
from support import ROOT

QUICK = ("README.md", "whole-cell.md", "14_own_process.py")


def each(paths):
    return [
        pytest.param(
            path,
            id=path.name,
            marks=[pytest.mark.slow] * (path.name not in QUICK and path.parent.name != "keys")
            + [pytest.mark.mpi] * ("mpi" in path.name),
        )
        for path in paths
    ]


@pytest.mark.parametrize("page", each(p for p in PAGES if BLOCKS.search(p.read_text("utf-8"))))
def test_examples_run_and_draw_the_pictures_beside_them(page):
    pictures = run_page(page)
    assert all(drawn.stat().st_size > 10_000 for _, drawn in pictures)
    assert pictures or not (page.parent.name == "how-to" or page.stem == "tutorial")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r'\]\((?!http)([^)# ]*)#?([^) ]*)(?: ".*?")?\)', page.read_text("utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", own.lower().replace(" ", "-")) for own in headings
            ]


@pytest.mark.parametrize("demo", each(DEMOS))
def test_demo_ends_in_a_figure(demo):
    ((_, drawn),) = run_demo(demo, "--quick")
    assert drawn.stat().st_size > 20_000


def test_each_built_in_case_has_an_entry():
    entries = (ROOT / "docs/cases.md").read_text("utf-8").split("\n## ")[1:]
    assert {entry.split()[0] for entry in entries} == set(built_in_cases())
    assert all(PICTURES.search(own) and re.search(r"time:\*\* [\d.]+ s", own) for own in entries)


SECTIONS = {
    "Spec": ["Top level"],
    "Mesh": ["mesh"],
    "Region": ["regions"],
    "Species": ["ions"],
    "EcsKeys": ["ecs and cells", "ecs"],
    "CellKeys": ["ecs and cells", "cells"],
    "OwnSurface": ["surface"],
    "Leak": ["leak"],
    "Kir": ["kir"],
    "Pump": ["na_k_pump"],
    "Nkcc1": ["nkcc1 and kcc"],
    "Kcc": ["nkcc1 and kcc"],
    "Ghk": ["ghk"],
    "HhNa": ["hh_na and hh_k"],
    "HhK": ["hh_na and hh_k"],
    "FormulaMechanism": ["formula mechanism"],
    "Gate": ["gates"],
    "Grading": ["grading"],
    "Adapt": ["adapt"],
    "StateKeys": ["states"],
    "Reaction": ["Reactions"],
    "Pulses": ["pulses"],
    "Constant": ["Sources", "constant"],
    "Decay": ["Sources", "decay"],
    "Current": ["Sources", "current source"],
    "FormulaSource": ["Sources", "formula source"],
    "TimeCourse": ["Sources", "time_course"],
    "NmodlMechanism": ["nmodl"],
    "FunctionTable": ["Function tables"],
    "Recording": ["recording"],
    "SiteKeys": ["sites"],
    "Bath": ["Boundaries", "bath"],
    "Electrode": ["Boundaries", "current boundary"],
    "Time": ["time"],
    "Output": ["output"],
    "Probe": ["probes"],
    "ObservableKeys": ["Observables"],
    "Solver": ["solver"],
}


def tables_below(base):
    """Those that a case can hold, which are the ones that no other builds on."""
    for table in base.__subclasses__():
        yield from tables_below(table) if table.__subclasses__() else [table]


def stated_unit(field):
    """The unit that a key's validator asks for, where it asks for one directly."""
    inner = (
        getattr(part, "__metadata__", ()) for part in getattr(field.annotation, "__args__", ())
    )
    for validator in [*field.metadata, *(item for items in inner for item in items)]:
        if inspect.isfunction(function := getattr(validator, "func", None)):
            return inspect.getclosurevars(function).nonlocals.get("like")
    return None


def test_reference_has_every_key_with_its_unit_and_default():
    tables = {table.__name__: table for table in tables_below(Table)}
    assert tables["Spec"] is Spec and set(tables) - set(SECTIONS) == {
        "PythonMechanism",
        "UserTable",
    }
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/keys/*.md"))
    parts = re.split(r"^#+ (?!or:|with your)(.*)\n", pages, flags=re.MULTILINE)
    text, units_checked = dict(zip(parts[1::2], parts[2::2], strict=True)), 0
    for name, headings in SECTIONS.items():
        table = tables[name]
        headings = ["Mechanisms"] * hasattr(table, "channels") + headings
        rows = re.findall(
            r"^\| (`.*?) \|(.*?)\| (.*?) \|(.*)\|", "".join(map(text.get, headings)), re.MULTILINE
        )
        documented = {key: row[1:] for row in rows for key in re.findall("`(.*?)`", row[0])}
        fields = {field.alias or name: field for name, field in table.model_fields.items()}
        assert set(documented) == set(fields) - {"type"}, headings
        for key, (unit, default, meaning) in documented.items():
            field = fields[key]
            if field.is_required() or field.default in (None, "", {}, []) or key == "mesh":
                assert default == ("required" if field.is_required() else "none"), key
            else:
                assert default.strip("`").lower() == str(field.default).lower().removesuffix(
                    ".0"
                ), key
            assert meaning.strip(), key
            if (like := stated_unit(field)) is not None and not key.endswith("unit"):
                assert units.unit(unit.strip()).dimension == units.unit(like).dimension, key
                units_checked += 1
    assert units_checked > 30
    assert [h for headings in SECTIONS.values() for h in headings if "```" not in text[h]] == []


def test_each_public_function_explains_its_arguments():
    public = [getattr(edfem, name) for name in edfem.__all__]
    members = [
        m
        for c in (edfem.Case, edfem.Result, edfem.Simulation)
        for n, m in vars(c).items()
        if n[0] != "_"
    ]
    for thing in public + members:
        names = inspect.signature(thing).parameters if inspect.isfunction(thing) else ()
        assert thing.__doc__
        assert not [
            n for n in names if n != "self" and not re.search(rf"\b{n}[:,`]", thing.__doc__)
        ]


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {edfem.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"version {edfem.__version__}" in (ROOT / "docs/upgrading.md").read_text("utf-8")
