"""How far the nodes' own rates have moved since the Jacobian was assembled.

With a Jacobian that is far too stiff, Newton's updates are tiny, and would pass as converged.
"""

import numpy as np

from edfem._numerics.system.interface import Linearisation
from edfem._numerics.system.system import System


class Drift:
    def __init__(self, system: System) -> None:
        self._nodes, self._is_local = system.nodes, ~system.not_local()

    def start_from(self, part: Linearisation) -> None:
        self._rates = part.reaction.diagonal(axis1=1, axis2=2).copy()
        self._sizes = np.where(self._is_local & ~part.held, abs(self._rates) + 1e-300, np.inf)

    def of(self, part: Linearisation, shift: float) -> float:
        """The largest change of a diagonal entry, as a share of what it was."""
        changes = abs(part.reaction.diagonal(axis1=1, axis2=2) - self._rates)
        changes /= self._sizes + shift * abs(part.storage)
        return self._nodes.largest(changes.max(initial=0))
