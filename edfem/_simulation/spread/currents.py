"""What the potential gains where a wave lies across tissues whose DC shifts differ.

Each tissue's wave fixes the gradient at which no current flows, and not the potential itself. Where
those gradients belong to no one potential, currents flow until they do:

    div(sigma (grad v - the local wave's gradient)) = 0
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edfem._model.tissue.equations import Carrier
from edfem._model.transport.equations import conductivity
from edfem._numerics.grid import inverse
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.spread.passage import Passage


class Currents:
    def __init__(self, passage: Passage, problem: DiscreteProblem, shares: np.ndarray) -> None:
        """`shares` is by cell and wave."""
        space, width = problem.space, problem.space.cells.shape[1]
        corners, rises = space.corners(), np.eye(width)[1:] - np.eye(width)[:1]
        slopes = inverse(corners[:, 1:] - corners[:, :1]) @ rises
        local = slopes.mT @ _conductivity(passage, problem) @ slopes
        local *= space.cell_integrals.sum(axis=1)[:, None, None]
        places = space.cells.repeat(width, axis=1).ravel(), np.tile(space.cells, width).ravel()

        def stiffness(weights: np.ndarray) -> sparse.csc_array:
            return sparse.csc_array(((local * weights[:, None, None]).ravel(), places))

        self._of_waves, self._whole = list(map(stiffness, shares.T)), stiffness(np.ones(len(local)))
        # A faint leak fixes the constant, in every part of the mesh.
        leak = sparse.diags_array(1e-12 * self._whole.diagonal())
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        self._solve = linalg.splu((self._whole + leak).tocsc(), **options).solve

    def potential(self, of_waves: list[np.ndarray], blend: np.ndarray) -> np.ndarray:
        """What the `blend` of the waves' potentials lacks at each node, up to a constant."""
        driving = sum(own @ values for own, values in zip(self._of_waves, of_waves, strict=True))
        return self._solve(driving - self._whole @ blend)


def _conductivity(passage: Passage, problem: DiscreteProblem) -> np.ndarray:
    """At rest, in each cell and in any unit."""
    spec, tissue, cells = problem.spec, problem.tissue, problem.space.cells
    tensors = []
    for n in (n for n, own in spec.compartments.items() if own.conducts):
        ions = {
            k: Carrier(own.valence, own.diffusivity_in(n)) for k, own in spec.solutes(n).items()
        }
        sigma = conductivity(ions.values(), [tissue.initial[f"{n}.{k}"] for k in ions], 1.0)
        sigma = (sigma * tissue.materials.fractions[n] * ~tissue.materials.absent(n))[cells]
        tensors.append(
            sigma.mean(axis=1)[:, None, None] * passage.table.tissues.hindrance(n, passage.places)
        )
    return np.sum(tensors, axis=0)
