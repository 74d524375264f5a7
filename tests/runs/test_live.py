"""A simulation that is stepped, changed and run again."""

import gc
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from known_answers.judging import line, making, solutes
from runs.adaptive.test_travelling import assert_on_time, bistable
from seeds import marks

import edfem
from edfem._numerics.kernels import printing
from support import MECHANISMS, STATE, D, F, R, difference, doubtful, refusal, salt, succeed

KIR, FLUX = f"{MECHANISMS}.kir.conductance", "sources.activity.flux"
RATE, DECAY = "reactions.make.parameters.a", "reactions.decay.forward"
METHODS = {
    "point": {},
    "coupled": {"mesh": line(100, 4), "solver__method": "coupled"},
    "split": {"mesh": line(100, 4, 2), "solver__method": "split"},
    "explicit": {"mesh": line(1e5, 2, 3)},
    "adaptive": {"mesh": line(100, 4) | {"adapt": True}},
    "plain": {"mesh": line(100, 4), "solver__assembly": "plain"},
}


def filling(end=4, **changes):
    """dA/dt = a - k A, with a = 1 mM/s and k = 0.5 /s."""
    reactions = {
        "make": making("A", "a", a="1 mM/s"),
        "decay": {"in": "ecs", "equation": "A ->", "forward": "0.5 /s"},
    }
    if axes := len(changes.get("mesh", {}).get("size", ())):
        changes["output__probes"] = {"p": ["1 um"] * axes}
    return solutes({"A": 0}, end, reactions=reactions, output__every="0.5 s", **changes)


def filled(t, start=0.0, a=1.0, k=0.5):
    return a / k + (start - a / k) * np.exp(-k * np.asarray(t))


def with_a_change(times, when, **values):
    later = filled(times - when, filled(when), **values)
    return np.where(times <= when, filled(times), later)


def cosine(**changes):
    """NaCl with a cosine, which decays at D q^2 / tortuosity^2."""
    start = "(140 + 10 * cos(pi * x / (100*um))) * mM"
    keys = {"ecs__initial": {"Na": start, "Cl": start}, "output__every": "0.25 s"}
    return salt(**keys, output__probes={"p": ["25 um"]}, time__tolerance=1e-5, **changes)


@pytest.mark.parametrize("method", METHODS)
def test_a_change_takes_effect_from_its_time_on(method):
    with edfem.Simulation(filling(**METHODS[method])) as simulation:
        simulation.advance_to("1300 ms")
        before = simulation.read("ecs.A")
        assert simulation.time == 1.3 and before == pytest.approx([filled(1.3)], rel=2e-3)
        simulation.set({RATE: "3 mM/s", DECAY: "2 /s"})
        assert simulation.read("ecs.A") == pytest.approx(before, rel=1e-12)
        simulation.advance_to(4)
        result = simulation.result()
    course = result.probes["ecs.A"].values[:, 0]
    right = with_a_change(np.arange(9) / 2, 1.3, a=3, k=2)
    assert course == pytest.approx(right, abs=5e-3) and not result.partial
    assert result.summary["solver"]["method"] == (
        method if method in ("split", "explicit") else "coupled"
    )
    assert result.summary["changes"] == [{"time": 1.3, "values": {RATE: "3 mM/s", DECAY: "2 /s"}}]


def test_a_pause_changes_no_step(short):
    whole = edfem.simulate(short)
    with edfem.Simulation(short) as simulation:
        time = 0.0
        while time < 7.95:
            simulation.advance_to(time := time + 0.1)  # whose sum is off by rounding
            simulation.set({KIR: "16.96 S/m^2"})
            simulation.read("ecs.K.flux"), simulation.result()
        pieces = simulation.result()
    assert pieces.summary["solver"] == whole.summary["solver"] and not pieces.partial
    assert difference(pieces.fields, whole.fields) < 1e-9


@pytest.mark.parametrize("method", ["split", "explicit"])
def test_a_pause_costs_a_method_that_stops_there_one_step(method):
    case = filling(**METHODS[method])
    with edfem.Simulation(case) as simulation:
        for time in [*np.arange(0.3, 4, 0.4), 4]:
            simulation.advance_to(time)
        steps = simulation.result().summary["solver"]["steps"]
    assert steps <= edfem.simulate(case).summary["solver"]["steps"] + 10


def test_what_is_read_is_what_a_result_has(short):
    with edfem.Simulation(short) as simulation:
        simulation.advance_to(4)
        result = simulation.result()
        assert result.partial and result.fields.time[-1] == 4
        for name in ("ecs.K", "astrocyte.v_m", "astrocyte.E.K", "ecs.K.flux", "ecs.K.deviation"):
            assert simulation.read(name) == pytest.approx(result.probes[name].values[-1])
            at_points = result.sample([7, 40])[name].values[-1]
            assert simulation.read(name, [7, 40]) == pytest.approx(at_points)
        with pytest.warns(edfem.ModelWarning, match="outside the mesh"):
            assert np.isnan(simulation.read("ecs.K", [400]))
        assert "did you mean 'ecs.K'" in refusal(simulation.read, "ecs.k")
        simulation.advance_to(8)
    assert result.fields.time[-1] == 4


@pytest.mark.parametrize("output", [None, "out"])
@pytest.mark.parametrize("adapt", [False, True])
def test_derived_quantities_follow_the_tissue_of_their_time(output, adapt):
    with edfem.Simulation(cosine(mesh__adapt=adapt), output) as simulation:
        simulation.advance_to(0.6)
        simulation.set({"ecs.tortuosity": 1.2, "temperature": "330 K"})
        simulation.advance_to(1)
        result = simulation.result()
    t, q, both = np.arange(5) / 4, np.pi / 100e-6, 2 * D["Na"] * D["Cl"] / (D["Na"] + D["Cl"])
    hindered = np.minimum(t, 0.6) / 1.6**2 + np.maximum(t - 0.6, 0) / 1.2**2
    slope = -10 * np.exp(-both * q**2 * hindered) * q * np.sin(np.pi / 4)
    flux = -1e6 * both / np.where(t < 0.6, 1.6, 1.2) ** 2 * slope
    psi = R * np.where(t < 0.6, 300, 330) / F
    for own in (result, edfem.load(result.path)):
        probe = own.probes.isel(probe=0)
        assert probe["ecs.Na.flux"].values == pytest.approx(flux, rel=5e-3)
        sigma = F / psi * (D["Na"] + D["Cl"]) * probe["ecs.Na"] / np.where(t < 0.6, 1.6, 1.2) ** 2
        assert probe["ecs.resistivity"].values == pytest.approx(1 / sigma.values, rel=1e-6)


def test_a_region_moves_with_its_source_and_its_integrals():
    source = {"type": "constant", "ions": {"A": 1}, "flux": "1 mM/s", "region": "r"}
    keys = {"regions": {"r": {"x": ["0 um", "20 um"]}}, "sources": {"s": source}}
    case = solutes({"A": 0}, 2, mesh=line(100, 10), output__every="1 s", **keys)
    with edfem.Simulation(case) as simulation:
        simulation.advance_to(1)
        simulation.set({"regions.r.x[1]": "50 um"})
        simulation.advance_to(2)
        result = simulation.result()
    assert result.integral("ecs.A.amount").values == pytest.approx([0, 20, 70], abs=1e-6)
    assert result.integral("ecs.volume_fraction", "r").values == pytest.approx([4, 4, 10])


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("mesh.divisions", [50], "structure"),
        ("ions.K.valence", 2, "structure"),
        ("output.every", "2 s", "structure"),
        (f"{MECHANISMS}.cl_leak", None, "structure"),
        (KIR, "where(t > 2*s, 1, 2) * S/m^2", "structure"),
        ("cells.astrocyte.water_permeability", "1e-14 m/Pa/s", "structure"),
        ("ecs.initial.K", "4 mM", "start"),
        ("ecs.volume_fraction", 0.1, "totals"),
        ("cells.astrocyte.capacitance", "2 uF/cm^2", "totals"),
        ("time.end", "1 s", "later end"),
        (KIR, "1 mM", "S/m"),
    ],
)
def test_set_refuses_by_name_and_changes_nothing(short, key, value, reason):
    with edfem.Simulation(short) as simulation:
        simulation.advance_to(2.5)
        message = refusal(simulation.set, {FLUX: "0 mol/m^2/s", key: value})
        assert key in message and reason in message
        simulation.advance_to(8)
        result = simulation.result()
    assert difference(result.fields, edfem.simulate(short).fields) < 1e-9
    assert not result.summary["changes"]


def test_set_keeps_the_totals_of_swelling_tissue():
    case = edfem.read_case("saetra2023").replace({"mesh.divisions": [40], "time.end": "14 s"})
    with edfem.Simulation(case) as simulation:
        simulation.advance_to(12.3)
        before = [simulation.read(name, [1, 140]) for name in (*STATE, "ecs.volume_fraction")]
        simulation.set(
            {"cells.astrocyte.tortuosity": 2, "ecs.hydraulic_conductivity": "1e-12 m^2/Pa/s"}
        )
        after = [simulation.read(name, [1, 140]) for name in (*STATE, "ecs.volume_fraction")]
        assert np.array(after) == pytest.approx(np.array(before), rel=1e-12)
        # The cell's impermeant is what balances the turgor, so it would change with that.
        assert "impermeant" in refusal(simulation.set, {"cells.astrocyte.turgor": "5 kPa"})
        simulation.advance_to(14)
        assert simulation.result().summary["conservation"]["ions"] < 1e-9


def test_new_numbers_and_new_meshes_print_no_laws_again(short, monkeypatch):
    printed, original = [], printing.PrintedLaws.__init__
    monkeypatch.setattr(
        printing.PrintedLaws, "__init__", lambda *given: printed.append(1) or original(*given)
    )
    numbers = {KIR: "8 S/m^2", "ecs.tortuosity": 1.8, "ions.K.diffusivity": "1e-9 m^2/s"}
    numbers |= {
        "temperature": "310 K",
        "sources.activity.during[1]": "3 s",
        "regions.input.x[1]": "40 um",
    }
    others = {"ecs.initial.K": "3.2 mM", "ecs.volume_fraction": 0.15, "mesh.divisions": [60]}
    with edfem.Simulation(short) as simulation:
        simulation.advance_to(1)
        simulation.set(numbers)
        simulation.reset(numbers | others)
        simulation.advance_to(8)
        found = simulation.result()
        assert len(printed) == 1
        simulation.reset({f"{MECHANISMS}.cl_leak": None})
        assert len(printed) == 2 and simulation.time == 0
    assert difference(found.fields, edfem.simulate(short.replace(numbers | others)).fields) == 0


def test_a_parameter_that_times_a_pulse_moves_the_steps_too():
    pulse = making("A", "where(on < t < on + 1*ms, 1*mM/ms, 0*mM/s)", on="100 s")
    with edfem.Simulation(solutes({"A": 0}, 50, reactions={"r": pulse})) as simulation:
        simulation.advance_to(10)
        simulation.set({"reactions.r.parameters.on": "30 s"})
        simulation.advance_to(50)
        assert simulation.read("ecs.A") == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("output", [None, "out"])
@pytest.mark.parametrize("method", ["point", "split", "adaptive"])
def test_a_failure_leaves_the_simulation_where_it_was(method, output):
    case = filling(**METHODS[method], output__trace=["ecs.A"])
    with edfem.Simulation(case, output) as simulation:
        simulation.advance_to(1.3)
        before = simulation.read("ecs.A")
        simulation.set({RATE: "-1 mM/s"})
        with pytest.raises(edfem.RunError, match="ecs.A has fallen to zero"):
            simulation.advance_to(4)
        if output:  # a script that ends here keeps all that it had
            assert json.loads(Path("out/summary.json").read_text())["time_reached"] > 2
        assert simulation.time == 1.3 and simulation.read("ecs.A") == pytest.approx(before)
        simulation.set({RATE: "3 mM/s"})
        simulation.advance_to(4)
        result = simulation.result()
    for course in (result.probes["ecs.A"][:, 0], result.trace("ecs.A")):
        assert (np.diff(course.time) > 0).all()
        assert course.values == pytest.approx(with_a_change(course.time.values, 1.3, a=3), abs=0.02)
    assert len((result.path / "probes.csv").read_text().splitlines()) == 1 + 9


@pytest.mark.parametrize("method", ["point", "adaptive"])
def test_a_resume_goes_on_with_the_changes(method):
    case = filling(2, **METHODS[method])
    with edfem.Simulation(case, "out") as simulation:
        assert "time.end" in refusal(simulation.advance_to, 3)
        simulation.advance_to(1.3)
        simulation.set({RATE: "3 mM/s", "ecs.tortuosity": 2, "time.end": "4 s"})
        simulation.advance_to(2.2)
        assert "reset" in refusal(simulation.advance_to, 1)
    assert "closed" in refusal(simulation.read, "ecs.A")
    result = edfem.simulate("out/case.toml", "out", resume=True)
    right = with_a_change(np.arange(9) / 2, 1.3, a=3)
    assert result.probes["ecs.A"].values[:, 0] == pytest.approx(right, abs=0.01)
    assert len(result.summary["changes"]) == 1


def test_the_bars_of_a_figure_show_when_a_stimulus_was_on(short):
    with edfem.Simulation(short) as simulation:
        for time, flux in ((2, 0), (3, 5e-7), (4, 4e-7)):
            simulation.advance_to(time)
            simulation.set({FLUX: f"{flux} mol/m^2/s"})
        assert simulation.result().summary["episodes"] == {"sources.activity": [[1, 2], [3, 5]]}


def test_a_front_keeps_its_time_through_pauses_and_changes_of_mesh():
    case = bistable([1200], [3])
    with edfem.Simulation(case) as simulation:
        for index, time in enumerate(np.linspace(0, 28, 24)[1:]):
            simulation.advance_to(time)
            simulation.set({"temperature": f"{300 + index // 4} K"})
        result = simulation.result()
    assert result.summary["solver"]["mesh_changes"] > 3
    assert_on_time(result, result.fields.x.values - 150)


def test_two_are_open_at_once():
    sheet = {"mesh": line(100, 40, 2), "solver__method": "coupled"}
    cases = filling(**sheet, solver__linear="direct"), filling(**sheet, solver__linear="multigrid")
    with edfem.Simulation(cases[0]) as first, edfem.Simulation(cases[1]) as second:
        second.set({RATE: "2 mM/s"})
        for time in (1, 2, 4):
            first.advance_to(time), second.advance_to(time)
        assert first.read("ecs.A") == pytest.approx([filled(4)], rel=2e-3)
        assert second.read("ecs.A") == pytest.approx([filled(4, a=2)], rel=2e-3)
        direct, iterated = (own.result().summary["solver"] for own in (first, second))
    assert direct["krylov_iterations"] == direct["linear_solves"] and iterated["linear"] == "mg"


def test_a_reset_that_is_refused_keeps_the_run_and_its_folder():
    with edfem.Simulation(filling(), "out") as simulation:
        simulation.advance_to(2)
        assert "time.start" in refusal(simulation.reset, {"time.start": "nowhere"})
        assert "another run" in refusal(edfem.simulate, filling(), "out", overwrite=True)
        simulation.advance_to(4)
        assert simulation.result().fields["ecs.A"][-1] == pytest.approx(filled(4), rel=2e-3)
        simulation.reset({RATE: "2 mM/s"})
        simulation.advance_to(4)
    assert edfem.load("out").fields["ecs.A"][-1] == pytest.approx(filled(4, a=2), rel=2e-3)


def test_a_large_result_waits_on_disk_for_as_long_as_it_is_held(monkeypatch):
    monkeypatch.setattr("edfem._simulation.observers.stores._IN_MEMORY", 0)
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    with edfem.Simulation(filling()) as simulation:
        simulation.advance_to(2)
        result = simulation.result()
        simulation.reset()
    assert result.fields["ecs.A"][-1] == pytest.approx(filled(2), rel=2e-3)
    assert len(os.listdir()) == 1
    del result
    gc.collect()
    assert not os.listdir()


@doubtful
def test_studies_write_no_files_that_they_do_not_keep(monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", None)
    case, ends = filling(mesh=line(100, 4)), ("0.1 mM/s", "5 mM/s")
    table = edfem.sweep(case, RATE, ends, measure=lambda r: r.front("ecs.A", 0.1)["arrival"].max())
    assert table["measure"].values == pytest.approx(
        -2 * np.log(1 - 0.05 / np.array([0.1, 5])), rel=0.02
    )
    data = edfem.simulate(case.replace({RATE: "2 mM/s"})).probes[["ecs.A.amount"]]
    assert edfem.fit(case, data, RATE)["value"].item() == pytest.approx(2, rel=3e-3)
    edfem.threshold(case, RATE, *ends, "ecs.A > 2 mM", accuracy="20 %")
    edfem.sensitivity(case, RATE), edfem.converge(case), edfem.bifurcation(case, RATE, *ends)
    assert not os.listdir()


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("count", [200, pytest.param(10_000, marks=marks(False, False))])
def test_resets_leak_neither_memory_nor_files(count):
    def run(times):
        for index in range(times):
            simulation.reset({RATE: f"{1 + index / count} mM/s"})
            simulation.advance_to(0.004)
            simulation.set({"ecs.tortuosity": 2} if index % 2 else {RATE: "2 mM/s"})
            simulation.advance_to(0.006)
        gc.collect()
        return len(gc.get_objects()), len(os.listdir("/proc/self/fd")), resident()

    with edfem.Simulation(filling(**METHODS["coupled"])) as simulation:
        before, after = run(20), run(count)
    assert after[0] < before[0] + count / 2 and after[1] == before[1]
    assert after[2] < before[2] + 20e6


@pytest.mark.mpi
def test_two_ranks_step_change_and_fail_together(short):
    Path("short.toml").write_text(short.to_toml())
    Path("script.py").write_text(f"""
import edfem, json

with edfem.Simulation("short.toml") as simulation:
    simulation.advance_to(2.5)
    simulation.set({{{FLUX!r}: "-1e-4 mol/m^2/s"}})
    try:
        simulation.advance_to(8)
    except edfem.RunError:
        simulation.set({{{FLUX!r}: "1e-6 mol/m^2/s", "ecs.tortuosity": 2}})
    simulation.advance_to(8)
    found = [*simulation.read("ecs.K"), *simulation.read("ecs.K.flux", [30, 200])]
    found += simulation.result().probes["ecs.K.flux"].values[:, 0].tolist()
    print(json.dumps(found), flush=True)
""")
    (one,), two = (
        [
            *map(
                json.loads,
                succeed("script.py", program=[sys.executable], ranks=n)
                .stdout.replace("][", "]\n[")
                .splitlines(),
            )
        ]
        for n in (1, 2)
    )
    assert two[0] == two[1] == pytest.approx(one, rel=0.01, abs=1e-3)
