"""Sites that a program puts into a simulation."""

import sys

import numpy as np
import pytest
from networks.balls import SHARE, dyed, felt

import edfem
from support import F, box, doubtful, refusal, salt, succeed

CORNER = [0, 0, 0]


def in_a_corner(cells, **mesh):
    """An eighth of the ball is in the tissue, so it gets an eighth of the current."""
    with edfem.Simulation(dyed([60] * 3, [cells] * 3, 0.15, **mesh)) as simulation:
        sites = simulation.add_sites([CORNER, [20, 10, 5]], [10, 4])
        sites.inject(dye=[1 / 8, 0])
        simulation.advance_to(0.15)
        return (
            sites.read("ecs.dye") / [felt(1, 0.15, 10, *own) for own in ((10, 0), (4, 525**0.5))]
            - 1
        )


@doubtful
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_what_a_site_feels_converges_to_the_closed_form(cell):
    coarse, fine = (abs(in_a_corner(n, cell=cell)) for n in (6, 24))
    assert fine.max() < min(0.01, coarse.max() / 8)


@pytest.mark.slow
def test_degree_two():
    assert abs(in_a_corner(12, degree=2)).max() < 0.05


@pytest.mark.parametrize("symmetry", ["spherical", "cylindrical"])
def test_a_ball_on_the_axis_of_a_symmetry(symmetry):
    axes = 1 + (symmetry == "cylindrical")
    with edfem.Simulation(dyed([100] * axes, [100] * axes, 0.3, symmetry=symmetry)) as simulation:
        site = simulation.add_sites([0] * axes, 10)
        site.inject(dye=1 / axes)
        simulation.advance_to(0.3)
        assert site.read("ecs.dye") == pytest.approx(felt(1, 0.3, 10, 10, 0), rel=0.01)


def test_a_site_that_is_smaller_than_the_cells_is_warned_of():
    with pytest.warns(
        edfem.ModelWarning, match="the site at x = 0 um.* may feel its own dye wrongly"
    ):
        assert abs(in_a_corner(4)[0]) > 0.1


@pytest.mark.parametrize("divisions", [[5] * 3, [9, 9, 1]])
def test_a_brief_release_in_the_middle_of_a_large_cell_is_warned_of(divisions):
    with edfem.Simulation(dyed([200] * 3, divisions, 20, 2.5)) as simulation:
        site = simulation.add_sites([100] * 3, 5)
        for current, time in ((1, 0.2), (0, 20)):
            site.inject(dye=current)
            with pytest.warns(edfem.ModelWarning, match="may feel its own dye wrongly"):
                simulation.advance_to(time)
                simulation.result()


def brine(**changes):
    return box(salt(time__end="20 ms", output__every="5 ms", **changes), [100, 80, 60], [5, 4, 3])


def gained(result, ion):
    """In nC, as if its valence were 1."""
    amounts = result.integral(f"ecs.{ion}")
    return 1e-9 * F * SHARE * (amounts[-1] - amounts[0]).item()


@doubtful
@pytest.mark.parametrize("method", [None, "coupled", "split"])
@pytest.mark.parametrize(
    "case", [dyed([100, 80, 60], [5, 4, 3], 0.02, 1), brine()], ids=["dye", "salt"]
)
def test_what_goes_in_is_conserved(case, method):
    random, given = np.random.default_rng(0), 0.0
    ion = next(iter(case.to_dict()["ions"]))
    with edfem.Simulation(case.replace({"solver.method": method} if method else {})) as simulation:
        groups = [
            simulation.add_sites(random.uniform(0, 60, (n, 3)), r) for n, r in ((7, 3), (2, 45))
        ]
        for time in [*np.sort(random.uniform(0, 0.02, 12)), 0.02]:
            for sites, count in zip(groups, (7, 2), strict=True):
                currents = random.uniform(-10, 30, count)
                sites.inject(**{ion: currents}, capacitive=random.uniform(-9, 9, count))
                given += currents.sum() * (time - simulation.time)
            simulation.advance_to(time)
        result = simulation.result()
    assert gained(result, ion) == pytest.approx(given, rel=1e-9)
    assert result.summary["sites"]["charge_nC"][ion] == pytest.approx(given, rel=1e-12)
    assert result.summary["conservation"]["ions"] < 1e-12


@pytest.mark.parametrize("carrier", [None, "Cl"])
def test_a_current_with_no_way_out_is_balanced_on_the_spot(carrier):
    with edfem.Simulation(brine(sources__own={"type": "sites", "carrier": carrier})) as simulation:
        simulation.add_sites([50, 40, 30], 20).inject(Na=5)
        simulation.advance_to(0.02)
        result = simulation.result()
    assert result.summary["sites"]["charge_nC"]["nonspecific"] == pytest.approx(-0.1)
    assert gained(result, "Cl") == pytest.approx(0.1 * bool(carrier), abs=1e-9)


def test_a_current_to_a_bath_makes_the_potential_of_a_resistor():
    case = box(
        salt(boundaries__ground={"type": "bath", "side": "x_max"}), [400, 10, 10], [40, 1, 1]
    )
    with edfem.Simulation(case) as simulation:
        source, reader = (simulation.add_sites([x, 5, 5], 10) for x in (50, 200))
        source.inject(capacitive=1)
        simulation.advance_to(1e-3)
        conductivity = 0.2 / 1.6**2 * F**2 / (8.314462618 * 300) * 140 * (1.33e-9 + 2.03e-9)
        expected = 1e3 * 1e-9 * 200e-6 / (conductivity * 1e-10)
        assert reader.read("ecs.potential") == pytest.approx(expected, rel=1e-3)
        assert reader.read("ecs.current")[0] == pytest.approx([10 / 0.2, 0, 0], abs=0.01)


def test_sites_outlast_a_change_a_reset_and_a_resume():
    case = dyed([10] * 3, [2] * 3, 2).replace({"sources.own": {"type": "sites"}})
    per_second = 1e9 / F / (SHARE * 1000)  # mM, from 1 nA
    with edfem.Simulation(case, "out") as simulation:
        site = simulation.add_sites([5] * 3, 100)
        site.inject(dye=1)
        simulation.advance_to(0.5)
        simulation.set({"ecs.tortuosity": 2})
        simulation.advance_to(1)
        assert site.read("ecs.dye") == pytest.approx(per_second)
        simulation.reset({"mesh.divisions": [3] * 3, "mesh.size": ["20 um", "10 um", "10 um"]})
        simulation.advance_to(0.5)
        assert site.read("ecs.dye") == 0
        simulation.reset()
        site.inject(dye=3)
        simulation.advance_to(1)
    with edfem.Simulation(case, "out", resume=True) as simulation:
        site = simulation.add_sites([5] * 3, 100)
        site.inject(dye=-1)
        simulation.advance_to(2)
        assert site.read("ecs.dye") == pytest.approx(2 * per_second)
    assert edfem.load("out").summary["sites"]["charge_nC"]["dye"] == pytest.approx(2)


def test_a_run_with_sites_starts_from_one_without():
    with edfem.Simulation(
        brine().replace({"time.end": "1 s"}), start=edfem.simulate(brine())
    ) as run:
        site = run.add_sites([50, 40, 30], 20)
        assert (run.time, site.read("ecs.Na")) == (0.02, pytest.approx(140))


def test_a_source_with_no_sites_is_warned_of():
    with pytest.warns(edfem.ModelWarning, match="sources.own: no program has put sites"):
        edfem.simulate(brine(sources__own={"type": "sites"}))


def test_what_is_refused():
    with edfem.Simulation(dyed([10] * 3, [2] * 3)) as simulation:
        for position in ([1, 2], [[1, 2, np.nan]], "here", []):
            assert "position: give each site 3" in refusal(simulation.add_sites, position, 1)
        for radius in (0, -1, [1, 2], None):
            assert "radius: give one number above 0" in refusal(
                simulation.add_sites, CORNER, radius
            )
        assert "outside the mesh" in refusal(simulation.add_sites, [50, 0, 0], 1)
        simulation.advance_to(0.1)
        assert "before the first step" in refusal(simulation.add_sites, CORNER, 1)
        simulation.reset()
        site = simulation.add_sites(CORNER, 1)
        assert "did you mean 'dye'" in refusal(site.inject, Dye=1)
        for current in ([1, 2], np.inf, "1 nA"):
            assert "dye must be in nA" in refusal(site.inject, dye=current)
        assert "unknown quantity" in refusal(site.read, "ecs.K")
    for case, words in (
        (dyed([10] * 2, [2] * 2), "needs tissue with a volume"),
        (dyed([10] * 2, [2] * 2, adapt=True, thickness="5 um"), "need a fixed mesh"),
        (dyed([10], [2]).replace({"mesh": None}), "needs space"),
    ):
        with edfem.Simulation(case) as simulation:
            assert words in refusal(simulation.add_sites, [1, 1], 1)
    assert "unknown charged ion 'K'" in refusal(
        brine, sources__own={"type": "sites", "carrier": "K"}
    )


RANKS = """
import numpy as np, edfem
with edfem.Simulation("case.toml") as simulation:
    sites = simulation.add_sites([[50, 40, 30], [20, 20, 20], [99, 1, 1]], [30, 1, 25])
    sites.inject(Na=[3, 0, -1], capacitive=[0, 0, -2])
    simulation.advance_to(0.02)
    np.save("felt.npy", [sites.read(f"ecs.{name}") for name in ("Na.deviation", "potential")])
"""


@pytest.mark.mpi
def test_two_ranks_feel_what_one_does(tmp_path):
    (tmp_path / "case.toml").write_text(brine().to_toml())
    found = []
    for ranks in (1, 2):
        succeed("-c", RANKS, program=[sys.executable], ranks=ranks)
        found.append(np.load("felt.npy"))
    assert found[1] == pytest.approx(found[0], rel=2e-3)
