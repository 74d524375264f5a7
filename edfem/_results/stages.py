"""A result's quantities at nodes and points, each output by the tissue's values at its time.

A flux depends on the tortuosity, and a reversal potential on the temperature. A live simulation
can change those on the way, and each change begins a stage.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from edfem._model.tissue.quantities import Derivation, Quantities
from edfem._numerics.grid import OUTSIDE, interpolated, is_on_a_node
from edfem._results.edges import EdgeCells, is_derived_at_a_jump, with_warnings_of_a_cut
from edfem._results.fieldfile import FieldReader
from edfem._results.fine import ADAPTIVE, AtProbes
from edfem._results.gathering import quantities_in
from edfem._results.integrals import weights_of
from edfem._results.probes import WIDE, sums_where_present

type _Named = Mapping[str, Derivation]


class Stages:
    def __init__(self, reader: FieldReader) -> None:
        stages = reader.stages()
        self._reader, self._firsts, self._readers = reader, list(stages), list(stages.values())
        self._edges = [EdgeCells(own, own.edge_cells()) for own in self._readers]
        self._quantities = [quantities_in(own) for own in self._readers]
        for quantities, edges in zip(self._quantities, self._edges, strict=True):
            quantities |= edges.at_nodes(quantities)

    def _stage_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._firsts, times, "right") - 1

    def _joined(self, parts: Sequence[_Named]) -> dict[str, Derivation]:
        def compute(name: str, times: np.ndarray) -> np.ndarray:
            stages = self._stage_of(times)
            found = [parts[s][name].compute(times[stages == s]) for s in np.unique(stages)]
            order = np.argsort(np.argsort(stages, kind="stable"))
            return np.concatenate(found or [parts[0][name].compute(times)])[order]

        if len(parts) == 1:
            return dict(parts[0])
        return {name: replace(q, compute=partial(compute, name)) for name, q in parts[0].items()}

    @cached_property
    def at_nodes(self) -> Quantities:
        quantities = copy.copy(self._quantities[0])
        quantities |= self._joined(self._quantities)
        return quantities

    def at_points(self, points: np.ndarray) -> dict[str, Derivation]:
        nodes, weights, excess = self._reader.grid.locate(points)
        is_a_node = is_on_a_node(weights)[:, None]
        weights[excess > OUTSIDE] = np.nan

        def pick(among: np.ndarray, values: np.ndarray) -> np.ndarray:
            if values.ndim == 2:  # on a node it is that node's, as in the fields
                return interpolated(values[:, np.where(is_a_node, nodes, among)], weights)
            # A vector's axis comes before the cell's nodes.
            return interpolated(np.moveaxis(values[:, among], 2, -1), weights[:, None])

        def in_a_stage(quantities: Quantities, edges: EdgeCells) -> _Named:
            found, beside = edges.at_points(quantities, nodes)
            jumping = {name: own for name, own in found.items() if own.may_jump}
            if quantities.model.get(ADAPTIVE, {}).get("has_jumps"):
                jumping = jumping | _doubted(quantities, jumping)
            return _picked(found, partial(pick, nodes)) | _picked(jumping, partial(pick, beside))

        return self._joined(list(map(in_a_stage, self._quantities, self._edges)))

    def at_probes(self) -> dict[str, Derivation]:
        model = self._reader.model
        points = np.reshape([*model["probes"].values()], (len(model["probes"]), model["dimension"]))
        found = self.at_points(points)
        if WIDE in model:
            weights = self._reader.constant(WIDE).T

            def widened(at_points: Derivation, whole: Derivation, times: np.ndarray) -> np.ndarray:
                values, everywhere = at_points.compute(times), whole.compute(times)
                for probe, own in zip(
                    model[WIDE], weights / weights.sum(axis=1)[:, None], strict=True
                ):
                    within = np.moveaxis(everywhere[:, own != 0], 1, -1)
                    with np.errstate(invalid="ignore"):
                        values[:, probe] = np.divide(*sums_where_present(within, own[own != 0]))
                return values

            found = {
                n: replace(q, compute=partial(widened, q, self.at_nodes[n]))
                for n, q in found.items()
            }
        return found | self._at_fine_probes() if ADAPTIVE in model and len(points) else found

    def _at_fine_probes(self) -> dict[str, Derivation]:
        """Those that an adaptive run has saved from its fine meshes."""

        def in_a_stage(reader: FieldReader) -> _Named:
            fine = AtProbes(reader)
            quantities = quantities_in(fine)
            if reader.model[ADAPTIVE].get("is_cut"):
                quantities |= with_warnings_of_a_cut(quantities)
            return _picked(quantities, lambda values: values[:, fine.grid.cells[:, 0]])

        return self._joined(list(map(in_a_stage, self._readers)))

    def integral(self, name: str, region: str | None) -> tuple[Derivation, np.ndarray, int]:
        """With the size of what it is over at each time, and the power of the micrometre."""

        def summed(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.tensordot(weights[weights != 0], values[:, weights != 0], (0, 1))[:, None]

        weights = [weights_of(own, name, region) for own in self._quantities]
        parts = [
            _picked({name: edges.within(name, own[name], region, w)}, partial(summed, w))
            for own, edges, (w, *_) in zip(self._quantities, self._edges, weights, strict=True)
        ]
        stages = self._stage_of(np.arange(len(self._reader.times)))
        return (
            self._joined(parts)[name],
            np.take([w.size for w in weights], stages),
            weights[0].power,
        )


def _picked(quantities: _Named, pick: Callable[[np.ndarray], np.ndarray]) -> dict[str, Derivation]:
    def compute(whole: Derivation, times: np.ndarray) -> np.ndarray:
        return pick(whole.compute(times))

    return {name: replace(q, compute=partial(compute, q)) for name, q in quantities.items()}


def _doubted(saved: Quantities, quantities: _Named) -> dict[str, Derivation]:
    """An adaptive run keeps no cells beside its jumps. A vector warns of its own accord."""

    def compute(name: str, times: np.ndarray) -> np.ndarray:
        saved.doubt(f"{name} beside an edge", "use the probes, or give a finer mesh")
        return quantities[name].compute(times)

    scalars = (
        name
        for name, own in quantities.items()
        if is_derived_at_a_jump(name, own) and not own.is_vector
    )
    return {name: replace(quantities[name], compute=partial(compute, name)) for name in scalars}
