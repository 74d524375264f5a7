"""Runs at a point, on scales from a picomolar to 100 mM and from microseconds to months."""

import numpy as np
from known_answers.judging import Answer, D, kind, line, making, solutes

import edfem

METHODS = (
    {"solver__method": "coupled"},
    {"solver__method": "split"},
    {"mesh": {"size": ["1 m", "1 m"], "divisions": [1, 1]}},  # which begins with explicit steps
)


def course(result, name):
    values = result.fields[name].values
    return values.reshape(len(values), -1)[:, 0]


@kind
def small_change(draw):
    """A relaxes by a step of any size, from zero or from a level far above that, and B follows."""
    step, tau = draw.amount(), draw.time()
    level = draw.one_of(0.0, min(step * draw.decades(1, 1e6), 100))
    reactions = {
        "a": making("A", f"({level + step!r}*mM - A) / ({tau}*s)"),
        "b": making("B", f"(A - {level!r}*mM - B) / ({tau}*s)"),
    }
    keys = {"reactions": reactions, "output__every": f"{tau} s", **draw.in_turn(*METHODS)}
    result, t = edfem.simulate(solutes({"A": level, "B": 0}, 8 * tau, **keys)), np.arange(9)
    found = [course(result, "ecs.A") - level, course(result, "ecs.B")]
    return Answer(found, step * (1 - np.exp(-t) * [t**0, 1 + t]), 0.005)


@kind
def deep_fall(draw):
    start, tau, folds = draw.amount(), draw.time(), draw.between(5, 12)
    decay = {"r": {"in": "ecs", "equation": "A ->", "forward": f"{1 / tau} /s"}}
    keys = {"reactions": decay, "output__times": [f"{tau} s"], **draw.in_turn(*METHODS)}
    result = edfem.simulate(solutes({"A": start}, folds * tau, **keys))
    return Answer(course(result, "ecs.A")[-1], start * np.exp(-folds), 0.03)


@kind
def regrowth(draw):
    """A solute decays by many powers of ten, and then multiplies just as much."""
    start, tau, folds = draw.amount(), draw.time(), draw.between(5, 40)
    rate = f"where(t < {folds * tau}*s, -1, 1) * A / ({tau}*s)"
    result = edfem.simulate(
        solutes({"A": start}, 2 * folds * tau, reactions={"r": making("A", rate)})
    )
    return Answer(course(result, "ecs.A")[-1], start, 0.05, "only rounding is left")


@kind
def weak_potential(draw):
    """A passive membrane charges by 10 nV to 10 mV."""
    volts, tau = draw.decades(1e-8, 1e-2), draw.decades(1e-5, 1)
    leak = {"type": "leak", "ion": "K", "conductance": f"{0.01 / tau} S/m^2", "reversal": "-70 mV"}
    cell = {
        "volume_fraction": 0.5,
        "membrane_density": "1e3 /m",
        "capacitance": "0.01 F/m^2",
        "initial": {"K": "140 mM", "v_m": "-70 mV"},
        "mechanisms": {"leak": leak},
    }
    electrode = {"type": "current", "ion": "K", "into": "cell", "per_area_of": "cell"}
    electrode |= {"current_density": f"{volts * 0.01 / tau} A/m^2"}
    case = edfem.Case(
        {
            "temperature": "310 K",
            "ions": {"K": {"valence": 1}},
            "ecs": {"clamped": True, "volume_fraction": 0.2, "initial": {"K": "3 mM"}},
            "cells": {"cell": cell},
            "sources": {"electrode": electrode},
            "time": {"end": f"{6 * tau} s"},
            "output": {"every": f"{tau} s"},
            "solver": {"method": draw.in_turn("coupled", "split")},
        }
    )
    found = course(edfem.simulate(case), "cell.v_m") + 70
    return Answer(found, 1e3 * volts * -np.expm1(-np.arange(7)), 0.005)


@kind
def ringing(draw):
    """The amplitude of a weakly damped oscillation, after up to a hundred periods."""
    level, period, periods = draw.amount(), draw.time(), draw.decades(5, 100)
    size, folds = level * draw.decades(1e-3, 0.5), draw.between(0, 1.5)
    x, y, damping = f"(X - {level}*mM)", f"(Y - {level}*mM)", folds / periods
    reactions = {
        "x": making("X", f"(-{damping} * {x} - 2*pi * {y}) / ({period}*s)"),
        "y": making("Y", f"(2*pi * {x} - {damping} * {y}) / ({period}*s)"),
    }
    case = solutes({"X": level + size, "Y": level}, periods * period, reactions=reactions)
    result = edfem.simulate(case)
    found = np.hypot(*(course(result, name)[-1] - level for name in ("ecs.X", "ecs.Y")))
    return Answer(found, size * np.exp(-folds), 0.04)


WINDOWS = {  # each in z = (A - middle) / width, with its integral over z
    "(-1 < z < 1)": 2,
    "exp(-z**2)": np.sqrt(np.pi),
    "(tanh(20 * (z + 1)) - tanh(20 * (z - 1))) / 2": 2,
    "max(0, 1 - abs(z))": 1,
}


@kind
def window_in_the_state(draw):
    """P is made only while A, which rises steadily, passes through a narrow range."""
    top, end = draw.decades(1e-6, 100), draw.time()
    width, made = top * draw.decades(1e-5, 1e-2), draw.amount()
    shape, area = draw.in_turn(*WINDOWS.items())
    shape = shape.replace("z", f"((A - {top * draw.between(0.2, 0.8)}*mM) / ({width}*mM))")
    reactions = {
        "rise": making("A", f"{top / end}*mM/s"),
        "window": making("P", f"{made * top / end / width / area}*mM/s * {shape}"),
    }
    keys = {"reactions": reactions, "output__every": f"{end} s", **draw.in_turn(*METHODS)}
    result = edfem.simulate(solutes({"A": 0, "P": 0}, end, **keys))
    return Answer(course(result, "ecs.P")[-1], made)


@kind
def fast_rate_switched_off(draw):
    """A is held down very fast while it is above a level. Later its source turns and lowers it."""
    level, tau, fast = draw.decades(1e-6, 10), draw.time(), draw.decades(1e2, 1e7)
    rate = f"({level}*mM * (2 - t / ({tau}*s)) - {fast} * max(A - {level}*mM, 0*mM)) / ({tau}*s)"
    keys = {"reactions": {"r": making("A", rate)}, **draw.in_turn(*METHODS[:2])}
    result = edfem.simulate(solutes({"A": level}, 3 * tau, **keys))
    return Answer(course(result, "ecs.A")[-1], level * (0.5 + 1 / fast**2))


@kind
def oscillation_that_returns(draw):
    """Its damping turns into growth, and it ends as large as it began."""
    period, size, cycles = draw.time(), draw.amount(), draw.decades(4, 40)
    given = {"c": f"{size} mM", "P": f"{period} s"}
    growth = f"(2 * t / ({cycles} * P) - 1)"
    reactions = {
        "x": making("X", f"({growth} * (X - c) - 2*pi * (Y - c)) / P", **given),
        "y": making("Y", f"({growth} * (Y - c) + 2*pi * (X - c)) / P", **given),
    }
    case = solutes({"X": 1.1 * size, "Y": size}, cycles * period, reactions=reactions)
    end = edfem.simulate(case).fields.isel(time=-1)
    found = np.hypot(end["ecs.X"] - size, end["ecs.Y"] - size).item()
    return Answer(found, 0.1 * size, 0.15, "an oscillation died down")


@kind
def changes_on_the_way(draw):
    """A relaxes towards a level at a rate, and a loop sets both anew at random times."""
    size, tau, keys = draw.amount(), draw.time(), "reactions.r.parameters"
    reaction = making("A", "(level - A) / tau", level=f"{size} mM", tau=f"{tau} s")
    case = solutes({"A": 0}, 6 * tau, reactions={"r": reaction}, **draw.in_turn(*METHODS))
    points = [[1, 1]] if draw.seed % 3 == 2 else None
    found, right, level, pace = [], [0.0], size, tau
    with edfem.Simulation(case) as simulation:
        for time in np.sort([draw.between(0, 6 * tau) for _ in range(8)]):
            right.append(level + (right[-1] - level) * np.exp((simulation.time - time) / pace))
            simulation.advance_to(time)
            found.append(simulation.read("ecs.A", points)[0])
            level, pace = size * draw.decades(0.01, 1), tau * draw.decades(0.01, 10)
            simulation.set({f"{keys}.level": f"{level} mM", f"{keys}.tau": f"{pace} s"})
    return Answer(found, right[1:], 0.005)


@kind
def hindrance_on_the_way(draw):
    """A cosine decays, and its flux follows the tortuosity that a loop sets."""
    size, length, later = draw.amount(), draw.decades(1, 1e4), draw.between(1.1, 3)
    tau, start = (length / np.pi) ** 2 / D, f"{size}*mM * (1 + cos(pi * x / ({length}*um)))"
    mesh = line(length, 40, draw.in_turn(1, 2))
    keys = {"output__probes": {"p": [f"{length / 2} um", "0 um"][: len(mesh["size"])]}}
    case = solutes({"A": start}, 2 * tau, mesh=mesh, output__every=f"{tau / 2} s", **keys)
    with edfem.Simulation(case) as simulation:
        simulation.advance_to(when := draw.between(0.1, 1.9) * tau)
        simulation.set({"ecs.tortuosity": later})
        simulation.advance_to(2 * tau)
        flux = simulation.result().probes["ecs.A.flux"]
    t = flux.time.values
    left = np.exp(-(np.minimum(t, when) + np.maximum(t - when, 0) / later**2) / tau)
    right = D * size * np.pi / length * left / np.where(t > when, later**2, 1)
    return Answer(flux.values.reshape(len(t), -1)[:, 0], right, 0.01)


@kind
def deep_fall_of_the_main_ion(draw):
    """The most abundant ion is no unknown of its own."""
    tau, folds = draw.time(), draw.between(8, 16)
    turning = {"r": {"in": "ecs", "equation": "A -> B", "forward": f"{1 / tau} /s"}}
    valences = {"ions__A__valence": 1, "ions__B__valence": 1, "ions__C__valence": -1}
    case = solutes({"A": 100, "B": 50, "C": 20}, folds * tau, reactions=turning, **valences)
    return Answer(course(edfem.simulate(case), "ecs.A")[-1], 100 * np.exp(-folds), 0.03)


@kind
def wash_out(draw):
    """The far tail, after a bath has switched to nothing."""
    level, length, folds = draw.amount(), draw.decades(1, 1e3), draw.between(8, 16)
    tau = (2 * length / np.pi) ** 2 / D
    held = {"X": f"where(t > {30 * tau}*s, 0, {level}) * mM"}
    bath = {"type": "bath", "side": "x_max", "concentrations": held}
    case = solutes({"X": level}, (30 + folds) * tau, mesh=line(length, 80), boundaries={"b": bath})
    found = edfem.simulate(case).fields["ecs.X"][-1, 0].item()
    return Answer(found, 4 / np.pi * level * np.exp(-folds), 0.03)
