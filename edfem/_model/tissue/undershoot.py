"""Keep the discretisation's undershoot out of the fluxes.

Beside a steep front, finite elements can dip below zero: a tracer that enters at 1 mM may show
-0.02 mM a cell further on. Transport must see that value, or it would not conserve. A mechanism or
a source must not, since c / (c + K) would have a pole and log(c) no value at all.
"""

from collections.abc import Callable, Mapping

import ufl
from ufl import classes

from edfem._numerics.lawset import Expr

_UNDER_A_ROOT = 1e-100  # mM; at zero a root's slope is infinite
_UNDER_A_LOGARITHM = 1e-8  # of the initial value, and far below what error control resolves


def without_undershoot(
    flux: Expr, concentrations: Mapping[str, Expr], initial: Callable[[str], Expr]
) -> Expr:
    """The flux, with a negative concentration read as zero, or as a trace where zero won't do."""
    names = {id(c): name for name, c in concentrations.items()}
    done: dict[tuple[int, str], Expr] = {}

    def guarded(node: Expr, under: str) -> Expr:
        if (id(node), under) not in done:
            done[id(node), under] = rebuilt(node, under)
        return done[id(node), under]

    def rebuilt(node: Expr, under: str) -> Expr:
        if name := names.get(id(node)):
            if under == "log":
                return ufl.max_value(node, _UNDER_A_LOGARITHM * initial(name))
            if under == "root":
                return ufl.max_value(node, _UNDER_A_ROOT)
            return ufl.conditional(ufl.lt(node, 0), 0.0, node)
        if isinstance(node, classes.Terminal | classes.Variable):
            return node
        if isinstance(node, classes.Ln):
            under = "log"
        elif (
            isinstance(node, classes.Sum) and under == "log"
        ):  # which one term's zero does not empty
            under = "root"
        elif isinstance(node, classes.Sqrt) or (
            isinstance(node, classes.Power)
            and not isinstance(node.ufl_operands[1], classes.IntValue)
        ):
            under = under or "root"
        operands = [guarded(operand, under) for operand in node.ufl_operands]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        return node._ufl_expr_reconstruct_(*operands)

    return guarded(flux := ufl.as_ufl(flux), "")
