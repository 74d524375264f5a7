"""What is no plane wave gets a warning or a refusal that points to `simulate`."""

import meshio
import numpy as np
import pytest

import edfem
from cubic import WHEN, A, spark, tissue, um
from support import refusal

PARAMETERS = "reactions.r.parameters"
LOW = "k * X * (1 - X/top) * (X/top - a)"
DECAY = {"in": "ecs", "equation": "Y ->", "forward": "0.02 /s"}


def dead(case, **regions):
    changes = {f"regions.{name}": region for name, region in regions.items()}
    return case.replace(changes | {f"{PARAMETERS}.a": {"default": A} | dict.fromkeys(regions, 0.9)})


def line(**changes):
    return tissue((5000,), 80).replace(changes)


def banded(changes, **parameters):
    own = {f"{PARAMETERS}.{n}": {"default": a, "band": b} for n, (a, b) in parameters.items()}
    return line(**{"regions.band": {"x": um(1000, 2000)}} | changes | own)


def through_a_door():
    """Two rooms, and one cell between them."""
    xs, ys = [0, 500, 1000, 1500, 1600, 2000, 2500, 3000], [0, 30, 100, 500, 1000]
    numbers = np.arange(40).reshape(8, 5)
    first = np.setdiff1d(numbers[:-1, :-1], numbers[3, 1:])[:, None]
    points = np.array([[x, y] for x in xs for y in ys], float)
    meshio.write("rooms.vtu", meshio.Mesh(points, [("quad", first + [0, 5, 6, 1])]))
    return tissue((3000, 1000), 60, mesh={"file": "rooms.vtu", "unit": "um"})


WARNED = {
    "a second wave": (lambda: line(**{"sources.again": spark("spot", 30)}), "second wave"),
    "a trigger behind the front": (
        lambda: line(**{"regions.far": {"x": um(2000, 2100)}, "sources.late": spark("far", 50)}),
        "sources.late: at t = 50 s it acts where a front has been",
    ),
    "a weak trigger": (lambda: line(**{"sources.spark.towards": "0.05 mM"}), "no front leaves"),
    "no trigger": (lambda: line(sources=None), "no front starts"),
    "a drift": (
        lambda: line(
            **{
                "ions.Y": {"valence": 0, "immobile": True},
                "ecs.initial.Y": "1 mM",
                "reactions.decay": DECAY,
                "reactions.r.rate": "k * (1 + Y/mM) / 2 * X * (1 - X/mM) * (X/mM - a)",
            }
        ),
        "is not at rest",
    ),
    "a thin barrier": (lambda: dead(line(), wall={"x": um(2000, 2020)}), "too small for a plane"),
    "a neck": (
        lambda: dead(tissue((3000, 1000), 60), wall={"x": um(1500, 2000), "y": um(30, 1000)}),
        "passes a neck",
    ),
    "a door": (through_a_door, "neck beside a wall"),
    "a shadow": (
        lambda: dead(tissue((3000, 1000), 60), hole={"centre": um(1200, 0), "radius": "500 um"}),
        "bends around",
    ),
    "a pulled front": (
        lambda: line(**{"reactions.r.rate": "k / 10 * X * (1 - X/mM)"}),
        "has not become one|never settles|not at rest",
    ),
    "a trigger that stays on": (
        lambda: line(**{"sources.spark.during": ["0 s", "80 s"]}),
        "it is on until 80 s",
    ),
    "a wave under the level": (
        lambda: banded({f"{PARAMETERS}.a": A, "reactions.r.rate": LOW}, top=("1 mM", "0.45 mM")),
        "living tissue beyond it stays at rest",
    ),
    "a sink beyond a source": (
        lambda: banded(
            {f"{PARAMETERS}.a": 0.3, "ecs.volume_fraction": {"default": 0.2, "band": 0.05}}
        ),
        "fails to start that of the next",
    ),
    "a drug that diffuses": (
        lambda: banded(
            {
                "ions.Y": {"valence": 0, "diffusivity": "2000 um^2/s"},
                "ecs.initial.Y": {"default": "0 mM", "band": "1 mM"},
                "reactions.r.rate": "k * X * (1 - X/mM) * (X/mM - a - 0.1*Y/mM)",
            }
        ),
        "ecs.Y: its level at rest is uneven",
    ),
    "a bath": (lambda: line(**{"boundaries.b": {"type": "bath", "side": "x_max"}}), "left out"),
}


QUICK = ("a second wave", "a weak trigger", "no trigger")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in WARNED]
)
def test_a_warning(name):
    make, text = WARNED[name]
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.spread(make(), WHEN)
    said = [str(own.message) for own in caught]
    assert [own for own in said if "simulate" in own and any(t in own for t in text.split("|"))]


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({f"{PARAMETERS}.a": "0.1 + t/(1000*s)"}, "reactions.r: it follows the time"),
        ({"sources.spark.region": None}, "sources.spark: it changes all of the tissue"),
        pytest.param(
            {f"{PARAMETERS}.a": {"default": A, "core": -0.1}, "ecs.initial.X": "0.01 mM"},
            "at rest",
            marks=pytest.mark.slow,
        ),
        ({"time.start": "earlier"}, "time.start"),
    ],
)
def test_a_refusal(changes, text):
    message = refusal(edfem.spread, line(**changes, **{"regions.core": {"x": um(3e3, 5e3)}}), WHEN)
    assert text in message and "simulate" in message


@pytest.mark.parametrize(
    ("when", "text"),
    [
        ("ecs.X", "one comparison"),
        ("ecs.Y > 1 mM", "did you mean 'ecs.X'"),
        ("ecs.X > 0.5", "a unit"),
        ("ecs.X < 0.5 mM", "most of the tissue begins"),
        ("ecs.potential < -1 mV", "no zero of its own"),
    ],
)
def test_a_bad_front_is_refused_and_nothing_is_left(when, text, tmp_path):
    assert text in refusal(edfem.spread, line(), when, "out")
    assert not (tmp_path / "out").exists()
