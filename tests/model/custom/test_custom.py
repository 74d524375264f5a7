"""Processes that users write: against closed forms, with every task, and with mistakes in them."""

import math
from pathlib import Path

import numpy as np
import pytest
import ufl

import edfem
from edfem import Field, Law
from own_processes import TraceLog, process
from support import D, box, refusal, salt, simulate_on, table

LEVEL = Field("level", "mM", initial=1)


def carried(dimension=1, cells=200, **changes):
    case = box(salt(time__end="2 s", output__every="1 s"), [200] * dimension, [cells] * dimension)
    return case.replace({"processes.dye": TraceLog((0.8, 0.6)[:dimension])} | changes)


def error_of(result):
    """Against a Gaussian that drifts, spreads and decays, as a share of its peak."""
    found = result.fields["dye.level"].sel(time=2)
    axes = {
        axis: share for axis, share in zip("xy", (0.8, 0.6), strict=True) if axis in found.coords
    }
    squares = sum((found[axis] - 80 - 20 * share) ** 2 for axis, share in axes.items())
    exact = 2 * np.exp(-0.2) * (400 / 1200) ** (len(axes) / 2) * np.exp(-squares / 1200)
    assert found.units == "uM"
    return float(abs(found - exact).max() / exact.max())


def with_process(laws, *fields, case=None, **parameters):
    case = case or salt(mesh__divisions=[10], time__tolerance=1e-6)
    return case.replace({"processes.p": process(laws, *fields, **parameters)})


@pytest.mark.parametrize(
    "changes",
    [{}, {"solver.method": "split"}, {"mesh.degree": 2}, {"solver.assembly": "plain"}],
    ids=str,
)
def test_a_tracer_in_a_flow(changes):
    assert error_of(edfem.simulate(carried(**changes))) < 3e-3


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_tracer_in_an_oblique_flow(cell):
    assert error_of(edfem.simulate(carried(2, 60, **{"mesh.cell": cell}))) < 0.015


@pytest.mark.mpi
def test_a_resume_on_two_ranks():
    edfem.simulate(carried(**{"time.end": "1 s"}), "out")
    simulate_on(2, carried(), "out", resume=True)
    assert error_of(edfem.load("out")) < 3e-3


def test_it_is_saved_plotted_swept_and_fitted():
    case = carried(**{"output.probes.far": ["110 um"], "output.every": "0.25 s"})
    result = edfem.simulate(case, "out")
    assert "dye.level" in table("out/probes.csv") and "process:  dye: TraceLog" in repr(case)
    assert len(edfem.plot(result, quantities=["dye.level"])) == 3
    assert "only Python" in refusal(edfem.read_case, "out/case.toml")

    def at_probe(t, speed, decay=0.1):
        width = 400 + 400 * t
        return 40 / np.sqrt(width) * np.exp(-((30 - 0.8 * speed * t) ** 2) / width - decay * t)

    swept = edfem.sweep(case, "processes.dye.parameters.decay", ["0 /s", "1 /s"])["dye.level"]
    final = swept.sel(statistic="final").values.ravel()
    assert final == pytest.approx(at_probe(2, 10, np.array([0, 1])), rel=0.01)
    rows = [f"{t},{1e3 * at_probe(t, 14)}" for t in np.linspace(0.2, 2, 10)]
    Path("data.csv").write_text("\n".join(["time [s],dye.level [nM]", *rows]))
    found = edfem.fit(case, "data.csv", "processes.dye.parameters.speed")
    assert found["value"].item() == pytest.approx(14, rel=3e-3)


def test_a_resume_refuses_other_parameters():
    edfem.simulate(carried(**{"time.end": "1 s"}), "out")
    other = carried(**{"processes.dye.parameters.decay": "1 /s"})
    assert "processes.dye.parameters.decay" in refusal(edfem.simulate, other, "out", resume=True)


def test_a_source_on_a_solute_is_per_volume_of_its_compartment():
    def laws(m):
        return dict.fromkeys(("ecs.Na", "ecs.Cl"), Law(source=-m.k * m.ecs.Na))

    fields = edfem.simulate(with_process(laws, k="0.5 /s")).fields.isel(time=-1)
    assert fields["ecs.Na"].values == pytest.approx(140 * np.exp(-0.5), rel=1e-4)
    assert fields["p.ecs.Cl.rate"].values == pytest.approx(-70 * np.exp(-0.5), rel=1e-4)


def test_a_salt_in_a_flow_piles_up_against_the_wall():
    laws = dict.fromkeys(("ecs.Na", "ecs.Cl"), Law(velocity=[5e-6]))
    fields = edfem.steady(with_process(lambda m: laws, case=salt())).fields.isel(time=0)
    effective = 2 / (1 / D["Na"] + 1 / D["Cl"]) / 1.6**2
    ratio = fields["ecs.Na"][-1] / fields["ecs.Na"][0]
    assert ratio == pytest.approx(np.exp(5e-6 * 1e-4 / effective), rel=1e-4)
    added = fields["ecs.Na.added_flux"]
    assert added.values == pytest.approx(5 * fields["ecs.Na"].values)
    assert abs(fields["ecs.Na.flux"]).max() < 1e-3 * added.max()


def test_formulas_read_its_fields_and_rest_keeps_them():
    case = with_process(lambda m: {"level": Law(source=3 - m.level)}, LEVEL)
    source = {"type": "formula", "ions": {"Na": 1, "Cl": 1}, "flux": "0.2 * p.level / s"}
    case = case.replace({"sources.s": source})
    assert edfem.simulate(case).mean("ecs.Na")[-1] == pytest.approx(141 + 2 / np.e, abs=1e-3)
    assert edfem.simulate(edfem.rest(case)).mean("ecs.Na")[-1] == pytest.approx(143, abs=1e-3)


@pytest.mark.parametrize("method", ["coupled", "split"])
@pytest.mark.parametrize(
    ("source", "keys", "gain"),
    [
        (lambda m: ufl.exp(-(((m.t - 50.33) / 0.01) ** 2)), {}, 0.01 * np.sqrt(np.pi)),
        (lambda m: 1, {"during": ["20 s", "20.5 s"], "region": "part"}, 0.5 * 0.33),
    ],
)
def test_pulses_and_regions(source, keys, gain, method):
    changes = {"time.end": "100 s", "regions.part": {"x": ["0 um", "33 um"]}}
    changes |= {f"processes.p.{key}": value for key, value in keys.items()}
    case = with_process(lambda m: {"level": Law(source=source(m))}, LEVEL)
    result = edfem.simulate(case.replace(changes | {"solver.method": method}))
    assert result.mean("p.level")[-1] - 1 == pytest.approx(gain, rel=1e-3)


def test_a_changed_parameter_reaches_the_fields_too():
    class Constant(edfem.Process):
        parameters = {"start": "1 mM"}

        def fields(self):
            return [Field("level", "uM", self.parameters["start"])]

        def laws(self, m):
            return {"level": Law()}

    case = salt(processes__p=Constant(), processes__p__parameters__start="2 mM")
    assert edfem.simulate(case).mean("p.level")[-1] == pytest.approx(2000)
    given = case.replace({"processes.p.initial.level": 7})
    assert edfem.simulate(given).mean("p.level")[-1] == pytest.approx(7)


MISTAKES = {
    "has no law": lambda m: {},
    "did you mean 'level'": lambda m: {"levl": Law()},
    "did you mean 'ecs.Na'": lambda m: {"level": Law(source=m.ecs.na)},
    "in place of math.exp": lambda m: {"level": Law(source=math.exp(m.level))},
    "must return a dictionary": lambda m: {"level": m.level},
    "belongs in `parameters`": lambda m: {"level": Law(source="1 mM/s")},
    "cannot hold a gradient": lambda m: {"level": Law(source=m.level.dx(0))},
    "one entry per axis": lambda m: {"level": Law(velocity=[1e-6, 0])},
    "is not 0 or more": lambda m: {"level": Law(diffusivity=-1e-9)},
    "move solutes instead": lambda m: {"level": Law(), "ecs.potential": Law(source=1)},
    "two laws": lambda m: {"level": Law(), "p.level": Law()},
    "no way out": lambda m: {"level": Law(), "ecs.Na": Law(source=1)},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_in_the_laws_names_the_process(words):
    message = refusal(edfem.simulate, with_process(MISTAKES[words], LEVEL))
    assert message.startswith("processes.p") and words in message


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (TraceLog, "an instance"),
        (TraceLog(sped="1 um/s"), "did you mean 'speed'"),
        (process(dict, "level"), "list of edfem.Field"),
        (process(dict, LEVEL, LEVEL), "rename one"),
        (process(dict, Field("x")), "already has a meaning"),
        (process(dict, Field("ecs")), "name of a compartment"),
        (process(dict, Field("level", "mM", "1 mV")), "'level'"),
        (process(dict, Field("level", "furlong")), "furlong"),
        (process(dict, Field("heat", "°C")), "counts from zero"),
        (process(dict, Field("level", scale=0)), "above zero"),
    ],
)
def test_a_mistake_in_the_declaration_names_the_process(given, words):
    message = refusal(salt, processes__p=given)
    assert message.startswith("processes.p") and words in message


def test_a_law_that_breaks_during_the_run_is_named():
    case = with_process(lambda m: {"level": Law(source=ufl.sqrt(0.5 - m.t))}, LEVEL)
    with pytest.raises(edfem.RunError, match="p.level.rate is not finite"):
        edfem.simulate(case)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (with_process(lambda m: {"level": Law()}, LEVEL, k="1 /s"), "k: it has no effect"),
        (with_process(lambda m: {"u": Law(source=1e-12)}, Field("u", scale=1)), "scale=1e-12"),
        (carried(cells=10), "use cells of 11 um or less"),
    ],
)
def test_warnings(case, words):
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.simulate(case)
    assert any(words in str(warning.message) for warning in caught)
