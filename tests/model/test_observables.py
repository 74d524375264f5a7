"""Observables and wide probes, against closed forms."""

import warnings

import numpy as np
import pytest
from known_answers.judging import D, line, making, solutes
from scipy.special import erf

import edfem
from support import refusal, simulate_on, table

ELECTRODE = {"value": "61*mV * log10(ecs.K / (3*mM))", "unit": "mV"}


def decaying(**observables):
    """X = exp(-t) in mM, at a point."""
    return solutes({"X": 1}, 4, reactions={"r": making("X", "-X / s")}, observables=observables)


@pytest.mark.parametrize("every", ["0.01 s", "4 s"])
def test_a_lag_is_of_first_order_and_starts_from_the_value(every):
    case = decaying(slow={"value": "ecs.X", "unit": "uM", "lag": "3 s"})
    found = edfem.simulate(case.replace({"output.every": every})).fields["observables.slow"]
    t = found.time.values
    assert found.values == pytest.approx(500 * (3 * np.exp(-t / 3) - np.exp(-t)), rel=2e-3)
    assert found.units == "uM"


def test_one_reads_what_results_derive(short):
    names = {
        "astrocyte.E.K": "mV",
        "astrocyte.potential": "mV",
        "ecs.potential": "mV",
        "ecs.K.deviation": "mM",
        "astrocyte.Na.amount": "mM",
        "astrocyte.K.membrane_flux": "umol/m^2/s",
        "sources.activity.flux": "umol/m^2/s",
    }
    tables = {f"o{i}": {"value": n, "unit": unit} for i, (n, unit) in enumerate(names.items())}
    tables["twice"] = {"value": "k * observables.o0", "unit": "V", "parameters": {"k": 2}}
    fields = edfem.simulate(short.replace({"observables": tables})).fields
    for index, name in enumerate(names):
        assert fields[f"observables.o{index}"].values == pytest.approx(
            fields[name].values, abs=1e-8
        )
    assert fields["observables.twice"].values == pytest.approx(fields["astrocyte.E.K"] / 500)


def test_it_does_not_exist_where_its_cell_is_absent(short):
    tables = {
        "inside": {"value": "astrocyte.K", "unit": "mM"},
        "inside_all": {"value": "astrocyte.K.amount", "unit": "mM"},
    }
    changes = {"regions.gap": {"x": ["210 um", "300 um"]}, "observables": tables}
    changes["cells.astrocyte.volume_fraction"] = {"default": 0.4, "gap": 0}
    last = edfem.simulate(short.replace(changes)).fields.isel(time=-1, x=-1)
    assert np.isnan(last["observables.inside"]) and last["observables.inside_all"] == 0


def test_it_is_saved_drawn_and_used_by_every_study(short):
    case = short.replace({"observables.electrode": ELECTRODE, "mesh.divisions": [30]})
    name, key = "observables.electrode", "sources.activity.flux"
    result = edfem.simulate(case, "out")
    course = result.probes[name].sel(probe="input")
    # The probe lies between two nodes, and the logarithm is taken at those.
    assert course.values == pytest.approx(
        61 * np.log10(result.probes["ecs.K"].sel(probe="input") / 3), rel=1e-3
    )
    assert name in table("out/probes.csv") and edfem.export(result, "out.nc", quantities=[name])
    assert any("electrode" in panel.get_ylabel() for panel in edfem.figure(result).axes)
    peak = edfem.sweep(case, key, [case[key]])[name].sel(probe="input", statistic="max").item()
    assert peak == pytest.approx(course.max().item(), rel=1e-3)
    value = float(case[key].split()[0])
    weaker = case.replace({key: f"{value / 2} {case[key].split()[1]}"})
    fitted = edfem.fit(weaker, result.probes[[name]].isel(time=slice(1, None)), [key])
    assert fitted["value"].item() == pytest.approx(value, rel=0.01)
    ends = weaker[key], f"{2 * value} {case[key].split()[1]}"
    found = edfem.threshold(case, key, *ends, f"{name} > {peak} mV", probe="input")
    assert found.below.item() == pytest.approx(value, rel=0.015)
    assert name in edfem.sensitivity(case, [key])
    with pytest.warns(edfem.ModelWarning, match="asymptotic"):  # 30 divisions are few
        assert name in edfem.converge(case, accuracy="20 %")


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"unit": "mM"}, "observables.a.value: "),
        ({"unit": "degC"}, "counts from zero"),
        ({"unit": None}, "observables.a.unit: this key is missing"),
        ({"lag": "0 s"}, "above zero"),
        ({"value": "ecs.K.current * mV"}, "nothing that has a direction"),
        ({"value": "observables.a"}, "depend on each other"),
        ({"value": "ecs.osmolarity * mV/mM"}, "this case lacks"),
        ({"value": "initial(astrocyte.E.K)"}, "initial() cannot take"),
    ],
)
def test_a_slip_is_named(short, changes, text):
    def run():
        edfem.simulate(short.replace({"observables.a": ELECTRODE | changes}))

    assert text in refusal(run)


def cloud(dimension, mesh):
    """A Gaussian of variance 50^2 that grows to 2 * 50^2, about a corner of the box."""
    squared = " + ".join(f"{axis}**2" for axis in "xyz"[:dimension])
    probes = {"wide": {"at": ["0 um"] * dimension, "radius": "90 um"}, "tip": ["0 um"] * dimension}
    output = {"probes": probes, "trace": ["ecs.X"]}
    return solutes(
        {"X": f"exp(-({squared}) / (2 * (50*um)**2)) * mM"}, 1250 / D, mesh=mesh, output=output
    )


def mean_in_the_ball(dimension):
    u = 90 / 100
    means = np.sqrt(np.pi) / 2 * erf(u) / u, (1 - np.exp(-(u**2))) / u**2
    means += (3 * (np.sqrt(np.pi) * erf(u) / 4 - u * np.exp(-(u**2)) / 2) / u**3,)
    return means[dimension - 1] * 0.5 ** (dimension / 2)


SHEET = {"size": ["400 um"] * 2, "divisions": [60, 60]}


@pytest.mark.parametrize(
    ("axes", "dimension", "mesh"),
    [
        (1, 1, line(400, 100)),
        (1, 3, line(400, 100) | {"symmetry": "spherical"}),
        (2, 2, SHEET),
        (2, 2, SHEET | {"divisions": [2, 2], "adapt": True}),
    ],
)
def test_a_wide_probe_reads_the_mean_over_its_ball(axes, dimension, mesh):
    with edfem.Simulation(cloud(axes, mesh), "out") as simulation:
        simulation.advance_to(1250 / D)
        readings = [simulation.read(name)[0] for name in ("ecs.X", "ecs.X.amount")]
        result = simulation.result()
    last = result.probes.isel(time=-1)
    found = [
        last["ecs.X"][0],
        result.trace("ecs.X", "wide")[-1],
        table("out/probes.csv")["ecs.X"][-2],
    ]
    found += [readings[0], 5 * readings[1], 5 * last["ecs.X.amount"][0]]
    assert np.array(found) == pytest.approx(mean_in_the_ball(dimension), rel=0.005)
    assert last["ecs.X"][1] == pytest.approx(0.5 ** (dimension / 2), rel=0.01)


@pytest.mark.mpi
def test_a_wide_probe_on_two_ranks():
    probe = {"output.probes.wide.radius": "500 um"}
    simulate_on(
        2, cloud(2, SHEET).replace(probe | {"output.probes.wide.at": ["200 um"] * 2}), "out"
    )
    result, whole = edfem.load("out"), np.pi / 2 * 50**2 / 400**2
    found = result.probes["ecs.X"][-1, 0], result.trace("ecs.X", "wide")[-1]
    assert np.array(found) == pytest.approx(whole, rel=0.005)


def test_a_lag_starts_from_rest_and_from_a_source_that_is_on():
    tables = {
        "ratio": {"value": "ecs.X / initial(ecs.X)", "unit": "1", "lag": "1 s"},
        "flux": {"value": "sources.s.flux", "unit": "mM/s", "lag": "1 s"},
        "later": {"value": "observables.flux", "unit": "mM/s", "lag": "1 s"},
    }
    source = {"type": "constant", "ions": {"X": 1}, "flux": "0.2 mM/s"}
    keys = {"reactions": {"r": making("X", "(3*mM - X) / s")}, "sources": {"s": source}}
    first = edfem.simulate(solutes({"X": 1}, 1, observables=tables, **keys), start="rest")
    found = [first.fields[f"observables.{name}"][0].item() for name in tables]
    assert found == pytest.approx([1, 0.2, 0.2])


def test_a_level_and_a_sensitivity_in_any_unit():
    share, current = {"value": "ecs.X/mM", "unit": "%"}, {"value": "ecs.X*pA/mM", "unit": "A"}
    case, text = decaying(share=share, current=current), "arrival(observables.share < 50 %)"
    found = edfem.sweep(case, "ecs.initial.X", ["1 mM"], outcome=text)[text].item()
    assert found == pytest.approx(np.log(2), rel=5e-3)
    found = edfem.sensitivity(case, ["ecs.initial.X"])["observables.current"]
    assert found.isel(time=-1).item() == pytest.approx(1e-12 * np.exp(-4), rel=0.01, abs=0)


def test_an_outcome_warns_of_an_observable_that_the_steps_pass_over():
    case = solutes({"X": 1}, 100, observables={"o": {"value": "sin(t/s * 6)**2", "unit": "1"}})
    with pytest.warns(edfem.ModelWarning, match="set time.max_step"):
        edfem.sweep(case, "ecs.initial.X", ["1 mM"], outcome="mean(observables.o)")


@pytest.mark.parametrize(
    ("mesh", "right"),
    [
        ({"degree": 2}, 130**2 + 40**2 / 3),
        ({"symmetry": "spherical"}, 130**2 + 0.6 * 40**2),
        ({"symmetry": "cylindrical"}, 130**2 + 40**2 / 2),
    ],
)
def test_a_wide_probe_off_the_centre_of_a_line(mesh, right):
    """The mean of r^2 over a slab, a ball and a disc."""
    probes = {"p": {"at": ["130 um"], "radius": "40 um"}}
    mesh = line(400, 4 if "degree" in mesh else 400) | mesh
    case = solutes({"X": "(x/um)**2 * nM"}, 1e-6, mesh=mesh, output={"probes": probes})
    with warnings.catch_warnings(action="ignore"):  # of four cells
        assert 1e6 * edfem.simulate(case).probes["ecs.X"][0].item() == pytest.approx(right, 1e-3)


@pytest.mark.filterwarnings("ignore:mesh.adapt")  # the edge asks for the finest cells
@pytest.mark.parametrize("adapt", [False, True])
def test_a_wide_probe_leaves_out_where_a_cell_is_absent(short, adapt):
    changes = {"regions.gap": {"x": ["210 um", "300 um"]}, "output.trace": ["astrocyte.K"]}
    changes["output.probes"] = {"p": {"at": ["200 um"], "radius": "40 um"}}
    changes["cells.astrocyte.volume_fraction"] = {"default": 0.4, "gap": 0}
    result = edfem.simulate(short.replace(changes | {"mesh.adapt": adapt}))
    found = result.probes["astrocyte.K"][0].item(), result.trace("astrocyte.K", "p")[0].item()
    assert found == pytest.approx([float(short["cells.astrocyte.initial.K"].split()[0])] * 2)
