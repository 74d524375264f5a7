"""Diffusion and reactions in a block: against NEURON's rxd, and against a SciPy script."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import edfem
from benchmarks import stencil
from benchmarks.line import Curves
from benchmarks.measure import ROOT, TOLERANCES, Row, fastest, timed

_NODES, _ALLOWED = 41, 0.01  # along an edge; mM at any node and output
_TARGETS = {"bolus": 3, "bistable": 20}
_PYTHON = os.environ.get("NEURON_PYTHON", sys.executable)


def _with_edfem(problem: str) -> tuple[float, np.ndarray, str]:
    def run() -> edfem.Result:
        case = edfem.read_case(ROOT / f"tests/data/{problem}.toml")
        return edfem.simulate(case.replace({"mesh.divisions": [_NODES - 1] * 3}))

    seconds, result = fastest(run, 3)
    found = result.fields["ecs.K"]
    order = np.lexsort([found[axis].values.round(6) for axis in "zyx"])
    return seconds, found.values[:, order], result.summary["solver"]["method"]


def _with_rxd(problem: str, scratch: Path) -> tuple[float, float, float]:
    """The seconds, error and step at about its longest step that is accurate enough."""
    tight, step = stencil.with_scipy(problem, _NODES, 1e-8, "nearest"), 40.0
    while True:
        words = [_PYTHON, stencil.__file__, problem, _NODES, step, scratch / "rxd.npz"]
        subprocess.run(list(map(str, words)), check=True, capture_output=True, cwd=scratch)
        found, seconds = np.load(scratch / "rxd.npz").values()
        if (miss := abs(found - tight).max()) <= _ALLOWED:
            return float(seconds), miss, step
        step *= 0.97 * _ALLOWED / miss  # it is of first order


def against_peers(scratch: Path, curves: Curves) -> Iterator[Row]:
    probe = subprocess.run([_PYTHON, "-c", "import neuron, scipy"], capture_output=True)
    for problem, target in _TARGETS.items():
        name, tight = f"`{problem}` on {_NODES}³ nodes", stencil.with_scipy(problem, _NODES, 1e-8)
        ours, found, method = _with_edfem(problem)
        miss = abs(found - tight).max()
        for tolerance in TOLERANCES:
            theirs, found = timed(lambda p=problem, t=tolerance: stencil.with_scipy(p, _NODES, t))
            if (their_miss := abs(found - tight).max()) <= _ALLOWED:
                break
        details = f"edfem {ours:.2f} s, {method} ({miss:.4f} mM). "
        script = f"SciPy {theirs:.2f} s at tolerance {tolerance:g} ({their_miss:.4f} mM)"
        yield Row(
            f"{name}, against SciPy", "", f"{theirs / ours:.2f} times", None, details + script
        )
        if probe.returncode:
            remedy = "pip install neuron, or set NEURON_PYTHON to a Python that has it"
            yield Row(f"{name}, against rxd", "", "not measured", None, remedy)
            continue
        theirs, their_miss, step = _with_rxd(problem, scratch)
        yield Row(
            f"{name}, against rxd",
            f"{target} times",
            f"{theirs / ours:.1f} times",
            theirs >= target * ours and miss <= _ALLOWED,
            f"{details}rxd {theirs:.1f} s with steps of {step:.2g} ms ({their_miss:.4f} mM)",
        )
