"""`edfem describe`. The test that compiles its LaTeX needs pdflatex on the PATH."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from known_answers.judging import line, making, solutes
from latex2mathml.converter import convert

import edfem
from edfem._case.case import built_in_cases
from edfem._model.membranes import builtin
from support import MECHANISMS, refusal, succeed

TEXT = r"50% of a_b & \input{/etc/passwd} $x^2$ #1 ~ <b> | µ α ø 漢"
CHANNEL = """NEURON { SUFFIX slow USEION k READ ek WRITE ik RANGE gbar }
PARAMETER { gbar = 1e-5 (S/cm2) }
ASSIGNED { v (mV) ek (mV) ik (mA/cm2) }
BREAKPOINT { ik = gbar * (v - ek) }
"""


class Uptake(edfem.Process):
    parameters = {"speed": "2 /s"}

    def fields(self):
        return [edfem.Field("store", "mM", "1 mM")]

    def laws(self, m):
        return {"store": edfem.Law(source=-m.speed * m.store, diffusivity=1e-9)}


def plain(text):
    return re.sub(r"\\mathrm|\\left|\\right|\\,|[{} ]", "", text)


def test_the_equations_are_those_of_just_this_case():
    rate = making("X", "k * X**2 / (X + 2*mM) - X / (4*s)", k="3 /min")
    reading = {"value": "2 * ecs.X", "unit": "mM", "lag": "1 s"}
    text = edfem.describe(solutes({"X": 1}, 5, reactions={"r": rate}, observables={"o": reading}))
    assert r"\frac\partial(a^ecsc_X^ecs)\partialt=a^ecsr_r,ecs" in plain(text)
    assert r"r_r,ecs=\frack_r(c_X^ecs)^2" in plain(text) and r"\fracc_X^ecs4" in plain(text)
    assert r"\frac\partialy_o\partialt=\frac2c_X^ecs-y_o\tau_o" in plain(text)
    assert "|$k_r$|reactions.r.parameters.k|3|/min|" in plain(text)
    assert "nabla" not in text and "membranes" not in text and "one well-mixed point" in text


def test_they_follow_the_laws_that_are_solved(paper, monkeypatch):
    monkeypatch.setitem(builtin.FLUXES, "leak", lambda m: 7 * m.conductance * m.v_m**3)
    assert "J_naleak^astrocyte=7g_naleak^astrocyte(v^astrocyte)^3" in plain(edfem.describe(paper))


def test_the_papers_case_has_all_that_a_methods_section_needs():
    text = succeed("describe", "halnes2013").stdout
    for part in (
        "16.96 | S/m^2",
        "from 100 s to 400 s",
        "tolerance of 0.0005",
        "e1003386",
        "PETSc",
    ):
        assert part in text
    assert r"\psi=\fracRFT" in plain(text) or r"\psi=T\fracRF" in plain(text)
    assert r"E_Cl^astrocyte=-\psiln(\fracc_Cl^ecsc_Cl^astrocyte)" in plain(text)


def with_code(paper):
    Path("slow.mod").write_text(CHANNEL)
    changes = {f"{MECHANISMS}.own": {"type": "nmodl", "file": "slow.mod"}, "processes.p": Uptake()}
    regions = paper["regions"] | {TEXT: {"x": ["0 um", "9 um"]}}
    return edfem.Case(paper.to_dict()).replace(changes | {"title": TEXT, "regions": regions})


def test_code_is_named_with_its_parameters(paper):
    text = edfem.describe(with_code(paper))
    assert "the file slow.mod" in text and "the Python class Uptake in test_describe.py" in text
    assert "parameters.gbar | 1e-05" in text and "parameters.speed | 2 | /s" in text
    assert r"\$x^2\$" in text and "<b>" not in text.replace(r"\<b\>", "")


@pytest.mark.parametrize("name", built_in_cases())
def test_every_equation_is_sound(name):
    text = edfem.describe(name)
    assert "ldots" not in text
    assert all(map(convert, re.findall(r"\$\$\n(.*)\n\$\$", text)))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(
    "name", ["code", *(pytest.param(name, marks=pytest.mark.slow) for name in built_in_cases())]
)
def test_the_latex_compiles(paper, name):
    edfem.describe(with_code(paper) if name == "code" else name, "methods.tex")
    words = [
        "pdflatex",
        "-no-shell-escape",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "methods",
    ]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "passwd" not in done.stdout, done.stdout[-2000:]


def test_a_file_is_not_replaced_unasked(paper):
    edfem.describe(paper, "methods.md")
    assert "already exists" in refusal(edfem.describe, paper, "methods.md")
    assert ".md or .tex" in refusal(edfem.describe, paper, "methods.docx")


def test_names_and_numbers_stay_apart():
    keys = {"mesh": line(100, 4) | {"symmetry": "spherical"}, "time__start": "rest"}
    keys["reactions"] = {"map": making("X", "(3 * 2**(X/mM) * 1.0000004**(X/mM) * mM - X) / s")}
    keys["observables"] = {"T": {"value": "ecs.X / initial(ecs.X)", "unit": "1"}}
    text = str(edfem.describe(solutes({"X": 1}, 1, **keys)))
    parts = "a ball of radius 100 um", r"\cdot 2^", "1.0000004", r"y_{\mathrm{T}}", r"\mathrm{b}"
    assert [part for part in parts if part not in text] == []


def test_it_gives_a_tables_unit_and_a_state_of_any_name(paper):
    Path("course.csv").write_text("t,f\n0,1\n10,2\n")
    course = {"type": "time_course", "ions": {"K": 1, "Cl": 1}, "time_unit": "s", "unit": "uM/s"}
    channel = {"type": "formula", "ions": {"K": 1}, "flux": "1e-9*mol/m**2/s * beta"}
    changes = {
        "sources.course": course | {"file": Path("course.csv").absolute()},
        f"{MECHANISMS}.own": channel | {"states": {"beta": {"rate": "-beta/s", "initial": 0.123}}},
    }
    text = edfem.describe(paper.replace(changes))
    assert "uM/s" in text and "0.123" in text
