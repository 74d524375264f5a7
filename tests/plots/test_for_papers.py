"""Figures can go into a paper or a talk as they come."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import edfem
from edfem._plots import figures, labels, saving, studies
from support import MECHANISMS, box, doubtful, refusal, salt, saved, succeed

IONS = {"K": 1, "Ca": 2, "Mg2": 2, "O2": 0, "HCO3": -1, "H": 1, "bound_dye": 0}
MODEL = {"ions": {name: [valence] for name, valence in IONS.items()}}
LONG = "a_very_long_name_that_a_user_may_well_choose"


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name, each with the box that would be saved."""
    found = {}

    def keep(figure, path):
        found[path.stem] = figure
        figure.saved_box = saving.fit_texts(figure)
        figure.canvas.draw()

    for module in (figures, studies):
        monkeypatch.setattr(module, "save", keep)
    return found


def bars(panel):
    return {
        own.get_label(): [line[:, 0] for line in own.get_segments()] for own in panel.collections
    }


def assert_nothing_is_clipped_or_raw(figure):
    box, whole = figure.saved_box.padded(0.01), figure.get_tightbbox()
    assert box.contains(*whole.p0) and box.contains(*whole.p1)
    panels = [panel for panel in figure.axes if panel.axison]
    texts = [
        t for p in panels for t in (p.xaxis.label, p.yaxis.label, p._left_title) if t.get_text()
    ]
    for text in texts:
        own = text.get_window_extent()
        assert not [
            other
            for other in texts
            if other is not text and own.overlaps(other.get_window_extent())
        ]
        assert not [p for p in panels if own.padded(-1).overlaps(p.bbox)], text
    assert not [text for text in figure.findobj(Text) if set("_^") & set(text.get_text())]


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("ecs.O2", "[O₂]"),
        ("ecs.Ca", "[Ca²⁺]"),
        ("ecs.Mg2", "[Mg²⁺]"),
        ("ecs.HCO3.flux", "HCO₃⁻ flux"),
        ("ecs.bound_dye", "[bound dye]"),
        ("glia.k_leak.flux", "K⁺ leak flux"),
        ("glia.KCC2.flux", "KCC2 flux"),
        ("neuron.nmda.h", "NMDA h"),
        ("neuron.cad.cai", "[Ca²⁺] in the pool"),
        ("blood.CO2", "CO₂"),
        ("reactions.ca_buffer.ecs.rate", "extracellular Ca²⁺ buffer rate"),
    ],
)
def test_a_quantity_is_named_in_words_and_symbols(name, label):
    assert labels.words(name, MODEL) == label


def test_units_titles_and_conditions_are_typeset():
    assert labels.pretty("umol/m**2/s") == "µmol/m²/s" and labels.pretty("uS*cm^-2") == "µS cm⁻²"
    assert labels.typeset("K+, Ca2+ and O2; K+Na, Cl-free") == "K⁺, Ca²⁺ and O₂; K+Na, Cl-free"
    assert labels.sentence("ecs.Ca < 0.5 uM", MODEL) == "extracellular [Ca²⁺] < 0.5 µM"


@doubtful
def test_stimuli_and_drugs_are_bars_however_they_are_written(drawn, short):
    Path("puff.csv").write_text("time [s],flux [mM/s]\n0,0\n6,0\n6,1\n7,1\n7,0\n")
    changes = {
        f"{MECHANISMS}.kir.conductance": "where(t > 3*s, 8, 16.96) * S/m**2",
        "sources.puff": {
            "type": "time_course",
            "ions": {"K": 1, "Cl": 1},
            "file": Path("puff.csv").absolute(),
        },
        "boundaries.bath": {"type": "bath", "side": "x_max"},
        "boundaries.bath.concentrations": {
            "K": "where(2*s < t < 4*s, 5*mM, 3.082*mM)",
            "Cl": "electroneutral",
        },
    }
    edfem.plot(edfem.simulate(short.replace(changes)), "figures", quantities="ecs.K")
    right = {"activity": (1, 5), "Kir conductance": (3, 8), "puff": (6, 7), "bath K⁺": (2, 4)}
    found = bars(drawn["time_courses"].axes[0])
    assert {name: tuple(np.round(own, 6).ravel()) for name, own in found.items()} == right


def test_a_train_is_a_row_of_bars_and_runs_that_differ_are_told_apart(drawn, short):
    train = {"start": "1 s", "width": "0.5 s", "period": "2 s", "count": 2}
    runs = {"once": short, "train": short.replace({"sources.activity.pulses": train})}
    edfem.plot({k: edfem.simulate(case) for k, case in runs.items()}, "figures", quantities="ecs.K")
    found = bars(drawn["time_courses"].axes[0])
    assert np.ravel(found["train: activity"]) == pytest.approx([1, 1.5, 3, 3.5])
    assert np.ravel(found["once: activity"]) == pytest.approx([1, 5])


@doubtful
def test_long_names_and_numbers_are_not_clipped(drawn, short):
    cell = short.to_dict()["cells"]["astrocyte"]
    cell["mechanisms"][LONG] = {"type": "leak", "ion": "K", "conductance": "1e-7 S/m^2"}
    case = short.replace(
        {"cells": {LONG: cell}, "sources": {}, "title": LONG.replace("_", " ") * 3}
    )
    result = edfem.simulate(
        case.replace({"output.probes": {f"W{i}" * 15: ["9 um"] for i in range(4)}})
    )
    edfem.plot(
        result, "figures", quantities=[f"{LONG}.{LONG}.flux", f"{LONG}.Cl.diffusive_current"]
    )
    assert len(drawn) == 3
    for figure in drawn.values():
        assert_nothing_is_clipped_or_raw(figure)


@pytest.mark.slow
@doubtful
@pytest.mark.parametrize(
    "name", ["saetra2023", "wash_in", "tuttle2019", "hubel2014", "calcium_buffer"]
)
def test_the_figures_of_built_in_cases_are_whole(drawn, name):
    edfem.plot(edfem.simulate(name), "figures")
    for figure in drawn.values():
        assert_nothing_is_clipped_or_raw(figure)


def test_a_study_is_drawn_again_with_the_options_of_a_run(drawn, short):
    edfem.sweep(short, "ecs.tortuosity", [1.2, 2], "sweep")
    limits = {"ecs.K": (1, 20), "ecs.tortuosity": (1, 3)}
    (path,) = edfem.plot("sweep", quantities="ecs.K", limits=limits, log=True, format="svg")
    (panel,) = drawn["sweep"].axes
    assert (panel.get_yscale(), panel.get_ylim(), panel.get_xlim()) == ("log", (1, 20), (1, 3))
    assert path == Path("sweep/sweep.svg")
    assert "did you mean 'ecs.K'" in refusal(edfem.plot, "sweep", quantities="ecs.k")
    assert "no maps" in refusal(edfem.plot, "sweep", time=1)
    Path("sweep/figure.json").write_text("{")
    assert "damaged" in refusal(edfem.plot, "sweep")


@pytest.mark.slow
@doubtful
def test_every_study_takes_them(drawn, short):
    key, time = f"{MECHANISMS}.kir.conductance", {"time": (0.01, 0.05)}
    small = short.replace({"mesh.divisions": [20]})
    edfem.sensitivity(small, [key], "sensitivity")
    edfem.fit(small, edfem.simulate(small).probes[["ecs.K"]], [key], "fit")
    edfem.bifurcation("hubel2014", "sources.vessel.towards", "4 mM", "8 mM", "bifurcation")
    ends = "1e-8 mol/m^2/s", "1e-6 mol/m^2/s"
    edfem.threshold(
        small, "sources.activity.flux", *ends, "ecs.K > 5 mM", "threshold", probe="input"
    )
    succeed("clamp", saved(small), "-o", "clamp")
    for study in ("sensitivity", "fit", "bifurcation", "threshold", "clamp"):
        limits = time if study in ("sensitivity", "fit", "clamp") else {}
        assert Path(f"{study}/{study}.pdf") in edfem.plot(
            study, format="pdf", log=True, limits=limits
        )
        assert_nothing_is_clipped_or_raw(drawn[study])
        assert not limits or any(
            p.get_xlim() in ((10, 50), time["time"]) for p in drawn[study].axes
        )


def test_the_papers_figures_take_limits_and_have_truetype_fonts(short):
    paths = edfem.plot(edfem.simulate(short), "figures", limits={"time": (0, 3)})
    pdf = Path("figures/membrane.pdf")
    assert pdf in paths and b"FontFile2" in pdf.read_bytes() and b"Type3" not in pdf.read_bytes()


def test_an_mp4_says_what_it_needs(monkeypatch):
    result = edfem.simulate(salt())
    monkeypatch.setenv("PATH", "")
    assert "ffmpeg" in refusal(edfem.plot, result, "figures", format="mp4")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffprobe"), reason="it needs ffmpeg")
@pytest.mark.parametrize("axes", [1, 2])
def test_an_mp4_fills_a_projector(axes):
    initial = {"Na": "140*mM + x * mM/um", "Cl": "electroneutral"}
    case = box(salt(ecs__initial=initial, output__every="0.1 s"), [100] * axes, [10] * axes)
    (path,) = edfem.plot(edfem.simulate(case), "-figures", format="mp4")
    words = ["ffprobe", "-show_entries", "stream=codec_name,width,height,pix_fmt", "-of", "csv"]
    assert "h264,1920,1080,yuv420p" in subprocess.check_output([*words, path.absolute()], text=True)


def test_a_case_with_no_title_is_drawn():
    for path in edfem.plot(edfem.simulate(salt()), "figures", quantities="ecs.Na"):
        assert Image.open(path).width >= 900


def test_limits_zoom_in_and_the_other_scales_follow(drawn, short):
    control = {
        "type": "constant",
        "ions": {"K": 1, "Cl": 1},
        "flux": "0 mM/s",
        "during": ["0 s", "1 s"],
    }
    result = edfem.simulate(short.replace({"sources.control": control}))
    edfem.plot(result, "figures", quantities="ecs.K", limits={"time": (0, 0.9)})
    (panel,) = drawn["time_courses"].axes
    assert panel.get_ylim()[1] < 3.2 and not bars(panel)
    assert [line.get_label() for line in drawn["profiles"].axes[0].lines][-1] == "t = 1 s"
    sheet = edfem.simulate(box(salt(), [100, 100], [4, 4]))
    edfem.plot(sheet, "figures", quantities="ecs.Na", limits={"x": (0, 10), "y": (20, 40)})
    assert drawn["maps"].axes[0].images[0].get_extent() == pytest.approx([0, 10, 20, 40])
    with pytest.warns(edfem.ModelWarning, match="--log: it has no effect"):
        edfem.plot(result, "figures", quantities="astrocyte.v_m", log=True)


@pytest.mark.parametrize("axes", [1, 2])
def test_limits_that_hide_every_value_are_warned_of(drawn, axes):
    result = edfem.simulate(box(salt(), [100] * axes, [4] * axes))
    edfem.plot(result, "figures", quantities="ecs.Na", limits={"ecs.Na": (100, 141)})
    with pytest.warns(edfem.ModelWarning, match="limits of ecs.Na: .* from 140 to 140"):
        edfem.plot(result, "figures", quantities="ecs.Na", limits={"ecs.Na": ("0 uM", "150 uM")})


@doubtful
def test_tiny_values_and_long_texts_of_a_key_can_be_read(drawn, short):
    edfem.sweep(short, "ions.K.diffusivity", ["1e-10 m^2/s", "9e-10 m^2/s"], "tiny")
    edfem.plot("tiny", quantities="ecs.K")
    assert drawn["sweep"].axes[0].get_xlabel() == "K⁺ diffusivity (10⁻¹⁰ m²/s)"
    texts = [f"where(t < 2*s, 16.96, {level}) * S/m**2" for level in (5, 10)]
    edfem.sweep(short, f"{MECHANISMS}.kir.conductance", texts, "texts")
    edfem.plot("texts", quantities="ecs.K")
    assert drawn["sweep"].texts[-1].get_text() == f"#1: {texts[0]}\n#2: {texts[1]}"
