"""Say why a solve failed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from edfem._model.model import Model
from edfem._model.tissue.initial import Nodal
from edfem._numerics.lawset import Kind
from edfem._numerics.newton.iteration import Stall
from edfem._numerics.system.interface import NodalTerms
from edfem._support.errors import RunError

_DRAINED = 1e-3  # of the starting concentration


@contextmanager
def explained(model: Model, terms: NodalTerms, prefix: str = "") -> Iterator[None]:
    """Turn the solver's stall into an error in the case's terms."""
    try:
        yield
    except Stall as stall:
        when = "" if stall.time is None else f"the run cannot go on at t = {stall.time:.6g} s: "
        raise RunError(prefix + when + _cause(model, terms, stall)) from None


def _cause(model: Model, terms: NodalTerms, stall: Stall) -> str:
    system, space, time = model.system, model.tissue.space, model.system.controls["t"]
    # The steps may have crept right up to where a formula in t breaks.
    system.controls["t"] = time * (1 + 1e-9)
    tried = terms.look()
    system.controls["t"] = time
    terms.move_to(stall.accepted)
    seen, amounts = terms.look(), [f.name for f in system.fields if f.relative_up_to]

    if finding := model.breakdown(terms):
        return finding
    if stall.linear_solver_gave_up:
        return (
            "the iterative linear solver does not converge, as can happen on very flat "
            'cells; set solver.linear = "direct", or make the cells rounder'
        )

    def lack(name: str) -> np.ndarray:
        if stall.shortage is not None:
            return stall.shortage[:, system.columns[name]]
        began = model.tissue.start[name]
        left = np.where(began > 0, seen[name] / np.maximum(began, 1e-300), np.inf)
        return -np.where(left < -_DRAINED, 1, left)  # that far below zero is undershoot

    depth, name, place = space.peak({name: lack(name) for name in amounts})
    if depth > -_DRAINED and system.field(name).kind is Kind.VOLUME_FRACTION:
        return f"{name} has fallen to zero at {place}: that space has closed up"
    if depth > -_DRAINED:
        return (
            f"{name} has fallen to zero at {place}. "
            f"{_takers(model, seen, name)} faster than it is supplied; weaken that flux, "
            "strengthen what returns the ion, or make the flux vanish with the concentration"
        )
    sound = not space.nodes.total(int(not all(np.isfinite(tried[n]).all() for n in amounts)))
    fluxes = {name: 1.0 * ~np.isfinite(tried[name]) for name in terms.laws.fluxes}
    broken, name, place = space.peak(fluxes)
    if sound and broken > 0:
        return (
            f"{name} is not finite at {place}. Its formula probably divides by "
            "zero, or takes the root or logarithm of a value that is not positive, as a Nernst "
            "potential does of a concentration of zero"
        )
    if stall.unsettled:
        return (
            f"{stall.unsettled} never stops changing. Look for a source or a flux of it that "
            "nothing balances, or see what the tissue does with a run"
        )
    names = system.variables.names
    _, name, place = space.peak(dict(zip(names, abs(stall.last_step).T, strict=True)))
    bare = system.variables.algebraic[:, names.index(name)]
    cell = {f.name: f.compartment for f in system.of_kind(Kind.MEMBRANE_POTENTIAL)}.get(name)
    if stall.time and cell and space.nodes.total(int(bare.any())):
        return (
            f"{name} must jump at {place}, where its stable value has ceased to exist. With "
            f"no capacitance it would jump in no time; give cells.{cell}.capacitance a value"
        )
    return (
        f"the solver does not converge, least of all for {name} "
        f"at {place}. Look there for a flux that jumps with the state or grows without bound, a "
        "source that nothing balances, or a membrane with neither capacitance nor conductance"
    )


def _takers(model: Model, seen: Nodal, name: str) -> str:
    """Name what removes a solute where there is least of it."""
    gains = {p.key: gain for p in model.processes if (gain := p.gains(seen).get(name)) is not None}
    node = seen[name].argmin() if len(seen[name]) else None
    here = [] if node is None else [key for key, gain in gains.items() if gain[node] < 0]
    keys = min(model.tissue.space.comm.allgather((seen[name].min(initial=np.inf), here)))[1]
    keys += [inflow.control for inflow in model.system.inflows if inflow.field == name]
    return f"It is removed{' by ' * bool(keys)}{' and '.join(keys)}"
