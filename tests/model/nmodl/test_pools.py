"""NMODL files that keep a pool or take a table, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from model.nmodl.test_nmodl import K, case_with

import edfem
from support import DATA, F, R, doubtful, fault, refusal, succeed

INFLOW = "NEURON { SUFFIX inflow USEION ca WRITE ica }  BREAKPOINT { ica = -0.002 }"
READER = """NEURON { SUFFIX reader USEION ca READ cai, eca USEION k WRITE ik }
    ASSIGNED { first }  INITIAL { first = cai }  BREAKPOINT { ik = 1e-9 * %s }"""
HEAD = "NEURON { SUFFIX pool USEION ca READ ica WRITE cai }\n"
SIMPLE = """STATE { cai }  INITIAL { cai = 1e-4 }  BREAKPOINT { SOLVE s METHOD cnexp  %s }
    DERIVATIVE s { cai' = -0.5 * ica - (cai - 1e-4) / 4 }"""
SHELLS = """PARAMETER { diam }  ASSIGNED { cai }  STATE { c[2] }
    INITIAL { FROM i = 0 TO 1 { c[i] = 1e-4 } }  BREAKPOINT { SOLVE s METHOD sparse }
    KINETIC s { COMPARTMENT i, diam * (i + 1) {c}
        ~ c[0] << (-ica - (c[0] - 1e-4) / 2)  ~ c[1] << (-ica)  cai = c[0] }"""


def filled(t):
    """mM, at t in seconds."""
    return 1e-4 + 4e-3 * (1 - np.exp(-t / 4e-3))


def cell_with(pool, reading="cai", point=True, **keys):
    changes = {"time.tolerance": 1e-6} | ({"mesh": None, "output.probes": {}} if point else {})
    for name, text in (("inflow", INFLOW), ("reader", READER % reading)):
        Path(f"{name}.mod").write_text(text)
        changes[f"cells.cell.mechanisms.{name}"] = {"type": "nmodl", "file": f"{name}.mod"}
    return case_with(HEAD + pool, **keys).replace(changes)


def read_by_the_channel(case):
    probes = edfem.simulate(case).probes.isel(probe=0)
    return probes.time.values, probes["cell.reader.K.flux"].values * 1e-6 * F / 1e-8, probes


pytestmark = pytest.mark.filterwarnings("ignore:.*far from rest")


@pytest.mark.parametrize(
    ("pool", "keys", "point"),
    [
        (SIMPLE % "", {}, True),
        (SIMPLE % "", {}, False),
        (SHELLS, {"parameters": {"diam": 2}}, True),
    ],
    ids=["point", "tissue", "shells"],
)
def test_a_channel_reads_the_pool_and_the_tissue_takes_the_current(pool, keys, point):
    times, read, probes = read_by_the_channel(cell_with(pool, point=point, **keys))
    assert read == pytest.approx(filled(times), rel=1e-4)
    assert probes["cell.a.cai"].values == pytest.approx(filled(times), rel=1e-4)
    assert probes["cell.a.cai"].units == "mM"
    assert probes["cell.Ca.deviation"][-1] == pytest.approx(0.02 * 1e6 * 0.01 / (2 * F * 0.4))


def test_the_reversal_potential_and_initial_follow_the_pool():
    times, read, probes = read_by_the_channel(cell_with(SIMPLE % "", "(eca + 1e5 * first)"))
    nernst = 1e3 * R * 308.15 / (2 * F) * np.log(probes["ecs.Ca"].values / filled(times))
    assert read == pytest.approx(nernst + 10, rel=1e-5)


@pytest.mark.parametrize(
    "bound",
    ["if (cai < 0) { cai = 0 } else if (cai > 2e-3) { cai = 2e-3 }", "cai = fmin(cai, 2e-3)"],
)
def test_a_ceiling_holds_the_state_itself(bound):
    case = cell_with(SIMPLE % bound).replace(
        {"cells.cell.mechanisms.inflow.during": ["0 s", "6 ms"]}
    )
    times, read, _ = read_by_the_channel(case)
    falling = 1e-4 + 1.9e-3 * np.exp(-(times - 6e-3) / 4e-3)
    expected = np.where(times < 6e-3, np.minimum(filled(times), 2e-3), falling)
    assert read == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_ceiling_holds_at_the_default_tolerance(method):
    changes = {"cells.cell.mechanisms.inflow.during": ["0 s", "80 ms"], "time.end": "0.1 s"}
    changes |= {"time.tolerance": None, "solver.method": method, "output.every": "2 ms"}
    times, read, _ = read_by_the_channel(
        cell_with(SIMPLE % "cai = fmin(cai, 2e-3)").replace(changes)
    )
    falling = 1e-4 + 1.9e-3 * np.exp(-(times - 0.08) / 4e-3)
    expected = np.where(times < 0.08, np.minimum(filled(times), 2e-3), falling)
    assert read == pytest.approx(expected, rel=0.01)


def test_what_initial_sets_once_is_not_called_unset():
    once = "ASSIGNED { depth }  LOCAL done  INITIAL { if (done == 0) { done = 1  depth = 2 }"
    pool = (SIMPLE % "").replace("INITIAL {", once).replace("0.5 * ica", "ica / depth")
    times, read, _ = read_by_the_channel(cell_with(pool))
    assert read == pytest.approx(filled(times), rel=1e-4)


def test_a_pool_of_a_renamed_ion_is_told_what_drives_it():
    case = cell_with(SIMPLE % "")
    Path("a.mod").write_text((HEAD + SIMPLE % "").replace("ca", "nca"))
    with pytest.warns(edfem.ModelWarning, match="whole current of Ca"):
        edfem.simulate(case.replace({"cells.cell.mechanisms.a.ions": {"nca": "Ca"}}))


def test_what_is_refused_says_why():
    assert "not only to a bound" in refusal(cell_with, SIMPLE % "if (cai > 1e-3) { cai = 0 }")
    assert "set parameters.diam" in refusal(cell_with, SHELLS)
    twice = {"cells.cell.mechanisms.b": {"type": "nmodl", "file": "a.mod"}}
    assert "each writes inside.Ca" in refusal(cell_with(SIMPLE % "").replace, twice)


def test_check_says_who_reads_a_pool_and_warns_of_potassium():
    Path("k.mod").write_text((HEAD + SIMPLE % "").replace("cai", "ko").replace("ca", "k"))
    case = cell_with(SIMPLE % "").replace(
        {"cells.cell.mechanisms.k": {"type": "nmodl", "file": "k.mod"}}
    )
    Path("case.toml").write_text(case.to_toml(), "utf-8")
    done = succeed("check", "case.toml")
    assert (
        "mechanisms.reader reads inside.Ca from the pool of cells.cell.mechanisms.a" in done.stdout
    )
    assert "accumulates K" in done.stderr


TABLED = K + "FUNCTION_TABLE open(v (mV)) (1)\nBREAKPOINT { ik = g * open(v) }"


def test_a_function_table():
    volts = np.linspace(-100, 20, 2401)
    np.savetxt(
        "open.csv", np.transpose([volts, np.exp(volts / 40)]), delimiter=",", header="v,open"
    )
    case = case_with(TABLED, tables={"open": {"file": "open.csv"}})
    steps = [-120, -80.02, -3, 50]
    clamped = edfem.clamp(case, "cell", [(f"{v} mV", "1 ms") for v in steps], every="1 ms")
    expected = 0.01 * np.exp(np.clip(steps, -100, 20) / 40)
    assert clamped["cell.a.current"][1:].values == pytest.approx(expected, rel=2e-4)
    assert "tables.open = " in refusal(case_with, TABLED)
    assert "did you mean 'open'" in refusal(case_with, TABLED, tables={"opn": {"file": "open.csv"}})


def test_a_table_keeps_its_small_values():
    volts = np.arange(-100.0, 50)
    opening = 1 / (1 + np.exp(-(volts + 10) / 5))
    np.savetxt("open.csv", np.transpose([volts, opening]), delimiter=",", header="v,open")
    case = case_with(TABLED, tables={"open": {"file": "open.csv"}})
    clamped = edfem.clamp(case, "cell", [("-90 mV", "1 ms"), ("-70 mV", "1 ms")], every="1 ms")
    assert clamped["cell.a.current"][1:].values == pytest.approx(0.01 * opening[[10, 30]], rel=2e-4)


@pytest.mark.parametrize(
    ("declared", "header", "rows"),
    [
        ("(v (mV)) (1)", "v [V],open [%]", "-0.1,0\n0,100"),
        ("(v)", "v [uV],open", "-1e5,0\n0,1"),
        ("(v (mV)) (ms)", "v,open [sec]", "-100,0\n0,1e-3"),
        ("(v) (s)", "v,open [us]", "-100,0\n0,1e6"),
        ("(v)", "v,open [Hz]", "-100,0\n0,1000"),
        ("(v)", "v,open [nM]", "-100,0\n0,1e6"),
    ],
)
def test_a_table_is_converted_to_the_files_units(declared, header, rows):
    Path("open.csv").write_text(f"{header}\n{rows}\n")
    text = TABLED.replace("(v (mV)) (1)", declared)
    case = case_with(text, tables={"open": {"file": "open.csv"}})
    clamped = edfem.clamp(case, "cell", [("-25 mV", "1 ms")], every="1 ms")
    assert clamped["cell.a.current"][-1] == pytest.approx(0.0075)


def test_beyond_its_range_a_table_keeps_its_last_row_or_warns():
    def current(volts, **keys):
        case = fault("table-range-ignored")
        case = case.replace({f"cells.neuron.mechanisms.capped.{k}": v for k, v in keys.items()})
        found = edfem.clamp(case, "neuron", [(f"{volts} mV", "1 ms")], every="1 ms")
        return found["neuron.capped.current"].values[-1] / (0.01 * (volts + 80))

    def opened(volts):
        return pytest.approx(-np.expm1(-0.02 * np.exp(volts / 15)), rel=1e-3)

    assert current(30) == opened(30)
    assert current(55, usetable=True) == opened(30)
    assert current(55, usetable=False) == opened(55)
    with pytest.warns(edfem.ModelWarning, match="range of the TABLE in line 16.*usetable"):
        assert current(55) == opened(55)


@pytest.mark.parametrize("method", ["coupled", "split"])
def test_a_brief_stay_beyond_a_table_is_noticed(method):
    leak = {"type": "leak", "ion": "Cl", "conductance": "1000 S/m^2", "reversal": "-70 mV"}
    case = fault("table-range-ignored", solver__method=method, cells__neuron__mechanisms__leak=leak)
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.simulate(case.replace({"output.every": "1 ms"}))
    assert any("TABLE" in str(warning.message) for warning in caught)


def test_a_fixed_reversal_beside_a_pool_gets_a_warning():
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.simulate(fault("eca-beside-pool", time__end="1 ms"))
    assert any("eca: it keeps this value" in str(warning.message) for warning in caught)


@doubtful
@pytest.mark.parametrize("floor", ["if (c < lowest) { c = lowest }", "c = fmax(c, lowest)"])
def test_a_stepped_pool_on_its_floor_costs_no_more_than_a_derivative(floor):
    case = fault("pool-floor-crawls")
    text = (DATA / "faults/pool-floor-crawls/shell.mod").read_text()
    Path("shell.mod").write_text(text.replace("if (c < lowest) { c = lowest }", floor))
    stepped, derived = (
        edfem.simulate(case.replace({"cells.neuron.mechanisms.shell.file": file})).trace(
            "neuron.shell.c"
        )
        for file in (Path("shell.mod").absolute(), "shell_ode.mod")
    )
    assert len(stepped) < 2 * len(derived)
    assert stepped.max().item() == pytest.approx(derived.max().item(), rel=0.02)
