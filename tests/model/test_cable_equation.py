"""The paper's equation for v_M, integrated as an unknown of its own beside the concentrations."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import NonlinearProblem

from edfem._numerics.compiling import directory
from edfem._numerics.form.functions import FormSymbols
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from support import CONCENTRATIONS, IONS, D, F, R

VALENCE, PSI = {"K": 1, "Na": 1, "Cl": -1}, R * 298 / F
FRACTION, TORTUOSITY, AREA, CAPACITANCE = (0.2, 0.4), (1.6, 3.2), 8e6, 0.01


def test_integrated_v_m_agrees_with_the_algebraic_one(paper):
    problem = DiscreteProblem(paper, space_of(paper, MPI.COMM_SELF))
    system, mesh = problem.system, problem.space.mesh
    start, symbols = system.start, FormSymbols(system)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (7,)))
    u, last, w, step = dolfinx.fem.Function(V), dolfinx.fem.Function(V), ufl.TestFunction(V), 0.25
    volts_per_mM = FRACTION[1] * F / (CAPACITANCE * AREA)

    def slope(field):
        return 1e6 * field.dx(0)

    # The 2N concentrations, by edfem's equations, with v_M from the charge.
    state = {name: start[0, i] + u[i] for i, name in enumerate(CONCENTRATIONS)}
    state |= {"astrocyte.v_m": -0.0836 + volts_per_mM * (u[3] + u[4] - u[5]), "ecs.potential": u[0]}
    laws = system.laws(symbols, state)
    dx = ufl.dx(degree=1)
    lumped = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    form = sum(
        (law.storage * (u[i] - last[i]) / step - law.source) * w[i] * lumped
        - law.flux * w[i].dx(0) * dx
        for i, law in enumerate(map(laws.of.get, CONCENTRATIONS))
    )

    # The paper's cable equation, written out from the paper, for the last unknown.
    def resistivity_and_current(n, index):
        mobility = {k: F * VALENCE[k] * D[k] / TORTUOSITY[index] ** 2 for k in IONS}
        conductivity = sum(mobility[k] * VALENCE[k] * state[f"{n}.{k}"] / PSI for k in IONS)
        return 1 / conductivity, -sum(mobility[k] * slope(state[f"{n}.{k}"]) for k in IONS)

    (r_E, i_E), (r_I, i_I) = (
        resistivity_and_current("ecs", 0),
        resistivity_and_current("astrocyte", 1),
    )
    diffusion = dolfinx.fem.Constant(mesh, 1.0)
    axial = diffusion * (i_I - r_E / r_I * i_E) - slope(u[6]) / r_I
    axial /= 1 + r_E * FRACTION[1] / (r_I * FRACTION[0])
    charges = {"kir": 1, "na_leak": 1, "cl_leak": -1, "pump": 1}
    i_M = F * sum(z * laws.outputs[f"astrocyte.{name}.flux"].value for name, z in charges.items())
    form += (i_M + CAPACITANCE * (u[6] - last[6]) / step) * w[6] * lumped
    form -= FRACTION[1] / AREA * axial * slope(w[6]) * dx

    system.controls.values[:] = 1
    symbols.update()
    options = {
        "pc_type": "lu",
        "snes_stol": 1e-12,
        "snes_rtol": 1e-12,
        "snes_linesearch_type": "basic",
    }
    solver = NonlinearProblem(
        form, u, petsc_options_prefix="cable_", petsc_options=options,
        jit_options={"cache_dir": directory() / "tests"},
    )  # fmt: skip

    def disagreement(steps):
        for _ in range(steps):
            last.x.array[:] = u.x.array
            solver.solve()
        values = u.x.array.reshape(-1, 7)
        algebraic = volts_per_mM * values[:, 3:6] @ [1, 1, -1]
        assert 1e3 * algebraic.max() > 20
        return 1e3 * np.abs(algebraic - values[:, 6]).max()

    assert disagreement(40) < 1e-6
    diffusion.value = 0  # the standard cable equation
    assert disagreement(1) > 0.1
