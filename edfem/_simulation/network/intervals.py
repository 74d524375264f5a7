"""Run NEURON and the tissue to the end, and choose when they exchange. Times are in ms."""

from collections.abc import Callable

from neuron import h

from edfem._simulation.network.coupling import Coupling, allowed_change, largest_change, slack
from edfem._simulation.time_loop import TimeLoop

_SPIKE = 1.0  # ms: the charge is looked at so often, so that no burst can begin unseen
_GROWTH = 2.0  # from one interval to the next, at most
_SHORTEST = 1e-3  # ms, with variable steps
_NEARLY = 0.9999  # of a fixed step: NEURON takes only whole ones, up to rounding


def run_to_the_end(coupling: Coupling, loop: TimeLoop, show: Callable[[float, int], None]) -> None:
    """The cells hold what is foreseen for the middle of each interval."""
    allowed, end = allowed_change(loop), 1000 * (loop.times[-1] - loop.times[0])
    shortest = _SHORTEST if h.CVode().active() else h.dt
    interval, nodal = shortest, coupling.felt(loop)[1]
    while loop.time < loop.times[-1]:
        start, before, nodal_before = h.t, coupling.levels, nodal
        switch, stop = (1000 * (own - loop.times[0]) for own in _next_events(loop))
        _advance(coupling, loop, min(max(min(start + interval, stop), start + shortest), end))
        coupling.check(loop)
        change, nodal = coupling.exchange(loop, is_last=_has_reached(end))
        # A front that is on its way to the cells shortens the intervals before it arrives.
        elsewhere = loop.problem.space.nodes.largest(largest_change(nodal_before, nodal))
        excess, taken = max(change / allowed, elsewhere / allowed**0.5), h.t - start
        interval = min(_GROWTH * interval, taken / (excess + 1e-300))
        interval = shortest if _has_reached(switch) else max(interval, shortest)
        ahead = min(interval / (2 * taken + 1e-300), 1) * (loop.time < loop.times[-1])
        levels = coupling.levels
        coupling.give(levels + ahead * (levels - before).clip(-levels / 2))
        show(loop.time, 1)


def _has_reached(time: float) -> bool:
    return h.t >= time - _NEARLY * slack()


def _advance(coupling: Coupling, loop: TimeLoop, goal: float) -> None:
    """Run NEURON to the goal, or until its charge alone would make the allowed change."""
    while True:
        _step_to(min(h.t + max(_SPIKE, slack()), goal), loop.problem.comm.size)
        if _has_reached(goal) or coupling.pending_change(loop) > allowed_change(loop):
            return


def _step_to(time: float, ranks: int) -> None:
    """On one rank through `advance`, as `h.run` does, since users put their own code there."""
    if ranks > 1:
        h.ParallelContext().psolve(time + 2 * (1 - _NEARLY) * slack())
        return
    if h.CVode().active():
        h.CVode().event(time)
    h(f"while (t < {float(time - _NEARLY * slack())!r}) advance()")


def _next_events(loop: TimeLoop) -> tuple[float, float]:
    """In seconds, the case's next switch, and when an output or its protocol needs an exchange."""
    forcing, end = loop.problem.forcing, loop.times[-1]
    # NEURON may have stopped just short of the last one.
    now = min(loop.time + _NEARLY * slack() / 1000, (loop.time + end) / 2)
    switch, output = next(forcing.segments(now, end))[1], loop.times[loop.times.searchsorted(now)]
    return switch, min(switch, output, forcing.next_corner(now), now + forcing.longest_step(now))
