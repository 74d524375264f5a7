"""A problem can be built again, on another mesh, in the middle of a run."""

from mpi4py import MPI

import numpy as np

import edfem
from edfem._numerics.time.method import StepperState
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of


def advanced(problem, start, end):
    with problem.stepper(StepperState(start)) as stepper:
        stepper.start(np.array([end]))
        return problem.values_at(stepper.advance_to(end))


def test_a_run_goes_on_from_its_state_on_a_finer_mesh(short):
    coarse, fine = (short.replace({"mesh.divisions": [count]}) for count in (100, 200))
    first, second = (space_of(case, MPI.COMM_SELF) for case in (coarse, fine))
    order = np.argsort(first.x[:, 0])
    state = {
        name: np.interp(second.x[:, 0], first.x[order, 0], values[order])
        for name, values in advanced(DiscreteProblem(coarse, first), 0.0, 3.0).items()
    }
    problem = DiscreteProblem(coarse, second)
    problem.begin_at(state)
    found = advanced(problem, 3.0, 8.0)
    whole = edfem.simulate(fine).sample(1e6 * second.x[:, 0]).sel(time=8)
    assert abs(found["ecs.K"] - whole["ecs.K"]).max() < 0.005 * np.ptp(found["ecs.K"])
