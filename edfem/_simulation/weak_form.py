"""A case's weak form, for users who step it themselves."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import ufl

from edfem._numerics.form.weak import Form
from edfem._numerics.lawset import Expr
from edfem._numerics.mesh.space import Measure
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.starting import start_afresh


@dataclass(frozen=True)
class WeakForm:
    """The residual is zero where `rate` is the time derivative of `u`. See docs/python.md."""

    space: dolfinx.fem.FunctionSpace
    u: dolfinx.fem.Function
    rate: dolfinx.fem.Function
    residual: ufl.Form
    bcs: list[dolfinx.fem.DirichletBC]
    fields: dict[str, Expr]
    tests: dict[str, Expr]
    dx: Measure
    set_time: Callable[[float], None]


def weak_form_of(problem: DiscreteProblem) -> WeakForm:
    start = start_afresh(problem).time
    form = Form(problem.system)

    def set_time(time: float) -> None:
        problem.forcing.enter(time, time)
        form.symbols.update()

    set_time(start)
    return WeakForm(
        space=form.u.function_space,
        u=form.u,
        rate=form.rate,
        residual=form.residual,
        bcs=form.conditions(),
        fields={n: v for n, v in form.values.items() if n not in problem.terms.laws.gradients},
        tests={name: form.tests[name] for name in problem.terms.laws.of},
        dx=form.dx,
        set_time=set_time,
    )
