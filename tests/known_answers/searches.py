"""Steady states, stability, folds, thresholds and sensitivities."""

import numpy as np
from known_answers.judging import Answer, D, expecting, kind, line, making, solutes

import edfem


@kind
def competing_reactions(draw):
    """A decays to B and pairs up, at any pace. The way there decides how much B there is."""
    start, tau, ratio = draw.amount(), draw.decades(1e-6, 1e10), draw.decades(0.3, 30)
    reactions = {
        "r": {"in": "ecs", "equation": "A -> B", "forward": f"{1 / tau} /s"},
        "q": {"in": "ecs", "equation": "2 A -> C", "forward": f"{ratio / 2 / tau / start} 1/mM/s"},
    }
    result = edfem.steady(solutes({"A": start, "B": 0, "C": 0}, 1, reactions=reactions))
    return Answer(result.fields["ecs.B"].item(), start * np.log1p(ratio) / ratio, 0.01)


ONSETS = (  # of u, which is the time over that of the onset
    "where(u > 1, 1, 0)",
    "(1 + tanh(30 * (u - 1))) / 2",
    "where(1 < u < 1.1, 1, 0)",
    "min(max(10 * (u - 1), 0), 1)",
)


@kind
def wash_in(draw):
    """`steady` takes a bath, or a reaction's goal, when it has changed, however that is written."""
    before, end = draw.amount(), draw.time()
    after, onset = before * draw.between(0.2, 5), end * draw.between(0.1, 0.8)
    shape = draw.in_turn(*ONSETS).replace("u", f"(t / ({onset}*s))")
    level = f"({before} + {after - before} * {shape}) * mM"
    if draw.one_of("bath", "reaction") == "bath":
        bath = {"type": "bath", "side": "x_min", "concentrations": {"A": level}}
        keys = {"mesh": line(100, 4), "boundaries": {"bath": bath}}
    else:
        keys = {"reactions": {"r": making("A", "(goal - A) / s", goal=level)}}
    result = edfem.steady(solutes({"A": before}, end, **keys))
    return Answer(result.fields["ecs.A"].values.ravel()[-1], after, 0.005, "^at: ")


@kind
def turing_pattern(draw):
    """Whether a Brusselator is stable, beside a slow bystander, on too many nodes for LAPACK."""
    b, tau, slow = draw.between(1.2, 1.9), draw.decades(1e-3, 1e3), draw.decades(0.02, 0.2)
    length, cells = 400 * np.sqrt(tau), draw.one_of(300, 600)
    reactions = {
        "a": making("X", f"(1*mM - X) / ({tau}*s)"),
        "b": {"in": "ecs", "equation": "X -> Y", "rate": f"({b}*X - X**2*Y/mM**2) / ({tau}*s)"},
    }
    keys = {"ions__X__diffusivity": f"{slow * D} um^2/s", "ions__Z__diffusivity": "1 um^2/s"}
    case = solutes(
        {"X": 1, "Y": b, "Z": 1}, 1, reactions=reactions, mesh=line(length, cells), **keys
    )
    squares = D * (2 * cells / 400 * np.sin(np.arange(cells) * np.pi / 2 / cells)) ** 2
    growth = max(
        np.linalg.eigvals([[b - 1 - slow * k, 1], [-b, -1 - k]]).real.max() for k in squares
    )
    with expecting("is unstable"):
        found = edfem.steady(case).summary["stability"]
    if growth < 0:
        return Answer(found["stable"] is True, 1)
    return Answer(found["eigenvalues"][0][0] * tau if found["eigenvalues"] else 0, growth)


@kind
def folds(draw):
    """A switch at any concentration, whatever the solute starts from."""
    half = draw.decades(1e-8, 10)
    start = min(half * draw.decades(1e-3, 1e6), 100)
    rate = f"(s0 + {1.6 * half}*mM * A**2 / (A**2 + ({half}*mM)**2) - A) / s"
    case = solutes({"A": start}, 10, reactions={"r": making("A", rate, s0=f"{half / 100} mM")})
    branch = edfem.bifurcation(case, "reactions.r.parameters.s0", "0 mM", f"{10 * half} mM")
    a = np.array([r.real for r in np.roots([1, 0, 2, -3.2, 1]) if not r.imag])  # a zero slope
    right = half * np.sort(a - 1.6 * a**2 / (a**2 + 1))
    return Answer(np.sort(branch["value"].values[branch["kind"] == "fold"]), right, 1e-3)


@kind
def threshold_at_any_level(draw):
    """The rate that clears a solute to a level far below its start."""
    start, end, share = draw.decades(1e-5, 100), draw.time(), draw.decades(1e-9, 1e-2)
    right = -np.log(share) / end
    decay = {"r": {"in": "ecs", "equation": "A ->", "forward": f"{right} /s"}}
    ends = f"{right * draw.between(0.5, 0.9)} /s", f"{right * draw.between(1.1, 2)} /s"
    case, when = solutes({"A": start}, end, reactions=decay), f"ecs.A < {start * share} mM"
    found = edfem.threshold(case, "reactions.r.forward", *ends, when, accuracy="3 %")
    is_within = found["below"].item() < right * 1.001 and found["above"].item() > right * 0.999
    return Answer(is_within, 1, cause="in doubt|lost in the rounding")
