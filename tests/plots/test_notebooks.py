"""Figures and errors as a notebook shows them."""

import os
import sys

import matplotlib.figure
import nbformat
import numpy as np
import pytest
from known_answers.judging import making, solutes
from nbclient import NotebookClient

import edfem
from support import ROOT, refusal

RATE = "reactions.r.parameters.k"


def test_the_tutorial_runs_in_a_kernel(monkeypatch):
    monkeypatch.setenv(
        "PATH", os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    )
    notebook = nbformat.read(ROOT / "demos/tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=200, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    (error,) = (output for output in outputs if output.output_type == "error")
    assert len(error.traceback) <= 3 and "did you mean 'tortuosity'" in error.traceback[0]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in own for own in shown) == 4
    assert any("<iframe" in own.get("text/html", "") for own in shown)
    assert any(r"\frac" in own.get("text/markdown", "") for own in shown)
    assert not [output for output in outputs if output.get("name") == "stderr"]


def test_a_case_gives_its_values_and_a_result_its_case(short):
    assert short["ecs.tortuosity"] == 1.6 and short["sources.activity.during[1]"] == "5 s"
    assert short["time.tolerance"] == 5e-4 and "ecs.initial.K" in short and "ecs.Q" not in short
    with pytest.raises(KeyError, match="did you mean 'tortuosity'"):
        short["ecs.tortuosty"]
    short["ecs"]["tortuosity"] = 3
    assert short["ecs.tortuosity"] == 1.6
    assert edfem.simulate(short).case == edfem.simulate(short, "out").case == short
    assert edfem.load("out").case == short


def test_a_map_outlines_its_regions_on_a_coarse_mesh():
    regions = {"disc": {"centre": ["40 um", "60 um"], "radius": "25 um"}}
    mesh = {"size": ["100 um"] * 2, "divisions": [4, 4]}
    result = edfem.simulate(solutes({"X": "x/um * mM"}, 0.01, mesh=mesh, regions=regions))
    figure = edfem.figure(result, quantities=["ecs.X"])
    (contour,) = (own for own in figure.axes[0].collections if hasattr(own, "allsegs"))
    assert np.hypot(*(contour.allsegs[0][0] - [40, 60]).T) == pytest.approx(25, abs=0.3)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "choose from profiles" in refusal(edfem.figure, result, "zzz")


STUDIES = {
    "sweep": lambda case: edfem.sweep(case, RATE, ["1 /s", "2 /s"]),
    "outcome": lambda case: edfem.sweep(case, RATE, ["1 /s", "2 /s"], outcome="final(ecs.X)"),
    "grid": lambda case: edfem.sweep(
        case, {RATE: ["1 /s", "2 /s"], "ecs.initial.X": ["1 mM", "2 mM"]}, outcome="final(ecs.X)"
    ),
    "threshold": lambda case: edfem.threshold(case, RATE, "0.1 /s", "2 /s", "ecs.X < 0.6 mM"),
    "sensitivity": edfem.sensitivity,
    "converge": edfem.converge,
    "bifurcation": lambda case: edfem.bifurcation(case, RATE, "0.5 /s", "2 /s"),
    "fit": lambda case: edfem.fit(case, edfem.simulate(case).probes[["ecs.X"]], [RATE]),
    "clamp": lambda _: edfem.clamp(
        "halnes2013", "astrocyte", [("-80 mV", "1 ms"), ("0 mV", "1 ms")]
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_has_a_figure_with_no_folder(name):
    rate = making("X", "k * (0.5*mM - X)", k="1 /s")
    figure = edfem.figure(STUDIES[name](solutes({"X": 1}, 2, reactions={"r": rate})))
    assert isinstance(figure, matplotlib.figure.Figure)
    assert any(panel.lines or panel.images for panel in figure.axes)
