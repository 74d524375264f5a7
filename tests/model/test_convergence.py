"""Orders of accuracy, by a manufactured solution and against radial reference tables."""

import math

import numpy as np
import pytest

import edfem
from support import DATA, D, F, R, box, doubtful, errors_against

LENGTH, PSI = 50e-6, R * 300 / F
VALENCE = {"K": 1, "Na": 1, "Cl": -1}
FRACTION = {"ecs": 0.2, "glia": 0.4}
TORTUOSITY = {"ecs": (1.2, 2.0, 1.6), "glia": (3.0, 1.5, 2.0)}  # unequal, so current circulates
CAPACITY, LEAK = 0.01 * 8e6, 8e6 * 0.5


class Field:
    """level + t * sum of amplitude * cos(k . x), in SI, as text. Its flux vanishes on the sides."""

    def __init__(self, level, modes):
        self.level, self.modes = level, modes

    def rate(self, *axes):
        """d/dt, differentiated once along each given axis."""
        terms = []
        for amplitude, waves in self.modes:
            for axis, count in enumerate(waves):
                k, order = count * math.pi / LENGTH, axes.count(axis)
                amplitude *= (1, -k, -(k**2))[order]
            shapes = [
                f"{'sin' if axes.count(axis) == 1 else 'cos'}({count}*pi*{'xyz'[axis]}/L)"
                for axis, count in enumerate(waves)
            ]
            terms.append("*".join([f"{amplitude:.12g}", *shapes]))
        return f"({'+'.join(terms)})"

    def __call__(self, *axes):
        return f"({0 if axes else self.level}+t/s*{self.rate(*axes)})"

    def at_the_end(self, points):
        waves = [
            np.cos(np.pi * np.array(w) * points * 1e-6 / LENGTH).prod(axis=1) for _, w in self.modes
        ]
        return self.level + np.array([amplitude for amplitude, _ in self.modes]) @ waves


def manufactured(dimension):
    first, second = (1, 1, 1)[:dimension], (2, 1, 0)[:dimension]
    charge = CAPACITY * 0.01 / F
    fields = {
        "ecs.K": Field(5, [(2, first)]),
        "ecs.Cl": Field(130, [(15, second)]),
        "ecs.Na": Field(140, [(-2 - charge / 0.2, first), (15, second)]),
        "glia.Na": Field(15, [(5, second)]),
        "glia.Cl": Field(8, [(3, first)]),
        "glia.K": Field(100, [(-5, second), (3 + charge / 0.4, first)]),
        "glia.v_m": Field(-0.08, [(0.01, first)]),
        "ecs.potential": Field(0, [(0.004, second)]),
    }
    potentials = {
        "ecs": fields["ecs.potential"],
        "glia": Field(0, [(0.004, second), (0.01, first)]),
    }
    sources = {}
    for n, v in potentials.items():
        for k, z in VALENCE.items():
            c = fields[f"{n}.{k}"]
            terms = [f"{FRACTION[n]}*{c.rate()}"]
            for i in range(dimension):
                mobility = FRACTION[n] * D[k] / TORTUOSITY[n][i] ** 2
                terms.append(f"-{mobility}*({c(i, i)}+{z / PSI}*({c(i)}*{v(i)}+{c()}*{v(i, i)}))")
            if k == "K":
                terms.append(
                    f"{LEAK / F * (1 if n == 'glia' else -1)}*({fields['glia.v_m']()}+0.08)"
                )
            sources[f"{n}_{k}"] = {
                "type": "formula", "into": n, "ions": {k: 1}, "flux": f"({'+'.join(terms)})*mM/s",
                "parameters": {"L": f"{LENGTH} m"},
            }  # fmt: skip

    def compartment(n):
        initial = {k: f"{fields[f'{n}.{k}'].level} mM" for k in VALENCE}
        return {
            "volume_fraction": FRACTION[n],
            "tortuosity": TORTUOSITY[n][:dimension],
            "initial": initial,
        }

    glia = compartment("glia") | {"membrane_density": "8e6 1/m", "capacitance": "0.01 F/m^2"}
    glia["initial"]["v_m"] = "-80 mV"
    glia["mechanisms"] = {
        "leak": {"type": "leak", "ion": "K", "conductance": "0.5 S/m^2", "reversal": "-80 mV"}
    }
    data = {
        "temperature": "300 K",
        "mesh": {"size": ["50 um"] * dimension, "divisions": [2] * dimension},
        "ions": {k: {"valence": z, "diffusivity": f"{D[k]} m^2/s"} for k, z in VALENCE.items()},
        "ecs": compartment("ecs"),
        "cells": {"glia": glia},
        "sources": sources,
        "time": {"end": "1 s", "tolerance": 1e-6, "max_step": "1 s"},
        "output": {"every": "1 s"},
    }
    return edfem.Case(data), fields


@pytest.mark.parametrize(
    ("cell", "dimension", "degree", "coarse"),
    [
        ("interval", 1, 1, 16),
        ("quadrilateral", 2, 1, 12),
        ("triangle", 2, 1, 16),
        ("hexahedron", 3, 1, 7),
        ("tetrahedron", 3, 1, 8),
        ("quadrilateral", 2, 2, 6),
        ("triangle", 2, 2, 8),
    ],
)
@pytest.mark.slow
def test_manufactured_solution(cell, dimension, degree, coarse):
    case, exact = manufactured(dimension)
    points = np.random.default_rng(1).uniform(0, 50, (2000, dimension))
    errors = []
    for divisions in (coarse, 2 * coarse):
        result = edfem.simulate(
            box(case, [50] * dimension, [divisions] * dimension, cell=cell, degree=degree)
        )
        found = result.sample(points).isel(time=-1)
        misses = [
            found[name].values / (1e3 if found[name].units == "mV" else 1)
            - field.at_the_end(points)
            for name, field in exact.items()
        ]
        errors.append(np.sqrt(np.mean(np.square(misses), axis=1)))
    assert np.log2(errors[0] / errors[1]).min() > degree + 0.8


def test_local_closure_is_of_second_order(paper):
    def error(divisions):
        case = paper.replace({"mesh.divisions": [divisions], "time.tolerance": 1e-6})
        return max(errors_against(edfem.simulate(case), "halnes2013.csv")[0].values())

    assert np.log2(error(40) / error(80)) > 1.8


@doubtful
@pytest.mark.parametrize(
    ("shape", "direction"), [("disc", (0.99, 0.13)), ("ball", (0.975, 0.154, 0.156))]
)
@pytest.mark.slow
def test_gmsh_sectors_converge_to_the_radial_reference(paper, shape, direction):
    worst = []
    for name in ("coarse", "fine"):
        changes = {
            "mesh": {"file": DATA / f"meshes/{shape}_{name}.msh", "unit": "um"},
            "regions.input": {"centre": ["0 um"] * len(direction), "radius": "60 um"},
            "output.probes": {},
        }
        unit = np.array(direction) / np.linalg.norm(direction)
        errors, changes = errors_against(
            edfem.simulate(paper.replace(changes)), f"{shape}.csv", unit
        )
        worst.append(max(errors[name] / changes[name] for name in errors))
    assert worst[1] < 0.01
    assert worst[1] < 0.45 * worst[0]
