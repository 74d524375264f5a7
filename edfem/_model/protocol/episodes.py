"""When each stimulus or drug is applied, for the bars above a figure's time courses."""

import numpy as np

from edfem._formulas import timing
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import ProcessTable
from edfem._model.protocol.schedule import Schedule

_NOTICED = 0.02  # of a value's largest departure
_STRENGTHS = ("flux", "current", "current_density", "conductance")
_PIECES = 2000  # of a run, and the most episodes of one key: a figure shows no finer detail

type Episodes = dict[str, list[list[float]]]


def episodes(spec: TissueSpec, schedule: Schedule) -> Episodes:
    """By key, the stretches of time in which it is applied.

    A stimulus is applied while it gives something. Any other value that follows time is applied
    while it differs from the one that it starts with.
    """
    end, found = spec.time.end, {}
    edges = np.append(np.linspace(0, end, _PIECES), schedule.landmarks)
    edges = np.unique(edges[(edges >= 0) & (edges <= end)])
    edges = edges[np.append(True, np.diff(edges) > 1e-12 * edges[1:])]
    times = (edges[:-1] + edges[1:]) / 2
    varying: dict[str, list[str]] = {}
    for key, name, _ in spec.in_time():
        varying.setdefault(key, []).append(name)
    for key, table in spec.tables.items():
        own = [s for s in schedule.signals if s.key == key and not s.is_guess]
        rows = [row for signal in own for row in timing.imposed(signal, times)]
        if course := schedule.courses.get(key):
            rows.append(np.interp(times, course.times, course.values, left=0, right=0))
        on, label = schedule.is_on(key, times), key
        if rows and (table.is_stimulus or on.all()):
            values = np.nan_to_num(rows, posinf=0, neginf=0)
            departures = abs(values if table.is_stimulus else values - values[:, :1]) * on
            on &= (departures > _NOTICED * departures.max(axis=1, keepdims=True)).any(axis=0)
            if not table.is_stimulus and len(names := varying.get(key, [])) == 1:
                label = f"{key}.{names[0]}"
        if on.any() and not _is_zero(table):
            found[label] = _joined(edges[np.flatnonzero(np.diff(on, prepend=False, append=False))])
    return found


def splice(earlier: Episodes, later: Episodes, time: float) -> None:
    """Let the later ones take over in place, from that time on."""
    for key in earlier | later:
        own = earlier.setdefault(key, [])
        while own and own[-1][0] >= time:
            own.pop()
        if own:
            own[-1][1] = min(own[-1][1], time)
        for start, end in (stretch for stretch in later.get(key, ()) if stretch[1] > time):
            start = max(start, time)
            own.append([own.pop()[0] if own and own[-1][1] == start else start, end])


def notable(found: Episodes, end: float) -> Episodes:
    """Without those of what is applied always or never."""
    return {key: own for key, own in found.items() if own and own != [[0, end]]}


def _is_zero(table: ProcessTable) -> bool:
    """As in a control run."""
    strengths = (getattr(table, name, None) for name in _STRENGTHS)
    return any(getattr(strength, "uniform", strength) == 0 for strength in strengths)


def _joined(ends: np.ndarray) -> list[list[float]]:
    """Starts and ends in turn, as pairs. Of too many, the closest become one."""
    gaps = ends[1:-1].reshape(-1, 2)
    kept = np.sort(np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")[: _PIECES - 1])
    return np.concatenate([ends[:1], gaps[kept].ravel(), ends[-1:]]).reshape(-1, 2).tolist()
