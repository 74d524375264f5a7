"""A run says when its mesh does not resolve a front, and names a cell size that does."""

import re

import numpy as np
import pytest

import edfem
from support import DATA, box, salt


def advised(case):
    with pytest.warns(edfem.ModelWarning) as caught:
        edfem.simulate(case)
    (size,) = re.findall(
        r"too steep .* cells of (\S+) um", "\n".join(str(w.message) for w in caught)
    )
    return float(size)


def speed(result, level, start, end):
    arrival = result.front("ecs.K", level).arrival.sel(x=slice(start, end))
    return 1 / np.polyfit(arrival.x, arrival, 1)[0]


@pytest.mark.parametrize("cell", [50, 100])
def test_spreading_depression(cell):
    case = edfem.read_case("ellingsrud2021").replace({"time.end": "15 s", "output.probes": {}})
    size = advised(box(case, [1000], [1000 // cell]))
    result = edfem.simulate(box(case, [1000], [int(np.ceil(1000 / size))]))
    assert size > 8 and 0.06 * speed(result, 10, 400, 800) == pytest.approx(5.07, rel=0.02)


@pytest.mark.parametrize("method", ["coupled", "split"])
@pytest.mark.parametrize("dimension", [1, 3])
def test_a_bistable_front(method, dimension):
    changes = {"time.end": "20 s", "output.every": "0.1 s", "solver.method": method}
    case = edfem.read_case(DATA / "bistable.toml").replace(changes)
    size = advised(box(case, [800, 80, 80][:dimension], [20, 2, 2][:dimension]))
    result = edfem.simulate(box(case, [800], [int(np.ceil(800 / size))]))
    assert size > 5 and speed(result, 20, 300, 600) == pytest.approx(26.25, rel=0.02)


def test_a_wave_that_dies_away_is_no_front(short):
    """Chloride follows the potassium that spreads from the input, ever more weakly."""
    assert edfem.simulate(box(short, [300], [30])).summary["status"] == "complete"


@pytest.mark.parametrize("divisions", [3, 6, 12])
def test_diffusion_is_no_front(divisions):
    bath = {"type": "bath", "side": "x_min", "concentrations": {"Na": "70 mM", "Cl": "70 mM"}}
    case = salt(mesh__divisions=[divisions], boundaries={"wash": bath}, time__end="100 s")
    assert edfem.simulate(case).fields["ecs.Na"][-1].values == pytest.approx(70, abs=0.01)
