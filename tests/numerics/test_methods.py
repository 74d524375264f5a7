"""The split method gives what the coupled one does, at switches and in the potentials too."""

import numpy as np
import pytest

import edfem
from support import D, F, R, box, fault, salt

DRUG = "cells.neuron.mechanisms.drug.conductance"


@pytest.mark.parametrize("method", ["split", "coupled"])
@pytest.mark.parametrize("test", ["t < 1*s", "t <= 1*s"])
def test_an_output_at_a_switch_shows_the_state_before_it(method, test):
    case = fault("split-sees-past-switch", solver__method=method)
    result = edfem.simulate(case.replace({DRUG: f"where({test}, 0, 0.5) * S/m**2"}))
    v_m, solver = result.probes["neuron.v_m"].values.ravel(), result.summary["solver"]
    assert v_m == pytest.approx([-70, -70, -70, -80, -80], abs=1e-3)
    assert solver["method"] == method and solver["rejected_steps"] < 5


def test_a_potential_that_stores_nothing_is_under_error_control():
    case = fault("split-sees-past-switch").replace({DRUG: "(1 - cos(t * 9/s)) * S/m**2"})
    v_m = edfem.simulate(case).probes["neuron.v_m"]
    g = 1 - np.cos(9 * v_m.time.values)
    assert v_m.values.ravel() == pytest.approx((-70 - 100 * g) / (1 + g), abs=0.01)


@pytest.mark.parametrize("method", ["split", "coupled"])
def test_the_potential_of_a_smooth_current_pulse_is_ohmic(method):
    flux = "1*mM/s * exp(-((t - 10*ms) / (2*ms))**2)"
    case = salt(
        sources={"pulse": {"type": "formula", "ions": {"Na": 1}, "flux": flux}},
        boundaries={"ground": {"type": "bath", "side": "x_max"}},
        time__end="20 ms",
        output__every="2 ms",
        solver__method=method,
    )
    v_e = edfem.simulate(case).fields["ecs.potential"].isel(x=0)
    sigma = 0.2 / 1.6**2 * F**2 / (R * 300) * 140 * (D["Na"] + D["Cl"])
    right = 1e3 * F * 1e-8 / (2 * sigma) * np.exp(-(((v_e.time.values - 0.01) / 0.002) ** 2))
    assert v_e.values == pytest.approx(right, abs=1e-3 * right.max())


def test_both_methods_give_the_same_counts():
    split, coupled = (
        edfem.simulate(fault("split-sees-past-switch", solver__method=method)).summary["solver"]
        for method in ("split", "coupled")
    )
    assert (
        set(split) == {*coupled, "node_steps", "crowded_steps"}
        and split["residuals"] > split["steps"]
    )


@pytest.mark.slow
def test_eisenstat_and_walker_set_the_krylov_tolerance(short):
    case = box(short, (300, 100), [30, 10]).replace({"solver.linear": "multigrid"})

    def iterations(**options):
        solver = edfem.simulate(case.replace({"solver.petsc": options})).summary["solver"]
        return solver["krylov_iterations"] / solver["linear_solves"]

    strict = iterations(snes_ksp_ew=True, snes_ksp_ew_rtol0=1e-8)
    assert strict > 1.3 * iterations(snes_ksp_ew=True, snes_ksp_ew_rtol0=0.1)


@pytest.mark.parametrize("speed", [1e5, 1e8])
@pytest.mark.parametrize("mesh", [None, {"size": ["100 um"], "divisions": [4]}])
def test_a_fast_reaction_that_fades_lets_go(speed, mesh):
    """The Jacobian of its fast days would make every update of Newton's method seem tiny."""
    rate = f"{speed}/s * exp(-t/s)"
    case = salt(
        ions={name: {"valence": 0, "diffusivity": "1e-9 m^2/s"} for name in "AB"},
        ecs__initial={"A": "1 uM", "B": "1 uM"},
        reactions={"swap": {"in": "ecs", "equation": "A <-> B", "forward": rate, "backward": rate}},
        sources={"feed": {"type": "constant", "ions": {"A": 1}, "flux": "1 nM/s"}},
        time__end="100 s",
        mesh=mesh,
    )
    fields = edfem.simulate(case).fields
    right = 5e-6 * (100 - np.log(2 * speed) - np.euler_gamma)
    assert (fields["ecs.A"] - fields["ecs.B"])[-1].values == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize("solver", [{"linear": "multigrid"}, {"petsc": {"pc_type": "ilu"}}])
def test_an_iterative_solver_resolves_a_faint_ripple(solver):
    start = {"A": "(1 + 1e-7 * cos(pi * x / (100*um))) * mM"}
    ions = {"A": {"valence": 0, "diffusivity": "2560 um^2/s"}}
    case = box(salt(ions=ions, ecs__initial=start), [100] * 2, [32] * 2)
    result = edfem.simulate(case.replace({"solver": solver | {"method": "coupled"}}))
    ripple = np.ptp(result.fields["ecs.A"][-1].values)
    assert ripple == pytest.approx(2e-7 * np.exp(-(np.pi**2) / 10), rel=0.01, abs=0)


def test_multigrid_resolves_the_potential_of_a_weak_source():
    pipette = {"type": "current", "ion": "Na", "at": ["100 um"] * 2, "during": ["0.1 s", "0.5 s"]}
    case = box(salt(boundaries={"ground": {"type": "bath", "side": "x_max"}}), [200] * 2, [16] * 2)
    case = case.replace({"sources.tip": pipette | {"current": "1e-8 A/m"}})
    found, right = (
        edfem.simulate(case.replace({"solver.linear": linear})).fields["ecs.potential"].values
        for linear in ("multigrid", "direct")
    )
    krylov_tolerance = 0.02
    assert abs(right).max() < 1e-4  # mV, which is far below the time steps' tolerance
    assert found == pytest.approx(right, abs=krylov_tolerance * abs(right).max())


def test_a_long_column_that_is_one_cell_across(paper):
    """Multigrid's smoother would be an exact factorisation of a singular matrix."""
    changes = {"regions": {}, "sources": {}, "time.end": "1 s", "temperature": "280 K"}
    case = box(paper.replace(changes), [400, 20, 20], [80, 1, 1])
    assert abs(edfem.simulate(case).fields["ecs.potential"]).max() < 1e-6
