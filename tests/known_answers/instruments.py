"""Observables, wide probes and named outcomes, on any scale."""

import numpy as np
from known_answers.judging import Answer, D, kind, line, making, solutes
from scipy.special import erf

import edfem


@kind
def lagged_reading_of_a_decay(draw):
    """A lag of first order on exp(-t / time), read by an instrument with a gain of its own."""
    time, level, ratio = draw.time(), draw.amount(), draw.one_of(0.003, 0.3, 3, 30)
    unit, gain = draw.in_turn(("V", "1e-6*V"), ("pA", "1e4*pA"), ("%", "0.01"))
    reading = {"value": f"{gain} * ecs.X / ({level}*mM)", "unit": unit, "lag": f"{ratio * time} s"}
    keys = {"reactions": {"r": making("X", f"-X / ({time}*s)")}, "observables": {"o": reading}}
    case = solutes({"X": level}, 4 * time, output={"every": f"{time} s"}, **keys)
    found, t = edfem.simulate(case).fields["observables.o"].values, np.arange(5)
    right = (ratio * np.exp(-t / ratio) - np.exp(-t)) / (ratio - 1)
    return Answer(found, {"V": 1e-6, "pA": 1e4, "%": 1}[unit] * right, 0.01)


@kind
def wide_probe_on_a_cloud(draw):
    """The mean of a Gaussian over a radius, from far below a cell to the cloud's own width."""
    width, level, share = draw.decades(0.1, 1e4), draw.amount(), draw.decades(1e-4, 3)
    probes = {"p": {"at": ["0 um"], "radius": f"{share * width} um"}}
    mesh = line(8 * width, 100) | {"degree": draw.in_turn(1, 2)}
    cloud = f"{level}*mM * exp(-(x / ({width}*um))**2)"
    case = solutes({"X": cloud}, 0.75 * width**2 / D, mesh=mesh, output={"probes": probes})
    found = edfem.simulate(case).probes["ecs.X"][-1].item()
    return Answer(found, level * np.sqrt(np.pi) / 2 * erf(share / 2) / share, 0.01)


@kind
def wide_probe_at_the_centre(draw):
    """The mean of r^2 over a disc or a ball, whose edge may lie on a node."""
    length, level, cells = draw.decades(0.1, 1e4), draw.amount(), draw.one_of(20, 25, 20.5, 40)
    symmetry, power = draw.in_turn(("spherical", 3), ("cylindrical", 2))
    radius, mesh = length * cells / 50, line(length, 50) | {"symmetry": symmetry}
    output = {"probes": {"p": {"at": ["0 um"], "radius": f"{radius} um"}}}
    case = solutes({"X": f"{level}*mM * (x / ({radius}*um))**2"}, 1e-9, mesh=mesh, output=output)
    return Answer(edfem.simulate(case).probes["ecs.X"][0].item(), level * power / (power + 2))


@kind
def saturating_dye_on_an_adaptive_mesh(draw):
    """The solute is linear, so the mesh has no reason to refine for it."""
    half, at, level = draw.decades(1e-3, 10), draw.decades(0.02, 0.9), draw.amount()
    dye = {"value": f"ecs.X / (ecs.X + {half * level}*mM)", "unit": "1"}
    case = solutes(
        {"X": f"{level}*mM * x / (3000*um)"},
        10,
        mesh=line(3000, 10) | {"adapt": True},
        boundaries={side: {"type": "bath", "side": side} for side in ("x_min", "x_max")},
        observables={"o": dye},
        output={"probes": {"p": [f"{3000 * at} um"]}},
    )
    found = edfem.simulate(case).probes["observables.o"][0].item()
    return Answer(found, at / (at + half), 0.04, "it bends within")
