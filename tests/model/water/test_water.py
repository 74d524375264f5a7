"""Swelling and flow: against an independent solver, the paper and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import edfem
from edfem._model import model as gathering
from support import (
    DATA,
    IONS,
    STATE,
    R,
    box,
    difference,
    doubtful,
    errors_against,
    refusal,
    salt,
    saved,
    succeed,
    table,
    total,
    water_model,
)

CELL = "cells.astrocyte."
WET = [*STATE, "ecs.potential"]


@pytest.fixture(scope="module")
def brief():
    changes = {
        "sources.activity.during": ["0.2 s", "1 s"],
        "time.end": "2 s",
        "mesh.divisions": [60],
    }
    return water_model("m3").replace(changes | {"output.every": "0.5 s"})


def in_2d(case, divisions=(10, 6), **mesh):
    spot = {"x": ["0 um", "30 um"], "y": ["0 um", "20 um"]}
    return box(case, (100, 60), list(divisions), **mesh).replace({"regions.input": spot})


def require_conserved(result):
    errors = result.summary["conservation"]
    assert max(errors["ions"], errors["water"], errors["charge"] or 0) < 1e-10


@pytest.mark.parametrize("name", ["swelling", "m1", "m2", "m3"])
def test_reference_tables(name):
    result = edfem.simulate(water_model(name).replace({"mesh.divisions": [400]}))
    expected = table(DATA / f"reference/saetra2023_{name}.csv")
    for quantity, error in errors_against(result, f"saetra2023_{name}.csv")[0].items():
        if quantity.endswith(("pressure", "water_flux")):
            assert error <= 0.01 * abs(expected[quantity]).max(), quantity
        else:
            assert error < (5e-5 if quantity.endswith("fraction") else 0.02), quantity
    require_conserved(result)


@doubtful
def test_disc():
    changes = {
        "mesh": {"file": DATA / "meshes/disc_fine.msh", "unit": "um"},
        "regions.input": {"centre": ["0 um"] * 2, "radius": "60 um"},
        "output.probes": {},
    }
    result, direction = edfem.simulate(water_model("m3").replace(changes)), np.array([0.9915, 0.13])
    errors, _ = errors_against(result, "saetra2023_disc.csv", direction)
    expected = table(DATA / "reference/saetra2023_disc.csv")
    # At the sector's tip a gradient is one-sided, so the flux is compared away from it.
    away = expected["x"] > 0
    sampled = result.sample(np.outer(expected["x"][away], direction)).sel(
        time=expected["time"][away]
    )
    flux = np.diag(sampled["ecs.water_flux"].values @ direction)
    errors["ecs.water_flux"] = abs(flux - expected["ecs.water_flux"][away]).max()
    for name, error in errors.items():
        start = 0 if "flux" in name else result.fields[name][0].values.mean()
        assert error < 0.01 * abs(expected[name] - start).max(), name


def test_the_papers_velocities():
    def fastest(name):
        changes = {"sources.activity.during": ["10 s", "200 s"], "time.end": "200 s"}
        fields = edfem.simulate(water_model(name).replace(changes)).fields
        return 60 * float(abs(fields["astrocyte.water_flux"][-1]).max())

    m1, m2, m3 = map(fastest, ("m1", "m2", "m3"))
    assert [m1, m2, m3] == pytest.approx([0.393, 15.28, 14.07], rel=0.01)
    assert round(m3) == 14 and 34 < m3 / m1 < m2 / m1 < 45


@pytest.mark.parametrize(("bath", "stiffness"), [(110, 0), (200, 0), (110, 1e6)])
def test_boyle_and_van_t_hoff(bath, stiffness):
    cell = {
        "volume_fraction": 0.3, "membrane_density": "1 /um", "capacitance": "1 uF/cm^2",
        "transport": False, "initial": {"Na": "100 mM", "Cl": "10 mM", "v_m": "0 mV"},
        "impermeant": "170 mM", "water_permeability": "1e-12 m/Pa/s",
        "stiffness": f"{stiffness} Pa",
    }  # fmt: skip
    outside = {
        "volume_fraction": 0.5,
        "clamped": True,
        "initial": dict.fromkeys(("Na", "Cl"), f"{bath} mM"),
    }
    case = salt(ecs=outside, cells={"cell": cell}, mesh__divisions=[1], time__end="8 s")
    fields = edfem.simulate(case.replace({"time.tolerance": 1e-6})).fields.isel(x=0)

    def inflow(_, a):
        return 1e6 * 1e-12 * (R * 300 * (280 * 0.3 / a - 2 * bath) - stiffness * (a - 0.3))

    expected = solve_ivp(inflow, (0, 8), [0.3], t_eval=fields.time.values, rtol=1e-9, atol=0).y[0]
    assert fields["cell.volume_fraction"].values == pytest.approx(expected, abs=2e-6)
    assert fields["cell.Na"].values == pytest.approx(100 * 0.3 / expected, rel=1e-5)
    assert fields["cell.water.membrane_flux"][0] == pytest.approx(-inflow(0, 0.3))
    if not stiffness:
        assert expected[-1] == pytest.approx(0.3 * 280 / (2 * bath), rel=1e-3)


def between_baths(diffusivity, initial, degree=1):
    """A field of 100 V/m along 400 um, which moves the fluid at 100 um/s."""
    ions = salt().to_dict()["ions"] | {"dye": {"valence": 0, "diffusivity": f"{diffusivity} m^2/s"}}
    return salt(
        ions=ions,
        mesh={"size": ["400 um"], "divisions": [200 // degree], "degree": degree},
        ecs__initial__dye=initial,
        ecs__hydraulic_conductivity="1e-14 m^2/Pa/s",
        ecs__electroosmotic_mobility="1e-6 m^2/V/s",
        boundaries={
            "left": {"type": "bath", "side": "x_min", "potential": "40 mV"},
            "right": {"type": "bath", "side": "x_max"},
        },
    )


@pytest.mark.filterwarnings("ignore:.*the mesh smears it")  # by 12 % at degree 2
@pytest.mark.parametrize("degree", [1, 2])
def test_electro_osmosis_carries_a_tracer_along_the_field(degree):
    fields = edfem.simulate(
        between_baths(1e-9, "exp(-((x - 120*um)/(20*um))**2)*mM", degree)
    ).fields
    dye = fields["ecs.dye"]
    centre = (dye * dye.x).integrate("x") / dye.integrate("x")
    assert centre.values == pytest.approx(120 + 100 * fields.time.values, abs=0.1)
    assert fields["ecs.water_flux"].values == pytest.approx(0.2 * 100, rel=1e-6)
    assert fields["ecs.dye.advective_flux"].values == pytest.approx(100 * dye.values, rel=1e-6)


@pytest.mark.parametrize("diffusivity", [1e-12, 0])
def test_no_oscillations_where_advection_dominates(diffusivity):
    with pytest.warns(edfem.ModelWarning, match="ecs.dye .* the mesh smears it"):
        result = edfem.simulate(between_baths(diffusivity, "where(x < 101*um, 1, 0)*mM"))
    dye = result.fields["ecs.dye"]
    assert dye.min() >= 0 and dye.max() < 1.001 and dye.diff("x").max() < 1e-3
    assert dye[-1].integrate("x") == pytest.approx(201, rel=1e-3)


@pytest.mark.parametrize("name", ["swelling", "m3"])
def test_totals_from_the_saved_fields(name):
    result = edfem.simulate(
        water_model(name).replace({"sources.clearance": None, "time.end": "12 s"})
    )
    added = 8 * 30 * np.clip(result.fields.time.values - 10, 0, None)
    for ion, sign in zip(IONS, (1, -1, 0), strict=True):
        assert total(result, ion) - total(result, ion)[0] == pytest.approx(sign * added, abs=1e-6)
    for n in ("ecs", "astrocyte"):  # with no capacitance, each is neutral
        assert abs(result.fields[f"{n}.unit_charge"]).max() < 1e-9


@pytest.mark.parametrize(
    ("model", "law", "check"),
    [
        ("m3", "astrocyte.volume_fraction", "water"),
        ("swelling", "ecs.volume_fraction", "water"),
        ("m3", "astrocyte.Cl", "ions"),
        ("swelling", "astrocyte.K", "charge"),
    ],
)
def test_each_check_fires(monkeypatch, model, law, check):
    sound = gathering.laws_of

    def leaking(processes, site):
        laws = sound(processes, site)
        laws.of[law].source -= 1e-7 * site.values[law]
        return laws

    monkeypatch.setattr(gathering, "laws_of", leaking)
    assert edfem.simulate(water_model(model)).summary["conservation"][check] > 1e-8


def test_a_case_without_water_has_no_new_unknowns():
    result = edfem.simulate(water_model("dry"))
    assert result.summary["unknowns"] == 6 * 201 and "water" not in result.summary["conservation"]


def test_closures():
    case = water_model("swelling").replace(
        {CELL + "capacitance": "1 uF/cm^2", "time.tolerance": 1e-6}
    )
    local, potential = (
        edfem.simulate(case.replace({"solver.closure": c})) for c in ("local", "potential")
    )
    assert difference(local.fields, potential.fields, WET) < 1e-3
    assert "flow carries current" in refusal(water_model("m1").replace, {"solver.closure": "local"})


def test_two_halves_of_a_cell_swell_like_the_whole(brief):
    half = brief.to_dict()["cells"]["astrocyte"]
    half |= {"volume_fraction": 0.2, "membrane_density": "4e6 1/m", "stiffness": "4588 Pa"}
    rates = {"sources.activity.flux": "2e-6 mol/m^2/s", "sources.clearance.rate": "5.8e-8 m/s"}
    halves = brief.replace({"cells": {"astrocyte": half, "other": half}} | rates)
    assert difference(edfem.simulate(halves).fields, edfem.simulate(brief).fields, WET) < 5e-3


@pytest.mark.parametrize("tortuosity", ["volume_fraction**-0.5", ["volume_fraction**-0.5", 3]])
def test_tortuosity_follows_the_volume_fraction(tortuosity):
    """The cells swell evenly and at once, and a dye then spreads with D / lambda^2 = D a."""
    cell = {
        "volume_fraction": 0.5, "membrane_density": "1 /um", "capacitance": "1 uF/cm^2",
        "initial": {"Na": "140 mM", "Cl": "140 mM", "dye": "0 mM", "v_m": "0 mV"},
        "transport": False, "impermeant": "280 mM", "water_permeability": "1e-9 m/Pa/s",
    }  # fmt: skip
    case = salt(
        ions__dye={"valence": 0, "diffusivity": "1e-9 m^2/s"},
        ecs__initial__dye="(2 + cos(pi*x/(50*um)))*uM",
        ecs__volume_fraction=0.4,
        cells={"cell": cell},
    )
    case = box(case, (50, 5), [40, 1]).replace(
        {"ecs.tortuosity": tortuosity, "time.tolerance": 1e-5}
    )
    end, a = edfem.simulate(case).sample([[0, 0], [25, 0]]).isel(time=-1), 0.9 * 112 / (112 + 280)
    amplitude = 1e-3 * 0.4 / a * np.exp(-1e-9 * a * (np.pi / 50e-6) ** 2)
    assert end["ecs.volume_fraction"].values == pytest.approx(a, rel=1e-4)
    assert end["ecs.dye"][0] - end["ecs.dye"][1] == pytest.approx(amplitude, rel=2e-3)
    flux = 1e6 * 1e-9 * a * amplitude * np.pi / 50e-6
    assert end["ecs.dye.diffusive_flux"][1, 0] == pytest.approx(flux, rel=5e-3)


@pytest.mark.slow
def test_multigrid_with_anisotropy_and_regions(brief):
    changes = {
        CELL + "hydraulic_conductivity": {"default": "2e-14 m^2/Pa/s", "input": "1e-14 m^2/Pa/s"},
        CELL + "tortuosity": [2, 4],
        "time.tolerance": 1e-5,
    }
    case = in_2d(brief, (20, 12)).replace(changes)
    direct, multigrid = (
        edfem.simulate(case.replace({"solver.linear": way})) for way in ("direct", "multigrid")
    )
    assert difference(direct.fields, multigrid.fields, WET) < 1e-3
    require_conserved(multigrid)


def test_the_plain_form(brief):
    case = brief.replace({"time.tolerance": 1e-7})
    fast, plain = (
        edfem.simulate(case.replace({"solver.assembly": way})) for way in ("fast", "plain")
    )
    assert 0 < difference(fast.fields, plain.fields, WET) < 1e-4


@pytest.mark.slow
def test_degree_2_and_3d_agree_with_1d(brief):
    line = brief.replace({"regions.input.x": ["0 um", "30 um"]})
    expected = edfem.simulate(box(line, [90], [180])).sample([15, 45, 90])
    for case in (
        box(line, (90, 9), [18, 1], cell="triangle", degree=2),
        box(line, (90, 9, 9), [90, 1, 1]),
    ):
        result = edfem.simulate(case)
        found = result.sample(
            [[x, 4, 4][: len(case.to_dict()["mesh"]["size"])] for x in (15, 45, 90)]
        )
        assert difference(found, expected, STATE) < 0.03
        require_conserved(result)


def test_a_bath_holds_its_concentrations_while_cells_swell(brief):
    bath = {
        "type": "bath",
        "side": "x_max",
        "concentrations": {"Na": "120 mM", "Cl": "electroneutral"},
    }
    anode = {"type": "current", "side": "x_min", "ion": "K", "current_density": "1 A/m^2"}
    case = brief.replace({"boundaries": {"wash": bath, "anode": anode}})
    edge = edfem.simulate(case).fields.isel(x=-1)
    assert edge["ecs.Na"].values == pytest.approx(120) and not edge["ecs.pressure"].any()
    assert edge["astrocyte.volume_fraction"][-1] > 0.41


def test_rest_steady_resume_and_sweep(brief):
    case = brief.replace({CELL + "impermeant": "190 mM", "time.tolerance": 1e-5})
    quiet = {"sources": {}, "time.end": "1000 s", "output.every": "500 s"}
    fields = edfem.simulate(edfem.rest(case).replace(quiet)).fields
    assert fields["astrocyte.volume_fraction"][0, 0] > 0.401
    assert (
        difference(fields.isel(time=0), fields.isel(time=-1), [*STATE, "ecs.volume_fraction"])
        < 1e-4
    )
    long = case.replace(
        {"sources.activity.during": None, "time.end": "5000 s", "output.every": None}
    )
    assert (
        difference(edfem.steady(long).fields, edfem.simulate(long).fields.isel(time=[-1]), WET)
        < 2e-3
    )
    edfem.simulate(case.replace({"time.end": "0.5 s"}), "out")
    resumed = edfem.simulate(case, "out", resume=True)
    assert difference(resumed.fields, edfem.simulate(case).fields, WET) < 1e-3
    require_conserved(resumed)
    swept = edfem.sweep(brief, CELL + "stiffness", ["0 Pa", "1 MPa"])["astrocyte.volume_fraction"]
    assert swept.sel(probe="input", statistic="max").diff("value") < 0


@pytest.mark.mpi
def test_two_ranks(brief):
    case = in_2d(brief, (20, 12)).replace({"solver.linear": "multigrid", "time.tolerance": 1e-5})
    succeed("run", saved(case), "-o", "out", "--no-plot", ranks=2)
    assert difference(edfem.load("out").fields, edfem.simulate(case).fields, WET) < 1e-3
    require_conserved(edfem.load("out"))


def test_a_space_that_closes_up_is_named(brief):
    case = brief.replace({CELL + "turgor": "-1 GPa", CELL + "impermeant": "180 mM"})
    with pytest.raises(edfem.RunError, match="ecs.volume_fraction has fallen to zero .* closed up"):
        edfem.simulate(case)


def test_keys_that_cannot_act_get_a_message(brief):
    assert "cannot flow" in refusal(brief.replace, {CELL + "transport": False})
    assert "ecs.impermeant" in refusal(
        edfem.simulate, brief.replace({CELL + "initial.K": "400 mM"})
    )
    with pytest.warns(edfem.ModelWarning, match="stiffness: .* water_permeability"):
        edfem.simulate(water_model("dry").replace({CELL + "stiffness": "1 kPa"}))
