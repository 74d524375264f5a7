"""A second of a network in NEURON: alone, with rxd's K+ and Na+, and with edfem's."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.line import Curves
from benchmarks.measure import ROOT, Row

_FEW = {"count": 100, "size": [500] * 3}
_MANY = {"count": 4500, "size": [500, 500, 200]}


def against_rxd(scratch: Path, curves: Curves) -> Iterator[Row]:
    def run(tissue: str, options: dict[str, Any]) -> dict[str, Any]:
        file, given = scratch / "network.npz", json.dumps(options | {"tissue": tissue})
        words = [sys.executable, ROOT / "tests/networks/network.py", file, given]
        subprocess.run(words, check=True, capture_output=True, cwd=scratch)
        return dict(np.load(file))

    def misses(found: dict[str, Any], other: dict[str, Any]) -> list[float]:
        return [
            abs(found["levels"][-1] / other["levels"][-1] - 1),
            abs(found["spikes"].sum() / other["spikes"].sum() - 1),
        ]

    for tissue in ("neutral", "charged"):  # compile first
        run(tissue, _FEW | {"end": 1})
    for options in (_FEW, _MANY):
        runs = {own: run(own, options) for own in ("none", "rxd", "neutral", "charged")}
        alone, rxd, ours, charged = (float(own["seconds"]) for own in runs.values())
        name, apart = f"{options['count']:,} cells", misses(runs["neutral"], runs["rxd"])
        details = (
            f"NEURON alone {alone:.1f} s, with rxd {rxd:.1f} s, with edfem {ours:.1f} s; the last "
            "two differ by {:.2%} in the mean of K+ and {:.2%} in spikes".format(*apart)
        )
        if options is _FEW:
            is_met = rxd >= 10 * ours and max(apart) < 0.01
            yield Row(
                f"{name}, against rxd", "10 times", f"{rxd / ours:.1f} times", is_met, details
            )
        else:
            is_met, found = ours <= 1.25 * alone and max(apart) < 0.01, f"{ours / alone:.2f} times"
            yield Row(f"{name}, over NEURON alone", "at most 1.25 times", found, is_met, details)
        found = f"{charged / alone:.1f} times"
        yield Row(f"{name} with charged ions, likewise", "", found, None, f"{charged:.1f} s")
