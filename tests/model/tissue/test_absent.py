"""Cell types that are absent in places: saline, lesions and gaps."""

import warnings

import numpy as np
import pytest

import edfem
from support import (
    MECHANISMS,
    STATE,
    box,
    difference,
    doubtful,
    errors_against,
    refusal,
    salt,
    simulate_on,
)

CELL = "cells.astrocyte."
WATER = {
    "ecs.impermeant": "5 mM",
    "ecs.hydraulic_conductivity": "2e-12 m^2/Pa/s",
    f"{CELL}hydraulic_conductivity": "2e-12 m^2/Pa/s",
    f"{CELL}water_permeability": "8e-14 m/Pa/s",
    f"{CELL}stiffness": "2300 Pa",
    f"{CELL}osmotic_flow": True,
}


def bare_slice(**changes):
    return edfem.read_case("slice").replace({f"{MECHANISMS}.end_feet": None} | changes)


def sealed(edge=150.0, **changes):
    """A short run of a coarse slice with no bath, into which nothing is brought but the input."""
    short = {"mesh.divisions": [25], "time.end": "3 s", "sources.activity.during": ["0.5 s", "2 s"]}
    short |= {"boundaries": {}, "sources.clearance": None, "regions.saline.x[0]": f"{edge} um"}
    return bare_slice(**short | changes)


def potassium(result):
    return (result.integral("ecs.K.amount") + result.integral("astrocyte.K.amount")).values


def test_a_slice_under_saline_agrees_with_the_independent_solver():
    errors, _ = errors_against(edfem.simulate(bare_slice()), "slice.csv")
    assert max(errors.values()) < 0.02


@pytest.mark.parametrize("method", ["coupled", "split"])
@pytest.mark.parametrize("edge", [150, 153.7, 150.001, 159.999])
@pytest.mark.parametrize("water", [{}, WATER], ids=["dry", "flow"])
def test_totals_are_exact_wherever_the_edge_lies(edge, method, water):
    result = edfem.simulate(sealed(edge, **{"solver.method": method} | water))
    first = edge * (0.2 * 3.082 + 0.4 * 99.959) + (250 - edge) * 3.082
    assert potassium(result)[[0, -1]] == pytest.approx([first, first + 4.4 * 30 * 1.5], rel=1e-8)
    assert result.summary["solver"]["method"] == method
    assert result.integral("astrocyte.membrane_density")[0] == pytest.approx(8e6 * edge)
    assert result.integral("astrocyte.volume_fraction")[0] == pytest.approx(0.4 * edge)
    assert result.mean("astrocyte.K")[0] == pytest.approx(99.959)
    assert result.mean("astrocyte.K", "saline").isnull().all()
    beyond = result.fields.sel(x=slice(170, None))
    for name in ("K", "v_m", "kir.flux", "E.K", "K.flux", "potential"):
        assert beyond[f"astrocyte.{name}"].isnull().all()
        assert result.probes[f"astrocyte.{name}"].sel(probe="surface").notnull().all()
    assert (beyond["astrocyte.volume_fraction"] == 0).all() and beyond["ecs.K"].notnull().all()


@doubtful
@pytest.mark.parametrize(
    ("size", "divisions", "cell", "edge"),
    [([250, 40], [25, 4], "triangle", 160), ([250, 40, 40], [25, 3, 3], "hexahedron", 153.7)],
)
def test_a_slice_is_the_same_in_more_dimensions_with_multigrid(size, divisions, cell, edge):
    """A triangle cannot hold two layers in series, as a line and a box do."""
    line = sealed(edge, **WATER)
    block = box(line, size, divisions, cell=cell).replace({"solver.linear": "multigrid"})
    places = np.array([[15.0], [100], [150]])
    found = edfem.simulate(block).sample(
        np.pad(places, ((0, 0), (0, len(size) - 1)), "constant", constant_values=20)
    )
    assert difference(found, edfem.simulate(line).sample(places)) < 0.03


@pytest.mark.parametrize("gap", [(100, 110), (103, 128), (103, 117), (102, 106)])
def test_nothing_crosses_a_gap_within_the_cells(gap):
    changes = {
        "regions.saline.x": [f"{x} um" for x in gap],
        "regions.input.x": ["0 um", "50 um"],
        "ions.dye": {"valence": 0, "diffusivity": "5e-8 m^2/s", "in": "astrocyte"},
        f"{CELL}initial.dye": {"default": "0 mM", "input": "1 mM"},
    }
    if gap[1] < 120 and gap[0] > 100:
        with pytest.warns(edfem.ModelWarning, match="narrower than the mesh resolves"):
            result = edfem.simulate(sealed(**changes))
    else:
        result = edfem.simulate(sealed(**changes))
    dye = result.fields["astrocyte.dye"][-1]
    assert dye.sel(x=50) == pytest.approx(50 / gap[0], rel=0.04)
    assert abs(dye.sel(x=slice(140, None))).max() < 1e-12


@pytest.mark.parametrize(
    "source",
    [
        {"type": "constant", "flux": "0.1 mM/s", "into": "astrocyte"},
        {"type": "formula", "flux": "0.1*mM/s * t / (1.5*s)", "into": "astrocyte"},
        {"type": "constant", "flux": "1.25e-8 mol/m^2/s", "per_area_of": "astrocyte"},
    ],
)
def test_a_source_acts_only_where_its_cell_is(source):
    result = edfem.simulate(
        sealed(153.7, **{"sources.activity": source | {"ions": {"K": 1, "Cl": 1}}})
    )
    assert np.ptp(potassium(result)) == pytest.approx(0.3 * 153.7, rel=1e-6)


def test_what_the_case_gives_for_the_saline_does_not_matter():
    gated = {f"{MECHANISMS}.kv": {"type": "hh_k", "conductance": "1 S/m^2"}, "time.start": "rest"}
    given = {"membrane_density": "8e6 /m", "initial.K": "99.959 mM", "capacitance": "1 uF/cm^2"}
    odd = {CELL + k: {"default": v, "saline": f"0 {v.split()[1]}"} for k, v in given.items()}
    one, other = (edfem.simulate(sealed(153.7, **gated | keys)) for keys in ({}, odd))
    inside = [found.fields.sel(x=slice(160)) for found in (one, other)]
    assert difference(*inside, [*STATE, "astrocyte.kv.n"]) < 1e-6
    assert abs(one.probes["astrocyte.v_m"][0, :3] + 83.6).max() < 0.1


@doubtful
def test_the_studies_and_figures_pass_over_a_probe_in_the_saline():
    case = sealed(**{"output.trace": ["astrocyte.v_m"], "output.every": "0.5 s"})
    result = edfem.simulate(case)
    assert result.trace("astrocyte.v_m", "saline").isnull().all()
    assert len(edfem.plot(result, "figures")) == 3
    swept = edfem.sweep(case, "ecs.tortuosity.default", [1.6])["astrocyte.v_m"]
    assert swept.isnull().any("statistic").values.tolist() == [[False, False, False, True]]
    errors = edfem.converge(case)["astrocyte.v_m"]
    assert errors.isnull().values.tolist() == [False, False, False, True]


@pytest.mark.mpi
def test_ranks_that_hold_no_cells_agree():
    case = box(sealed(63.7, **WATER), [250, 40], [25, 4]).replace({"solver.linear": "multigrid"})
    simulate_on(2, case, "out")
    one, two = (r.sample([[15, 20], [60, 5]]) for r in (edfem.simulate(case), edfem.load("out")))
    assert difference(one, two) < 0.01


def test_what_cannot_work_is_named():
    def message(**changes):
        return refusal(lambda: edfem.simulate(sealed(**changes)))

    assert "above 0 somewhere" in message(**{f"{CELL}volume_fraction": 0})
    assert "mesh.degree = 1" in message(**{"mesh.degree": 2})
    assert "where the cell has a volume" in message(
        **{f"{CELL}membrane_density": {"default": "8e6 /m", "input": "0 /m"}}
    )
    assert "ecs.hydraulic_conductivity" in message(**WATER | {"ecs.hydraulic_conductivity": None})
    puff = {
        "type": "constant",
        "ions": {"K": 1, "Cl": 1},
        "flux": "1e-6 mol/m^2/s",
        "at": ["200 um"],
    }
    assert "astrocyte is absent there" in message(**{"sources.puff": puff | {"into": "astrocyte"}})
    with pytest.warns(edfem.ModelWarning, match="acts nowhere"):
        idle = {"type": "kcc", "rate": "1e-8 mol/m^2/s", "region": "saline"}
        edfem.simulate(sealed(**{f"{MECHANISMS}.idle": idle}))
    reader = {"type": "formula", "ions": {"K": 1, "Cl": 1}, "flux": "1e-6 / s * astrocyte.K"}
    with pytest.warns(edfem.ModelWarning, match="reads astrocyte.K also where"):
        edfem.simulate(sealed(**{"sources.reader": reader}))


@doubtful
def test_the_stand_in_is_no_membrane_to_be_checked():
    case = sealed().replace({"cells.astrocyte.capacitance": "0 uF/cm^2", "time.end": "1 s"})
    assert edfem.simulate(case).summary["conservation"]["v_m_mismatch_mV"] is None


@pytest.mark.parametrize("adapt", [False, True])
def test_where_an_earlier_result_lacks_it_a_cell_starts_from_its_initial_values(adapt):
    glia = {"volume_fraction": 0.4, "membrane_density": "1e6 /m", "capacitance": "1 uF/cm^2"}
    glia["initial"] = {"Na": "10*mM + x*mM/um", "Cl": "electroneutral", "v_m": "-70 mV"}
    keys = {"mesh": {"size": ["100 um"], "divisions": [10], "adapt": adapt}, "time.end": "2 s"}
    keys |= {"regions.lesion.x": ["60 um", "100 um"], "cells.glia": glia | {"transport": False}}
    case = salt().replace(keys)
    lesion = {"cells.glia.volume_fraction": {"default": 0.4, "lesion": 0}, "time.end": "1 s"}
    earlier = edfem.simulate(case.replace(lesion))
    found = edfem.simulate(case, start=earlier).fields["glia.Na"]
    assert found.sel(x=80, method="nearest").values == pytest.approx(90)


def test_with_swelling_a_start_from_a_result_that_lacks_the_cell_is_refused(short):
    case = short.replace(WATER | {"regions.lesion.x": ["240 um", "300 um"], "mesh.divisions": [10]})
    lesion = {f"{CELL}volume_fraction": {"default": 0.4, "lesion": 0}, "time.end": "0.1 s"}
    with warnings.catch_warnings(action="ignore"):
        earlier = edfem.simulate(case.replace(lesion))
    assert "lacks the cell in places" in refusal(lambda: edfem.simulate(case, start=earlier))
