"""One scalar interpolation between two levels of multigrid, applied to all of a node's unknowns."""

from petsc4py import PETSc
from scipy import sparse

from edfem._numerics.mesh.ghosts import Ghosted, Nodes


class Interpolation:
    """A shell matrix that does the job of PETSc's MAIJ format, which petsc4py does not offer."""

    def __init__(self, weights: sparse.csr_array, coarse: Nodes, width: int) -> None:
        """`weights` interpolates from the local coarse nodes to the owned fine ones."""
        self._weights, self._transposed, self._width = weights, weights.T, width
        self._coarse = Ghosted(coarse, width)
        sizes = ((weights.shape[0] * width, None), (coarse.owned * width, None))
        self.matrix = PETSc.Mat().createPython(sizes, self, coarse.comm)
        self.matrix.setUp()

    def mult(self, matrix: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        self._coarse.set(coarse.array_r)
        fine.setArray(self._weights @ self._coarse.array)

    def multTranspose(self, matrix: PETSc.Mat, fine: PETSc.Vec, coarse: PETSc.Vec) -> None:
        self._coarse.array[:] = self._transposed @ fine.array_r.reshape(-1, self._width)
        self._coarse.add_to_owners()
        coarse.setArray(self._coarse.owned)
