"""Say why a solve failed."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from edfem._case.schema import ECS
from edfem._errors import CaseError, EdfemError, RunError
from edfem._kernels.assembly import Assembly
from edfem._tissue.forcing import Controls

if TYPE_CHECKING:
    from edfem._solve.newton import Newton

_DRAINED = 1e-3  # of the starting concentration
_QUADRATURE = 2e-3  # of the currents: a smaller imbalance is put down to the mesh


def peak(assembly: Assembly, scores: np.ndarray) -> tuple[float, int, str]:
    """The highest score in (node, column) on any rank, its column and its place."""
    scores, best = np.nan_to_num(scores[: assembly.nodes.owned], nan=np.inf), (-np.inf, 0, "")
    if scores.size:
        node, column = np.unravel_index(scores.argmax(), scores.shape)
        best = (scores[node, column], int(column), assembly.space.where(assembly.space.x[node]))
    return max(assembly.nodes.comm.allgather(best))


def failure(newton: Newton, accepted: np.ndarray, time: float | None) -> RunError:
    """Explain a failure from the last accepted unknowns and the last ones tried."""
    assembly, spec = newton.assembly, newton.assembly.spec
    names, count = assembly.state_names, spec.concentration_count
    controls = assembly.controls.copy()
    controls[0] *= 1 + 1e-9  # the steps may have crept right up to where a formula in t breaks
    tried = assembly.observe(assembly.u.array[None], controls[None])[0][:, 0].T
    assembly.set_unknowns(accepted)
    start = "" if time is None else f"the run cannot go on at t = {time:.6g} s: "
    sound = not assembly.nodes.total(int(not np.isfinite(tried[:, :count]).all()))

    if newton.linear.gave_up():
        return RunError(
            f"{start}the iterative linear solver does not converge, as can happen on very flat "
            'cells; set solver.linear = "direct", or make the cells rounder'
        )

    began = assembly.start[:, :count]
    left = np.where(began > 0, assembly.state[:, :count] / np.maximum(began, 1e-300), np.inf)
    depth, column, place = peak(assembly, -np.where(left < -_DRAINED, 1, left))  # not undershoot
    if newton.shortage is not None:
        depth, column, place = peak(assembly, newton.shortage)
    if depth > -_DRAINED:
        return RunError(
            f"{start}{names[column]} has fallen to zero at {place}. "
            f"{_takers(assembly, names[column])} faster than it is supplied; weaken that flux, "
            "strengthen what returns the ion, or make the flux vanish with the concentration"
        )
    fluxes = assembly.kernels.flux_names
    broken, column, place = peak(assembly, ~np.isfinite(tried[:, len(names) :][:, : len(fluxes)]))
    if sound and broken > 0:
        return RunError(
            f"{start}{fluxes[column]} is not finite at {place}. Its formula probably divides by "
            "zero, or takes the root or logarithm of a value that is not positive, as a Nernst "
            "potential does of a concentration of zero"
        )
    _, column, place = peak(assembly, abs(newton.last_step))
    name, bare = assembly.unknowns.names[column], assembly.unknowns.algebraic[:, column]
    if time and name.endswith(".v_m") and assembly.nodes.total(int(bare.any())):
        return RunError(
            f"{start}{name} must jump at {place}, where its stable value has ceased to exist. With "
            f"no capacitance it would jump in no time; give cells.{name[:-4]}.capacitance a value"
        )
    return RunError(
        f"{start}the solver does not converge, least of all for {name} "
        f"at {place}. Look there for a flux that jumps with the state or grows without bound, a "
        "source that nothing balances, or a membrane with neither capacitance nor conductance"
    )


def is_drained(assembly: Assembly, share: float) -> bool:
    """Whether an ion that sets a Nernst potential is down to this share of its starting value."""
    columns = [assembly.state_names.index(name) for name in assembly.kernels.under_logarithms]
    gone = abs(assembly.state[:, columns]) < share * assembly.start[:, columns]
    return bool(assembly.nodes.total(int(gone.any())))


def _takers(assembly: Assembly, name: str) -> str:
    """Name what removes a solute where there is least of it."""
    spec, (compartment, ion) = assembly.spec, name.split(".")
    values = assembly.observe(assembly.u.array[None], assembly.controls[None])[0][:, 0]
    named = dict(zip([*assembly.state_names, *assembly.kernels.flux_names], values, strict=False))
    outflows = {}
    for n, mechanism, table in spec.mechanisms():
        sign = (n == compartment) - (compartment == ECS)
        outflows[f"cells.{n}.mechanisms.{mechanism}"] = (
            sign * table.stoichiometry.get(ion, 0) * named[f"{n}.{mechanism}.flux"]
        )
    for label, source in spec.sources.items():
        sign = (source.out_of == compartment) - (source.into == compartment)
        outflows[f"sources.{label}"] = (
            sign * source.stoichiometry.get(ion, 0) * named[f"sources.{label}.flux"]
        )
    node = named[name].argmin() if len(named[name]) else None
    here = [] if node is None else [key for key, flux in outflows.items() if flux[node] > 0]
    keys = min(assembly.nodes.comm.allgather((named[name].min(initial=np.inf), here)))[1]
    keys += [f"boundaries.{n}" for n, e in spec.electrodes.items() if name == f"{ECS}.{e.ion}"]
    return f"It is removed{' by ' * bool(keys)}{' and '.join(keys)}"


def require_outlet(assembly: Assembly, time: float, kind: type[EdfemError] = RunError) -> None:
    """In sealed tissue, the currents of the last tally must cancel."""
    net, gross = assembly.nodes.total(assembly.tallies[-2:])
    if abs(net) > _QUADRATURE * gross:
        spec = assembly.spec
        keys = [f"sources.{name}" for name in spec.charged_sources]
        keys += [f"boundaries.{name}" for name in spec.electrodes]
        raise kind(
            f"{', '.join(keys)}: at t = {time:.6g} s a net current enters sealed tissue and has no "
            f"way out ({abs(net) / gross:.2%} of all source currents). Add a bath or an "
            "equal return current, balance the ions, or draw them from elsewhere with out_of"
        )


def check_currents(assembly: Assembly, start: float, end: float) -> None:
    """Refuse a current with no way out before the run starts, as far as that can be foreseen."""
    spec, controls = assembly.spec, Controls(assembly)
    if spec.currents_must_cancel:
        for first, last in [*islice(controls.schedule.segments(start, end), 50)] or [(start, end)]:
            controls.enter(first, last)
            for time in first + (last - first) * np.array([0, 0.37, 0.71]):
                controls.set_time(time)
                assembly.tally(0.0)
                require_outlet(assembly, time, CaseError)
