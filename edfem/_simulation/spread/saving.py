"""Write a passage as an ordinary result on the user's mesh."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from edfem._model.protocol.episodes import episodes, notable
from edfem._model.tissue.charge import Charges
from edfem._results.checkpoint import Checkpoint
from edfem._results.fieldfile import Header
from edfem._results.fine import ADAPTIVE, AT_PROBES, INTEGRALS
from edfem._results.folder import TRACES, WAVES
from edfem._results.waves import ARRIVAL, DURATION, SHARES, SPREAD, titled
from edfem._simulation.adapt.saving import FineSaving
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.header import header_of
from edfem._simulation.layout import Layout
from edfem._simulation.observers.recorder import Progress
from edfem._simulation.observers.stores import Store
from edfem._simulation.spread.fields import Fields
from edfem._simulation.spread.passage import Passage

_WITHIN_A_CELL = np.array([-1, 0, 1]) / 3  # of the time that a front takes to cross it


class Saving:
    def __init__(
        self,
        passage: Passage,
        problem: DiscreteProblem,
        given: Layout,
        order: np.ndarray,
        fields: Fields,
    ) -> None:
        """`order` has, for each node of the `given` mesh, that of the same mesh in simplices."""
        self._passage, self._problem, self._given, self._order = passage, problem, given, order
        self._fields = fields
        header = header_of(problem, Charges(problem.tissue, problem.tissue.start), None)
        self._fine = FineSaving(problem, header, given)

    def _on_the_given_mesh(self, values: np.ndarray) -> np.ndarray:
        return self._fine.given(values)[..., self._order]

    def _header(self, when: str) -> Header:
        header, nodes, table, spec = (
            self._fine.header(),
            self._fields.nodes,
            self._passage.table,
            self._problem.spec,
        )
        own = {ARRIVAL: nodes.arrival[None], DURATION: nodes.duration[None], SHARES: nodes.shares.T}
        properties = {name: values[:, self._order] for name, values in header.properties.items()}
        properties |= {name: self._on_the_given_mesh(values) for name, values in own.items()}
        header.model |= {
            "title": titled(spec.title),
            "episodes": notable(episodes(spec, self._problem.model.schedule), spec.time.end),
            SPREAD: {
                "when": when,
                "durations": [_number(table.duration(wave)) for wave in table.waves],
            },
        }
        return replace(header, properties=properties)

    def write(
        self, store: Store, times: np.ndarray, when: str, after: float | None
    ) -> dict[str, Any]:
        """Returns the extremes at the probes from the time `after` on."""
        header, fields, names = self._header(when), self._fields, list(self._problem.units)
        store.open(header, self._given.slabs, times, 0)
        courses = [fields.course(probe) for probe in range(len(header.model["probes"]))]
        at_probes = np.zeros((len(times), *header.extras[AT_PROBES]))
        for probe, tangents in enumerate(header.model[ADAPTIVE]["tangents"]):
            at_probes[:, :, probe, 0] = courses[probe].at(times)
            at_probes[:, :, probe, 1:] = fields.slopes(probe, np.array(tangents))
        spans = self._spans()
        for index, time in enumerate(times.tolist()):
            own, extras = np.empty(0), {AT_PROBES: at_probes[index : index + 1]}
            if store.keeps_fields:
                # A front is thinner than the cells, so each node counts over the time in its own.
                shots = np.hstack(
                    [fields.at_nodes(index, share * spans) for share in _WITHIN_A_CELL]
                )
                extras[INTEGRALS] = self._fine.integrals(shots).mean(axis=0, keepdims=True)
                own = self._on_the_given_mesh(shots[:, 1:2])
            store.write(index, [time], own, extras, at_probes[index, :, None, :, 0])
        traced = [*map(names.index, header.model["traces"])]
        rows = {
            TRACES: [
                (n, own.times, own.values[:, traced]) for n, own in enumerate(courses) if traced
            ],
            WAVES: [
                (n, w.course.times, w.course.values)
                for n, w in enumerate(self._passage.table.waves)
                if w.course
            ],
        }
        for name, parts in rows.items():
            if parts or name == WAVES:
                store.rows[name].cut_back(0)
            for number, own, values in parts:
                store.rows[name].append(np.column_stack([own, 0 * own + number, values]))
        late = [own.values[own.times >= (after or 0.0)] for own in courses]
        ends = {
            "min": [own.min(axis=0).tolist() for own in late],
            "max": [own.max(axis=0).tolist() for own in late],
        }
        extremes = {} if after is None else {"after": after, **ends}
        record = Progress(times[-1], complete=True, outputs=len(times), run=header.model["run"])
        record = replace(record, extremes=extremes, spread=when)
        store.checkpoint(Checkpoint(asdict(record), {}), self._given.slabs, durable=False)
        return extremes

    def _spans(self) -> np.ndarray:
        """The seconds that the front takes to pass each node's tissue."""
        space = self._problem.space
        slowness = np.nan_to_num(np.linalg.norm(self._passage.slopes(), axis=1))
        sizes = space.cell_integrals.sum(axis=1) * (1, 2, 6)[space.cell_dimension - 1]
        if space.radial_power:
            sizes /= (
                space.angle
                * (space.x[space.cells, 0].mean(axis=1) / space.domain.unit) ** space.radial_power
            )
        spans = slowness * sizes ** (1 / space.cell_dimension) * space.domain.unit
        return space.at_nodes(spans[:, None].repeat(space.cells.shape[1], axis=1))[:, 0]

    def regions(self) -> dict[str, dict[str, float | None]]:
        """For each: the share that is reached, and when the first of it, half and all of it are."""
        spec, space, found = self._problem.spec, self._problem.space, {}
        arrival = np.where(self._passage.arrival <= spec.time.end, self._passage.arrival, np.inf)
        corners = self._passage.arrival[space.cells]
        times = np.where(corners.mean(axis=1) <= spec.time.end, corners.mean(axis=1), np.inf)
        order, volumes = np.argsort(times), space.cell_integrals.sum(axis=1)
        for name in spec.regions:
            shares = self._problem.tissue.regions.zones.in_cells([name])[frozenset([name])].mean(
                axis=1
            )
            sums, within = (shares * volumes)[order].cumsum(), shares >= shares.max() / 2
            # The edge of a lesion is reached, and the lesion is not.
            first = arrival[space.cells[within & np.isfinite(corners).all(axis=1)]].min(
                initial=np.inf
            )
            half, last = (
                times[order[sums.searchsorted(sums[-1] / 2)]],
                arrival[space.cells[within]].max(),
            )
            own = dict(
                zip(("first", "half", "last"), map(_number, (first, half, last)), strict=True)
            )
            found[name] = own | {
                "reached": float(np.append(0, sums)[np.isfinite(times).sum()] / sums[-1])
            }
        return found


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
