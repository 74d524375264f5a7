"""Whether the probes of an adaptive run read values that its meshes resolve.

The allowed error is a share of a disturbance's height. So it can be much of what a probe reads far
out in a tail, and the finest cells can be too large beside a point source or an edge.
"""

import numpy as np

from edfem._model.tissue.quantities import from_si
from edfem._numerics.tolerances import least_resolved
from edfem._simulation.adapt.needs import Needs
from edfem._simulation.discretisation import DiscreteProblem
from edfem._support.errors import warn

_ROUGH = 0.03  # of a reading: with this error in its own cell, it may be off by 2 % or more


class Readings:
    """Its arrays are by field and probe, and cover the output times so far."""

    def __init__(self, fields: int, probes: int) -> None:
        self._count, self._spans = 0, np.zeros((fields, 1))
        self._largest, self._worst, self._summed = np.zeros((3, fields, probes))
        self._is_at_the_limit = np.zeros((fields, probes), bool)
        self._observables: dict[str, np.ndarray] = {}  # the largest reading and error, by probe

    def note(self, problem: DiscreteProblem, needs: Needs, state: np.ndarray, outputs: int) -> None:
        """See the state of so many outputs."""
        if not outputs or not self._worst.size:
            return
        found, system, self._problem = needs.estimate, problem.system, problem
        limited, self._jumps = ~needs.may_shrink[:, : len(self._spans)], needs.roles.may_jump
        # Cells that are too large, and may shrink, are about to be replaced.
        errors = np.where(limited, found.errors, np.minimum(found.errors, found.allowed))
        parts = np.array([abs(state), found.noise, errors, errors * limited]) * needs.roles.exists
        sampled = problem.layout.probes.sampled(parts.mT)
        for probe, nodes in problem.layout.probes.cells():  # a node on a wall shows no error
            sampled[2:, :, probe] = parts[2:, nodes].max(axis=1)
        values, noise, errors, bound = system.nodes.total(sampled)
        errors *= noise < _ROUGH * found.spans[:, None]  # or the field's whole pattern is noise
        self._is_at_the_limit = np.where(
            errors > self._worst, 2 * bound > errors, self._is_at_the_limit
        )
        self._largest, self._worst = (
            np.maximum(self._largest, values),
            np.maximum(self._worst, errors),
        )
        self._spans, self._count = (
            np.maximum(self._spans, found.spans[:, None]),
            self._count + outputs,
        )
        self._summed += outputs * errors
        self._share = max(_ROUGH, needs.relative_error)
        self._note_observables(problem)

    def _note_observables(self, problem: DiscreteProblem) -> None:
        """One with no lag is no field, so the mesh does not follow it."""
        names = [f"observables.{n}" for n, own in problem.spec.observables.items() if not own.lag]
        if not names:
            return
        terms, probes, seen = problem.terms, problem.layout.probes, problem.terms.look()
        for name in names:
            values = np.nan_to_num(seen[name])[:, None].repeat(terms.state.shape[1], axis=1)
            errors = terms.on_cells(problem.space.vertices).field_misses(values)[1].errors[:, 0]
            found = np.zeros((2, len(probes.names)))
            for probe, nodes in probes.cells():
                found[:, probe] = abs(values[nodes, 0]).max(), errors[nodes].max()
            found = problem.space.nodes.total(found)
            self._observables[name] = np.maximum(self._observables.get(name, 0), found)

    def advise(self) -> None:
        if not self._count:
            return
        problem, system = self._problem, self._problem.system
        for name, (largest, worst) in self._observables.items():
            for probe in np.flatnonzero(worst > self._share * largest)[:1]:
                warn(
                    problem.comm.rank,
                    f"{name}: it bends within the cell of the probe "
                    f"{problem.layout.probes.names[probe]!r}, which reads a straight line; give it "
                    "a short lag, so that the mesh follows it",
                )
        is_amount = np.array([[bool(field.relative_up_to)] for field in system.fields])
        sizes = np.where(is_amount, np.minimum(self._largest, self._spans), self._spans)
        # A jump that passes a probe is only a little early or late.
        errors = np.where(self._jumps[:, None], self._summed / self._count, self._worst)
        excess = errors / (self._share * sizes + least_resolved(system)[:, None])
        if excess.max() <= 1:
            return
        column, probe = np.unravel_index(excess.argmax(), excess.shape)
        field, others = system.fields[column], (excess.max(axis=0) > 1).sum() - 1
        error, size = from_si(field.unit) * np.array([errors, sizes])[:, column, probe]
        key = "mesh.adapt.finest" if self._is_at_the_limit[column, probe] else "time.tolerance"
        warn(
            problem.comm.rank,
            f"output.probes: at {problem.layout.probes.names[probe]!r} the mesh resolves "
            f"{field.name} only to about "
            f"{float(f'{error:.1g}'):g} of {float(f'{size:.2g}'):g}"
            + (f" {field.unit}" if field.unit != "1" else "")
            + (f", and it is rough at {others} more of the probes" if others else "")
            + f"; lower {key}, or move the probe",
        )
