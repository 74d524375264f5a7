"""Estimates of the error, held against the true error, and the refinement of mesh files."""

import numpy as np
import pytest

import edfem
from edfem._case.case import spec_of
from support import DATA, STATE, doubtful, refusal, salt, saved, succeed, table

DISC = {
    "mesh": {"file": DATA / "meshes/disc_coarse.msh", "unit": "um"},
    "regions.input": {"centre": ["0 um"] * 2, "radius": "60 um"},
}


def at_reference(case, reference, direction):
    """The case with the table's points as its outputs, and the table by (time, probe)."""
    expected = table(DATA / "reference" / reference)
    times, places = np.unique(expected["time"]), np.unique(expected.get("x", expected.get("r")))
    probes = {f"{x:g}": [f"{x * part} um" for part in direction] for x in places}
    output = {"times": [f"{t} s" for t in times], "probes": probes}
    return case.replace({"output": output}), {n: expected[n].reshape(len(times), -1) for n in STATE}


def true_errors(case, expected):
    probes = edfem.simulate(case).probes
    return {
        name: abs(probes[name].values - values).max(axis=0) for name, values in expected.items()
    }


@doubtful
@pytest.mark.parametrize(
    ("changes", "reference", "cause"),
    [
        ({"mesh.divisions": [20]}, "halnes2013.csv", "mesh"),
        ({"time.tolerance": 0.02}, "halnes2013.csv", "time"),
        (DISC, "disc.csv", "mesh"),
    ],
    ids=["coarse", "loose", "disc"],
)
@pytest.mark.slow
def test_the_estimate_is_within_a_factor_of_two(paper, changes, reference, cause):
    direction = (0.9915, 0.13) if "mesh" in changes else (1,)
    case, expected = at_reference(
        paper.replace(changes | {"output.probes": {}}), reference, direction
    )
    found, compared = edfem.converge(case), 0
    for name, errors in true_errors(case, expected).items():
        known = errors > 0.002  # the tables have four decimals, and errors of their own
        ratios = found[name].values[known] / errors[known]
        assert np.all((ratios > 0.5) & (ratios < 2)), (name, ratios)
        assert found[name].cause[errors.argmax()] == cause
        compared += known.sum()
    assert compared > 10


@doubtful
def test_the_advice_meets_the_accuracy(paper):
    rough = paper.replace({"mesh.divisions": [20], "time.tolerance": 0.02})
    case, expected = at_reference(rough, "halnes2013.csv", (1,))
    changes = edfem.converge(case, accuracy="0.005 mM").changes
    assert set(changes) == {"mesh.divisions", "time.tolerance"}
    errors = true_errors(case.replace(changes), expected)
    assert 0.0005 < max(e.max() for name, e in errors.items() if "v_m" not in name) < 0.005


@doubtful
def test_a_mesh_that_misses_the_solution_is_not_asymptotic():
    ripple = "140*mM + 5*mM*cos(pi * x / (12.5*um))"  # four cells see none of it
    case = salt(
        mesh__divisions=[4],
        ecs__initial={"Na": ripple, "Cl": "electroneutral"},
        output__probes={"p": ["12.5 um"]},
    )
    with pytest.warns(edfem.ModelWarning, match="not yet in the asymptotic range for ecs.Na"):
        edfem.converge(case)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.slow
def test_the_command_prints_errors_causes_and_settings(short, ranks):
    done = succeed("converge", saved(short), "-o", "out", "--accuracy", "0.01 %", ranks=ranks)
    assert done.stdout.count("--set 'mesh.divisions=[") == 1
    rows = table("out/converge.csv")
    assert {"mesh", "none"} <= set(rows["cause"]) and set(rows["probe"]) == {"input", "middle"}
    assert not edfem.load("out/run-005").partial


def test_bad_requests_are_named(short):
    assert "accuracy" in refusal(edfem.converge, short, accuracy="fine")
    assert "accuracy" in refusal(edfem.converge, short, accuracy="1 kg")
    assert "output.probes" in refusal(edfem.converge, short.replace({"output.probes": {}}))
    assert "more divisions" in refusal(short.replace, {"mesh.refine": 1})
    huge = short.replace(DISC | {"mesh.refine": 12, "output.probes": {}})
    assert "mesh.refine" in refusal(edfem.simulate, huge)


@pytest.mark.parametrize(
    "name", ["triangles_4.1_text", "quadrilaterals", "tetrahedra", "hexahedra"]
)
def test_refining_keeps_every_tag_and_measure(name):
    from mpi4py import MPI

    import dolfinx
    import ufl

    from edfem._simulation.meshing import build_domain

    def measures(refine):
        case = salt(mesh={"file": DATA / f"meshes/{name}.msh", "unit": "um", "refine": refine})
        domain = build_domain(spec_of(case), MPI.COMM_SELF)
        found = {"surface": (ufl.ds(domain.mesh), 0), "volume": (ufl.dx(domain.mesh), 0)}
        for key, members in domain.groups.items():
            tags = dolfinx.mesh.meshtags(domain.mesh, key[0], np.sort(members), 1)
            kind = ufl.dx if key[0] == domain.cell_dimension else ufl.ds
            found[key] = (
                kind(1, domain=domain.mesh, subdomain_data=tags),
                len(members) / 2 ** (key[0] * refine),
            )
        return {
            key: (dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * dx)), count)
            for key, (dx, count) in found.items()
        }

    coarse, fine = measures(0), measures(2)
    assert len(coarse) > 2 and coarse.keys() == fine.keys()
    for key, pair in coarse.items():
        assert fine[key] == pytest.approx(pair), key
