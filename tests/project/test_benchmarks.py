"""The benchmarks' verdict, with rows that are made up."""

import subprocess
import sys

import pytest

from support import ROOT

PROGRAM = """
import sys
sys.path.insert(0, {root!r})
from benchmarks import __main__ as bench, measure
row = measure.Row("a race", "2 times", "1 times", False, "", {is_accurate})
bench.SECTIONS = {{"race": lambda *_: [row]}}
bench.main()
"""


@pytest.mark.parametrize("is_accurate", [True, False])
def test_a_result_may_be_slow_but_not_inaccurate(is_accurate):
    program = PROGRAM.format(root=str(ROOT), is_accurate=is_accurate)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "missed" in done.stdout
    assert (done.returncode, "a race" in done.stderr) == (1 - is_accurate, not is_accurate)
