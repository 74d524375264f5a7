"""The equations near a state, as two matrices: storage * du/dt = -jacobian * u."""

from functools import cached_property

import numpy as np
from scipy import sparse

from edfem._numerics.system.interface import Equations
from edfem._numerics.system.matrices import add_nodal_terms


class Pencil:
    """The matrices have only the `free` unknowns, and are whole on every rank.

    The others are held by a bath, say only that they do not change, or fix a potential's constant.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.terms, system = equations, equations.terms, equations.system
        nodes, variables = system.nodes, system.variables
        held = system.held | [unknown.is_invariant for unknown in variables.unknowns]
        held, self._comm = variables.pinned(held, nodes.global_indices), nodes.comm
        held, algebraic = (
            np.concatenate(self._comm.allgather(mask[: nodes.owned].ravel()))
            for mask in (held, variables.algebraic)
        )
        self.free, self.dynamic = (
            np.flatnonzero(~held).astype("i4"),
            int((~held & ~algebraic).sum()),
        )
        self._matrix, self._none = equations.create_matrix(False), np.zeros_like(system.held)

    def _whole(self) -> sparse.csr_array:
        starts, columns, values = self._matrix.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, self._matrix.size[1]))
        return sparse.vstack(self._comm.allgather(rows), "csr")[self.free][:, self.free]

    def _fill(self, u: np.ndarray) -> None:
        self.terms.move_to(u)
        self.equations.fill(self._matrix, self.terms.linearise(self._none), 0.0)

    def jacobian(self, u: np.ndarray) -> sparse.csr_array:
        self._fill(u)
        return self._whole()

    def dense_jacobian(self, u: np.ndarray) -> np.ndarray:
        self._fill(u)
        if self._comm.size > 1:
            return self._whole().toarray()
        return self._matrix.getValues(self.free, self.free)

    @cached_property
    def storage(self) -> sparse.csr_array:
        self._matrix.zeroEntries()
        add_nodal_terms(self._matrix, self.terms.linearise(self._none), 1.0, with_reaction=False)
        return self._whole()
