"""Where a cell type is, if it does not fill the whole tissue.

A node holds a cell type if any of the tissue around it does. At the other nodes the solver keeps a
stand-in, which is far too small to count in a total, has no fluxes, and is linked to no other node.
So every node has the same equations, and none is singular. Results show NaN in its place.
"""

import numpy as np

from edfem._formulas.varying import Varying
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.zones import NOTHING
from edfem._support.errors import CaseError

_LEAST = 1e-9  # a smaller share of a node counts as none
_STAND_IN = 1e-13  # its share of a node


class Presence:
    def __init__(self, regions: Regions, key: str, indicator: Varying) -> None:
        """`indicator` is one where the cell type is, and zero elsewhere."""
        self._regions, self._key, self._indicator = regions, key, indicator
        share = regions.nodal(key, indicator)
        self.absent = share < _LEAST
        self.share = np.where(self.absent, 0.0, share)  # of the tissue around each node
        self.filling = np.where(self.absent, _STAND_IN, share)
        nodes = regions.space.nodes
        self.is_everywhere = not nodes.total(int((share < 1 - _LEAST).any()))
        if not nodes.total(int((~self.absent).any())):
            raise CaseError(f"{key}: it is 0 at every node; raise it, or remove the cell")

    def with_stand_in(self, values: np.ndarray) -> np.ndarray:
        """Nodal values with their mean in place of whatever the case gives where no cell is."""
        space = self._regions.space
        own = np.where(self.absent, 0.0, values)
        return np.where(self.absent, space.mean(own * self.share) / space.mean(self.share), values)

    def in_cells(self) -> np.ndarray:
        """The share of each cell of the mesh that has the cell type, as (cell, node)."""
        return self._regions.by_cell(self._indicator, lambda values, x: values)

    def conducting(self) -> np.ndarray:
        """The cells of the mesh along which the cell type conducts.

        A gap that holds no whole cell of the mesh would be bridged by the cells that it cuts. Those
        are closed, so that the gap still seals.
        """
        space, shares = self._regions.space, self.in_cells().mean(axis=1)
        is_open = ~self.absent[space.cells].any(axis=1) & (shares > NOTHING)
        is_near = ~is_open
        for _ in range(space.cell_dimension):  # the corner of a gap reaches into cells further off
            touches = space.nodes.summed(space.on_nodes(is_near.repeat(space.cells.shape[1]))) > 0
            is_near = touches[space.cells].any(axis=1)
        bridges = ~is_near & (shares < 1 - _LEAST)
        marks = space.nodes.summed(space.on_nodes(bridges.repeat(space.cells.shape[1])))
        count, _, place = space.peak({self._key: marks})
        if count > 0:
            self._regions.remarks[self._key] = (
                f"near {place} it is 0 in a gap that is narrower than the mesh resolves, so the "
                "seal there is as wide as whole cells of the mesh; refine the mesh"
            )
        is_open &= ~bridges
        is_whole = is_open & (shares >= 1 - _LEAST)
        if not count and space.cell_dimension > 1:
            apart, joined = (space.pieces(own, among=is_whole) for own in (is_whole, is_open))
            if joined < apart:
                self._regions.remarks[self._key] = (
                    "parts of the cell type touch only within cells of the mesh that its edge "
                    "cuts, so ions may pass a gap that should seal; refine the mesh there"
                )
        return is_open
