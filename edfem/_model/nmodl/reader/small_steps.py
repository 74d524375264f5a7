"""From one of NEURON's time steps to the differential equations that it stands for.

After a step, each variable is an expression in the variables' values before it. A variable with a
derivative is a state. So is one that moves a little with dt, as in m = m + (1 - exp(-dt/tau)) *
(inf - m), and its rate is the slope of that at dt = 0. Any other variable has the value that the
step gave it. Where no IF sets it, it keeps its earlier value, which is accepted only if known.
"""

from collections.abc import Callable, Iterable, Mapping

from edfem._model.nmodl.reader.branches import Branch, Branching
from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.schemes import CONSERVED, RATE, VOLUME, Schemes
from edfem._model.nmodl.reader.syntax import Refusal
from edfem._model.nmodl.reader.tape import Slot
from edfem._support import limits

EARLIER, STATE = "earlier ", "state."
_AT_ONCE = 1e4  # per ms: the rate at which a state follows where an IF resets it


class SmallSteps:
    def __init__(
        self,
        machine: Schemes,
        after: Mapping[str, Slot],
        at_start: Mapping[str, Slot],
        is_fixed: Callable[[str], bool],
    ) -> None:
        """`is_fixed` says which inputs keep their value during a run."""
        self._machine, self._tape, self._facts = machine, machine.tape, machine.facts
        self._after, self._at_start, self._is_fixed = after, at_start, is_fixed
        self._for_any_parameters = Facts(machine.tape, {})
        self.conserved, self._rates = machine.found(CONSERVED), machine.found(RATE)
        for name, volume in machine.found(VOLUME).items():
            if name in self._rates:
                self._rates[name] = self._tape.apply("/", self._rates[name], volume)
        self._values: dict[str, Slot] = {}
        self.reached: set[str] = set()
        self.bounded: dict[str, Slot] = {}  # the value of each state that has a bound

    def _without_step(self, term: Slot) -> Slot:
        return self._tape.replace([term], {"dt": self._tape.zero})[0]

    def _stays(self, name: str) -> bool:
        """Whether a step with dt = 0 leaves the variable as it was."""
        earlier = self._tape.put(EARLIER + name)
        return self._facts.are_equal(self._without_step(self._after[name]), earlier)

    def _rate_by_steps(self, name: str) -> Slot | None:
        """The rate of a variable that moves a little with dt, or None for any other variable.

        Where an IF resets the variable, the rate pulls it to the new value very fast.
        """
        tape, after, earlier = self._tape, self._after[name], self._tape.put(EARLIER + name)
        if "dt" not in tape.inputs(after):
            return None
        rate, at_once = self._without_step(tape.slope(after, "dt")), self._without_step(after)
        if self._stays(name):
            return rate
        if (cases := Branching(self._facts, at_once, earlier, self._is_fixed)).are_too_many:
            return None
        kept = [v for v in map(cases.value, cases) if self._involves(v, name)]
        if not kept or not all(self._facts.are_equal(value, earlier) for value in kept):
            return None
        return tape.apply("+", rate, tape.scaled(tape.apply("-", at_once, earlier), _AT_ONCE))

    def _involves(self, term: Slot, name: str) -> bool:
        return EARLIER + name in self._tape.inputs(term)

    def value(self, name: str) -> Slot:
        """A variable's value, as a term in the inputs and the states."""
        tape, machine = self._tape, self._machine
        if name in self._values:
            return self._values[name]
        self.reached.add(name)
        line = machine.lines.get(name, 1)
        self._values[name] = machine.doubt(
            line,
            f"{name} depends on its own past, and not by a small step dt; give it a DERIVATIVE, "
            "or set it on every path through the IFs",
        )
        if name in self.conserved:
            value = self.resolved(self.conserved[name])
        elif name in self._rates:
            value = self._of_a_state(name, line)
        elif self._is_stepped_within_bounds(name):
            value = self._bounded(name, self._without_step(self._after[name]))
        elif (rate := self._rate_by_steps(name)) is not None:
            self._rates[name], value = rate, tape.put(STATE + name)
        else:
            value = self.resolved(self._without_past(name))
        self._values[name] = value
        return value

    def _of_a_state(self, name: str, line: int) -> Slot:
        """A state with a derivative. BREAKPOINT may hold it above a floor or below a ceiling."""
        if self._stays(name):
            return self._tape.put(STATE + name)
        if not self._is_bounded(self._after[name], name):
            both = f"{name} has a derivative, and is also set, not only to a bound; drop one"
            return self._machine.doubt(line, both)
        return self._bounded(name, self._after[name])

    def _is_stepped_within_bounds(self, name: str) -> bool:
        """Whether a variable moves a little with dt, and is then put back within its bounds.

        If so, this notes the rate that it has within those.
        """
        tape, after = self._tape, self._after[name]
        if "dt" not in tape.inputs(after) or self._stays(name):
            return False
        if not self._is_bounded(self._without_step(after), name):
            return False
        while True:
            match tape.entries[after]:
                case ("min" | "max" | "where", (*_, one, other)):
                    after = one if self._involves(one, name) else other
                case _:
                    break
        if not self._facts.are_equal(self._without_step(after), tape.put(EARLIER + name)):
            return False
        self._rates[name] = self._without_step(tape.slope(after, "dt"))
        return True

    def _bounded(self, name: str, after: Slot) -> Slot:
        tape, state = self._tape, self._tape.put(STATE + name)
        # Everything reads the bounded value, and the state itself stops just beyond it. Pulling
        # it back fast would be stiff on one side only, which misleads Newton's iteration.
        (bounded,) = tape.replace([after], {EARLIER + name: state})
        rate, beyond = self._rates[name], tape.apply("-", state, bounded)
        is_held = tape.apply(">", tape.apply("*", beyond, rate), tape.zero)
        self._rates[name] = tape.apply("where", is_held, tape.zero, rate)
        self.bounded[name] = self.resolved(bounded)
        return self.bounded[name]

    def _is_bounded(self, term: Slot, name: str) -> bool:
        """Whether a term is the variable's earlier value, with nothing but bounds put on it."""

        def parts(slot: Slot, *operations: str) -> list[Slot]:
            """The operands of one of these operations, with any that involve the variable last."""
            entry = self._tape.entries[slot]
            operands = entry[1][-2:] if isinstance(entry, tuple) and entry[0] in operations else ()
            return sorted(operands, key=lambda operand: self._involves(operand, name))

        if not (sides := parts(term, "min", "max", "where")):
            return term == self._tape.put(EARLIER + name)
        bound, rest = sides
        if parts(term, "where"):
            compared = parts(self._tape.operands(term)[0], "<", "<=", ">", ">=")
            if not (compared and self._is_bounded(compared[1], name)):
                return False
            if not self._facts.are_equal(compared[0], bound):
                return False
        return not self._involves(bound, name) and self._is_bounded(rest, name)

    def _without_past(self, name: str) -> Slot:
        """A variable's value after a step, with its earlier value put in where that is known.

        Exactly on a threshold, the earlier value is the one from just below. Elsewhere it must be
        INITIAL's value: no IF may have set the variable at any time before.
        """
        tape, after, earlier = self._tape, self._after[name], self._tape.put(EARLIER + name)
        cases = Branching(self._facts, after, earlier, self._is_fixed)
        if not self._involves(after, name) or cases.are_too_many:
            return after
        values = {case: cases.value(case) for case in cases}

        def can_precede(one: Branch, other: Branch) -> bool:
            places = zip(cases.axes, one, other, strict=True)
            return all(a == b if x.is_fixed else a <= b or not x.is_time for x, a, b in places)

        has_gap_at_a_point, past = False, tape.zero  # where the IFs cover all, any past will do
        for case in (case for case, value in values.items() if self._involves(value, name)):
            if values[case] != earlier:
                return after
            places = zip(cases.axes, case, strict=True)
            if any(place % 2 and not axis.is_fixed for axis, place in places):
                has_gap_at_a_point = True
            elif any(v != earlier for other, v in values.items() if can_precede(other, case)):
                return after
            else:
                past = self._at_start[name]
        if has_gap_at_a_point:
            past = tape.substitute(cases.from_below(), {earlier: past})
        return tape.substitute(after, {earlier: past})

    def resolved(self, term: Slot) -> Slot:
        names = [name for name in self._tape.inputs(term) if name.startswith(EARLIER)]
        values = {name: self.value(name.removeprefix(EARLIER)) for name in names}
        (term,) = self._tape.replace([term], values)
        # A state that was just updated has moved by dt; any other use of dt stays, and is refused.
        return self._without_step(term) if self._has_a_limit(term) else term

    def _has_a_limit(self, term: Slot) -> bool:
        """Whether dt can be set to 0: neither the term, a divisor nor a log's argument vanishes."""
        tape, facts = self._tape, self._for_any_parameters
        if "dt" not in tape.inputs(term):
            return True
        under_logarithms = [term]
        for part in tape.needed([term]):
            match tape.entries[part]:
                case ("/" | "log" | "log10", (*_, operand)):
                    under_logarithms.append(operand)
        limits_of = tape.replace(under_logarithms, {"dt": tape.zero})
        pairs = zip(under_logarithms, limits_of, strict=True)
        return all(part == limit or facts.number(limit) != 0 for part, limit in pairs)

    def rates(self, currents: Iterable[Slot]) -> dict[str, Slot]:
        """The rates of the states that the currents need, in the file's order."""
        rates: dict[str, Slot] = {}
        currents = list(currents)
        while True:
            inputs = self._tape.inputs(*currents, *rates.values())
            states = [name.removeprefix(STATE) for name in inputs if name.startswith(STATE)]
            if len(states) > limits.FIELDS_PER_NODE:
                raise Refusal(1, f"it has over {limits.FIELDS_PER_NODE} states; simplify it")
            if len(states) == len(rates):
                return {name: rates[name] for name in self._at_start if name in rates}
            rates |= {
                name: self.resolved(self._rates[name]) for name in states if name not in rates
            }
