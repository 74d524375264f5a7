"""The fast path against DOLFINx's own assembly of the UFL form."""

from mpi4py import MPI

import numpy as np
import pytest

import edfem
from edfem._numerics.form.plain import PlainAssembly
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from support import DATA, MECHANISMS, box, difference


@pytest.fixture(scope="module")
def rich(short):
    """Two cell compartments, one of them with a gated formula channel, and an electrode."""
    gate = {"steady": "1 / (1 + exp(-(v_m + 53*mV) / (15*mV)))", "tau": "2*ms"}
    channel = {"type": "formula", "ions": {"K": 1}, "gates": {"n": gate}}
    channel["flux"] = "nm/s * n**2 * (v_m/mV) / (1 - exp(-v_m / (25*mV))) * inside.K"
    neuron = short.to_dict()["cells"]["astrocyte"] | {
        "volume_fraction": 0.3,
        "mechanisms": {"kv": channel},
    }
    return short.replace(
        {
            "cells.neuron": neuron,
            f"{MECHANISMS}.kir.conductance": {"default": "17 S/m^2", "input": "5 S/m^2"},
            "ecs.tortuosity": {"default": "1.5 + x / (500*um)", "input": 2.0},
            "boundaries.anode": {
                "type": "current",
                "side": "x_min",
                "ion": "K",
                "current_density": "3 A/m^2",
            },
            "output.probes": {},
        }
    )


def both_ways(case, roughness=0.02):
    """The residual, and the Jacobian times a vector, as (fast, plain) pairs."""
    problem, generator = (
        DiscreteProblem(case, space_of(case, MPI.COMM_SELF)),
        np.random.default_rng(0),
    )
    system, ways = problem.system, (problem.equations, PlainAssembly(problem.terms))
    system.controls.values[:] = 1
    u, rate, direction = generator.normal(0, roughness, (3, problem.terms.u.size))
    residuals = [way.residual(u, rate).copy() for way in ways]
    part, vector, products = problem.terms.linearise(system.held), system.vector(), []
    vector.setArray(direction)
    for way, blocked in zip(ways, (True, False), strict=True):
        way.fill(matrix := way.create_matrix(blocked), part, 3.0)
        products.append((matrix * vector).array.copy())
    assert ways[0].product(part)(direction, 3.0) == pytest.approx(products[0], rel=1e-9, abs=1e-7)
    return [
        [values.reshape(-1, len(system.variables)) for values in pair]
        for pair in (residuals, products)
    ]


def relative(fast, plain):
    """The worst of the equations, each against its own size."""
    return (abs(fast - plain).max(axis=0) / np.maximum(abs(plain).max(axis=0), 1e-3)).max()


def test_local_closure(short):
    residuals, products = both_ways(short)
    assert relative(*residuals) < 1e-9 and relative(*products) < 1e-9


@pytest.mark.slow
def test_boxes(rich):
    anisotropic = {"cells.neuron.tortuosity": [2, 4], "ecs.tortuosity.default": 1.5}
    residuals, products = both_ways(box(rich, (100, 40), [7, 3]).replace(anisotropic))
    assert relative(*residuals) < 1e-10 and relative(*products) < 1e-10


@pytest.mark.slow
def test_each_electrode_has_its_own_facets(short):
    def electrode(side, ion, density):
        return {"type": "current", "side": side, "ion": ion, "current_density": f"{density} A/m^2"}

    pair = {"anode": electrode("x_min", "K", 3), "cathode": electrode("x_max", "Na", -3)}
    residuals, _ = both_ways(box(short, (100, 40), [7, 3]).replace({"boundaries": pair}))
    assert relative(*residuals) < 1e-10


@pytest.mark.slow
def test_unstructured_tetrahedra(rich):
    mesh = {"file": DATA / "meshes/tetrahedra.msh", "unit": "um"}
    residuals, products = both_ways(
        rich.replace({"mesh": mesh, "cells.neuron.tortuosity": [2, 4, 3]})
    )
    assert relative(*residuals) < 1e-10
    assert relative(*products) < 0.01  # it leaves out how third nodes move an edge's drift


@pytest.mark.slow
def test_degree_2_transport(short):
    """With no membrane flux: the fast path interpolates that, where the form samples it."""
    case = box(short, (100, 40), [4, 3], cell="triangle", degree=2)
    assert relative(*both_ways(case.replace({MECHANISMS: {}, "sources": {}}))[0]) < 1e-10


def test_a_whole_run(short):
    fast, plain = (
        edfem.simulate(short.replace({"solver.assembly": way, "time.tolerance": 1e-7}))
        for way in ("fast", "plain")
    )
    assert 0 < difference(fast.fields, plain.fields) < 1e-4
