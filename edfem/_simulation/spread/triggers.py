"""Where and when something disturbs the tissue at rest, and so may start a front."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edfem._case.schema import Spec
from edfem._model.protocol.episodes import episodes
from edfem._model.protocol.patterns import patterns_in_laws
from edfem._model.recordings.keys import MembraneCurrents
from edfem._model.tissue.quantities import from_si
from edfem._numerics.adaptive.spaces import FineSpace
from edfem._numerics.paths.simplices import parts
from edfem._results.levels import Level
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import CaseError, warn

AT_THE_START = "the initial values"
SIMULATE = "use simulate (edfem run)"


class Trigger(NamedTuple):
    key: str
    start: float
    end: float
    cells: np.ndarray  # the numbers of those that it acts in, on the problem's mesh


def find_triggers(problem: DiscreteProblem, level: Level) -> tuple[list[Trigger], list[str]]:
    """The triggers in the order of time, and the keys of all tables that are not tissue."""
    spec, space = problem.spec, problem.space
    assert isinstance(space, FineSpace)
    found, left_out, end = list[Trigger](), list[str](), spec.time.end
    stretches = episodes(spec, problem.model.schedule)

    def add(key: str, start: float, stop: float, nodes: np.ndarray) -> None:
        cells = space.nested.cells
        chosen = space.whole(nodes)[cells].any(axis=1)
        numbers = parts(cells, chosen)
        for own in np.unique(numbers[chosen]):
            found.append(Trigger(key, start, stop, np.flatnonzero(numbers == own)))

    following = _following_time(problem)
    for key, table in spec.timed.items():
        own = stretches.get(key, [])
        is_steady = own == [[0, end]] and key not in following and not table.is_at_a_point
        if is_steady and not table.is_stimulus:
            continue
        effects = [_effect(problem, key, *stretch) for stretch in own]
        if is_steady and np.ptp(1 * (effects[0] > 1)) == 0:  # nowhere, or everywhere
            continue
        left_out.append(key)
        for (start, stop), effect in zip(own, effects, strict=True):
            if (acts := effect > min(1, effect.max() / 2)).all():
                raise CaseError(
                    f"{key}: it changes all of the tissue in time, and plane waves need tissue "
                    "that stays as it is; make it a part of the tissue from the start, or "
                    f"{SIMULATE}"
                )
            add(key, start, stop, acts)
        if own and not any(effect.any() for effect in effects):
            warn(
                0, f"{key}: it does nothing to tissue at rest, and plane waves lack it; {SIMULATE}"
            )
    for finding in _not_for_plane_waves(problem, following, left_out):
        raise CaseError(finding)
    add(AT_THE_START, 0.0, 0.0, _past_at_the_start(problem, level))
    return sorted(found, key=lambda trigger: trigger.start), left_out


def _following_time(problem: DiscreteProblem) -> set[str]:
    spec, schedule = problem.spec, problem.model.schedule
    keys = {key for key, *_ in spec.in_time()} | {signal.key for signal in schedule.signals}
    return keys | schedule.courses.keys()


def _not_for_plane_waves(
    problem: DiscreteProblem, following: set[str], left_out: list[str]
) -> Iterator[str]:
    spec = problem.spec
    for key in sorted(following - {*left_out}):
        yield (
            f"{key}: it follows the time, and plane waves need tissue that stays as it is. If it "
            f"is the trigger, say when it is on with `during`; or else {SIMULATE}"
        )
    code = [key for key, table in spec.tables.items() if table.is_code and key not in left_out]
    for pattern in patterns_in_laws(problem.tissue, problem.model.laws) if code else ():
        if pattern.key.startswith(tuple(code)):
            yield (
                f"{pattern.key}: its code reads the place, which a plane wave cannot follow; give "
                f"it a parameter that varies in space, or {SIMULATE}"
            )


def require_no_recordings(spec: Spec) -> None:
    for key in spec.tables_of(MembraneCurrents):
        raise CaseError(f"{key}: a launch cannot take the currents of sites; {SIMULATE}")


def _effect(problem: DiscreteProblem, key: str, start: float, end: float) -> np.ndarray:
    """At each node, the most that a table moves a field at rest, in units of its allowed error."""
    system, forcing, terms = problem.system, problem.forcing, problem.terms
    rates = np.zeros(system.nodes.owned)
    terms.move_to(0.0)
    for time in start + (end - start) * np.array([0.07, 0.37, 0.71]):
        forcing.enter(time, time)
        with_it, system.controls[key] = terms.drains(), 0
        rates = np.fmax(rates, (abs(with_it - terms.drains()) / system.scales).max(axis=1))
    forcing.switch_off()
    return rates * (end - start) / problem.spec.time.tolerance


def _past_at_the_start(problem: DiscreteProblem, level: Level) -> np.ndarray:
    """The nodes of each bolus that begins past the level, with its flanks."""
    space, unit = problem.space, problem.units[level.name]
    excess = level.excess(problem.terms.look()[level.name] * from_si(unit))
    excess[problem.model.absent(level.name)] = np.nan
    order = np.argsort(excess)[: np.isfinite(excess).sum()]
    volumes = space.volume[order].cumsum()
    usual = excess[order][volumes.searchsorted(volumes[-1] / 2)]
    if usual >= 0:
        raise CaseError(
            f"when: most of the tissue begins with {level.name} past {level.value:g} {unit}; give "
            "a comparison that a front makes true"
        )
    is_raised = excess - usual > -usual * problem.spec.time.tolerance**0.5
    numbers = parts(space.cells, chosen := is_raised[space.cells].any(axis=1))
    chosen &= np.isin(numbers, numbers[(excess > 0)[space.cells].any(axis=1)])
    return is_raised & np.isin(np.arange(len(excess)), space.cells[chosen])
