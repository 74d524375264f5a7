"""Baselines A and C: edfem's UFL form, assembled by DOLFINx at every Newton iteration."""

from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import edfem
from edfem._case.case import spec_of
from edfem._numerics.form.plain import PlainAssembly
from edfem._numerics.newton.stopping import Convergence
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of


def backward_euler(case: edfem.Case, steps_per_second: int, output: Path) -> np.ndarray:
    """A: a fixed step, Newton and LU. Returns (time, probe, quantity), each second."""
    problem = DiscreteProblem(case, space_of(case, MPI.COMM_SELF))
    form, system, step = PlainAssembly(problem.terms), problem.system, 1 / steps_per_second
    u, matrix = system.vector(), form.create_matrix(blocked=False)
    last, nothing_held = np.zeros(u.size), problem.terms.linearise(system.held)
    u.set(0)
    snes = PETSc.SNES().create(MPI.COMM_SELF)
    snes.setFunction(
        lambda _, u, out: out.setArray(form.residual(u.array_r, (u.array_r - last) / step)),
        system.vector(),
    )
    snes.setJacobian(lambda *_: form.fill(matrix, nothing_held, 1 / step), matrix)
    snes.getLineSearch().setType("basic")
    snes.setTolerances(rtol=1e-3, atol=1e-7)  # loose: mostly one iteration a step, or none at rest
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")
    saved = [problem.terms.state.copy()]
    for second in range(round(spec_of(case).time.end)):
        problem.forcing.enter(second, second + 1)
        for _ in range(steps_per_second):
            snes.solve(None, u)
            assert snes.getConvergedReason() > 0
            last[:] = u.array_r
        problem.terms.move_to(last)
        saved.append(problem.terms.state.copy())
    fields = np.delete(saved, 6, axis=2) * [1, 1, 1, 1, 1, 1, 1e3]  # the local closure has no v_E
    np.save(output / "fields.npy", fields)
    x = problem.layout.grid.points[:, 0]
    return fields[:, [abs(x - 15).argmin(), abs(x - 150).argmin()]]


def gmres_with_ilu(case: edfem.Case, tolerance: float) -> edfem.Result:
    """C: adaptive BDF, a blocked matrix assembled at every Newton iteration, GMRES with ILU.

    It keeps edfem's change of variables, error control and early Newton stop, all in its favour.
    """
    noted = Convergence.note_jacobian

    def keeping_its_rate(self: Convergence, shift: float) -> None:
        contraction = self.contraction
        noted(self, shift)
        self.contraction = contraction

    options = {"pc_type": "ilu", "ksp_rtol": 1e-3, "ksp_atol": 0.01 * tolerance}
    changes = {"solver.assembly": "plain", "solver.petsc": options, "time.tolerance": tolerance}
    fresh = {"needs_jacobian": lambda *_: True, "note_jacobian": keeping_its_rate}
    with mock.patch.multiple(Convergence, **fresh):
        return edfem.simulate(case.replace(changes))
