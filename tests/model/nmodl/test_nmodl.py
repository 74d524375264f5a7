# ruff: noqa: E501
"""NMODL files, one for each trap, against closed forms."""

import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import edfem
from support import ROOT, F, R, refusal, saved, succeed, table

PSI = 1e3 * R * 308.15 / F
E_K = PSI * np.log(4 / 135)
STEPS = [("-80 mV", "2 ms"), ("0 mV", "8 ms")]
SQUID = ROOT / "demos/data/squid.mod"
K = "NEURON { SUFFIX a USEION k READ ek WRITE ik }\nPARAMETER { g = 1e-3 (S/cm2) }\n"


def case_with(text, **keys):
    Path("a.mod").write_bytes(text.encode("cp1252"))
    ions = {"K": (1, 135, 4), "Na": (1, 12, 145), "Ca": (2, 5e-4, 1.8)}
    cell = {
        "volume_fraction": 0.4,
        "transport": False,
        "membrane_density": "1 /um",
        "capacitance": "1 uF/cm^2",
    }
    cell["initial"] = {k: f"{c} mM" for k, (_, c, _) in ions.items()} | {"v_m": "-80 mV"}
    cell["mechanisms"] = {"a": {"type": "nmodl", "file": "a.mod", **keys}}
    data = {
        "temperature": "35 °C",
        "mesh": {"size": ["10 um"], "divisions": [1]},
        "ions": {k: {"valence": z, "diffusivity": "1e-9 m^2/s"} for k, (z, _, _) in ions.items()},
        "ecs": {
            "volume_fraction": 0.2,
            "tortuosity": 1.6,
            "initial": {k: f"{c} mM" for k, (_, _, c) in ions.items()},
        },
        "cells": {"cell": cell},
        "time": {"end": "10 ms"},
        "output": {"probes": {"here": ["0 um"]}},
    }
    return edfem.Case(data)


def clamped(text, steps=STEPS, **keys):
    return edfem.clamp(case_with(text, **keys), "cell", steps, every="0.5 ms")


INF = "1 / (1 + exp(-(v + 30) / 10))"
# Each is a gate with that steady state and a time constant of 3 ms.
GATES = {
    "derivative": f"STATE {{ n }} BREAKPOINT {{ SOLVE s METHOD cnexp ik = g*n*(v - ek) }} DERIVATIVE s {{ n' = ({INF} - n) / 3 }}",
    "a constant from INITIAL, which is not the steady state": f"""PARAMETER {{ celsius = 6.3 }} ASSIGNED {{ q }} STATE {{ n }}
        INITIAL {{ n = 1  q = 3^((celsius - 25 (degC)) / 10) }}
        BREAKPOINT {{ SOLVE s METHOD cnexp ik = g*n*(v - ek) }} DERIVATIVE s {{ n' = q * ({INF} - n) / 9 }}""",
    "v assigned and shadowed, with tables and two IFs": """ASSIGNED { inf tau } STATE { n }
        BREAKPOINT { SOLVE s METHOD cnexp ik = g*n*(v - ek) }
        DERIVATIVE s { v = v + 10  r(v + 20, 1.5)  n' = (inf - n) / tau }
        PROCEDURE r(v (mV), g) { LOCAL a  TABLE inf, tau DEPEND celsius FROM -100 TO 100 WITH 2
            a = exp(-v/10)  if (v < 0) { inf = 1/(1 + a) }  if (v >= 0) { inf = 1 - a/(1 + a) }  tau = 2*g }""",
    "an update by dt": f"""ASSIGNED {{ step }} STATE {{ n }} BREAKPOINT {{ SOLVE s ik = g*n*(v - ek) }}
        PROCEDURE s() {{ step = 1 - exp(-dt/3)  n = n + step * ({INF} - n)
        VERBATIM return 0; ENDVERBATIM }}""",
    "CONSERVE, STEADYSTATE and an idle state": f"""ASSIGNED {{ diam }} STATE {{ c n q }}
        INITIAL {{ SOLVE s STEADYSTATE sparse }} BREAKPOINT {{ SOLVE s METHOD sparse ik = g*n*(v - ek) }}
        KINETIC s {{ COMPARTMENT diam {{ q }}  ~ c <-> n (({INF})/3, (1 - {INF})/3)  ~ q << (ik*diam)  CONSERVE c + n = 1 }}""",
    "a sum that only LINEAR sets": f"""STATE {{ c n }} INITIAL {{ SOLVE first }}
        LINEAR first {{ ~ n - 3*c = 0  ~ c + n = 1 }} BREAKPOINT {{ SOLVE s METHOD sparse ik = g*n*(v - ek) }}
        KINETIC s {{ COMPARTMENT 2 {{ c n }} ~ c <-> n (2*({INF})/3, 2*(1 - {INF})/3) }}""",
    "arrays, loops and a value from the solved block": f"""DEFINE N 2  ASSIGNED {{ open w[N] }} STATE {{ n[N] }}
        INITIAL {{ FROM i = 0 TO N - 1 {{ w[i] = 0.25 + i/2 }} }} BREAKPOINT {{ SOLVE s METHOD cnexp ik = g*open*(v - ek) }}
        DERIVATIVE s {{ open = 0  FROM i = 0 TO N - 1 {{ n'[i] = ({INF} - n[i]) / 3  open = open + w[i]*n[i] }} }}""",
}  # fmt: skip


@pytest.mark.parametrize("way", GATES)
def test_one_gate_written_in_many_ways(way):
    found = clamped("TITLE 5 µm ° : VERBATIM\rCOMMENT\r\nPOINTER\r\nENDCOMMENT\n" + K + GATES[way])
    t, (before, after) = 1e3 * found.time.values, 1 / (1 + np.exp([5, -3]))
    gate = np.where(t > 2, after + (before - after) * np.exp(-(t - 2) / 3), before)
    expected = 1e-2 * gate * (np.where(t > 2, 0, -80) - E_K)
    assert found["cell.a.current"].values == pytest.approx(expected, rel=1e-4)


def test_ions_constants_and_several_currents():
    text = """NEURON { SUFFIX a USEION nca READ ncai, ncao WRITE inca VALENCE 2 USEION k READ ek WRITE ik NONSPECIFIC_CURRENT i }
    UNITS { (mV) = (millivolt)  KF = (faraday) (kilocoulombs)  GAS = (k-mole) (joule/degC)  PI = (pi) (1) }
    PARAMETER { ki = 7 (mM)  ncao = 99  ek = 0  e = -20 (volt) }
    BREAKPOINT { inca = 1e-3 * (v - GAS*(celsius + 273.15)/(2*KF) * log(ncao/ncai))  ik = 1e-3*ki*(v - ek)  i = 1e-3*PI*(v - e) }"""  # fmt: skip
    end = clamped(text, ions={"nca": "Ca"}, carrier="Na", parameters={"ki": 2}).isel(time=-1)
    expected = 1e-2 * np.array([-PSI / 2 * np.log(1.8 / 5e-4), -2 * E_K, 20 * np.pi])
    assert [end[f"cell.a.{k}.current"] for k in ("Ca", "K", "Na")] == pytest.approx(expected)
    assert end["cell.a.current"] == end["cell.current"] == pytest.approx(expected.sum())


def test_a_markov_scheme_and_its_conserved_state():
    text = """STATE { C O I } BREAKPOINT { SOLVE s METHOD sparse ik = g*O*(v - ek) }
    KINETIC s { ~ C <-> O (exp(v/40), 0.5)  ~ O <-> I (0.3, 0.1)  CONSERVE C + O + I = 1 }"""
    found, start = clamped(K + text), np.array([1, 2 * np.exp(-2), 6 * np.exp(-2)])
    matrix = np.array([[-1, 0.5, 0], [1, -0.8, 0.1], [0, 0.3, -0.1]])
    ends = [found[f"cell.a.{name}"][-1] for name in "COI"]
    assert ends == pytest.approx(expm(8 * matrix) @ start / start.sum(), rel=1e-4)


@pytest.mark.slow
def test_rates_are_smooth_on_their_singularities():
    case = case_with(SQUID.read_text()).replace({"temperature": "6.3 °C"})
    assert edfem.clamp(case, "cell", [("-40 mV", "1 ms")])["cell.a.m"].values == pytest.approx(
        1 / (1 + 4 * np.exp(-25 / 18))
    )
    # A run that starts there needs the Jacobian there too.
    built_in = {
        "na": {"type": "hh_na", "conductance": "120 mS/cm^2"},
        "k": {"type": "hh_k", "conductance": "36 mS/cm^2"},
    }
    case = case.replace({"cells.cell.initial.v_m": "-55 mV", "time.tolerance": 1e-6})
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (
            edfem.simulate(c) for c in (case, case.replace({"cells.cell.mechanisms": built_in}))
        )
    assert abs(ours.probes["cell.v_m"] - theirs.probes["cell.v_m"]).max() < 1e-3
    assert ours.summary["solver"]["method"] == "split"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("NEURON {\nPOINT_PROCESS syn }", "line 2: POINT_PROCESS: it is a point process"),
        (K + "NEURON { POINTER p }", "line 3: POINTER"),
        (K + 'BREAKPOINT {\nVERBATIM\nsystem("x");\nENDVERBATIM\n}', "line 4: VERBATIM holds C"),
        ("NEURON { USEION ca READ cai WRITE eca }", "takes from the concentrations"),
        ("NEURON { SUFFIX a }", "writes no current"),
        (K + "BREAKPOINT { ik = g * (v - e) }", "line 3: e is not declared"),
        (K + "BREAKPOINT { ik = diam }", "set parameters.diam"),
        (K + "BREAKPOINT { ik = dt }", "time step dt"),
        (K + "BREAKPOINT { ik = ik / 2 + v }", "its own past"),
        (K + "BREAKPOINT { ik = erf(v) }", "no function erf"),
        (K + "BREAKPOINT { ik = g * * v }", "line 3: cannot read it near"),
        (K + "BREAKPOINT { ik = f(v) } FUNCTION f(x) { f = f(x) }", "nested 40 deep"),
        (K + "BREAKPOINT { FROM i = 0 TO 1e9 { ik = v } }", "1000 turns"),
        (K + "BREAKPOINT {" + "FROM i = 0 TO 900 {" * 3 + "ik = v } } } }", "100,000 operations"),
        (K + "BREAKPOINT { ik = " + "(" * 99 + "v" + ")" * 99 + " }", "nested 40 deep"),
        (K + "BREAKPOINT { ik = " + "-" * 9999 + "v }", "nested"),
        (K + "ASSIGNED { a[1e9] }", "fixed size"),
        ("NEURON { NONSPECIFIC_CURRENT i } BREAKPOINT { i = v }", "carrier"),
        ("NEURON { USEION mg WRITE img } BREAKPOINT { img = v }", "no ion mg"),
        ("NEURON { USEION k WRITE ik VALENCE 2 } BREAKPOINT { ik = v }", "valence"),
    ],
)
def test_refusals_name_the_file(text, words):
    message = refusal(case_with, text)
    assert "cells.cell.mechanisms.a: a.mod" in message and words in message


def test_parameters_have_keys():
    text = K.replace("1e-3", "0") + "BREAKPOINT { ik = g * (v - ek) }"
    with pytest.warns(edfem.ModelWarning, match="leaves g at zero; set parameters.g"):
        clamped(text)
    assert "did you mean 'g'" in refusal(case_with, text, parameters={"G": 1})
    assert "file's own unit" in refusal(case_with, text, parameters={"g": "1 S/m^2"})
    with pytest.warns(edfem.ModelWarning, match="parameters.g has no effect"):
        clamped(text + "INITIAL { g = 1 }", parameters={"g": 2})
    case = case_with(text, parameters={"g": 1e-6}).replace(
        {"regions.far": {"x": ["5 um", "10 um"]}, "cells.cell.initial.v_m": "-90 mV"}
    )
    values = [1e-6, {"default": 2e-6, "far": 0}]
    with pytest.warns(edfem.ModelWarning, match="spans too few cells"):
        fluxes = edfem.sweep(case, "cells.cell.mechanisms.a.parameters.g", values)["cell.a.K.flux"]
    assert fluxes.sel(statistic="max")[:, 0].values == pytest.approx(
        np.array([1, 1.5]) * 10 * (-90 - E_K) / F
    )


def test_the_file_is_copied_and_a_change_is_noticed():
    case = case_with(K + GATES["derivative"]).replace({"cells.cell.initial.v_m": "-93 mV"})
    edfem.simulate(case, "out")
    Path("a.mod").write_text(K + GATES["an update by dt"])
    assert "checksum" in refusal(edfem.simulate, edfem.Case(case.to_dict()), "out", resume=True)
    Path("a.mod").unlink()
    assert not edfem.simulate("out/case.toml", "out", resume=True).partial


@pytest.mark.slow
def test_the_command():
    succeed(
        "clamp",
        saved(case_with(K + GATES["derivative"])),
        "-o",
        "out",
        "--steps",
        "-20 mV",
        "0 mV",
        "20 mV",
    )
    rows = table("out/clamp.csv")
    assert rows["cell.a.current"].max() == pytest.approx(-1e-2 * E_K / (1 + np.exp(-3)), rel=1e-4)
    assert set(rows["step"]) == {-20, 0} and Path("out/clamp.png").stat().st_size > 20_000


def test_built_in_mechanisms_can_be_clamped(paper):
    end = edfem.clamp(paper, "astrocyte", [("-30 mV", "1 ms")]).isel(time=-1)
    assert end["astrocyte.na_leak.current"] == pytest.approx(
        -0.03 - R * 298 / F * np.log(144.622 / 15.189)
    )
    assert end["astrocyte.pump.Na.current"] == pytest.approx(
        3 * float(end["astrocyte.pump.current"])
    )
    assert "steps" in refusal(edfem.clamp, paper, "astrocyte", [("-30", "1 ms")])


@pytest.mark.slow
def test_damaged_files_raise_only_edfems_errors():
    generator, texts = random.Random(0), [K + text for text in GATES.values()]
    words = [word for text in texts for word in text.split()]
    accepted = 0
    for _ in range(600):
        parts = generator.choice(texts).replace("(", " ( ").replace(")", " ) ").split(" ")
        for _ in range(generator.randint(1, 2)):
            place = generator.randrange(len(parts))
            parts[place : place + generator.randint(0, 1)] = generator.sample(
                words, generator.randint(0, 1)
            )
        try:
            accepted += bool(case_with(" ".join(parts)))
        except edfem.CaseError as error:
            assert "a.mod" in str(error)
    assert 50 < accepted < 550
