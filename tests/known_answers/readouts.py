"""What is read from runs: fronts, sensitivities and estimates of the error."""

import numpy as np
from known_answers.judging import Answer, D, kind, line, making, solutes
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf

import edfem


@kind
def front_of_a_slab(draw):
    """When a level comes and goes beside a slab that spreads, however few the outputs."""
    width, rise = draw.decades(1, 1e4), draw.amount()
    rest, span = rise * draw.one_of(0, 0.1, 10), width**2 / D
    mesh = line(12 * width, 240) | draw.in_turn(
        {}, {"grading": {"towards": "x_min", "ratio": 150}}, {"adapt": True, "divisions": [24]}
    )
    case = solutes(
        {"X": {"default": f"{rest} mM", "slab": f"{rest + rise} mM"}},
        10 * span,
        mesh=mesh,
        regions={"slab": {"x": ["0 um", f"{width} um"]}},
        output__every=f"{span * draw.one_of(10, 2, 0.1)} s",
    )
    share = draw.between(0.18, 0.22)
    front = edfem.simulate(case).front("ecs.X", rest + share * rise)
    found = front.sel(x=1.5 * width, method="nearest")
    z = found.x.item() / width

    def excess(t):
        return (erf((1 - z) / np.sqrt(4 * t)) + erf((1 + z) / np.sqrt(4 * t))) / 2 - share

    first, last = brentq(excess, 1e-3, 1), brentq(excess, 1, 10)
    ratios = [found.arrival / (first * span), found.duration / ((last - first) * span)]
    return Answer(ratios, [1, 1], 0.03, "^front:")


@kind
def brief_event(draw):
    """A pulse between two outputs, and a larger one later."""
    end, size = draw.time(), draw.amount()
    tau = end * draw.decades(1e-5, 1e-2)
    onset = end * draw.between(0.2, 0.3)
    pulse = {"type": "constant", "ions": {"X": 1}}
    sources = {
        name: pulse
        | {"flux": f"{0.2 * n * size / tau} mM/s", "during": [f"{t} s", f"{t + 3 * tau} s"]}
        for name, n, t in (("first", 1, onset), ("second", 3, 3 * onset))
    }
    case = solutes(
        {"X": 0},
        end,
        mesh=line(100, 2) | draw.in_turn({}, {"adapt": True}),
        sources=sources,
        reactions={"loss": {"in": "ecs", "equation": "X ->", "forward": f"{1 / tau} /s"}},
        output__every=f"{end / 2} s",
    )
    name = draw.one_of("ecs.X", "ecs.X.deviation")
    found = edfem.simulate(case).front(name, size / 2).isel(x=1)
    right = [np.log(2), 3 + np.log(1 - np.exp(-3))]
    return Answer([(found.arrival - onset) / tau, found.duration / tau], right, 0.02, "^front:")


@kind
def bistable_wave(draw):
    """On cells from a tenth of the front's width to ten times it."""
    rate, top, a = draw.decades(1e-4, 1e6), draw.amount(), draw.between(0.15, 0.35)
    width, speed = np.sqrt(D / rate), np.sqrt(D * rate / 2) * (1 - 2 * a)
    cells = round(200 / draw.decades(0.3, 10))
    case = solutes(
        {"X": {"default": "0 mM", "lit": f"{top} mM"}},
        100 * width / speed,
        mesh=line(200 * width, cells),
        regions={"lit": {"x": ["0 um", f"{40 * width} um"]}},
        reactions={
            "r": making("X", f"r*X*(X/c - {a})*(1 - X/c)", r=f"{rate} /s", c=f"{top} mM"),
        },
    )
    total = edfem.simulate(case).integral("ecs.X")
    found = (total[-1] - total[20]) / (total.time[-1] - total.time[20]) / top
    return Answer(found.item(), speed, 0.03, "a front in ecs.X")


@kind
def sensitivity_beside_a_threshold(draw):
    """The rate of a loss matters, and a threshold that the run never nears does not."""
    level, tau, far = draw.amount(), draw.time(), draw.decades(2, 100)
    release = f"c / T * (1 + tanh((X - far) / ({far / 100} * c))) / 2"
    given = {"c": f"{level} mM", "T": f"{tau} s", "far": f"{far * level} mM"}
    case = solutes(
        {"X": level},
        3 * tau,
        reactions={
            "loss": {"in": "ecs", "equation": "X ->", "forward": f"{1 / tau} /s"},
            "release": making("X", release, **given),
        },
    )
    keys = ["reactions.loss.forward", "reactions.release.parameters.far"]
    found = edfem.sensitivity(case, keys)["ecs.X"].isel(probe=0)
    t = found.time.values / tau
    return Answer(found.values, [-level * t * np.exp(-t), 0 * t], 0.02, "kink")


@kind
def error_of_a_transient(draw):
    """What `converge` states is the error of a peak that falls between the outputs."""
    length, size = draw.decades(1, 1e4), draw.amount()
    tau, near = (length / 10) ** 2 / D, draw.between(0.2, 0.35)
    onset = tau * draw.decades(100, 1e4)
    during = [f"{onset} s", f"{onset + tau / 4} s"]
    pulse = {
        "type": "constant",
        "ions": {"X": 1},
        "flux": f"{0.2 * size / tau} mM/s",
        "during": during,
    }
    case = solutes(
        {"X": 0},
        1.99 * onset,
        mesh=line(length, draw.one_of(20, 80, 80)),
        regions={"s": {"x": ["0 um", f"{length / 10} um"]}},
        sources={"pulse": pulse | {"region": "s"}},
        reactions={"loss": {"in": "ecs", "equation": "X ->", "forward": f"{1 / tau} /s"}},
        output={"trace": ["ecs.X"], "probes": {"p": [f"{near * length} um"]}},
    )

    def kernel(s):
        edges = np.array([10 * near + 1, 10 * near - 1]) / np.sqrt(4 * s)
        return size * np.exp(-s) * (erf(edges[0]) - erf(edges[1])) / 2

    trace = edfem.simulate(case).trace("ecs.X")
    times = np.clip((trace.time.values - onset) / tau, 1e-12, 50)
    error = abs(trace - [quad(kernel, max(t - 0.25, 0), t)[0] for t in times]).max().item()
    stated = edfem.converge(case)["ecs.X"].item()
    return Answer(stated, error, 0.3, "not yet in the asymptotic range")


@kind
def low_level_beside_a_high_one(draw):
    """A brief rise between two outputs, while the solute is far higher elsewhere."""
    high, share = draw.amount(), draw.decades(1e-4, 0.1)
    low, at = high * share, draw.between(10.1, 10.8)
    pulse = {"type": "constant", "ions": {"X": 1}, "flux": f"{4 * low} mM/s"}
    uptake = {"type": "decay", "ions": {"X": 1}, "follows": "X", "rate": "2 /s"}
    case = solutes(
        {"X": {"default": f"{low / 20} mM", "lesion": f"{high} mM"}},
        100,
        mesh=line(1000, 20),
        regions={"lesion": {"x": ["0 um", "50 um"]}},
        sources={"s": pulse | {"during": [f"{at} s", f"{at + 0.1} s"]}, "u": uptake},
        ions__X={"valence": 0, "immobile": True},
    )
    found = edfem.simulate(case).front("ecs.X", f"{low} mM").arrival.sel(x=500).item()
    return Answer(found - at, -np.log(1 - 0.95 / 2) / 10, 0.05, "front: ")
