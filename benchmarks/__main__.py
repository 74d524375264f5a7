"""Print the table of ratios, and draw work against precision. Name sections to run only those."""

import json
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # every contender gets one core

from matplotlib.figure import Figure

from benchmarks import (
    adaptive,
    aura,
    block,
    cases,
    fronts,
    kernels,
    line,
    networks,
    peers,
    point,
    sizes,
    studies,
    water,
)

SECTIONS = {
    "peers": peers.against_peers,
    "cases": cases.running_times,
    "line": line.against_baselines,
    "start": line.start_up,
    "longer": line.ten_times_longer,
    "cube": block.cube,
    "gmsh": block.gmsh,
    "water": water.against_dry,
    "scaling": block.scaling,
    "fronts": fronts.against_coupled,
    "front-scaling": fronts.scaling,
    "adaptive": adaptive.sheet,
    "cortex": adaptive.cortex,
    "aura": aura.passage,
    "point": point.against_lsoda,
    "studies": studies.many_runs,
    "pieces": studies.in_pieces,
    "sources": sizes.many_sources,
    "fields": sizes.many_fields,
    "regions": sizes.many_regions,
    "networks": networks.against_rxd,
    "bandwidth": kernels.bandwidth,
}
# These would take the whole beyond half an hour.
ON_REQUEST = {
    "million": block.million,
    "front-block": fronts.block,
    "fine-aura": partial(aura.passage, refine=2),
}
OUTPUT = Path("results/bench")


def draw(curves: line.Curves) -> None:
    figure = Figure((7, 4.2), layout="constrained")
    panel = figure.subplots()
    for name, points in curves.items():
        panel.loglog(
            *zip(*sorted(points), strict=True), "s--" if "cube" in name else "o-", label=name
        )
    panel.axvline(1, color="grey", linestyle=":")
    panel.set(
        xlabel="error at the probes, as a share of 0.01 mM or 0.02 mV",
        ylabel="seconds, with set-up",
    )
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(OUTPUT / "work_precision.png", dpi=120)


def main() -> None:
    sections = SECTIONS | ON_REQUEST
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"no section {unknown.pop()}; choose from {', '.join(sections)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    curves: line.Curves = {}
    lines = ["| measure | measured | details |", "| --- | --- | --- |"]
    print(*lines, sep="\n", flush=True)
    inaccurate, seconds = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or SECTIONS:
            began = time.perf_counter()
            for row in sections[name](Path(scratch), curves):
                found = row.found + f" (**missed**: {row.target})" * (row.met not in (None, True))
                if not row.is_accurate:
                    inaccurate.append(row.measure)
                    found += " (**not accurate enough**)"
                lines.append(f"| {row.measure} | {found} | {row.details} |")
                print(lines[-1], flush=True)
            seconds[name] = time.perf_counter() - began
    parts = ", ".join(f"{name} {own:.0f} s" for name, own in seconds.items())
    print(f"\nThat took {sum(seconds.values()) / 60:.1f} minutes: {parts}.")
    (OUTPUT / "table.md").write_text("\n".join(lines) + "\n", "utf-8")
    if curves:  # a section that is run alone keeps the others' curves in the figure
        saved = OUTPUT / "curves.json"
        curves = (json.loads(saved.read_text()) if saved.exists() else {}) | curves
        saved.write_text(json.dumps(curves))
        draw(curves)
    if inaccurate:
        sys.exit(f"These results are less accurate than their rows allow: {'; '.join(inaccurate)}")


if __name__ == "__main__":
    main()
