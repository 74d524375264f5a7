"""Timing, accuracy, and runs in processes of their own."""

import io
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import edfem

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
TOLERANCES = (1e-2, 5e-3, 3e-3, 2e-3, 1.5e-3, 1e-3, 7e-4, 5e-4, 3e-4, 2e-4, 1e-4, 3e-5, 1e-5)


@dataclass
class Row:
    measure: str
    target: str
    found: str
    met: bool | None
    details: str
    is_accurate: bool = True  # whether every result is within what the row allows


@dataclass
class Error:
    """The largest difference from a tight solve, at the probes and at all output times."""

    mM: float
    mV: float

    @property
    def share(self) -> float:
        """Of what equal accuracy allows."""
        return max(self.mM / 0.01, self.mV / 0.02)

    def __str__(self) -> str:
        return f"{self.mM:.4f} mM, {self.mV:.4f} mV"


def at_probes(result: edfem.Result) -> np.ndarray:
    """(time, probe, quantity): the concentrations, then each v_M."""
    stored = result._reader.model["units"]
    names = [name for name, unit in stored.items() if unit == "mM"]
    names += [name for name in stored if name.endswith(".v_m")]
    return np.stack([result.probes[name].values for name in names], axis=2)


def error(found: np.ndarray, tight: np.ndarray, cells: int = 1) -> Error:
    misses = abs(found - tight)
    return Error(misses[..., :-cells].max(), misses[..., -cells:].max())


def loosest(settings: Iterable[Any], error_of: Callable[[Any], Error]) -> Any:
    return next(setting for setting in settings if error_of(setting).share <= 1)


def timed[T](task: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    value = task()
    return time.perf_counter() - start, value


def fastest[T](task: Callable[[], T], turns: int) -> tuple[float, T]:
    """Other load on the machine only ever adds time."""
    return min((timed(task) for _ in range(turns)), key=lambda turn: turn[0])


def keeping_bytecode(scratch: Path) -> dict[str, str]:
    """An environment in which Python keeps its bytecode, as it does for an installed package."""
    kept = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(scratch / "bytecode")}
    return os.environ | kept


def warm_up(case: edfem.Case) -> None:
    """Compile it, in silence: so short a run warns of sources that are never on."""
    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        edfem.simulate(case.replace({"time.end": "1 ms"}))


def launch(
    case: str, changes: dict[str, Any], ranks: int = 1, output: Path | None = None
) -> subprocess.Popen[str]:
    words = ["-m", "benchmarks.one_run", case, json.dumps(changes), *[output] * bool(output)]
    return python(*words, ranks=ranks)


def python(*words: object, ranks: int = 1, **environment: str) -> subprocess.Popen[str]:
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    command = list(map(str, [*launcher, sys.executable, *words]))
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


def outcome(process: subprocess.Popen[str]) -> Any:
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output)
