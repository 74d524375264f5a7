"""A network in NEURON: alone, with rxd's K+ and Na+, and with edfem's."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row

_FEW = {"count": 100, "size": [500] * 3, "end": 1000}  # um, and ms
_SPACINGS, _FINE = (25, 20, 50 / 3, 12.5), 10  # um; rxd has the first
_MANY = {"count": 4500, "size": [500, 500, 200], "end": 500}


def _miss(found: dict[str, Any], tight: dict[str, Any]) -> float:
    """In a cell's number of spikes, as a root mean square."""
    return float(np.sqrt(np.mean((found["spikes"] - tight["spikes"]) ** 2)))


def against_rxd(scratch: Path, curves: Curves) -> Iterator[Row]:
    def run(tissue: str, options: dict[str, Any]) -> dict[str, Any]:
        file, given = scratch / "network.npz", json.dumps(options | {"tissue": tissue})
        words = [sys.executable, ROOT / "tests/networks/network.py", file, given]
        subprocess.run(words, check=True, capture_output=True, cwd=scratch)
        return dict(np.load(file))

    for tissue in ("neutral", "charged"):  # compile first
        run(tissue, _FEW | {"end": 1})
    for options in (_FEW, _MANY):
        name, tight = f"{options['count']:,} cells", run("neutral", options | {"spacing": _FINE})
        alone, peer = float(run("none", options)["seconds"]), run("rxd", options)
        for spacing in _SPACINGS:  # the largest that is as accurate as rxd
            own = run("neutral", options | {"spacing": spacing})
            if is_accurate := _miss(own, tight) <= _miss(peer, tight):
                break
        rxd, ours, charged = (float(r["seconds"]) for r in (peer, own, run("charged", options)))
        details = (
            f"NEURON alone {alone:.1f} s; with rxd {rxd:.1f} s ({_miss(peer, tight):.1f} spikes); "
            f"with edfem at {spacing:.3g} um {ours:.1f} s ({_miss(own, tight):.1f} spikes)"
        )
        if options is _FEW:
            is_met, found = rxd >= 10 * ours, f"{rxd / ours:.1f} times"
            yield Row(f"{name}, against rxd", "10 times", found, is_met, details, is_accurate)
        else:
            is_met, found = ours <= 1.25 * alone, f"{ours / alone:.2f} times"
            yield Row(
                f"{name}, over NEURON alone",
                "at most 1.25 times",
                found,
                is_met,
                details,
                is_accurate,
            )
        found = f"{charged / alone:.1f} times"
        yield Row(
            f"{name} with charged ions on rxd's voxels, over NEURON alone",
            "",
            found,
            None,
            f"{charged:.1f} s",
        )
