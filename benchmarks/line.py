"""The paper's 1D case: against baselines A and B, and as a whole process."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import edfem
from benchmarks import finite_volumes, plain_dolfinx
from benchmarks.measure import (
    BIN,
    TOLERANCES,
    Row,
    at_probes,
    error,
    fastest,
    keeping_bytecode,
    launch,
    loosest,
    outcome,
    timed,
)

type Curves = dict[str, list[tuple[float, float]]]  # (share of the allowed error, seconds)


def against_baselines(scratch: Path, curves: Curves) -> Iterator[Row]:
    for divisions, target in ((100, 2), (1000, 3)):
        yield from _on_mesh(divisions, target, scratch, curves)


def _on_mesh(divisions: int, target: int, scratch: Path, curves: Curves) -> Iterator[Row]:
    case = edfem.read_case("halnes2013").replace({"mesh.divisions": [divisions]})
    tight = at_probes(edfem.simulate(case.replace({"time.tolerance": 1e-8})))
    own_tight = finite_volumes.solve(divisions, 1e-8)
    setting = loosest(TOLERANCES, lambda t: error(finite_volumes.solve(divisions, t), own_tight))

    whole, solving, theirs = [], [], []
    for _ in range(9):  # in turns, so that both meet the same load
        seconds, result = timed(lambda: edfem.simulate(case))
        whole.append(seconds)
        solving.append(result.summary["timings"]["solve"])
        seconds, found = timed(lambda: finite_volumes.solve(divisions, setting, scratch))
        theirs.append(seconds)
    ours, ratio = error(at_probes(result), tight), median(theirs) / median(whole)
    yield Row(
        f"1D, {divisions} divisions, with set-up and output, against B",
        f"{target} times",
        f"{ratio:.1f} times",
        ratio >= target,
        f"edfem {median(whole):.3f} s, {median(solving):.3f} of them solving ({ours}; ions "
        f"conserved to {result.summary['conservation']['ions']:.0e}). B {median(theirs):.3f} s at "
        f"tolerance {setting:g} ({error(found, own_tight)})",
        ours.share <= 1,
    )
    if divisions > 100:
        return

    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5):
        changed = case.replace({"time.tolerance": tolerance})
        seconds, result = fastest(lambda c=changed: edfem.simulate(c), 3)
        curves.setdefault("edfem", []).append((error(at_probes(result), tight).share, seconds))
        seconds, found = timed(lambda t=tolerance: finite_volumes.solve(divisions, t, scratch))
        curves.setdefault("B: SciPy", []).append((error(found, own_tight).share, seconds))

    # Backward Euler is of first order, so each run says how many steps the next one needs.
    steps = 5
    while True:
        seconds, found = timed(lambda n=steps: plain_dolfinx.backward_euler(case, n, scratch))
        miss = error(found, tight)
        curves.setdefault("A: backward Euler", []).append((miss.share, seconds))
        if miss.share <= 1:
            break
        steps = 20 if steps < 20 else math.ceil(1.05 * steps * miss.share)
    ratio = seconds / median(whole)
    yield Row(
        "1D, 100 divisions, with set-up and output, against A",
        "100 times",
        f"{ratio:.0f} times",
        ratio >= 100,
        f"A {seconds:.0f} s at {steps} steps a second ({miss})",
    )


def start_up(scratch: Path, curves: Curves) -> Iterator[Row]:
    def seconds(*words: object, cache: str | None = None) -> float:
        environment = keeping_bytecode(scratch) | ({"EDFEM_CACHE": cache} if cache else {})
        command = list(map(str, words))
        return timed(
            lambda: subprocess.run(command, check=True, capture_output=True, env=environment)
        )[0]

    run = (
        BIN / "edfem",
        "run",
        "halnes2013",
        "--no-plot",
        "--overwrite",
        "-o",
        scratch / "process",
    )
    tasks = {
        "import": lambda: seconds(sys.executable, "-c", "import mpi4py.MPI, dolfinx.fem.petsc"),
        "whole process, warm cache": lambda: seconds(*run),
        "first run, with compiling": lambda: seconds(*run, cache=tempfile.mkdtemp(dir=scratch)),
        "`--help`": lambda: seconds(BIN / "edfem", "--help"),
        "`--version`": lambda: seconds(BIN / "edfem", "--version"),
    }
    rounds = [{name: task() for name, task in tasks.items()} for _ in range(3)]
    found = {name: median(times[name] for times in rounds) for name in tasks}
    bare = found.pop("import")
    for (name, time), limit in zip(found.items(), (1.8, 10, 0.5, 0.5), strict=True):
        details = f"{time:.2f} s; importing `dolfinx.fem.petsc` takes {bare:.2f} s"
        yield Row(
            f"1D, {name}",
            f"at most {limit} imports",
            f"{time / bare:.2f} imports",
            time <= limit * bare,
            details,
        )


def ten_times_longer(scratch: Path, curves: Curves) -> Iterator[Row]:
    def repeated(count: int) -> dict:
        pulses = {"start": "100 s", "width": "300 s", "period": "600 s", "count": count}
        changes = {"sources.activity.during": None, "sources.activity.pulses": pulses}
        changes |= {"mesh.divisions": [400], "time.end": f"{600 * count} s"}
        return outcome(launch("halnes2013", changes, output=scratch / "out"))

    usual, longer = repeated(1), repeated(10)
    time, memory = (longer[key] / usual[key] for key in ("seconds", "bytes"))
    yield Row(
        "1D, 400 divisions, 10 times the simulated time and output",
        "in proportion at most",
        f"time {time:.1f} times, memory {memory:.2f} times",
        max(time, memory) <= 10.5,
        f"{longer['seconds']:.1f} s and {longer['bytes'] / 1e6:.0f} MB above the imports",
    )
