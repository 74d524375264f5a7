"""Print the table of ratios, and draw work against precision. Name sections to run only those."""

import json
import os
import sys
import tempfile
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
    release,
    sources,
    studies,
    water,
)

SECTIONS = {
    "peers": peers.against_peers,
    "cases": cases.running_times,
    "release": release.against_release,
    "line": line.against_baselines,
    "start": line.start_up,
    "longer": line.ten_times_longer,
    "cube": block.cube,
    "gmsh": block.gmsh,
    "water": water.against_dry,
    "scaling": block.scaling,
    "million": block.million,
    "fronts": fronts.against_coupled,
    "front-release": fronts.against_last_release,
    "front-scaling": fronts.scaling,
    "large-fronts": fronts.large,
    "adaptive": adaptive.sheets,
    "cortex": adaptive.cortex,
    "aura": aura.passage,
    "point": point.against_lsoda,
    "studies": studies.against_release,
    "ensemble": studies.ensemble,
    "pieces": studies.in_pieces,
    "sources": sources.many,
    "networks": networks.against_rxd,
    "bandwidth": kernels.bandwidth,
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
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    curves: line.Curves = {}
    lines = ["| measure | measured | details |", "| --- | --- | --- |"]
    print(*lines, sep="\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or SECTIONS:
            for row in SECTIONS[name](Path(scratch), curves):
                found = row.found + (
                    "" if row.met in (None, True) else f" (**missed**: {row.target})"
                )
                lines.append(f"| {row.measure} | {found} | {row.details} |")
                print(lines[-1], flush=True)
    (OUTPUT / "table.md").write_text("\n".join(lines) + "\n", "utf-8")
    if curves:  # a section that is run alone keeps the others' curves in the figure
        saved = OUTPUT / "curves.json"
        curves = (json.loads(saved.read_text()) if saved.exists() else {}) | curves
        saved.write_text(json.dumps(curves))
        draw(curves)


main()
