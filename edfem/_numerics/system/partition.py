"""Which unknowns the split method leaves to the nodes, and which it solves for across the mesh."""

from edfem._numerics.lawset import LawSet
from edfem._numerics.system.system import System


class Partition:
    """The unknowns in three groups, each a list of their slots (indices).

    The equations of the `moved` ones have transport in them, and make the linear system. When it
    corrects them, the `followers` must change too, or a total would not be conserved. The `frozen`
    ones, such as gates, are in no total, and stay as the nodes' own steps left them.
    """

    def __init__(self, system: System, laws: LawSet) -> None:
        weights = system.variables.combination_matrix() != 0
        has_flux = weights @ [name in laws.moved for name in system.columns]
        is_counted = weights @ system.membership().any(axis=0)
        for column, slot, *_ in system.variables.expansion:  # or it moves a field that is counted
            is_counted[slot] |= system.membership()[:, column].any()
        self.frozen: list[int] = []
        self.followers: list[int] = []
        self.moved: list[int] = []
        for slot, unknown in enumerate(system.variables.unknowns):
            if unknown.is_invariant or not (has_flux[slot] or is_counted[slot]):
                self.frozen.append(slot)
            else:
                (self.moved if has_flux[slot] else self.followers).append(slot)
        self.order = self.frozen + self.followers + self.moved
