"""400 s of bursts in one neuron, against SciPy's LSODA on the same equations."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, fastest

F, PSI, AREA = 96485.33212, 26.64, 3.20139e5  # C/mol, mV, and the membrane's area in 1/m
_INSIDE, _OUTSIDE = (0.01 * AREA / (F * fraction) for fraction in (0.75, 0.25))  # mM/s per uA/cm^2
_ALLOWED = 0.01  # of each burst's start and end, and of the number of spikes


def _gate_rates(v: float) -> tuple[float, float]:
    return 30 * (v + 34) / (1 - math.exp(-(v + 34) / 10)), 375 * math.exp(-(v + 44) / 80)


def _rates(time: float, state: np.ndarray) -> list[float]:
    """Currents are outward, in uA/cm^2. Plain floats are the fastest for one neuron."""
    v, n, k_in, na_in, cl_in, k_out = state.tolist()
    na_out, cl_out = 125.30555 + 3 * (25.231485 - na_in), 123.2716 + 3 * (9.900239 - cl_in)
    opening = 0.1 * (v + 30) / (1 - math.exp(-(v + 30) / 10))
    m, h = opening / (opening + 4 * math.exp(-(v + 55) / 18)), 1 / (1 + math.exp(6.5 * (n - 0.35)))
    pump = 6.8 / (1 + math.exp((25 - na_in) / 3)) / (1 + math.exp(5.5 - k_out))
    na = (0.0175 + 100 * m**3 * h) * (v - PSI * math.log(na_out / na_in)) + 3 * pump
    k = (0.05 + 40 * n**4) * (v - PSI * math.log(k_out / k_in)) - 2 * pump
    cl, (alpha, beta) = 0.02 * (v + PSI * math.log(cl_out / cl_in)), _gate_rates(v)
    solutes = -_INSIDE * k, -_INSIDE * na, _INSIDE * cl, _OUTSIDE * k + 0.03 * (8.5 - k_out)
    return [-1e3 * (na + k + cl), alpha * (1 - n) - beta * n, *solutes]


def _by_lsoda(tolerance: float) -> np.ndarray:
    alpha, beta = _gate_rates(v := -67.193253)
    start = [v, alpha / (alpha + beta), 129.25764, 25.231485, 9.900239, 4]
    found = solve_ivp(_rates, (0, 400), start, "LSODA", rtol=tolerance, atol=tolerance)
    return found.t[1:][(found.y[0, :-1] < -20) & (found.y[0, 1:] >= -20)]


def _by_edfem(tolerance: float) -> np.ndarray:
    changes = {"sources.vessel.towards": "8.5 mM", "time.end": "400 s", "output.every": "400 s"}
    case = edfem.read_case("hubel2014").replace(changes | {"time.tolerance": tolerance})
    return edfem.simulate(case).crossings("neuron.v_m", "-20 mV")


def _features(spikes: np.ndarray) -> np.ndarray:
    """The number of spikes, and when each burst begins and ends."""
    breaks = np.flatnonzero(np.diff(spikes) > 5)
    return np.array([len(spikes), *spikes[:1], *spikes[breaks + 1], *spikes[breaks], *spikes[-1:]])


def against_lsoda(scratch: Path, curves: Curves) -> Iterator[Row]:
    tight = _features(_by_lsoda(1e-8))
    _by_edfem(2e-3)  # compile first

    def attempt(solve: Callable, tolerance: float) -> tuple[float, float, str]:
        seconds, spikes = fastest(partial(solve, tolerance), 2)
        found = _features(spikes)
        error = abs(found / tight - 1).max() if len(found) == len(tight) else np.inf
        return seconds, error, f"{seconds:.2f} s at tolerance {tolerance:g} ({error:.2%})"

    ours, error, of_edfem = attempt(_by_edfem, 2e-3)
    tried = (attempt(_by_lsoda, tolerance) for tolerance in (1e-3, 3e-4, 1e-4, 1e-5, 1e-6))
    theirs, _, of_lsoda = next(own for own in tried if own[1] < _ALLOWED)
    yield Row(
        "400 s of bursts at a point, with set-up, against LSODA",
        "10 times",
        f"{theirs / ours:.1f} times",
        theirs >= 10 * ours,
        f"edfem {of_edfem}. LSODA {of_lsoda}",
        error < _ALLOWED,
    )
