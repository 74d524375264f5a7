"""Two problems with no charge, as a SciPy script and in NEURON's rxd. It imports nothing of edfem.

Both use the seven-point stencil on the nodes of edfem's box. Run as a script, it solves one problem
with rxd, which can hold only one in a process: stencil.py PROBLEM NODES STEP_MS FILE.
"""

import sys
import time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import laplace

SIDE, FREE_DIFFUSIVITY, TORTUOSITY = 500, 1960, 1.6  # um, and um^2/s
ENDS, OUTPUTS = {"bolus": 2.0, "bistable": 8.0}, 6


def initial(problem: str, count: int) -> np.ndarray:
    x, y, z = np.indices([count] * 3) * SIDE / (count - 1)
    if problem == "bistable":
        return 3.5 + 36.5 / (1 + np.exp((x - 150) / 17.5))
    return 3.5 + 36.5 * np.exp(-sum((axis - SIDE / 2) ** 2 for axis in (x, y, z)) / 70**2)


def _release(potassium: Any) -> Any:
    share = (potassium - 3.5) / 36.5
    return 5 * 36.5 * share * (1 - share) * (share - 0.2)  # mM/s


def with_scipy(problem: str, count: int, tolerance: float, wall: str = "mirror") -> np.ndarray:
    """K+ by time and node. edfem's wall is a "mirror"; rxd's, half a cell out, is "nearest"."""
    spread = FREE_DIFFUSIVITY / (TORTUOSITY * SIDE / (count - 1)) ** 2

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        fields = state.reshape(-1, count, count, count)
        arriving = spread * laplace(fields[0], mode=wall)
        if problem == "bistable":
            return np.ravel(arriving + _release(fields[0]))
        free, bound = fields
        binding = 0.8 * (free * (10 - bound) / (1 + np.exp((15 - free) / 1.15)) - bound)
        return np.ravel([arriving - binding, binding])

    start = np.append(initial(problem, count), np.zeros(count**3 * (problem == "bolus")))
    times = np.linspace(0, ENDS[problem], OUTPUTS)
    solved = solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=tolerance, atol=tolerance)
    return solved.y[: count**3].T


def with_rxd(problem: str, count: int, step: float) -> tuple[np.ndarray, float]:
    """K+ by time and node, and the seconds after the imports."""
    from neuron import h, rxd
    from neuron.rxd import rxdmath

    began, cell = time.perf_counter(), SIDE / (count - 1)
    corners = [-cell / 2] * 3 + [SIDE + cell / 2 * (1 - 1e-9)] * 3
    space = rxd.Extracellular(*corners, dx=cell, volume_fraction=0.2, tortuosity=TORTUOSITY)
    potassium = rxd.Species(space, name="k", charge=1, d=FREE_DIFFUSIVITY / 1e3, initial=0)
    if problem == "bistable":
        kept: list[Any] = [rxd.Rate(potassium, _release(potassium) / 1e3)]
    else:
        kept = [rxd.Species(space, d=0, initial=amount) for amount in (10, 0)]
        onto = 8e-4 / (1 + rxdmath.exp((15 - potassium) / 1.15))
        kept.append(rxd.Reaction(potassium + kept[0], kept[1], onto, 8e-4))
    between = 1e3 * ENDS[problem] / (OUTPUTS - 1)
    steps = int(np.ceil(between / step))
    h.dt = between / steps
    h.finitialize()
    values = potassium[space].states3d
    values[:] = initial(problem, count)
    saved = [values.flatten()]
    for _ in range(OUTPUTS - 1):
        for _ in range(steps):
            h.fadvance()
        saved.append(potassium[space].states3d.flatten())
    return np.array(saved), time.perf_counter() - began


if __name__ == "__main__":
    np.savez(sys.argv[4], *with_rxd(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])))
