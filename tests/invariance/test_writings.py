"""How a value in space is written, its size and the outputs asked for do not change a result."""

import numpy as np
import pytest
from known_answers.judging import Draw, line, solutes

import edfem
from support import doubtful, simulate_on

pytestmark = doubtful


def slab(draw, size=1.0, **keys):
    """A case, and the same start as a formula."""
    low, high = (first := draw.between(20, 100)), first + draw.decades(1, 50)
    regions = {"slab": {"x": [f"{low} um", f"{high} um"]}}
    loss = {"in": "ecs", "equation": "X ->", "forward": "0.1 /s"}
    start = {"X": {"default": "0 mM", "slab": f"{size} mM"}}
    mesh = line(200, 20, draw.one_of(1, 2))
    case = solutes(start, 20, mesh=mesh, regions=regions, reactions={"loss": loss}, **keys)
    return case, f"(x > {low}*um) * (x < {high}*um) * {size}*mM"


@pytest.mark.parametrize("seed", range(2))
def test_a_region_and_a_formula_are_the_same(seed):
    case, formula = slab(Draw(seed))
    first, second = (
        edfem.simulate(own).fields["ecs.X"].values
        for own in (case, case.replace({"ecs.initial.X": formula, "regions": {}}))
    )
    assert first == pytest.approx(second, abs=2e-3 * first.max())


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_problem_is_the_same_at_any_size(seed):
    first, second = (
        edfem.simulate(slab(Draw(seed), size)[0]).fields["ecs.X"].values / size
        for size in (1, 1e-9)
    )
    assert first == pytest.approx(second, abs=1e-3 * first.max())


def front(result):
    level = 0.1 * result.fields["ecs.X"][0].max().item()
    # Where the level is barely reached, any error moves its times far.
    is_clear = result.fields["ecs.X"][0] > 2 * level
    found = result.front("ecs.X", level)
    found = found.assign(duration=found.duration.where(is_clear)).sortby("x")
    return np.array([found.arrival, found.duration])


@pytest.mark.parametrize("seed", range(2))
def test_a_front_does_not_depend_on_the_outputs_or_on_a_pause(seed):
    dense, sparse = (slab(Draw(seed), output__every=every)[0] for every in ("5 ms", "10 s"))
    right = pytest.approx(front(edfem.simulate(dense)), rel=0.02, abs=0.01, nan_ok=True)
    assert front(edfem.simulate(sparse)) == right
    edfem.simulate(sparse.replace({"time.end": "10 s"}), "paused")
    assert front(edfem.simulate(sparse, "paused", resume=True)) == right


@pytest.mark.mpi
def test_a_front_does_not_depend_on_the_ranks():
    case = slab(Draw(0), output__every="10 s")[0]
    right = pytest.approx(front(edfem.simulate(case)), rel=0.02, abs=0.01, nan_ok=True)
    simulate_on(2, case, "two")
    assert front(edfem.load("two")) == right
