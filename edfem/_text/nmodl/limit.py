"""From one of NEURON's time steps to the differential equations that it stands for.

After a step, each variable is a term in what the variables were before it. A variable with a
derivative is a state. So is one that moves a little with dt, as in m = m + (1 - exp(-dt/tau)) *
(inf - m), and its rate is the slope of that at dt = 0. Any other has the value that the step gave
it, unless that depends on its own past, which no differential equation can express.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from edfem._text import limits
from edfem._text.nmodl.schemes import CONSERVED, RATE, VOLUME, Schemes
from edfem._text.nmodl.syntax import Refusal
from edfem._text.nmodl.tape import Term

EARLIER, STATE = "earlier ", "state."


class Limit:
    def __init__(
        self, machine: Schemes, after: Mapping[str, Term], at_start: Mapping[str, Term]
    ) -> None:
        self._machine, self._tape, self._after, self._at_start = (
            machine,
            machine.tape,
            after,
            at_start,
        )
        self.conserved, self._rates = machine.found(CONSERVED), machine.found(RATE)
        for name, volume in machine.found(VOLUME).items():
            if name in self._rates:
                self._rates[name] = self._tape.apply("/", self._rates[name], volume)
        self._values: dict[str, Term] = {}
        self.reached: set[str] = set()

    def _without_step(self, term: Term) -> Term:
        return self._tape.replace([term], {"dt": self._tape.zero})[0]

    def _stays(self, name: str) -> bool:
        """Whether a step of no length leaves it as it was."""
        terms = self._without_step(self._after[name]), self._tape.put(EARLIER + name)
        after, before = (self._tape.sample(term, self._machine.known) for term in terms)
        return bool(np.isfinite(after).any() and np.allclose(after, before, 1e-9, 0, True))

    def value(self, name: str) -> Term:
        """In terms of the inputs and the states."""
        tape, machine = self._tape, self._machine
        if name in self._values:
            return self._values[name]
        self.reached.add(name)
        after, line = self._after[name], machine.lines.get(name, 1)
        past = machine.doubt(
            line,
            f"{name} depends on its own past, and not by a small step dt; give it a DERIVATIVE",
        )
        if name in self.conserved:
            self._values[name] = past
            value = self._resolved(self.conserved[name])
        elif name in self._rates or ("dt" in tape.inputs(after) and self._stays(name)):
            if name not in self._rates:
                self._rates[name] = self._without_step(tape.slope(after, "dt"))
            value = (
                tape.put(STATE + name)
                if self._stays(name)
                else machine.doubt(
                    line, f"{name} has a derivative and is also set; keep one of the two"
                )
            )
        elif after == tape.put(EARLIER + name):
            value = self._at_start[name]
        else:
            # After two IFs that cover all cases between them, the past is in the term but unused.
            probed = tape.sample(after, {**machine.known, EARLIER + name: np.nan})
            is_unused = (np.isnan(probed) == np.isnan(tape.sample(after, machine.known))).all()
            self._values[name] = tape.put(np.nan) if is_unused else past
            value = self._resolved(after)
        self._values[name] = value
        return value

    def _resolved(self, term: Term) -> Term:
        names = [name for name in self._tape.inputs(term) if name.startswith(EARLIER)]
        values = {name: self.value(name.removeprefix(EARLIER)) for name in names}
        (term,) = self._tape.replace([term], values)
        (at_once,) = self._tape.replace([term], {"dt": self._tape.zero})
        # A state that was just updated has moved by dt; any other use of dt stays, and is refused.
        return at_once if self._only_updates(term) else term

    def _only_updates(self, term: Term) -> bool:
        tape, known = self._tape, self._machine.known
        if "dt" not in tape.inputs(term):
            return True
        none, little = (tape.sample(term, {**known, "dt": dt}) for dt in (0.0, 1e-12))
        return bool(
            np.isfinite(none).any() and np.any(none) and np.allclose(none, little, 1e-3, 0, True)
        )

    def rates(self, currents: Iterable[Term]) -> dict[str, Term]:
        """Of the states that the currents need, in the file's order."""
        rates: dict[str, Term] = {}
        currents = list(currents)
        while True:
            inputs = self._tape.inputs(*currents, *rates.values())
            states = [name.removeprefix(STATE) for name in inputs if name.startswith(STATE)]
            if len(states) > limits.FIELDS_PER_NODE:
                raise Refusal(1, f"it has over {limits.FIELDS_PER_NODE} states; simplify it")
            if len(states) == len(rates):
                return {name: rates[name] for name in self._at_start if name in rates}
            rates |= {
                name: self._resolved(self._rates[name]) for name in states if name not in rates
            }
