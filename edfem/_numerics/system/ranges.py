"""The values that each field has covered so far, to which its allowed error is relative."""

import numpy as np

from edfem._numerics.mesh.ghosts import Nodes


class Ranges:
    """Each array has an entry for each field, in SI, over all ranks. It outlives the mesh."""

    def __init__(self, count: int) -> None:
        self.peak = np.zeros(count)  # the largest absolute value now
        self._most = np.zeros((3, count))
        # The largest so far: the absolute value, the depth below zero, and the change at any node.
        self.highest, self.depth, self.change = self._most

    def note(self, nodes: Nodes, extremes: np.ndarray) -> None:
        """See a state, by this rank's `NodalTerms.extremes`."""
        extremes = nodes.largest_of_each(extremes)
        self.peak[:] = extremes[0]
        np.fmax(self._most, extremes, out=self._most)
