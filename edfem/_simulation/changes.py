"""What `Simulation.set` may change, and the problem that goes on with the new values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from edfem._case.case import Case, changes_between, spec_of
from edfem._formulas import units
from edfem._model.water.laws import impermeant_key
from edfem._simulation.diagnosis.advice import advise, advise_on_timing
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import CaseError, key_of, warn

_STRUCTURE = "it changes the structure of the model or of its results"


def settable(before: Case, after: Case) -> dict[str, Any]:
    """The new values by key. A CaseError names each that cannot change on the way."""
    found, problems = {}, []
    for path, (old, new) in changes_between(before, after).items():
        if reason := _obstacle(path, old, new):
            problems.append(f"{key_of(path)}: {reason}, so `set` cannot take it; use `reset`")
        found[key_of(path)] = new
    if problems:
        raise CaseError("\n".join(problems))
    return found


def replayed(case: Case, changes: list[dict[str, Any]], rank: int) -> Case:
    """The case after a summary's changes. Its own end counts, so that a resume can extend a run."""
    changed = case
    for change in changes:
        changed = changed.replace(change["values"])
    if (later := spec_of(changed).time.end) > (end := spec_of(case).time.end):
        warn(rank, f"time.end: `set` had made it {later:g} s, but this case ends at {end:g} s")
    return changed.replace({"time.end": case.to_dict()["time"]["end"]})


def _obstacle(path: tuple[str, ...], old: object, new: object) -> str | None:
    is_numeric = all(own is None or _is_numeric(own) for own in (old, new))
    if (
        not is_numeric
        or path[0] in ("mesh", "output", "solver")
        or path[::2] == ("ions", "valence")
    ):
        return _STRUCTURE
    if {"initial", "static_charge"} & set(path):
        return "it sets the start of a run"
    return None


def _is_numeric(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_numeric, value.values() if isinstance(value, dict) else value))
    try:
        units.quantity(value)
    except ValueError:
        return False
    return not isinstance(value, bool)


def continued(old: DiscreteProblem, case: Case, u: np.ndarray, time: float) -> DiscreteProblem:
    """The problem of the changed case on the same mesh, which starts from the state at `u`."""
    settled = {f.name: old.tissue.initial[f.name] for f in old.system.fields if f.settles}
    new = DiscreteProblem(case, old.space, old.compiled, lambda model: settled)
    keys = list(map(key_of, changes_between(old.case, case)))
    reason = None
    if (new.units, new.tissue.closure) != (old.units, old.tissue.closure):
        reason = _STRUCTURE
    for (what, before), (_, after) in zip(_contents(old), _contents(new), strict=False):
        is_asked = any(key.startswith(what.partition(",")[0]) for key in keys)
        if old.space.nodes.total(int(not is_asked and not np.allclose(before, after, 1e-12, 0))):
            reason = reason or f"it would change {what}"
    if reason:
        raise CaseError(f"{' and '.join(keys)}: {reason}, so `set` cannot take it; use `reset`")
    old.forcing.set_time(time)
    values = old.without_new_baths(old.values_at(u))
    new.begin_at(values, old.tissue.baseline if old.model.has_own_baseline else None)
    new.system.ranges = old.system.ranges
    new.terms.alarms[:] = old.terms.alarms
    new.forcing.check_currents(new.terms, time, new.spec.time.end)
    advise_on_timing(new.model, 0.0)
    new.forcing.switch_off()
    advise(new.spec, new.model, new.terms, check_rest=False)
    new.terms.move_to(0.0)
    return new


def _contents(problem: DiscreteProblem) -> Iterator[tuple[str, np.ndarray]]:
    """What the tissue holds besides the state, at the nodes. A key may ask to change its own."""
    tissue, materials, totals = problem.tissue, problem.tissue.materials, "and with that the totals"
    for n in problem.spec.compartments:
        yield f"the volume of {n}, {totals}", materials.fractions[n]
    for n, capacitance in materials.capacitance.items():
        capacity = capacitance * materials.membrane_density[n]
        yield f"the charge on the membrane of {n}, {totals}", capacity
    for key in map(impermeant_key, problem.spec.swelling):
        yield f"{key}, which balances the start unless the case gives it", tissue.arrays[key]
    for field in (field for field in problem.system.fields if not field.settles):
        yield f"the initial {field.name}", tissue.initial[field.name]
