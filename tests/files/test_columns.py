"""Which columns of a table are measurements, and whose standard deviations are whose."""

from pathlib import Path

import pytest

from edfem._files.columns import read_columns


@pytest.mark.parametrize(
    ("header", "left_out", "deviation"),
    [
        ("X [mM],K [mM],SD [mM]", "K", None),
        ("X [mM],K [mM],K_sd [mM]", "K", None),
        ("X [mM],K [mM],X_sd [mM]", "K", 3),
        ("K [mM],X [mM],SD [mM]", "K", 3),
        ("X [mM],SD [mM],K [mM]", "4", 2),
    ],
)
def test_a_column_that_is_left_out_takes_its_deviations_along(header, left_out, deviation):
    Path("data.csv").write_text(f"time [s],{header}\n0,1,2,3\n1,1,2,3\n")
    (column,), _ = read_columns(Path("data.csv"), {left_out: None}, [])
    assert column.name == "X"
    assert (None if column.deviations is None else column.deviations[0]) == deviation
