"""The running times on the page of built-in cases."""

from collections.abc import Iterator
from pathlib import Path

import edfem
from benchmarks.line import Curves
from benchmarks.measure import Row, timed, warm_up
from edfem._case.case import built_in_cases

_AS_PICTURED = {"hubel2014": {"sources.vessel.towards": "15 mM", "time.end": "200 s"}}


def running_times(scratch: Path, curves: Curves) -> Iterator[Row]:
    for name in built_in_cases():
        case = edfem.read_case(name).replace(_AS_PICTURED.get(name, {}))
        warm_up(case)
        seconds = timed(lambda c=case: edfem.simulate(c))[0]
        yield Row(f"the built-in `{name}`", "", f"{seconds:.2g} s", None, "")
