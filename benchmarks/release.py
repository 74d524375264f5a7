"""Today's code against earlier releases, which are taken from git history."""

import io
import json
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row, keeping_bytecode, timed

RELEASE, LAST_RELEASE = "3cc9e2d", "bc85ae0"
_SIMULATE = """
import json, sys, time, edfem
case, times = edfem.read_case(sys.argv[1]).replace(json.loads(sys.argv[2])), []
for _ in range(int(sys.argv[3])):
    start = time.perf_counter()
    edfem.simulate(case, "out", overwrite=True)
    times.append(time.perf_counter() - start)
print(min(times))
"""


def released(scratch: Path, release: str = RELEASE) -> Path:
    """A folder that holds the release's package and its benchmarks."""
    if not (folder := scratch / release).exists():
        archive = subprocess.check_output(
            ["git", "archive", release, "edfem", "benchmarks"], cwd=ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def python(code: Path, scratch: Path, *words: object) -> str:
    environment = keeping_bytecode(scratch) | {"PYTHONPATH": str(code)}
    command = [sys.executable, *map(str, words)]
    return subprocess.check_output(
        command, cwd=scratch, env=environment, text=True, stderr=subprocess.DEVNULL
    )


def simulate(
    code: Path, scratch: Path, case: object, changes: dict[str, Any], times: int = 1
) -> float:
    """The seconds that it takes. The result is left in the scratch folder's `out`."""
    return float(
        python(code, scratch, "-W", "ignore", "-c", _SIMULATE, case, json.dumps(changes), times)
    )


def against_release(scratch: Path, curves: Curves) -> Iterator[Row]:
    def process(code: Path, *flags: str) -> float:
        words = ("-m", "edfem", "run", "halnes2013", "--overwrite", "-o", "process", *flags)
        return timed(lambda: python(code, scratch, *words))[0]

    tasks = {
        "the paper's case": (lambda code: simulate(code, scratch, "halnes2013", {}, 15), 5, 1.0),
        "start-up: the whole process": (lambda code: process(code, "--no-plot"), 7, 1.1),
        "the same, with its figures": (process, 5, 0.6),
        "the cube": (lambda code: simulate(code, scratch, "cube", {}), 2, 1.1),
    }
    codes = ROOT, released(scratch)
    for code in codes:  # compile first
        process(code)
        simulate(code, scratch, "cube", {"time.end": "1 ms"})
    for name, (task, rounds, limit) in tasks.items():
        turns = [[task(code) for code in codes] for _ in range(rounds)]
        ours, theirs = map(min, zip(*turns, strict=True))  # other load only ever adds time
        yield Row(
            f"{name}, against release {RELEASE}",
            f"at most {limit} times",
            f"{ours / theirs:.2f} times",
            ours <= limit * theirs,
            f"{ours:.3g} s against {theirs:.3g} s",
        )
