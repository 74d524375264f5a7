"""Every published result in the manual is rebuilt, and held to the independent solver."""

import re

import pytest
from published import TABLES

from support import ROOT


def numbers(text):
    return [float(number) for number in re.findall(r"[-+]?\d+\.?\d*", text)]


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
def test_published_results(table):
    page = (ROOT / "docs/validation.md").read_text("utf-8")
    for *start, independent, ours in table():
        assert numbers(ours) == pytest.approx(numbers(independent), rel=0.01), start
        printed = page.split(f"| {' | '.join(start)} | {independent} |")[1].partition("|")[0]
        assert numbers(printed) == pytest.approx(numbers(ours), rel=0.005), start
