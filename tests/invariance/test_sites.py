"""How a current is dealt out among sites and calls, and whether it is live, does not matter."""

import numpy as np
import pytest
from seeds import each_way

import edfem
from support import box, doubtful, salt

pytestmark = doubtful
END, TIMES = 0.04, np.linspace(0, 0.04, 5)


def network(seed):
    random = np.random.default_rng([4, seed])
    side, cell = 10 ** random.uniform(1.5, 2.5), ("hexahedron", "tetrahedron")[seed % 2]
    case = box(salt(time__end=f"{END} s", output__every="10 ms"), [side] * 3, [4] * 3, cell=cell)
    if seed % 3:
        case = case.replace({"boundaries.wash": {"type": "bath", "side": "x_max"}})
    currents = random.uniform(-1, 1, (len(TIMES) - 1, 3)) * side**2 / 100
    return case, random.uniform(0, side, (3, 3)), currents


def live(seed, groups=((0, 1, 2),), calls=1, **changes):
    case, centres, currents = network(seed)
    with edfem.Simulation(case.replace(changes)) as simulation:
        sites = {own: simulation.add_sites(centres[list(own)], 0.1) for own in groups}
        for index, time in enumerate(np.linspace(0, END, len(currents) * calls + 1)[1:]):
            for own, group in sites.items():
                given = currents[index // calls, list(own)]
                group.inject(Na=given, Cl=-given)
            simulation.advance_to(time)
        return simulation.result()


def recorded(seed):
    case, centres, currents = network(seed)
    rows = currents.repeat(2, axis=0)
    np.savez("rows.npz", time=TIMES.repeat(2)[1:-1], position=centres, Na=rows, Cl=-rows)
    source = {"type": "recording", "file": "rows.npz", "time_unit": "s", "length_unit": "um"}
    return edfem.simulate(case.replace({"sources.played": source | {"unit": "nA"}}))


OTHER_WAYS = {
    "groups": lambda seed: live(seed, groups=((2,), (1, 0))),
    "calls": lambda seed: live(seed, calls=7),
    "method": lambda seed: live(seed, **{"solver.method": "split"}),
    "recorded": recorded,
}


@pytest.mark.parametrize(("name", "seed"), each_way(OTHER_WAYS, seeds=6, needed=2))
def test_it_does_not_matter(name, seed):
    found, expected = (way(seed).fields["ecs.Na"].values - 140 for way in (OTHER_WAYS[name], live))
    assert found == pytest.approx(expected, abs=0.01 * abs(expected).max())
