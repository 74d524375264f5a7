"""Sources deliver what their timing says."""

from pathlib import Path

import numpy as np
import pytest

import edfem
from support import refusal, salt, total

SALT = {"ions": {"Na": 1, "Cl": 1}}


def delivered(end="10 s", every="1 s", **source):
    """Per volume of tissue, in mM, at each output."""
    case = salt(
        sources={"salt": SALT | source},
        time={"end": end, "tolerance": 1e-6},
        output={"every": every},
    )
    amounts = total(edfem.simulate(case), "Na") / 100
    return amounts - amounts[0]


def test_windows_may_overlap_and_come_in_any_order():
    during = [["6 s", "7.5 s"], ["1 s", "3 s"], ["2 s", "4 s"]]
    found = delivered(type="constant", flux="1 mM/s", during=during)
    assert found == pytest.approx([0, 0, 1, 2, 3, 3, 3, 4, 4.5, 4.5, 4.5], abs=1e-9)


def test_pulse_train():
    pulses = {"start": "0.5 s", "width": "10 ms", "period": "0.25 s", "count": 20}
    found = delivered(type="constant", flux="1 mM/s", pulses=pulses)
    assert found == pytest.approx(
        0.01 * np.array([0, 2, 6, 10, 14, 18, 20, 20, 20, 20, 20]), abs=1e-9
    )


def test_outputs_on_the_edges_of_pulses_all_fall_on_the_same_side():
    pulses = {"start": "0.1 s", "width": "0.1 s", "period": "0.3 s", "count": 10}
    source = SALT | {"type": "constant", "flux": "1 mM/s", "pulses": pulses}
    case = salt(sources={"salt": source}, time__end="2.9 s", output={"every": "0.1 s"})
    assert edfem.simulate(case).fields["sources.salt.flux"][:, 0].values.tolist() == [0, 0, 1] * 10


@pytest.mark.parametrize("width", [1e-3, 1e-8])
def test_no_pulse_is_stepped_over(width):
    during = ["700.3 s", f"{700.3 + width!r} s"]
    found = delivered("1000 s", "500 s", type="constant", flux=f"{1 / width} mM/s", during=during)
    assert found == pytest.approx([0, 0, 1], abs=1e-4)


def test_pulse_within_a_formula_is_not_stepped_over():
    flux = "where(t > 700*s and t < 700.001*s, 1*M/s, 0)"
    assert delivered("1000 s", "500 s", type="formula", flux=flux) == pytest.approx(
        [0, 0, 1], abs=1e-7
    )


def test_formula_in_time():
    parameters = {"peak": "1 mM/s", "period": "4 s"}
    found = delivered(type="formula", flux="peak * sin(pi * t / period)**2", parameters=parameters)
    t = np.arange(11)
    assert found == pytest.approx(t / 2 - np.sin(np.pi * t / 2) / np.pi, abs=1e-4)


def test_time_course_with_a_jump_and_a_narrow_peak():
    Path("course.csv").write_text(
        "t [s],flux [mM/s]\n1,0\n3,2\n3,0\n7.5,0\n7.501,1000\n7.502,0\n9,0\n"
    )
    found = delivered(type="time_course", file="course.csv")
    assert found == pytest.approx([0, 0, 0.5, 2, 2, 2, 2, 2, 3, 3, 3], abs=1e-3)


def test_current_with_no_way_out_is_refused():
    source = {"type": "constant", "ions": {"Na": 1}, "flux": "1 mM/s", "during": ["0.5 s", "1 s"]}
    message = refusal(edfem.simulate, salt(sources={"sodium": source}), "out")
    assert "sources.sodium" in message and "no way out" in message
    assert not Path("out").exists()


def test_current_drawn_from_the_ecs_charges_the_membrane(paper):
    source = {
        "type": "current",
        "ion": "K",
        "current_density": "1e-4 A/m^2",
        "per_area_of": "astrocyte",
    }
    changes = {"cells.astrocyte.mechanisms": {}, "time.end": "2 s"}
    changes["sources"] = {"injection": source | {"into": "astrocyte", "out_of": "ecs"}}
    v_m = edfem.simulate(paper.replace(changes)).fields["astrocyte.v_m"][:, 0]
    assert v_m.values == pytest.approx([-83.6, -73.6, -63.6])


def test_initial_values_that_break_charge_symmetry_are_refused():
    message = refusal(edfem.simulate, salt(ecs__initial__Na="140*mM + 7*mM*exp(-(x/(20*um))**2)"))
    assert "ecs.initial" in message and "electroneutral" in message


def test_a_constant_that_names_the_time_is_told_what_to_use(paper):
    message = refusal(paper.replace, {"sources.activity.flux": "t / s * umol/m**2/s"})
    assert "sources.activity.flux" in message and 'type = "formula"' in message


@pytest.mark.parametrize(
    ("shape", "made"),
    [("(170*mM < Na < 172*mM)", 2), ("exp(-((Na - 170*mM) / mM)**2)", np.sqrt(np.pi))],
)
def test_a_window_of_concentration_is_not_stepped_over(shape, made):
    """Na rises by 0.1 mM/s."""
    case = salt(
        mesh__divisions=[2],
        ions__X={"valence": 0, "immobile": True},
        ecs__initial__X="0 mM",
        sources={"s": {"type": "constant", "ions": {"Na": 1, "Cl": 1}, "flux": "0.02 mM/s"}},
        reactions={"r": {"in": "ecs", "equation": "-> X", "rate": f"0.1*mM/s * {shape}"}},
        time__end="400 s",
    )
    assert edfem.simulate(case).fields["ecs.X"][-1, 0] == pytest.approx(made, rel=0.01)
