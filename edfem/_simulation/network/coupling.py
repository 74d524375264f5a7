"""The exchange: NEURON leads, and the tissue follows with the charge that it has moved."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from neuron import h

from edfem._case.schema import Spec
from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS
from edfem._simulation.network.charges import Charges
from edfem._simulation.network.matching import (
    as_sections,
    match_ions,
    require_shared_out,
    require_steppable,
)
from edfem._simulation.network.outside import Outside
from edfem._simulation.network.segments import Segments
from edfem._simulation.sites import Balls
from edfem._simulation.time_loop import TimeLoop
from edfem._support.errors import CaseError, warn
from edfem._support.parallel import together

_RARE = 2.0  # times the allowed change between two exchanges, in a user's own loop


class Coupling:
    """Times are in ms, by NEURON's clock. Arrays by segment have those of all ranks."""

    def __init__(
        self, spec: Spec, sections: Iterable[Any] | None, origin: np.ndarray, comm: MPI.Intracomm
    ) -> None:
        self._comm, self._context, self._solver = comm, h.ParallelContext(), h.CVode()
        with together(comm):
            self._segments = segments = Segments(as_sections(sections))
        self._takes_all = sections is None
        parts = comm.allgather((segments.centres - origin, segments.areas))
        require_shared_out([centres for centres, _ in parts], comm)
        centres, areas = map(np.concatenate, zip(*parts, strict=True))
        self._counts = np.array([len(areas) for _, areas in parts])
        self._own = slice(start := self._counts[: comm.rank].sum(), start + len(segments.areas))
        # A segment acts as a ball with its own area of membrane.
        self.balls = Balls("sections", centres, np.sqrt(areas / (4 * np.pi)))
        self.matched, self.unmatched, charges = match_ions(spec, segments, comm)
        self._is_carried = np.array([bool(spec.ions[k].valence) for k in self.matched.values()])
        self._per_charge = np.append(np.where(self._is_carried, 1, 1 / charges), [1, 1])[:, None]
        self._valences = charges[:, None]
        self._has_charge = any(ion.valence for ion in spec.solutes(ECS).values())
        self._solutes = _valences_in(spec)
        self._names = [f"{ECS}.{k}" for k in self.matched.values()]
        self._outsides: list[Outside] = []
        self._charges: Charges | None = None
        self.is_fresh = False  # whether NEURON has been initialised since the last exchange
        self._changes = self._versions()

    def _versions(self) -> tuple[float, float]:
        return self._solver.structure_change_count(), self._solver.diam_change_count()

    def attach(self, present: Callable[[], TimeLoop]) -> Callable[[], None]:
        """Follow NEURON from its next initialisation on. Returns what undoes that."""
        self._present = present
        self._see_start(present())
        handlers = [h.FInitializeHandler(3, self._restore), h.FInitializeHandler(1, self._begin)]

        def detach() -> None:
            handlers.clear()
            self._restore()

        return detach

    def _restore(self) -> None:
        if self._charges:
            self._solver.extra_scatter_gather_remove(self._see)
        self._charges = None
        while self._outsides:
            self._outsides.pop().restore()

    def _is_rebuilt(self) -> bool:
        """Whether the segments are no longer those that the sites were made for."""
        if self._changes == (versions := self._versions()):
            return False
        try:
            then = self._segments
            now = Segments(as_sections(None) if self._takes_all else then.sections)
        except (CaseError, ReferenceError):  # a section has lost its points, or is deleted
            return True
        if now.ions != then.ions or not all(
            map(np.array_equal, (now.centres, now.areas), (then.centres, then.areas))
        ):
            return True
        self._changes = versions
        return False

    def _see_start(self, loop: TimeLoop) -> None:
        """A run that has advanced will start again as it did."""
        if loop.time == loop.times[0] and _valences_in(loop.problem.spec) == self._solutes:
            self._first, self._began = self.felt(loop)[0], loop.time

    def _begin(self) -> None:
        """NEURON calls this, and would make a traceback of an error. So `check` raises them."""
        self._see_start(self._present())
        self.is_fresh, self.levels, self._reached = True, self._first, self._began
        self._summed, self._squared = 0.0, 0.0
        if self._is_rebuilt() or self._context.nthread() > 1:
            return
        self._outsides = [Outside(self._segments, ion) for ion in self.matched]
        for outside, levels in zip(self._outsides, self._first, strict=True):
            outside.give(levels[self._own])
        self._charges = Charges(self._segments, [*self.matched], self._has_charge)
        self._see = self._charges.integrals.see
        self._solver.extra_scatter_gather(0, self._see)

    def check(self, loop: TimeLoop) -> None:
        """Before NEURON's charge is taken."""
        if _valences_in(loop.problem.spec) != self._solutes:
            raise CaseError("ions: they, or their valences, have changed; make a new NeuronLink")
        if self.is_fresh:
            require_steppable(self._comm)
        with together(self._comm):
            if self.is_fresh and not self._charges or self._is_rebuilt():
                raise CaseError(
                    "sections: they, or their shapes, segments or ions, have changed; make the "
                    "NeuronLink once the cells are complete"
                )
            if not self._charges:
                raise CaseError("exchange: call h.finitialize after making the NeuronLink")
            if loop.time != self._reached and not self.is_fresh:
                raise CaseError("exchange: the tissue has gone to another time; call h.finitialize")
            for outside in filter(Outside.is_overwritten, self._outsides):
                raise CaseError(
                    f"sections: something else writes {outside.ion}o, such as rxd, which the "
                    f"tissue is to give; take that out, or leave {outside.ion} out of the case"
                )
        if self.is_fresh:
            self.is_fresh = False
            self._compare_the_starts(loop)

    def _compare_the_starts(self, loop: TimeLoop) -> None:
        rank, celsius = self._comm.rank, loop.problem.spec.temperature - 273.15
        if abs(celsius - h.celsius) > 0.5:
            warn(
                rank,
                f"temperature: the case has {celsius:.3g} degC, but NEURON has {h.celsius:.3g}, "
                "and each keeps its own; change the case, or h.celsius",
            )
        for outside, name, levels in zip(self._outsides, self._names, self._first, strict=True):
            pairs = np.array([levels[self._own][outside.having], outside.own[0]]).T
            differing = pairs[~np.isclose(pairs[:, 0], pairs[:, 1], rtol=0.01, atol=0)][:1].tolist()
            for tissue, neuron in self._comm.allreduce(differing)[:1]:
                ion = outside.ion
                warn(
                    rank,
                    f"{ECS}.initial.{name.partition('.')[2]}: the tissue starts at {tissue:.4g} mM "
                    f"and NEURON at {neuron:.4g}. The cells get the tissue's, and e{ion} shifts "
                    f"with it; change the case, or the sections' {ion}o and h.{ion}o0_{ion}_ion",
                )

    def felt(self, loop: TimeLoop) -> tuple[np.ndarray, np.ndarray]:
        """The concentrations by ion, at the segments and at the nodes."""
        nodal = loop.at_nodes(self._names)
        return self.balls.on(loop.problem).means(nodal), nodal

    def _pending(self) -> np.ndarray:
        assert self._charges
        own = self._charges.until_now(self._is_carried)
        if self._comm.size == 1:
            return own
        everyone = np.empty((self._counts.sum(), len(own)))
        self._comm.Allgatherv(np.ascontiguousarray(own.T), (everyone, self._counts * len(own)))
        return everyone.T

    def _seconds(self, time: float) -> float:
        return self._began + float(f"{time / 1000:.10g}")  # NEURON adds its time up from its steps

    def exchange(self, loop: TimeLoop, is_last: bool = False) -> tuple[float, np.ndarray]:
        """Advance the tissue. Returns the change at the segments, and the nodes' levels."""
        assert loop.sites and self._charges
        charges, end = self._pending(), loop.times[-1]
        now, target = h.t, self._seconds(h.t)
        integrals = self._charges.integrals
        if self._comm.allreduce(integrals.has_jumped + (abs(integrals.time - now) > slack())):
            raise CaseError(
                "exchange: NEURON's time has jumped, or it has run where its charge could not be "
                "counted; set h.t to 0 after restoring a state, and use no CoreNEURON"
            )
        if target > end + 1e-3 * slack():
            raise CaseError(f"time.end: it is {end:g} s; give a later one to reach {target:g} s")
        if is_last or target > end - 5e-4 * slack():
            target = end
        if target > loop.time:
            rows = np.zeros((len(loop.sites.carriers), charges.shape[1]))
            places = [*map(loop.sites.carriers.index, self.matched.values()), -2, -1]
            rows[places] = charges * self._per_charge / (1000 * (target - loop.time))
            loop.sites.inject(self.balls, rows)
            report = loop.sites.report
            report["matched"] = self.matched
            report["exchanges"] = report.get("exchanges", 0) + 1
            loop.advance_to(target)
            self._charges.clear()
        before, self._reached, (self.levels, nodal) = self.levels, loop.time, self.felt(loop)
        return largest_change(before, self.levels), nodal

    def give(self, levels: np.ndarray) -> None:
        for outside, own in zip(self._outsides, levels, strict=True):
            outside.give(own[self._own])
        if self._solver.active():
            self._solver.re_init()

    def exchange_on_demand(self, loop: TimeLoop) -> None:
        change = self.exchange(loop)[0]
        self._summed, self._squared = self._summed + change, self._squared + change**2
        self.give(self.levels)

    def advise(self, loop: TimeLoop) -> None:
        if not self._charges:
            return
        if self._seconds(h.t - slack()) > (self._began if self.is_fresh else self._reached):
            warn(
                self._comm.rank,
                f"exchange: NEURON has run on to {h.t:g} ms without the tissue; call it after each "
                "stretch, or use run",
            )
        if self._squared > _RARE * allowed_change(loop) * self._summed:
            usual, self._summed, self._squared = self._squared / self._summed, 0.0, 0.0
            warn(
                self._comm.rank,
                f"exchange: concentrations changed by about {usual:.0%} between two calls, and the "
                f"cells felt that late; call it {usual / allowed_change(loop):.0f} times as "
                "often, or use run",
            )

    def pending_change(self, loop: TimeLoop) -> float:
        """What the charge since the last exchange would make, if it did not spread."""
        footprints, shares = self.balls.on(loop.problem), loop.problem.tissue.materials.fractions
        moles = self._pending()[:-2] * (1e-12 / FARADAY / self._valences)
        rises = footprints.means(footprints.densities(moles) / shares[ECS])
        return largest_change(self.levels, self.levels + rises)


def slack() -> float:
    """By how much NEURON may miss a time that it is to stop at."""
    return 1e-9 if h.CVode().active() else h.dt


def allowed_change(loop: TimeLoop) -> float:
    """The share by which a concentration may change in an interval. The error is its square."""
    return loop.problem.spec.time.tolerance**0.5


def largest_change(before: np.ndarray, after: np.ndarray) -> float:
    """The largest, as a share of each concentration or of that ion's mean."""
    if not after.size:
        return 0.0
    sizes = np.maximum(after, abs(after).mean(axis=1, keepdims=True))
    return float((abs(after - before) / (sizes + 1e-300)).max())


def _valences_in(spec: Spec) -> dict[str, int]:
    return {k: solute.valence for k, solute in spec.solutes(ECS).items()}
