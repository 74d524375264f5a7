"""A potential or a concentration that grows beyond all that tissue can hold.

Error control would follow it faithfully, in ever shorter steps, and the run would never end.
"""

import numpy as np

from edfem._model.model import Model
from edfem._numerics.system.interface import NodalTerms

_VOLTS = 100.0  # a membrane breaks down at about 1 V
_MILLIMOLAR = 1e9  # far above any solution, since a point source has no bound on a fine mesh


class Runaway:
    def __init__(self, model: Model) -> None:
        self._space, self._fields = model.tissue.space, model.system.fields
        potentials = {f"{n}.v_m" for n in model.tissue.spec.cells}
        self._most = np.array(
            [
                _VOLTS if f.name in potentials else _MILLIMOLAR if f.relative_up_to else np.inf
                for f in self._fields
            ]
        )

    def finding(self, terms: NodalTerms) -> str | None:
        """What to tell the user, if there is one."""
        is_beyond = abs(terms.state) > self._most
        if not self._space.nodes.total(int(is_beyond.any())):
            return None
        names = [field.name for field in self._fields]
        _, name, place = self._space.peak(dict(zip(names, 1.0 * is_beyond.T, strict=True)))
        if name.endswith(".v_m"):
            return (
                f"{name} blows up, and is beyond {_VOLTS:g} V at {place}. Look for a conductance "
                "below zero, a flux with the wrong sign or unit, or a current that nothing returns"
            )
        return (
            f"{name} blows up, and is beyond {_MILLIMOLAR:g} mM at {place}. Look for a source or a "
            "reaction that feeds itself, or has the wrong sign or unit"
        )
