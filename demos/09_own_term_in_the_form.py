"""Add a term to the UFL form, here K+ that leaks into the blood, and step it with DOLFINx."""

import sys

from mpi4py import MPI  # noqa: F401  it must be loaded before DOLFINx

import dolfinx
import matplotlib.pyplot as plt
import ufl
from dolfinx.fem.petsc import NonlinearProblem

import edfem

end, step = (2 if "--quick" in sys.argv else 10), 0.02
changes = {"sources.activity.during": None, "time.end": f"{end} s"}
case = edfem.read_case("halnes2013").replace(changes)


def final_potassium(clearance):
    form = edfem.weak_form(case)
    K, w = form.fields["ecs.K"], form.tests
    mesh, last = form.space.mesh, dolfinx.fem.Function(form.space)
    loss = dolfinx.fem.Constant(mesh, clearance) * (K - 3.082)  # mM/s of tissue, swapped for Na+
    residual = form.residual + loss * (w["ecs.K"] - w["ecs.Na"]) * form.dx
    residual = ufl.replace(residual, {form.rate: (form.u - last) / step})  # backward Euler
    options = {"pc_type": "lu", "snes_linesearch_type": "basic", "snes_error_if_not_converged": 1}
    problem = NonlinearProblem(
        residual, form.u, bcs=form.bcs, petsc_options_prefix="own_", petsc_options=options
    )
    for index in range(round(end / step)):
        last.x.array[:] = form.u.x.array
        form.set_time((index + 1) * step)
        problem.solve()
    values = dolfinx.fem.Function(V := dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    values.interpolate(dolfinx.fem.Expression(K, V.element.interpolation_points))
    return V.tabulate_dof_coordinates()[:, 0], values.x.array


x, without = final_potassium(0.0)
simulated = edfem.simulate(case).sample(x)["ecs.K"][-1].values
print(f"without the term, it is within {abs(without - simulated).max():.4f} mM of edfem.simulate")
assert abs(without - simulated).max() < 0.01
plt.plot(x, simulated, color="silver", linewidth=5, label="edfem.simulate")
plt.plot(x, without, "k", label="the form as it is")
plt.plot(*final_potassium(0.5), label="with a leak into the blood")
plt.gca().set(xlabel="x (µm)", ylabel="extracellular K⁺ (mM)", title=f"after {end} s")
plt.legend(frameon=False)
plt.savefig("own_term_in_the_form.png", dpi=150)
