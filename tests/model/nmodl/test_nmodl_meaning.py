"""What an NMODL file means, whatever its values, names and layout are."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from model.nmodl.test_nmodl import E_K, GATES, INF, K, case_with, clamped

import edfem
from support import DATA, F, R, fault, refusal

FILES = DATA / "faults/nmodl"
LEAK = [0.00950, 0.07950, 0.07950]
# A/m^2 at 1, 4 and 10 ms, from NEURON 9.0.2. The last three are closed forms.
CURRENTS = {
    "long_ghk": [0, -0.018411, -0.017026],
    "steady_in_initial": [0, 0.15972, 0.17049],
    "set_under_if": [0, 0, 0.79502],
    "two_ifs": [0.00064, 0.34334, 0.65195],
    "state_named_current": [0, 0.05129, 0.37851],
    "dt_knocked_out": [0, 0, 0],
    "current_switched_off": LEAK,
    "includes": LEAK,
}


@pytest.mark.filterwarnings("ignore:.*is zero, as the file leaves")
@pytest.mark.parametrize("name", CURRENTS)
def test_the_current_is_neurons(name):
    shutil.copy(FILES / "g.inc", ".")
    case = case_with((FILES / f"{name}.mod").read_text(), carrier="K" if "off" in name else None)
    steps = [("-80 mV", "2 ms"), ("-10 mV", "8 ms")]
    found = edfem.clamp(case.replace({"temperature": "22 degC"}), "cell", steps, every="1 ms")
    assert found["cell.a.current"].values[[1, 4, 10]] == pytest.approx(CURRENTS[name], 2e-3, 2e-5)


@pytest.mark.parametrize("kelvin", [279.45, 310.15])
def test_a_long_ghk_current_is_right_at_zero_volts(kelvin):
    case = case_with((FILES / "long_ghk.mod").read_text()).replace({"temperature": f"{kelvin} K"})
    for volts in (0.0, -0.02):
        current = edfem.clamp(case, "cell", [(f"{volts} V", "1 ms")])["cell.a.current"][-1]
        m, u = 1 / (1 + np.exp(-(1e3 * volts + 30) / 10)), 2 * F * volts / (R * kelvin) or 1e-12
        drive = u * (5e-4 - 1.8 * np.exp(-u)) / -np.expm1(-u)
        assert current == pytest.approx(1e-7 * 2 * F * m**3 * (1 - m) ** 2 * drive, rel=1e-6)


@pytest.mark.parametrize(
    "update",
    [
        f"n = {INF} + (n - {INF}) * exp(-dt/tau)",
        f"n = (n*tau + dt*{INF}) / (tau + dt)",
        f"if (tau < dt) {{ n = {INF} }} else {{ n = n + dt*({INF} - n)/tau }}",
    ],
)
def test_updates_by_dt(update):
    text = f"""ASSIGNED {{ tau }} STATE {{ n }} BREAKPOINT {{ SOLVE s ik = g*n*(v - ek) }}
        PROCEDURE s() {{ tau = 2 + exp(v/50)  {update} }}"""
    before, after = 1 / (1 + np.exp([5, -3]))
    gate = after + (before - after) * np.exp(-8 / 3)
    assert clamped(K + text)["cell.a.current"][-1] == pytest.approx(-1e-2 * gate * E_K, rel=1e-4)


@pytest.mark.parametrize(
    "body",
    [
        "if (v > 70) { w = 2 }",  # beyond any range that one would try
        "if (v < -10) { w = 1 } if (v > -9.999) { w = 2 }",
        "if (t > 1 && t < 2) { w = 2 }",
        "if (t == 0) { w = 2 }",
        "if (t > 1) { w = w + 1 }",
        "if (ki > 100) { w = 2 }",
    ],
)
def test_a_value_that_an_if_leaves_behind_is_refused(body):
    text = (
        f"NEURON {{ USEION k READ ki }} ASSIGNED {{ w }}\nBREAKPOINT {{ {body} ik = g*w*(v - ek) }}"
    )
    assert "line 4: w depends on its own past" in refusal(case_with, K + text)


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("if (celsius < 30) { w = 2 }", 7),
        ("if (celsius > 30) { w = 2 }", 2),
        ("if (2*v + 20 < 0) { w = 1 } if (-v <= 10) { w = 2 }", 2),
        ("if (v != 0) { w = 1 } if (v == 0) { w = 2 }", 2),
        ("if (v > 0) { w = 1 } if (0 > v) { w = 3 }", 3),
        ("if (t >= 20) { w = 2 }", 7),
    ],
)
def test_ifs_whose_outcome_is_known(body, value):
    text = f"ASSIGNED {{ w }} INITIAL {{ w = 7 }} BREAKPOINT {{ {body} ik = g*w*(v - ek) }}"
    assert clamped(K + text)["cell.a.current"][-1] == pytest.approx(-1e-2 * value * E_K)


def test_a_loop_cannot_count_by_the_temperature():
    text = "BREAKPOINT { ik = 0 FROM i = 1 TO celsius { ik = ik + g } }"
    assert "fixed number" in refusal(case_with, K + text)


def test_the_ion_h_is_not_taken_for_protons():
    case = case_with(K + GATES["derivative"]).replace(
        {
            "ions.H": {"valence": 1, "diffusivity": "9e-9 m^2/s"},
            "ecs.initial.H": "40 nM",
            "cells.cell.initial.H": "60 nM",
        }
    )
    table = {"type": "nmodl", "file": str(FILES / "ih_beside_protons.mod")}
    assert "I_h" in refusal(case.replace, {"cells.cell.mechanisms.a": table})
    table |= {"ions": {"h": "Na"}, "parameters": {"eh": -43}}
    found = edfem.clamp(case.replace({"cells.cell.mechanisms.a": table}), "cell", [("0 V", "1 ms")])
    assert found["cell.a.Na.current"].values == pytest.approx(0.43)


def test_a_slow_state_can_start_as_its_file_says():
    key = "cells.neuron.mechanisms.blk.initial"
    case = fault("nmodl-initial-ignored", cells__neuron__initial__v_m="-80 mV")

    def block(case):
        return edfem.simulate(case).probes["neuron.blk.b"].values[-1]

    with pytest.warns(edfem.ModelWarning, match='blk.b starts at its steady.*initial = "file"'):
        assert block(case) == pytest.approx(1 / 1.01)
    assert block(case.replace({key: "steady"})) == pytest.approx(1 / 1.01)
    assert block(case.replace({key: "file"})) == pytest.approx(-np.expm1(-0.101) / 1.01, rel=1e-3)


def test_a_steady_state_in_initial_with_a_state_set_after_it():
    text = """STATE { c o } INITIAL { c = 1 SOLVE s STEADYSTATE sparse  c = 0 }
    BREAKPOINT { SOLVE s METHOD sparse ik = g*o*(v - ek) } KINETIC s { ~ c <-> o (3, 1) }"""
    found = clamped(K + text, initial="file")["cell.a.o"].values
    assert found[[0, -1]] == pytest.approx([0.75, 0.75**2], rel=1e-5)


def including(name, **files):
    for path, text in files.items():
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(text)
    return f'{K}: INCLUDE "no.inc"\nINCLUDE "{name}"\nBREAKPOINT {{ ik = g*f()*(v - ek) }}'


def test_included_files_are_kept_with_the_result():
    files = {
        "lib/f.inc": 'INCLUDE "e.inc"\nFUNCTION f() { f = e() }',
        "lib/e.inc": "FUNCTION e() { e = 2 }",
    }
    case = case_with(including("lib/f.inc", **files)).replace({"cells.cell.initial.v_m": "-93 mV"})
    assert edfem.clamp(case, "cell", [("0 V", "1 ms")])["cell.a.current"][0] == pytest.approx(
        -2e-2 * E_K
    )
    edfem.simulate(case, "out")
    Path("lib/e.inc").write_text("FUNCTION e() { e = 3 }")
    assert "checksum" in refusal(edfem.simulate, edfem.Case(case.to_dict()), "out", resume=True)
    shutil.rmtree("lib")
    assert not edfem.simulate("out/case.toml", "out", resume=True).partial


def test_what_cannot_be_included(tmp_path_factory):
    outside = tmp_path_factory.mktemp("other") / "f.inc"
    outside.write_text("FUNCTION f() { f = 1 }")
    Path("link.inc").symlink_to(outside)
    for name in (outside, f"../{outside.parent.name}/f.inc", "link.inc"):
        message = refusal(case_with, including(name))
        assert "a.mod: line 4: INCLUDE" in message and "outside the folder" in message
    assert "there is no file" in refusal(case_with, including("f.inc"))
    assert "itself" in refusal(case_with, including("f.inc", **{"f.inc": 'INCLUDE "a.mod"'}))
    broken = including("f.inc", **{"f.inc": "\nFUNCTION f() { f = q }"})
    assert "line 2 of f.inc: q is not declared" in refusal(case_with, broken)
    assert "line 5: f takes 1" in refusal(
        case_with, including("f.inc", **{"f.inc": "\n\nFUNCTION f(x) { f = x }"})
    )


def test_a_gate_that_hides_the_second_is_named(paper):
    gates = {"s": {"alpha": "2/s * exp(v_m / (0.02*V))", "beta": "1/ms"}}
    table = {"type": "formula", "ions": {"K": 1}, "flux": "s * S/m**2 * v_m / F", "gates": gates}
    message = refusal(paper.replace, {"cells.astrocyte.mechanisms.slow": table})
    assert "s hides the unit" in message and "V is" not in message
    gates["s"]["alpha"] = "2/second * exp(v_m / (0.02*V))"
    assert paper.replace({"cells.astrocyte.mechanisms.slow": table})


@pytest.mark.filterwarnings("ignore:.*far from rest")
def test_a_scheme_that_initial_settles_before_a_drug_comes():
    text = """NEURON { SUFFIX a USEION k READ ek WRITE ik }
    ASSIGNED { v ek ik drug }
    STATE { free bound }
    INITIAL { drug = 0.001  SOLVE binding STEADYSTATE sparse }
    BREAKPOINT { SOLVE binding METHOD sparse  drug = 0.009  ik = 1e-9 * free * (v - ek) }
    KINETIC binding { ~ free <-> bound (drug, 0.001)  CONSERVE free + bound = 1 }
    """
    brief = {"time.end": "1 ms"}
    found = edfem.simulate(case_with(text, initial="file").replace(brief)).fields["cell.a.free"]
    assert found.values.ravel()[0] == pytest.approx(0.5, rel=1e-5)
    with pytest.warns(edfem.ModelWarning, match="away from where the file starts it"):
        edfem.simulate(case_with(text).replace(brief))


@pytest.mark.filterwarnings("ignore:.*far from rest")
@pytest.mark.slow
@pytest.mark.parametrize("conserves", [False, True])
def test_a_long_chain_starts_in_detailed_balance(conserves):
    names, rates = [f"s{i}" for i in range(30)], 10 ** np.random.default_rng(0).uniform(-1, 2, 29)
    steps = [f"~ s{i} <-> s{i + 1} ({k} * exp(v / 400), {k})" for i, k in enumerate(rates)]
    steps += [f"CONSERVE {' + '.join(names)} = 1"] * conserves
    text = f"""NEURON {{ SUFFIX a USEION k READ ek WRITE ik }}
    STATE {{ {" ".join(names)} }}
    INITIAL {{ s0 = 1  SOLVE chain STEADYSTATE sparse }}
    BREAKPOINT {{ SOLVE chain METHOD sparse  ik = 1e-9 * s9 * (v - ek) }}
    KINETIC chain {{ {chr(10).join(steps)} }}
    """
    fields = edfem.simulate(case_with(text, initial="file").replace({"time.end": "1 us"})).fields
    shares = np.exp(fields["cell.v_m"].values.ravel()[0] / 400) ** np.arange(30)
    assert fields["cell.a.s9"].values.ravel()[0] == pytest.approx(shares[9] / shares.sum(), 1e-3)


PAIRING = """NEURON {{ SUFFIX a USEION k READ ek WRITE ik }}
ASSIGNED {{ v ek ik drug speed }}
STATE {{ free paired open }}
INITIAL {{ free = 1  drug = {drug}  speed = 1  SOLVE binding STEADYSTATE sparse }}
BREAKPOINT {{ SOLVE binding METHOD sparse  drug = 0.009  speed = 3  ik = 1e-9 * open * (v - ek) }}
KINETIC binding {{
    ~ 2free <-> paired (speed * drug, speed * 0.001)
    ~ free <-> open (1e3, 1e3)
    {conserve}
}}
"""


@pytest.mark.filterwarnings("ignore:.*far from rest")
@pytest.mark.parametrize("conserve", ["", "CONSERVE free + 2paired + open = 1"])
def test_a_scheme_that_is_not_linear_warns_if_initial_settles_it_elsewhere(conserve):
    """Beside the fast step, the slow one's imbalance is a millionth of the rates."""

    def first(drug, initial):
        case = case_with(PAIRING.format(drug=drug, conserve=conserve), initial=initial)
        return edfem.simulate(case.replace({"time.end": "1 ms"})).fields["cell.a.free"].values[0, 0]

    free = np.roots([18, 2, -1]).max()
    assert [first(0.009, "file"), first(0.001, "steady")] == pytest.approx([free] * 2, rel=1e-4)
    with pytest.warns(edfem.ModelWarning, match="STEADYSTATE is under other conditions"):
        first(0.001, "file")


def test_rest_warns_of_a_value_that_initial_takes_from_the_start():
    text = """NEURON { SUFFIX a USEION k READ ek WRITE ik }
    ASSIGNED { v ek ik goal }
    INITIAL { goal = v + 5 }
    BREAKPOINT { ik = 1e-4 * (v - goal) }
    """
    with pytest.warns(edfem.ModelWarning, match="settles elsewhere"):
        edfem.rest(case_with(text))


@pytest.mark.filterwarnings("ignore:.*far from rest")
def test_fast_rates_keep_the_sum_of_a_scheme_with_no_conserve():
    text = """NEURON { SUFFIX a USEION k READ ek WRITE ik }
    STATE { c o i d e }
    INITIAL { c = 1  d = 0.5  SOLVE both STEADYSTATE sparse }
    BREAKPOINT { SOLVE both METHOD sparse  ik = 1e-9 * o * e * (v - ek) }
    KINETIC both {
        ~ c <-> o (3.1e7 * exp((v + 80) / 20), 1.3e7)
        ~ o <-> i (0.7, 0.7)
        ~ d <-> e (1e8, 3e8)
    }
    """
    fields = edfem.simulate(case_with(text).replace({"time.end": "1 us"})).fields
    found = [fields[f"cell.a.{name}"].values[0, 0] for name in "oe"]
    assert found == pytest.approx([3.1 / 7.5, 0.125], rel=1e-5)
