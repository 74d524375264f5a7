"""What figures show, read from the figures themselves."""

from pathlib import Path

import numpy as np
import pytest

import edfem
from curved import sphere, written
from edfem._plots import figures
from support import box, refusal, salt, succeed


@pytest.fixture
def drawn(monkeypatch):
    """Plots without saving, and gives the figures by name."""

    def plot(*arguments, **options):
        found = {}
        monkeypatch.setattr(figures, "save", lambda figure, path: found.update({path.stem: figure}))
        edfem.plot(*arguments, output="figures", **options)
        return found

    return plot


@pytest.mark.slow
def test_labels_are_words_with_fitting_units_and_letters(drawn):
    panels = drawn(edfem.simulate("calcium_buffer"))["time_courses"].axes
    assert [panel.get_title("left")[0] for panel in panels] == list("ABCDEFGHIJKL")[: len(panels)]
    assert not any(
        set("_.") & set(panel.get_ylabel() + panel.get_title("left")) for panel in panels
    )
    case = salt(ions__Ca={"valence": 2, "diffusivity": "8e-10 m^2/s"}, ecs__initial__Ca="80 nM")
    absent = {"ions.Mg": {"valence": 2, "diffusivity": "7e-10 m^2/s"}, "ecs.initial.Mg": "0 mM"}
    panels = drawn(edfem.simulate(case.replace(absent)))["profiles"].axes
    assert [panel.get_ylabel() for panel in panels] == ["[Na⁺] (mM)", "[Cl⁻] (mM)", "[Ca²⁺] (nM)"]
    assert panels[2].lines[0].get_ydata() == pytest.approx(80)


@pytest.mark.slow
def test_probes_and_runs_can_be_told_apart(drawn, short):
    probes = {f"p{x}": [f"{x} um"] for x in range(0, 300, 30)}
    lines = (
        drawn(edfem.simulate(short.replace({"output.probes": probes})))["time_courses"]
        .axes[0]
        .lines
    )
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 10
    runs = {f"λ = {v}": edfem.simulate(short.replace({"ecs.tortuosity": v})) for v in (1.2, 2)}
    options = {"quantities": ["ecs.K"], "limits": {"ecs.K": ("2000 uM", 9), "time": (1, 6)}}
    figure = drawn(runs, log=True, **options)["time_courses"]
    (panel,) = figure.axes
    assert (panel.get_yscale(), panel.get_ylim(), panel.get_xlim()) == ("log", (2, 9), (1, 6))
    assert panel.lines[2].get_ydata() == pytest.approx(runs["λ = 2"].probes["ecs.K"][:7, 0].values)
    assert figure.legends[0].texts[2].get_text() == "λ = 2, input"


def test_a_steady_state_is_a_level_among_time_courses(drawn, short):
    runs = [edfem.simulate(short), edfem.steady(short)]
    (panel,) = drawn(runs, quantities=["ecs.K"])["time_courses"].axes
    level = runs[1].probes["ecs.K"][0, 0].item()
    assert list(panel.lines[2].get_ydata()) == [level] * 2 and panel.get_ylim()[1] > level


def test_slices_share_a_scale_and_signed_maps_diverge(drawn):
    bump = "140*mM + 20*mM * exp(-(x**2 + (y - 50*um)**2 + z**2) / (30*um)**2)"
    result = edfem.simulate(
        box(salt(ecs__initial={"Na": bump, "Cl": "electroneutral"}), [100] * 3, [6] * 3)
    )
    images = [image for panel in drawn(result, time=0)["maps"].axes for image in panel.images]
    assert {image.get_clim() for image in images[::2]} == {
        (result.fields["ecs.Na"][0].values.min(), 160)
    }
    low, high = images[1].get_clim()
    assert low == -high and images[1].cmap.name == "RdBu_r" != images[0].cmap.name


def test_every_arrow_with_a_label_can_be_seen(drawn, paper_result):
    chart = drawn(paper_result)["fluxes"].axes[-1]
    lengths = [np.ptp(arrow.get_xy(), axis=0).max() for arrow in chart.patches[2:]]
    assert min(lengths) > 0.1 and len(lengths) == sum("⁺" in t.get_text() for t in chart.texts) > 6


@pytest.mark.slow
def test_the_command_overlays_in_any_format(short):
    for name in "ab":
        edfem.simulate(short, name)
    succeed(
        "plot", "a", "b", "--quantity", "ecs.K.flux", "--limit", "x", 0, "0.1 mm", "--format", "svg"
    )
    assert "K⁺ flux" in Path("a/figures/overlay/profiles.svg").read_text("utf-8")
    assert {path.suffix for path in edfem.plot("b", quantities="ecs.K", format="pdf")} == {".pdf"}
    assert "did you mean 'ecs.K'" in refusal(edfem.plot, "a", quantities=["ecs.k"])
    assert "choose from png" in refusal(edfem.plot, "a", format="gif")
    assert "limits" in refusal(edfem.plot, "a", limits={"ecs.K.flux": (0, 1)})
    assert "0 to 8 s" in refusal(edfem.plot, "a", limits={"time": (20, 30)})
    assert "above zero" in refusal(edfem.plot, "a", limits={"ecs.K": (0, 9)}, log=True)
    assert "higher" in refusal(edfem.plot, "a", limits={"ecs.K": (3, 1)})


def test_a_closed_surface_is_shown_from_the_side_where_most_happens(drawn):
    initial = {"Na": "140*mM + 5*mM * exp(-(y + 100*um) / (20*um))", "Cl": "electroneutral"}
    case = salt(ecs__initial=initial, time__end="0.1 s")
    case = case.replace({"mesh": written("ball.vtu", *sphere(100, 500)), "output": {}})
    panels = [panel for panel in drawn(edfem.simulate(case))["maps"].axes if panel.images]
    assert "from −y" in panels[0].get_title("left") + panels[0].get_title() + panels[0].get_ylabel()
    picture = abs(panels[0].images[1].get_array())
    assert 1 - picture.mask.mean() == pytest.approx(np.pi / 4, rel=0.03)
    peak = np.unravel_index(picture.argmax(), picture.shape)
    assert np.divide(peak, picture.shape) == pytest.approx(0.5, abs=0.08)
