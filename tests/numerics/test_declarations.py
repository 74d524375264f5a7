"""A system with no ions and no voltage runs through all the machinery; and the public form."""

import sys

from mpi4py import MPI  # noqa: F401  before DOLFINx

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import NonlinearProblem

import edfem
import fisher
from edfem._numerics.compiling import directory
from support import box, succeed

WAYS = [
    ("plain", "direct", "lu"),
    ("fast", "direct", "lu"),
    ("fast", "multigrid", "mg"),
    ("split", "multigrid", "mg"),
]


def require_fishers_front(method, speed, error, found):
    assert float(speed) == pytest.approx(fisher.SPEED, rel=2e-3)
    assert float(error) < 1e-12 and found == method


@pytest.mark.parametrize(("assembly", "linear", "method"), WAYS)
def test_fishers_equation(assembly, linear, method):
    require_fishers_front(method, *fisher.run(assembly, linear))


@pytest.mark.mpi
@pytest.mark.parametrize(("assembly", "linear", "method"), WAYS)
def test_fishers_equation_on_two_ranks(assembly, linear, method):
    done = succeed(fisher.__file__, assembly, linear, program=[sys.executable], ranks=2)
    require_fishers_front(method, *done.stdout.split())


@pytest.mark.slow
def test_the_public_form_with_a_bath_and_a_switch(short):
    bath = {
        "type": "bath",
        "side": "x_max",
        "concentrations": {"K": "6 mM", "Cl": "electroneutral"},
    }
    changes = {"boundaries.wash": bath, "time.end": "1.2 s", "time.tolerance": 1e-6}
    case = box(short, (60, 20), [6, 2]).replace(changes)
    form, step = edfem.weak_form(case), 0.002
    last = dolfinx.fem.Function(form.space)
    problem = NonlinearProblem(
        ufl.replace(form.residual, {form.rate: (form.u - last) / step}),
        form.u,
        bcs=form.bcs,
        petsc_options_prefix="public_",
        petsc_options={"pc_type": "lu", "snes_linesearch_type": "basic"},
        jit_options={"cache_dir": directory() / "tests"},
    )
    for time in np.arange(step / 2, 1.2, step):
        last.x.array[:] = form.u.x.array
        form.set_time(time)
        problem.solve()
    V = dolfinx.fem.functionspace(form.space.mesh, ("Lagrange", 1))
    expected, values = (
        edfem.simulate(case).sample(V.tabulate_dof_coordinates()[:, :2]),
        dolfinx.fem.Function(V),
    )
    for name, scale in (("ecs.K", 1), ("astrocyte.v_m", 1e3), ("ecs.potential", 1e3)):
        values.interpolate(
            dolfinx.fem.Expression(form.fields[name], V.element.interpolation_points)
        )
        assert scale * values.x.array == pytest.approx(expected[name][-1].values, abs=0.02)
