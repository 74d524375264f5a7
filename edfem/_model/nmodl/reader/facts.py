"""What algebra can prove about a tape's terms, whatever the values of the unknown inputs."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from edfem._formulas import algebra
from edfem._formulas.algebra import Algebra, Polynomial
from edfem._model.nmodl.reader.tape import Slot, Tape

_VOLTS = np.linspace(-0.1101, 0.0499, 65)  # offset from the round values where rates are 0 / 0


class Facts:
    def __init__(self, tape: Tape, known: Mapping[str, float]) -> None:
        self.tape, self.known, self._algebra = tape, known, Algebra()
        self._forms: dict[Slot, Polynomial] = {}

    def form(self, root: Slot) -> Polynomial:
        forms = self._forms
        for term in self.tape.needed([root], without=forms):
            match self.tape.entries[term]:
                case str(name) if name in self.known:
                    forms[term] = algebra.number(self.known[name])
                case str(name):
                    forms[term] = self._algebra.atom(name)
                case (operation, operands):
                    forms[term] = self._algebra.apply(operation, [forms[o] for o in operands])
                case float(constant):
                    forms[term] = algebra.number(constant)
        return forms[root]

    def number(self, term: Slot) -> float | None:
        return algebra.as_number(self.form(term))

    def are_equal(self, one: Slot, other: Slot) -> bool:
        return not algebra.added(self.form(one), self.form(other), -1)

    def cancel(self, terms: Sequence[Slot]) -> bool:
        """Whether their sum is zero, but for the rounding of its largest parts."""
        forms = list(map(self.form, terms))
        columns = ([form.get(key, 0.0) for form in forms] for key in set().union(*forms))
        return all(abs(sum(own)) <= len(own) * math.ulp(sum(map(abs, own))) for own in columns)

    def typical(self, term: Slot) -> np.ndarray:
        """A term's magnitudes over typical potentials. They set scales, never a file's meaning."""

        def lookup(name: str) -> np.ndarray | float:
            usual = _VOLTS if name.endswith("v_m") else 308.0 if name == "T" else 0.5
            return self.known.get(name, 0.0 if "E." in name else usual)

        sizes = np.abs(np.atleast_1d(self.tape.evaluate([term], lookup)[0]))
        return sizes[np.isfinite(sizes)]
