"""An NMODL file's currents and rates, as UFL."""

from collections.abc import Callable

from edfem._formulas.units import FARADAY
from edfem._model.nmodl.keys import NmodlMechanism, result_name
from edfem._model.tissue.expressions import operation_in_ufl
from edfem._model.tissue.scope import Scope, lookup
from edfem._numerics.lawset import Expr


def imported_terms(
    table: NmodlMechanism, m: Scope, own: Callable[[str], Expr], constant: Callable[[float], Expr]
) -> tuple[dict[str, Expr], dict[str, Expr], dict[str, Expr]]:
    """The flux of each ion, the rate of each state, and the states that a CONSERVE gives.

    `own` gives a state, or a parameter that varies, by its name on the tape.
    """
    channel, shared = table.channel, lookup(m)

    def find(name: str) -> Expr:
        if name in channel.known:
            return channel.known[name]
        return (
            own(result_name(name)) if name.startswith(("state.", "parameters.")) else shared(name)
        )

    def apply(operation: str, operands: list[Expr]) -> Expr:
        if operation == "where" and isinstance(operands[0], float):
            return operands[1] if operands[0] else operands[2]
        is_whole = (
            operation == "**" and isinstance(operands[1], float) and operands[1] in range(1, 10)
        )
        return (
            operands[0] ** int(operands[1])
            if is_whole
            else operation_in_ufl(operation, operands, constant)
        )

    groups = channel.currents, channel.rates, channel.derived
    values = iter(
        channel.tape.evaluate([t for group in groups for t in group.values()], find, apply)
    )
    currents, rates, derived = (
        {
            result_name(name): constant(v) if isinstance(v, float) else v
            for name, v in zip(group, values, strict=False)
        }
        for group in groups
    )
    fluxes: dict[str, Expr] = {}
    for name, k in table.carriers.items():
        fluxes[f".{k}"] = fluxes.get(f".{k}", 0.0) + currents[name] / (m.valence[k] * FARADAY)
    return fluxes, rates, derived
