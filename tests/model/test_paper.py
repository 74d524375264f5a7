"""The paper's case against the independent solver's tables and the paper's text."""

import numpy as np
import pytest
from published import buffering

import edfem
from support import (
    DATA,
    IONS,
    ROOT,
    STATE,
    F,
    R,
    difference,
    doubtful,
    errors_against,
    table,
    total,
)


def test_case_as_it_stands_matches_every_reference_row(paper_result):
    assert max(errors_against(paper_result, "halnes2013.csv")[0].values()) < 0.02


@pytest.fixture(scope="module")
def fine(paper):
    return edfem.simulate(paper.replace({"mesh.divisions": [400], "time.tolerance": 1e-6}))


def test_fine_run_matches_every_reference_row(fine):
    assert max(errors_against(fine, "halnes2013.csv")[0].values()) < 0.002


def test_table_1_as_printed_matches_its_own_table():
    result = edfem.simulate("halnes2013_table1_as_printed")
    assert max(errors_against(result, "halnes2013_table1_as_printed.csv")[0].values()) < 0.002


def test_fluxes_match_the_reference(paper_result):
    expected = table(DATA / "reference/halnes2013_fluxes.csv")
    fields = paper_result.sample(expected.pop("x")).sel(time=400)
    assert len(expected) == 15
    for column, values in expected.items():
        n, k, *part = column.split()
        if part:
            found = fields[f"{n}.volume_fraction"] * fields[f"{n}.{k}.{part[0]}_flux"]
        else:
            found = fields[f"astrocyte.{k}.membrane_flux"]
        assert abs(found - values).max() < max(0.01 * abs(values).max(), 0.001), column


def test_results_quoted_in_the_paper(paper_result):
    rest, steady = (paper_result.probes.sel(probe="input", time=time) for time in (100, 400))
    assert steady["ecs.K"] == pytest.approx(10.214, abs=0.005)
    assert steady["astrocyte.v_m"] == pytest.approx(-59.95, abs=0.01)
    rows = table(DATA / "reference/halnes2013.csv")
    row = (rows["time"] == 400) & (rows["x"] == 15)
    nernst = 1e3 * R * 298 / F * np.log(rows["ecs.K"] / rows["astrocyte.K"])[row].item()
    assert steady["astrocyte.E.K"] == pytest.approx(nernst, abs=0.01)
    assert round(float(steady["astrocyte.E.K"])) == -62
    assert rest["astrocyte.unit_charge"] == pytest.approx(-0.173, abs=0.001)
    assert rest["ecs.unit_charge"] == pytest.approx(0.347, abs=0.001)
    for n, resting, change in (("ecs", 1.450, 19.2), ("astrocyte", 12.03, -10.3)):
        name = f"{n}.resistivity"
        assert rest[name] == pytest.approx(resting, rel=5e-4)
        assert 100 * (steady[name] / rest[name] - 1) == pytest.approx(change, abs=0.06)


@pytest.mark.parametrize(
    ("name", "fraction", "seconds"),
    [
        ("ecs.Cl", 0.99, 48.9),
        ("astrocyte.v_m", 0.99, 18.9),
        ("ecs.K", 0.99, 21),
        ("ecs.K", 0.95, 12),
    ],
)
def test_settling_times(fine, name, fraction, seconds):
    found = fine.settling_time(name, "input", 100, 400, fraction)
    assert found == pytest.approx(seconds, abs=0.15)


def test_output_share_and_diffusive_current(paper_result):
    fields = paper_result.fields.sel(time=400)
    output = -fields["sources.clearance.flux"].sel(x=slice(0, 30)).integrate("x")
    assert output / fields["sources.activity.flux"].integrate("x") == pytest.approx(
        0.368, abs=0.001
    )
    ratio = abs(fields["ecs.diffusive_current"] / fields["ecs.field_current"])
    assert ratio.sel(x=30) == pytest.approx(0.28, abs=0.01)
    assert ratio.sel(x=270) == pytest.approx(0.22, abs=0.01)


def test_current_returns_through_the_other_compartment(paper_result):
    fields = paper_result.fields.sel(time=400)
    inside, outside = 0.4 * fields["astrocyte.current"], 0.2 * fields["ecs.current"]
    assert abs(inside + outside).max() < 2e-3 * abs(inside).max()
    assert abs(fields["ecs.potential"].integrate("x")) < 1e-9


def test_charge_from_the_saved_concentrations(paper_result):
    fields = paper_result.fields
    inside, outside = 0.4 * fields["astrocyte.unit_charge"], 0.2 * fields["ecs.unit_charge"]
    net, gross = inside + outside, abs(inside) + abs(outside)
    assert abs(net / gross).max() < 1e-10
    assert abs(net.integrate("x") / gross.integrate("x")).max() < 1e-10
    millivolts = 1e3 * 96485.33212 / (0.01 * 8e6)
    assert abs(millivolts * inside - fields["astrocyte.v_m"]).max() < 1e-8
    assert abs(-millivolts * outside - fields["astrocyte.v_m"]).max() < 1e-8
    reported = paper_result.summary["conservation"]
    assert max(reported["ions"], reported["charge"], reported["charge_symmetry"]) < 1e-10
    assert reported["v_m_mismatch_mV"] < 1e-8


@doubtful
@pytest.mark.parametrize(("divisions", "edges"), [(100, (0, 30)), (47, (11.3, 58.1)), (40, (1, 2))])
def test_totals_change_by_the_input_wherever_its_edges_lie(short, divisions, edges):
    changes = {"mesh.divisions": [divisions], "regions.input.x": [f"{x} um" for x in edges]}
    result = edfem.simulate(short.replace(changes | {"sources.clearance": None}))
    added = 8e6 * 5.5e-7 * (edges[1] - edges[0]) * np.clip(result.fields.time.values - 1, 0, 4)
    for ion, sign in zip(IONS, (1, -1, 0), strict=True):
        amounts = total(result, ion)
        assert abs(amounts - amounts[0] - sign * added).max() < 1e-12 * amounts[0]


def test_error_in_time_falls_with_the_tolerance(short):
    exact, *runs = (
        edfem.simulate(short.replace({"time.tolerance": tolerance})).fields
        for tolerance in (1e-9, 1e-2, 1e-4, 1e-6)
    )
    loose, middle, tight = (difference(run, exact) for run in runs)
    assert loose > 10 * middle > 100 * tight


def test_outputs_come_at_exactly_the_requested_times(short):
    changes = {"output.every": "0.7 s", "output.times": ["1.05 s"], "time.end": "2.2 s"}
    result = edfem.simulate(short.replace(changes))
    times = [0, 0.7, 1.05, 1.4, 2.1, 2.2]
    rows = table(result.path / "probes.csv")
    assert result.fields.time.values.tolist() == rows["time"][::2].tolist() == times
    assert rows["probe"][:2].tolist() == ["input", "middle"]
    for name in STATE:
        assert rows[name] == pytest.approx(result.probes[name].values.ravel(), rel=1e-10)


def test_validation_page_shows_todays_table():
    printed = "".join(f"| {' | '.join(row)} |\n" for row in buffering())
    assert printed.count("\n") > 15
    assert printed in (ROOT / "docs/validation.md").read_text("utf-8")
