"""Say why a solve failed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.tissue.tissue import Tissue
from edfem._model.water.closing import closed_space
from edfem._numerics.mesh.space import Space
from edfem._numerics.newton.stall import Stall
from edfem._numerics.system.interface import PointTerms
from edfem._support.errors import RunError

_DRAINED = 1e-3  # of the starting concentration


def peak(space: Space, scores: Mapping[str, np.ndarray]) -> tuple[float, str, str]:
    """The highest of the nodal scores on any rank, its name and its place."""
    best = (-np.inf, 0, "", "")
    for index, (name, values) in enumerate(scores.items() if space.nodes.owned else ()):
        values = np.nan_to_num(values[: space.nodes.owned], nan=np.inf)
        best = max(best, (values.max(), -index, name, space.where(space.x[values.argmax()])))
    score, _, name, place = max(space.comm.allgather(best))
    return score, name, place


@contextmanager
def explained(tissue: Tissue, points: PointTerms, prefix: str = "") -> Iterator[None]:
    """Turn the solver's stall into an error in the case's terms."""
    try:
        yield
    except Stall as stall:
        when = "" if stall.time is None else f"the run cannot go on at t = {stall.time:.6g} s: "
        raise RunError(prefix + when + _cause(tissue, points, stall)) from None


def _cause(tissue: Tissue, points: PointTerms, stall: Stall) -> str:
    system, space, time = tissue.system, tissue.space, tissue.system.controls["t"]
    # The steps may have crept right up to where a formula in t breaks.
    system.controls["t"] = time * (1 + 1e-9)
    tried = points.look()
    system.controls["t"] = time
    points.move_to(stall.accepted)
    seen, amounts = points.look(), [f.name for f in system.fields if f.relative_up_to]

    if finding := closed_space(tissue, points):
        return finding
    if stall.linear_solver_gave_up:
        return (
            "the iterative linear solver does not converge, as can happen on very flat "
            'cells; set solver.linear = "direct", or make the cells rounder'
        )

    def lack(name: str) -> np.ndarray:
        if stall.shortage is not None:
            return stall.shortage[:, system.columns[name]]
        began = tissue.start[name]
        left = np.where(began > 0, seen[name] / np.maximum(began, 1e-300), np.inf)
        return -np.where(left < -_DRAINED, 1, left)  # that far below zero is undershoot

    depth, name, place = peak(space, {name: lack(name) for name in amounts})
    if depth > -_DRAINED and name.endswith(FRACTION):
        return f"{name} has fallen to zero at {place}: that space has closed up"
    if depth > -_DRAINED:
        return (
            f"{name} has fallen to zero at {place}. "
            f"{_takers(tissue, seen, name)} faster than it is supplied; weaken that flux, "
            "strengthen what returns the ion, or make the flux vanish with the concentration"
        )
    sound = not space.nodes.total(int(not all(np.isfinite(tried[n]).all() for n in amounts)))
    fluxes = {
        name: 1.0 * ~np.isfinite(v) for name, v in tried.items() if name.endswith(("flux", "rate"))
    }
    broken, name, place = peak(space, fluxes)
    if sound and broken > 0:
        return (
            f"{name} is not finite at {place}. Its formula probably divides by "
            "zero, or takes the root or logarithm of a value that is not positive, as a Nernst "
            "potential does of a concentration of zero"
        )
    names = system.variables.names
    _, name, place = peak(space, dict(zip(names, abs(stall.last_step).T, strict=True)))
    bare = system.variables.algebraic[:, names.index(name)]
    if stall.time and name.endswith(".v_m") and space.nodes.total(int(bare.any())):
        return (
            f"{name} must jump at {place}, where its stable value has ceased to exist. With "
            f"no capacitance it would jump in no time; give cells.{name[:-4]}.capacitance a value"
        )
    return (
        f"the solver does not converge, least of all for {name} "
        f"at {place}. Look there for a flux that jumps with the state or grows without bound, a "
        "source that nothing balances, or a membrane with neither capacitance nor conductance"
    )


def _takers(tissue: Tissue, seen: Mapping[str, np.ndarray], name: str) -> str:
    """Name what removes a solute where there is least of it."""
    spec, (compartment, ion), outflows = tissue.spec, name.split("."), {}
    for n, mechanism, table in spec.mechanisms():
        sign = (n == compartment) - (compartment == ECS)
        outflows[f"cells.{n}.mechanisms.{mechanism}"] = sign * np.sum(
            [
                moved.get(ion, 0) * seen[f"{n}.{mechanism}{part}.flux"]
                for part, moved in table.channels.items()
            ],
            axis=0,
        )
    for label, reaction in spec.reactions.items():
        if compartment in reaction.compartments:
            made = (
                reaction.equation.change.get(ion, 0) * seen[f"reactions.{label}.{compartment}.rate"]
            )
            outflows[f"reactions.{label}"] = -made
    for label, source in spec.sources.items():
        sign = (source.out_of == compartment) - (source.into == compartment)
        outflows[f"sources.{label}"] = (
            sign * source.stoichiometry.get(ion, 0) * seen[f"sources.{label}.flux"]
        )
    node = seen[name].argmin() if len(seen[name]) else None
    here = [] if node is None else [key for key, flux in outflows.items() if flux[node] > 0]
    keys = min(tissue.space.comm.allgather((seen[name].min(initial=np.inf), here)))[1]
    keys += [f"boundaries.{n}" for n, e in spec.electrodes.items() if name == f"{ECS}.{e.ion}"]
    return f"It is removed{' by ' * bool(keys)}{' and '.join(keys)}"
