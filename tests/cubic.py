"""A front with closed forms: dX/dt = D lap X + k X (1 - X) (X - a), with X in mM.

A plane wave has the speed (1 - 2 a) sqrt(D k / 2), and the shape of a logistic curve.
"""

from functools import cache

import numpy as np
from known_answers.judging import solutes
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

WHEN = "ecs.X > 0.5 mM"
D, RATE, A, SPOT = 2000.0, 10.0, 0.1, 100.0  # um^2/s, 1/s, mM and um


def speed(a=A, rate=RATE, tortuosity=1.0):
    """In um/s: 80 as it stands, which is that of spreading depression."""
    return (1 - 2 * a) * np.sqrt(D * rate / 2) / tortuosity


def um(*numbers):
    return [f"{x} um" for x in numbers]


def spark(region, start=0):
    """It holds X near 1 for a fifth of a second."""
    keys = {"type": "decay", "ions": {"X": 1}, "follows": "X", "rate": "100 /s", "towards": "1 mM"}
    return keys | {"region": region, "during": [f"{start} s", f"{start + 0.2} s"]}


def tissue(size, end, cell=200, **changes):
    """A spark in a ball around the origin starts the front."""
    mesh = {"size": um(*size), "divisions": [max(round(x / cell), 1) for x in size], "adapt": True}
    reaction = {"in": "ecs", "equation": "-> X", "rate": "k * X * (1 - X/mM) * (X/mM - a)"}
    keys = {
        "mesh": mesh,
        "ions__X__diffusivity": f"{D} um^2/s",
        "regions": {"spot": {"centre": um(*[0] * len(size)), "radius": f"{SPOT} um"}},
        "reactions": {"r": reaction | {"parameters": {"k": f"{RATE} /s", "a": A}}},
        "sources": {"spark": spark("spot")},
        "output": {"every": f"{end / 20} s"},
    }
    return solutes({"X": 0}, end, **keys | changes)


@cache
def _radial(dimension):
    """Finite volumes of 1 um, which owe nothing to edfem."""
    faces = np.arange(701.0)
    r, areas, volumes = faces[:-1] + 0.5, faces ** (dimension - 1), np.diff(faces**dimension)

    def rates(t, u):
        fluxes = np.pad(D * np.diff(u), 1) * areas * dimension
        spark = 100 * (1 - u) * (r < SPOT) * (t < 0.2)
        return np.diff(fluxes) / volumes + RATE * u * (1 - u) * (u - A) + spark

    times, near = (
        np.linspace(0, 9, 1801),
        diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(700, 700)),
    )
    options = {"rtol": 1e-6, "atol": 1e-9, "first_step": 1e-4, "jac_sparsity": near}
    found = solve_ivp(rates, (0, 9), 0 * r, "BDF", times, **options).y
    return r[:600], np.array([np.interp(0.5, np.maximum.accumulate(u), times) for u in found[:600]])


def arrival(distances, dimension):
    """Beyond the solver's reach, a front's speed is c - (d - 1) D / r (Keener 1986)."""
    r, times = _radial(dimension)
    far, bend = np.maximum(distances, r[-1]), (dimension - 1) * D / speed()
    later = (far - r[-1] + bend * np.log((far - bend) / (r[-1] - bend))) / speed()
    return np.interp(distances, r, times) + later


def places(front):
    return np.column_stack([front[axis] for axis in "xyz" if axis in front.coords])
