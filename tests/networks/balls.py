"""A dye, and the closed form for a ball that releases it at a constant rate in endless tissue."""

import numpy as np
from scipy.special import spherical_jn

import edfem
from support import F

D, SHARE = 1000.0, 0.2  # um^2/s, and the volume fraction


def dyed(size, divisions, end=1, level=0, **mesh):
    data = {
        "temperature": "300 K",
        "mesh": {"size": [f"{x} um" for x in size], "divisions": divisions} | mesh,
        "ions": {"dye": {"valence": 0, "diffusivity": f"{D} um^2/s"}},
        "ecs": {"volume_fraction": SHARE, "tortuosity": 1, "initial": {"dye": f"{level} mM"}},
        "time": {"end": f"{end} s"},
        "output": {"every": f"{end} s"},
    }
    return edfem.Case(data)


def felt(nanoamperes, time, radius, other_radius, distance):
    """The mean rise in mM within another ball, as an integral over wave numbers."""
    k = np.linspace(1e-9, 300 / min(radius, other_radius), 400_001)
    first, second = (3 * spherical_jn(1, k * r) / (k * r) for r in (radius, other_radius))
    shape = first * second * np.sinc(k * distance / np.pi) * -np.expm1(-D * k**2 * time)
    return 1e9 * nanoamperes / F / (2 * np.pi**2 * SHARE * D) * np.trapezoid(shape, k)
