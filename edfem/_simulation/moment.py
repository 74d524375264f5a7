"""The moment at which a steady state holds what follows time, if the user names none."""

from itertools import islice

import numpy as np

from edfem._formulas import timing
from edfem._model.protocol.schedule import Schedule
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import warn

_EVER = 1e7  # s
_STRETCHES, _EVEN = 200, 41  # the most moments that are looked at between switches, and evenly
_LATER = 30
_SAME = 1e-3  # of a term's largest effect


def fullest_moment(problem: DiscreteProblem) -> float:
    """The first at which the stimuli are most fully on. It warns if others would differ.

    A source is on by its flux. Anything else that follows time, such as a bath or a drug, is on by
    how far it is from its value at t = 0.
    """
    times = _moments(problem)
    count = len(times)  # a smooth onset may lie beyond them all, so later ones are looked at too
    times = np.append(times, np.geomspace(times.max(), max(_EVER, 10 * times.max()), _LATER)[1:])
    effects = _effects(problem, times)
    if not effects:
        return float(times[0])
    shares = np.array([row / row.max() for _, row, _ in effects])
    totals = shares.sum(axis=0)[:count]
    best = int(np.argmax(totals > totals.max() - _SAME))
    # A term that only switches between off and fully on leaves nothing to choose.
    is_open = (shares[:, best] < 1 - _SAME) | (abs(shares - 0.5) < 0.5 - _SAME).any(axis=1)
    is_final = abs(shares[:, best] - shares[:, times.argmax()]) < _SAME
    is_level = abs(shares[:, best] - shares[:, np.argsort(times)[-2]]) < _SAME
    is_open &= ~(is_final & is_level & (shares[:, best] > 1 - _SAME))
    # It may be as fully on in another way: with the other sign, or in another place.
    for index, (*_, way) in enumerate(effects):
        is_open[index] |= np.ptp(way[shares[index] > 1 - _SAME]) > 10 * _SAME * abs(way).max()
    if keys := list(
        dict.fromkeys(key for (key, *_), own in zip(effects, is_open, strict=True) if own)
    ):
        warn(
            problem.comm.rank,
            f"at: {' and '.join(keys)} would differ at other moments, and all is held as it is at "
            f"t = {times[best]:.6g} s; give `at` to choose the moment",
        )
    return float(times[best])


def _moments(problem: DiscreteProblem) -> np.ndarray:
    """The middles of the stretches between switches come first, as the plainest to name."""
    spec, within = problem.spec, problem.model.schedule
    schedule = Schedule(spec, within.signals, _EVER)
    schedule = within if schedule.doubts else schedule  # a formula may repeat for ever
    last = max(spec.time.end, schedule.last_switch)
    stretches = islice(
        schedule.segments(0.0, last if last > schedule.last_switch else 2 * last), _STRETCHES
    )
    middles = [sum(stretch) / 2 for stretch in stretches]
    peaks = within.fast_changes
    evenly = np.linspace(0, spec.time.end, _EVEN)[1:] * (1 - 1e-9)
    return np.concatenate([middles, evenly[::-1], peaks[:: len(peaks) // _STRETCHES + 1]])


def _effects(
    problem: DiscreteProblem, times: np.ndarray
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each part of a term that changes: its key, and at each time how much it is on, and a
    number that tells one way of being on from another."""
    spec, schedule, forcing = problem.spec, problem.model.schedule, problem.forcing
    controls, nodes = problem.system.controls, problem.space.nodes
    stimuli = [key for key, table in spec.timed.items() if table.is_stimulus]
    in_time = [key for key in stimuli if any(signal.key == key for signal in schedule.signals)]
    weights = np.random.default_rng(0).uniform(size=nodes.local) * np.arange(1, 1 + nodes.local)
    rows = []
    for time in times:
        forcing.enter(time, time)
        seen = problem.terms.look() if in_time else {}
        for key in spec.timed:
            flux = seen.get(f"{key}.flux", 1.0) if key in in_time else 1.0
            flux = np.nan_to_num(controls[key] * flux * np.ones(nodes.local), posinf=0, neginf=0)
            rows.append([abs(flux).max(initial=0), flux @ weights])
    by_key = np.reshape(rows, (len(times), -1, 2)).T.copy()
    sizes, ways = nodes.largest_of_each(by_key[0]), nodes.total(by_key[1])
    effects = list(zip(spec.timed, sizes, ways, strict=True))
    for signal in schedule.signals:
        # Such a source may have no flux in the initial state, and still change what it does.
        is_silent = signal.key in in_time and not sizes[list(spec.timed).index(signal.key)].any()
        if not signal.is_guess and (is_silent or signal.key not in stimuli):
            values = np.nan_to_num(
                timing.imposed(signal, np.append(0.0, times)), posinf=0, neginf=0
            )
            effects += [(signal.key, abs(row), row) for row in values[:, 1:] - values[:, :1]]
    return [(key, row, way) for key, row, way in effects if np.ptp(way) > 0 or np.ptp(row) > 0]
