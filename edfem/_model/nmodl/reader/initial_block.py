"""What INITIAL leaves in each variable: the constants, and the states' first values."""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple

from lark import Tree

from edfem._model.nmodl.reader.elimination import solution
from edfem._model.nmodl.reader.machine import Frame
from edfem._model.nmodl.reader.schemes import CONSERVED, RATE, VOLUME, Schemes
from edfem._model.nmodl.reader.syntax import line_of
from edfem._model.nmodl.reader.tape import Slot

_STEADY = "steady "
_FOR_EVER = 1e9  # ms: NEURON's STEADYSTATE is one implicit step of this length


class _Steady(NamedTuple):
    """One SOLVE ... STEADYSTATE. Its states are seldom needed, so inputs stand in for them."""

    line: int
    before: dict[str, Slot]  # each state's value before the solve, by its stand-in's name
    zeros: list[Slot]


def _linked(inputs: list[set[str]]) -> list[set[str]]:
    """The groups of stand-ins that these sets of inputs join."""
    groups: list[set[str]] = []
    for own in ({name for name in names if name.startswith(_STEADY)} for names in inputs):
        joined = own.union(*(group for group in groups if group & own))
        groups = [group for group in groups if not group & own] + [joined]
    return groups


class Start:
    def __init__(self, machine: Schemes, variables: Frame) -> None:
        self._machine, self._tape = machine, machine.tape
        self._steadies: list[_Steady] = []
        self._solutions: dict[tuple[str, ...], dict[str, Slot] | None] = {}
        machine.frames, machine.on_solve = [variables], self._solve
        for body in machine.declared.blocks["INITIAL"]:
            machine.enter(line_of(body), body, {})
        self.variables = {name: term for name, term in machine.frames[0].items() if " " not in name}

    def _solve(self, statement: Tree) -> None:
        machine, line = self._machine, line_of(statement)
        kind, _, body = machine.declared.routines[statement.children[0]]
        if kind == "LINEAR":
            machine.solve_linear(line, body)
        elif statement.children[1] == "STEADYSTATE":
            self._settle(line, body)
        else:  # one short step, which only sets what the block sets
            machine.enter(line, body, {})

    def _settle(self, line: int, body: Tree) -> None:
        machine, tape, op = self._machine, self._tape, self._tape.apply
        names = {s: f"{_STEADY}{len(self._steadies)} {s}" for s in machine.declared.states}
        before = {state: machine.frames[0][state] for state in names}
        machine.frames[0] = {name: v for name, v in machine.frames[0].items() if " " not in name}
        machine.frames[0] |= {state: tape.put(name) for state, name in names.items()}
        machine.enter(line, body, {})
        others = {names[s]: term for s, term in before.items() if s not in machine.found(RATE)}
        variables = machine.frames[0]
        variables |= zip(list(variables), tape.replace(variables.values(), others), strict=True)
        rates, sums, volumes = map(machine.found, (RATE, CONSERVED, VOLUME))
        zeros, gains = {}, {}
        for state, rate in rates.items():
            own = tape.put(names[state])
            gains[state] = op("*", volumes.get(state, tape.one), op("-", own, before[state]))
            balance = op("-", tape.scaled(gains[state], 1 / _FOR_EVER), rate)
            zeros[state] = op("-", own, sums[state]) if state in sums else balance
        # Only the step's length keeps a sum with no CONSERVE, and rounding loses that beside fast
        # rates. So one equation of a closed scheme is that sum.
        for group in _linked([{names[s], *tape.inputs(rate)} for s, rate in rates.items()]):
            scheme = [state for state in rates if names[state] in group]
            if sums.keys().isdisjoint(scheme) and machine.facts.cancel([rates[s] for s in scheme]):
                zeros[scheme[0]] = reduce(partial(op, "+"), (gains[s] for s in scheme))
        starts = {names[s]: before[s] for s in rates}
        self._steadies.append(_Steady(line, starts, list(zeros.values())))

    def solved(self, terms: Iterable[Slot]) -> list[Slot]:
        """The terms, with the stand-ins for steady states replaced by their solutions."""
        terms = list(terms)
        for steady in reversed(self._steadies):
            if steady.before.keys() & self._tape.inputs(*terms):
                doubt = self._machine.doubt(
                    steady.line,
                    "INITIAL uses the steady state of a scheme that is not linear; give the value "
                    "that it takes from it as a PARAMETER",
                )
                found = self._solution(steady) or dict.fromkeys(steady.before, doubt)
                terms = self._tape.replace(terms, found)
        return terms

    def first_values(
        self, states: Iterable[str], in_the_run: Mapping[str, Slot]
    ) -> tuple[dict[str, Slot], dict[str, Slot]]:
        """Each state's first value, and the states whose steady state edfem must find itself.

        Those belong to schemes that are not linear, and their value is where the search starts.
        Each comes with a term that is zero where INITIAL would settle it, written with the states'
        terms `in_the_run`. The others are solved here.
        """
        values, settled = {state: self.variables[state] for state in states}, dict[str, Slot]()
        for steady in reversed(self._steadies):
            names = {name.rpartition(" ")[2]: name for name in steady.before}
            own = {state: name for state, name in names.items() if state in values}
            is_kept = all(values[state] == self._tape.put(name) for state, name in own.items())
            if is_kept and not self._solution(steady):
                values |= {state: steady.before[name] for state, name in own.items()}
                known = {name: in_the_run[s] for s, name in names.items() if s in in_the_run}
                zeros = dict(zip(names, self._tape.replace(steady.zeros, known), strict=True))
                settled |= {state: zeros[state] for state in own}
        return dict(zip(values, self.solved(values.values()), strict=True)), settled

    def _solution(self, steady: _Steady) -> dict[str, Slot] | None:
        if (key := tuple(steady.before)) not in self._solutions:
            self._solutions[key] = solution(self._machine.facts, steady.zeros, list(key))
        return self._solutions[key]
