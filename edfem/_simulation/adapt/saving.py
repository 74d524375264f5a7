"""What a result keeps of the fine meshes: the values at the user's nodes, and beside those the
probes, the integrals and the passages of fronts, which those nodes alone could not give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from edfem._model.tissue.quantities import Quantities
from edfem._model.tissue.tissue import outline_of
from edfem._numerics.adaptive.spaces import FineSpace, Picker
from edfem._numerics.grid import Grid, interpolated
from edfem._numerics.mesh.sampling import Sampler
from edfem._numerics.mesh.zones import Zones
from edfem._results.edges import CUT, JUMPS, NODES
from edfem._results.fieldfile import Header
from edfem._results.fine import ADAPTIVE, AT_PROBES, INTEGRALS
from edfem._results.gathering import quantities_in
from edfem._results.integrals import weights_of
from edfem._results.probes import WIDE
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.layout import Layout


@dataclass
class _InMemory:
    """Meets `Saved`, for the values on this rank's part of a fine mesh."""

    model: dict[str, Any]
    grid: Grid
    node_count: int
    radial_power: int
    properties: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]

    def read(self, name: str, times: np.ndarray) -> np.ndarray:
        return self.fields[name]

    def constant(self, name: str) -> np.ndarray:
        return self.properties[name].T


class FineSaving:
    """For one fine mesh. `fields` always has the shape (stored quantity, time, local node)."""

    def __init__(self, problem: DiscreteProblem, fine: Header, given: Layout) -> None:
        space = problem.space
        assert isinstance(space, FineSpace)
        self._problem, self._space, self._fine, self._given = problem, space, fine, given
        self.at_given = Picker(space, space.given_vertices)
        self._saved = _InMemory(
            fine.model, fine.grid, space.nodes.local, space.radial_power, dict(fine.properties), {}
        )

    @cached_property
    def _quantities(self) -> Quantities:
        return quantities_in(self._saved)

    @cached_property
    def _integrated(self) -> list[str]:
        known = self._quantities.items()
        return [n for n, q in known if q.is_local and not q.is_vector]

    def header(self) -> Header:
        fine, space, probes = self._fine, self._space.coarse.space, self._problem.layout.probes
        properties = {name: self.given(values) for name, values in fine.properties.items()}
        properties["volume"] = (
            space.volume[None] * (1e6 * space.domain.unit) ** space.swept_dimension
        )
        for index, name in enumerate(fine.model["regions"]):  # its edge may lie between the nodes
            outline = outline_of(name, self._problem.spec.regions[name], space, Sampler(space))
            mixture = Zones(space, {name: outline}, may_be_empty=True).mixture([name])
            properties[f"region_{index}"] = (mixture.weights * mixture.inside(name)).sum(axis=0)[
                None
            ]
        if WIDE in properties:
            properties[WIDE] = np.zeros((len(probes.wide), self._given.space.nodes.local))
            for row, probe in zip(properties[WIDE], probes.wide, strict=True):
                nodes, weights = self._given.probes.wide.get(probe, ([], []))
                row[nodes] = weights
                row[:] = space.nodes.summed(row.copy())
        constants = {name: probes.sampled(values) for name, values in fine.properties.items()}
        is_cut = self._take_own_cells(constants)
        constants = {name: space.nodes.total(values) for name, values in constants.items()}
        own = {
            "integrated": self._integrated,
            "tangents": [self._tangents(point).tolist() for point in self._points],
            "constants": {name: values.T.tolist() for name, values in constants.items()},
            "is_cut": is_cut,
            "has_jumps": bool(fine.edge_cells),
        }
        model, count = fine.model | {ADAPTIVE: own}, len(fine.model["units"])
        extras = {
            AT_PROBES: (count, len(self._points), 1 + space.cell_dimension),
            INTEGRALS: (2, len(self._integrated), 1 + len(fine.model["regions"])),
        }
        return replace(
            fine,
            model=model,
            grid=self._given.grid,
            file_indices=self._given.places(),
            properties=properties,
            extras=extras,
            edge_cells={},
        )

    def _take_own_cells(self, constants: dict[str, np.ndarray]) -> bool:
        """Beside a jump, a probe has the values of its side. Returns whether a cell is cut."""
        cells, is_cut = self._fine.edge_cells, False
        for probe, nodes in self._problem.layout.probes.cells() if cells else ():
            for row in np.flatnonzero((cells[NODES] == self._fine.file_indices[nodes]).all(axis=1)):
                is_cut |= bool(cells[CUT][row])
                for name in cells.keys() & constants.keys():
                    constants[name][:, probe] = cells[name][row].mean(axis=0).ravel()
        return bool(self._space.nodes.total(int(is_cut)))

    @cached_property
    def _at_jumps(self) -> np.ndarray:
        cells, places = self._fine.edge_cells, self._fine.file_indices
        marks = np.isin(places, cells[NODES][cells[JUMPS] > 0] if cells else [])
        return 1.0 * (self._space.nodes.summed(1.0 * marks) > 0)

    def given(self, values: np.ndarray) -> np.ndarray:
        """From the fine mesh's local nodes to those of the user's mesh, along the last axis."""
        return self.at_given(values)[..., self._space.coarse.numbers]

    def extras(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        """Each has the time as its first axis."""
        found = np.zeros((*fields.shape[:2], len(self._points), 1 + self._space.cell_dimension))
        for probe, (picker, weights, wide, narrow) in enumerate(self._stencils):
            around = picker(fields)
            found[:, :, probe, 0] = interpolated(around, weights)
            # Beside the edge of a cell type, only the probe's own cell has values.
            slopes = np.where(np.isnan(around), 0, around) @ narrow.T
            is_whole = ~np.isnan(around).any(axis=2, keepdims=True)
            found[:, :, probe, 1:] = np.where(is_whole, around @ wide.T, slopes)
        probes = self._problem.layout.probes
        for probe, (nodes, weights) in probes.wide.items():
            mean = np.zeros(self._space.nodes.local)
            mean[nodes] = weights
            slopes = self._tangents(self._points[probe]) @ [
                mean @ g for g in self._fine.grid.gradient
            ]
            own = np.dstack([probes.wide_mean(probe, fields), np.nan_to_num(fields) @ slopes.T])
            found[:, :, probe] = self._space.nodes.total(own)
        return {AT_PROBES: found.swapaxes(0, 1), INTEGRALS: self.integrals(fields)}

    @cached_property
    def _points(self) -> list[np.ndarray]:
        return [np.array(point) for point in self._given.probe_points.values()]

    def _patch(self, point: np.ndarray) -> tuple[np.ndarray, Grid]:
        """The vertices around a probe, and their cells after the probe's own."""
        mesh, shape = self._space.nested, self._fine.grid.shape
        points = mesh.points * (1e6 * self._space.domain.unit)
        corners = points[mesh.cells]
        low, high = corners.min(axis=1), corners.max(axis=1)
        gaps = np.linalg.norm(point - point.clip(low, high), axis=1)
        near = mesh.cells[gaps <= gaps.min() + 1e-6]
        own = Grid(shape, points, near, self._fine.grid.diagonal).locate(point[None])[0][0]
        around = np.vstack([own, mesh.cells[np.isin(mesh.cells, own).any(axis=1)]])
        vertices, cells = np.unique(around, return_inverse=True)
        grid = Grid(shape, points[vertices], cells.reshape(around.shape), self._fine.grid.diagonal)
        return vertices, grid

    def _tangents(self, point: np.ndarray) -> np.ndarray:
        """Unit vectors along the mesh, which are the same on every refinement."""
        if not self._fine.grid.is_surface:
            return np.eye(len(point))
        coarse = self._space.coarse
        own = coarse.mesh.corners[
            coarse.nearest(point[None] * 1e-6 / coarse.space.domain.unit)[0][0]
        ]
        return np.linalg.svd(own[1:] - own[0], full_matrices=False)[2]

    @cached_property
    def _stencils(self) -> list[tuple[Picker, np.ndarray, np.ndarray, np.ndarray]]:
        """For each probe: the weights of the vertices around it in its value and in its slopes."""
        found = []
        for point in self._points:
            (vertices, grid), axes = self._patch(point), self._tangents(point)
            alone, others = replace(grid, cells=grid.cells[:1]), replace(grid, cells=grid.cells[1:])
            nodes, shares, _ = alone.locate(point[None])
            weights = np.bincount(nodes[0], shares[0], len(vertices))
            wide, narrow = (axes @ [weights @ g for g in own.gradient] for own in (others, alone))
            picker = Picker(self._space, vertices)
            is_beside_a_jump = picker(self._at_jumps)[nodes[0]].any()
            found.append((picker, weights, narrow if is_beside_a_jump else wide, narrow))
        return found

    @cached_property
    def _weights(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each integrated quantity: the weights as (node, region), and the regions' sizes."""
        owned, known, found = self._space.nodes.owned, dict[int, np.ndarray](), []
        properties = {name: values[:, :owned] for name, values in self._fine.properties.items()}
        own = quantities_in(replace(self._saved, properties=properties))
        for name in self._integrated:
            parts = [weights_of(own, name, region) for region in (None, *own.model["regions"])]
            weights = np.column_stack([part.weights for part in parts])
            weights = known.setdefault(hash(weights.tobytes()), weights)  # most are alike
            found.append((weights, np.array([part.size for part in parts])))
        return found

    def integrals(self, fields: np.ndarray) -> np.ndarray:
        self._saved.fields = dict(zip(self._problem.units, fields, strict=True))
        times, owned = np.arange(fields.shape[1]), self._space.nodes.owned
        found = np.zeros((len(times), 2, len(self._integrated), len(self._weights[0][1])))
        for index, (name, (weights, sizes)) in enumerate(
            zip(self._integrated, self._weights, strict=True)
        ):
            values = self._quantities[name].at(times)[:, :owned]
            with np.errstate(invalid="ignore"):  # it may not exist everywhere
                if not np.isfinite(sums := values @ weights).all():
                    sums = np.column_stack([values[:, w != 0] @ w[w != 0] for w in weights.T])
            found[:, 0, index], found[:, 1, index] = sums, sizes
        self._saved.fields = {}
        return self._space.nodes.total(found)
