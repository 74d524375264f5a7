"""Diffusion and reactions in a block: against NEURON's rxd, and against a SciPy script."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import edfem
from benchmarks import stencil
from benchmarks.line import Curves
from benchmarks.measure import ROOT, TOLERANCES, Row, fastest, timed, warm_up

_ALLOWED = 0.01  # mM, at any node and output
_OVER_SCIPY = {41: 1.5, 81: 1.0}  # by the nodes along an edge: the most that edfem should take
_RXD_NODES, _OVER_RXD = 41, {"bolus": 3, "bistable": 20}
_PYTHON = os.environ.get("NEURON_PYTHON", sys.executable)


def _with_edfem(problem: str, nodes: int) -> tuple[float, np.ndarray, str]:
    case = edfem.read_case(ROOT / f"tests/data/{problem}.toml")
    warm_up(case)
    case = case.replace({"mesh.divisions": [nodes - 1] * 3})
    seconds, result = fastest(lambda: edfem.simulate(case), 3 if nodes == _RXD_NODES else 1)
    found = result.fields["ecs.K"]
    order = np.lexsort([found[axis].values.round(6) for axis in "zyx"])
    return seconds, found.values[:, order], result.summary["solver"]["method"]


def _with_scipy(problem: str, nodes: int, tight: np.ndarray) -> tuple[float, str]:
    """Its steps are bound by stability, so the tolerance hardly changes their number."""
    for tolerance in TOLERANCES if nodes == _RXD_NODES else (1e-4, 1e-5):
        seconds, found = timed(partial(stencil.with_scipy, problem, nodes, tolerance))
        if (miss := abs(found - tight).max()) <= _ALLOWED:
            return seconds, f"SciPy {seconds:.2f} s at tolerance {tolerance:g} ({miss:.4f} mM)"
    raise RuntimeError("no tolerance is accurate enough")


def _with_rxd(problem: str, scratch: Path) -> tuple[float, str]:
    """The seconds are scaled down to the longest step that would be accurate enough."""
    tight, step = stencil.with_scipy(problem, _RXD_NODES, 1e-8, "nearest"), 80.0
    while True:
        words = [_PYTHON, stencil.__file__, problem, _RXD_NODES, step, scratch / "rxd.npz"]
        subprocess.run(list(map(str, words)), check=True, capture_output=True, cwd=scratch)
        found, seconds = np.load(scratch / "rxd.npz").values()
        if (miss := abs(found - tight).max()) <= _ALLOWED:
            details = f"rxd {seconds:.1f} s with steps of {step:.2g} ms ({miss:.4f} mM)"
            return seconds * miss / _ALLOWED, details
        step *= 0.9 * _ALLOWED / miss  # it is of first order


def against_peers(scratch: Path, curves: Curves) -> Iterator[Row]:
    probe = subprocess.run([_PYTHON, "-c", "import neuron, scipy"], capture_output=True)
    for (nodes, most), problem in product(_OVER_SCIPY.items(), _OVER_RXD):
        name, tight = f"`{problem}` on {nodes}³ nodes", stencil.with_scipy(problem, nodes, 1e-8)
        ours, found, method = _with_edfem(problem, nodes)
        miss = abs(found - tight).max()
        own, (theirs, other) = (
            f"edfem {ours:.2f} s, {method} ({miss:.4f} mM). ",
            _with_scipy(problem, nodes, tight),
        )
        yield Row(
            f"{name}, over SciPy's time",
            f"at most {most} times",
            f"{ours / theirs:.1f} times",
            ours <= most * theirs,
            own + other,
            miss <= _ALLOWED,
        )
        if nodes == _RXD_NODES and probe.returncode:
            remedy = "pip install neuron, or set NEURON_PYTHON to a Python that has it"
            yield Row(f"{name}, against rxd", "", "not measured", None, remedy)
        elif nodes == _RXD_NODES:
            (theirs, other), target = _with_rxd(problem, scratch), _OVER_RXD[problem]
            gain, is_met = f"{theirs / ours:.1f} times", theirs >= target * ours
            yield Row(f"{name}, against rxd", f"{target} times", gain, is_met, own + other)
