"""The formula parser."""

import ast
import math
import random

import numpy as np
import pytest

import edfem
from edfem._formulas.dimensions import Term, check, variable
from edfem._model.tissue.expressions import to_ufl
from support import refusal

NAMES = {"v": variable("mV"), "c": variable("mM"), "k": Term(variable("mV").dimension, 0.01)}


def value(text, like="", **variables):
    return check(text, NAMES, like)[0].evaluate(variables.__getitem__)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * c^2 / mM**2", 18),
        ("-2**2 + (v/k)**-1", -3.5),
        ("sqrt(c * 3*mM) / mM + log10(100) + ln(exp(2))", 7),
        ("max(v, 0) / mV + min(c, 1*mM) / µM", 1020),
        ("1 if 10*mV < v <= 20*mV and c > 0 else 2", 1),
        ("where(v < 0 or c < 0, 5, −1)", -1),
        ("v / (0.01*V) + v / V", 2.02),
        ("20 %", 0.2),
        ("R * 300*K / F / mV", 25.851999786),
    ],
)
def test_values(text, expected):
    assert value(text, v=0.02, c=3.0) == pytest.approx(expected)


def test_a_declared_name_hides_a_unit():
    formula, _ = check("m**3 * h", {"m": variable(""), "h": variable("")}, "")
    assert formula.evaluate({"m": 2.0, "h": 3.0}.__getitem__) == 24


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2 * (v + 3) / k", "in 'v + 3'"),
        ("1 + exp(v)", "in 'exp(v)'"),
        ("c ** (v / k)", "plain number"),
        ("v * c", "no unit is needed"),
        ("3 mM + c", "3*mM"),
        ("exp(-(V + 20*mV) / k)", "write v_m"),
        ("v / k * h", "h is read as a unit"),
        ("expp(1)", "did you mean 'exp'"),
        ("cc", "did you mean 'c'"),
        ("1 / 0", "not a finite number"),
        ("10**10**10", "not a finite number"),
        ("__import__('os').system('true')", "not allowed"),
        ("v.__class__", "unknown name"),
        ("[x for x in (1, 2)]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("1+" * 3000 + "1", "characters"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("-" * 3000 + "1", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_point_at_the_term(text, words):
    with pytest.raises(ValueError) as caught:
        check(text, NAMES, "")
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "(v + 40*mV) / k / (1 - exp(-(v + 40*mV) / k))",
        "0.1 * (v/mV + 40) / (1 - exp(-0.1*v/mV - 4))",
        "-(v + 40*mV) / (k * (exp(-(40*mV + v) / k) - 1))",
        "1 / (-exp((-40*mV - v) / k) + 1) * (v + 40*mV) / k",
        "1 / exprel(-(v + 40*mV) / k)",
    ],
)
def test_removable_singularities_in_value_and_slope(text):
    import basix.ufl
    import ufl

    formula, _ = check(text, NAMES, "")
    for x in (0, 1e-14, -1e-7, 0.0099, 0.0101, 3):
        expected = x / -math.expm1(-x) if x else 1
        assert formula.evaluate(lambda name, x=x: 0.01 * x - 0.04) == pytest.approx(
            expected, rel=1e-12
        )
    constant = ufl.Constant(ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,))))
    v = ufl.variable(constant)
    slope = ufl.algorithms.expand_derivatives(
        ufl.diff(to_ufl(formula, lambda name: v, ufl.as_ufl), v)
    )
    assert float(ufl.replace(slope, {constant: ufl.as_ufl(-0.04)})(0)) == pytest.approx(50)


def test_a_true_pole_is_left_alone():
    assert value("(v + 41*mV) / k / (1 - exp(-(v + 40*mV) / k))", v=-0.0399) == pytest.approx(
        0.11 / -np.expm1(-0.01)
    )


@pytest.mark.slow
def test_fuzz_raises_only_edfems_errors(paper):
    chance = random.Random(2013)
    words = [
        "v_m",
        "inside.K",
        "E.Na",
        "t",
        "x",
        "mV",
        "mM",
        "s",
        "F",
        "0",
        "1",
        "2.5",
        "1e308",
        "pi",
        "g",
    ]
    noise = [
        *"()[]{},.:;'\"\\=<>!@%&|~#\n\0µ²",
        "lambda",
        " if ",
        "not ",
        "9" * 400,
        "1j",
        "**",
        "//",
        "initial(",
    ]

    def expression(depth):
        if depth == 0 or chance.random() < 0.2:
            return chance.choice(words)
        a, b = expression(depth - 1), expression(depth - 1)
        forms = [f"({a} {op} {b})" for op in ("+", "-", "*", "/", "**", "<", "and")]
        forms += [f"{name}({a})" for name in ("exp", "sqrt", "log", "initial", "-")]
        return chance.choice([*forms, f"where({a}, {b}, 0)", f"{a} / (1 - exp({a} * {b}))"])

    accepted = 0
    for _ in range(1500):
        text = expression(3) + " * mol/m**2/s"
        for _ in range(chance.choice([0, 0, 1, 3])):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(noise) + text[at + chance.randrange(2) :]
        mechanism = {"type": "formula", "ions": {"K": 1}, "flux": text, "parameters": {"g": 2}}
        try:
            paper.replace({"cells.astrocyte.mechanisms.mine": mechanism})
            accepted += 1
        except Exception:
            assert refusal(
                paper.replace, {"cells.astrocyte.mechanisms.mine": mechanism}
            ).startswith("cells.astrocyte.mechanisms.mine.flux: ")
    assert accepted > 50


def test_links_that_a_notebook_leaves_in_syntax_trees_are_not_copied(monkeypatch):
    class Uncopyable:
        def __deepcopy__(self, memo):
            raise AssertionError

    monkeypatch.setattr(ast.parse("x").body[0].value.ctx, "parent", Uncopyable(), raising=False)
    assert "define" in edfem.read_case("hubel2014").to_toml()
