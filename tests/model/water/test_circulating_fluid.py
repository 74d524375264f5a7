"""Second order in space with flow, by a manufactured solution in 2D.

A case can give no source of water, so the flow has no divergence. It circulates because the
electro-osmotic mobility varies across the field.
"""

import numpy as np
import pytest

import edfem
from support import D, F, R, box, salt

K, PSI, KAPPA, MOBILITY, VOLTS, SALT = np.pi / 50e-6, R * 300 / F, 1e-14, 2e-7, 0.004, 20
FRACTION = 0.2


def exact(x, y):
    """With m = M cos(k y) and v = V cos(k x), the divergence of u = -kappa grad p - m grad v
    vanishes for this pressure. The salt varies across the field, and is stirred by the flow."""
    pressure = -MOBILITY * VOLTS / (2 * KAPPA) * np.cos(K * x) * np.cos(K * y)
    return {
        "ecs.pressure": pressure,
        "ecs.potential": 1e3 * VOLTS * np.cos(K * x),
        "ecs.Na": 140 + SALT * np.cos(K * y),
    }


def manufactured():
    cx, cy, sy = "cos(k*x)", "cos(k*y)", "sin(k*y)"
    c = f"(140 + {SALT}*{cy})"
    u_y = f"({-MOBILITY * VOLTS * K / 2}*{cx}*{sy})"
    sources = {}
    for ion, z in (("Na", 1), ("Cl", -1)):
        spreading = f"{D[ion] * K**2}*({SALT}*{cy} + {z * VOLTS / PSI}*{c}*{cx})"
        flux = f"{FRACTION}*({spreading} - {u_y}*{SALT * K}*{sy})*mM/s"
        parameters = {"k": f"{K} 1/m"}
        sources[ion] = {"type": "formula", "ions": {ion: 1}, "flux": flux, "parameters": parameters}
    initial = f"140*mM + {SALT}*mM*cos(pi*y/(50*um))"
    return salt(
        sources=sources,
        ecs__initial={"Na": initial, "Cl": initial},
        ecs__tortuosity=1,
        ecs__hydraulic_conductivity=f"{KAPPA} m^2/Pa/s",
        ecs__electroosmotic_mobility=f"{MOBILITY}*m**2/(1*V)/s*cos(pi*y/(50*um))",
        time__tolerance=1e-7,
    )


@pytest.mark.parametrize(
    ("cell", "degree"), [("quadrilateral", 1), ("triangle", 1), ("triangle", 2)]
)
def test_second_order(cell, degree):
    points, errors = np.random.default_rng(1).uniform(0, 50, (2000, 2)), []
    for divisions in (16 // degree, 32 // degree):
        case = box(manufactured(), (50, 50), [divisions] * 2, cell=cell, degree=degree)
        found = edfem.simulate(case).sample(points).isel(time=-1)
        errors.append([np.std(found[n].values - v) for n, v in exact(*points.T * 1e-6).items()])
    assert np.log2(np.divide(*errors)).min() > 1.8
    x, y = points.T * 1e-6 * K
    stream = 1e6 * FRACTION * MOBILITY * VOLTS * K / 2
    around = stream * np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
    assert np.std(found["ecs.water_flux"].values - around) < 0.02 * stream
