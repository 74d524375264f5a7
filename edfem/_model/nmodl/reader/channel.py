"""A density mechanism as NEURON would run it: its currents, and the rates of its states.

The inputs have the names of edfem's formulas and are in SI: `v_m`, `inside.K`, `E.K`, `T` and `t`.
The others are `parameters.NAME` and `state.NAME`, in the file's own units.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

import numpy as np
from lark import Tree

from edfem._formulas.formula import INITIAL
from edfem._model.nmodl.reader.declarations import Declarations
from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.initial_block import Start
from edfem._model.nmodl.reader.machine import DOUBT
from edfem._model.nmodl.reader.schemes import Schemes
from edfem._model.nmodl.reader.small_steps import EARLIER, STATE, SmallSteps
from edfem._model.nmodl.reader.smoothing import smoothed
from edfem._model.nmodl.reader.syntax import Refusal, line_of
from edfem._model.nmodl.reader.tape import CURRENT, Slot, Tape
from edfem._support import limits
from edfem._support.errors import unknown

PARAMETER = "parameters."
_SIZES = {"diam": "um", "area": "um^2"}  # NEURON takes these from a section
_MARGIN = 1e-3  # of a TABLE's range, so that a clamp at its very end does not count as beyond
_MS = 1e3  # NEURON's times are in ms, its potentials in mV, and its currents in mA/cm^2


class Channel:
    """A mechanism's terms on a tape, with `currents` in A/m^2 and `rates` per second.

    Only the states that affect a current are kept.
    """

    def __init__(
        self,
        declared: Declarations,
        ion_named: Callable[[str], str | None],
        given: Mapping[str, float | None],
        timed: Collection[str] = (),
        tables: Mapping[str, np.ndarray] = {},
        uses_tables: bool = False,
    ) -> None:
        """`given` has the parameters that the case sets: their values, or None where they vary.

        `timed` names those that vary in time.
        """
        self._timed = {PARAMETER + name for name in timed}
        self.tape, self._declared, self._ion_named = Tape(), declared, ion_named
        self._fixed: list[str] = []  # reversal potentials that the case sets
        self._sizes = [name for name in _SIZES if name in given]
        self.defaults = declared.parameters | dict.fromkeys(declared.assigned)
        for name in (*self._outside(""), *self._current_names(), *self.concentrations()):
            self.defaults.pop(name, None)
        self._fixed = [f"e{ion.name}" for ion in declared.ions if f"e{ion.name}" in ion.reads]
        for name in set(given) - {*self.defaults, *self._fixed, *self._sizes}:
            settable = [
                key
                for key in (*declared.parameters, *self._fixed)
                if key in (*self.defaults, *self._fixed)
            ]
            remedy = "; it comes from the case" * (name in self._outside(""))
            raise ValueError(
                f"{name} cannot be set{remedy}" if remedy else unknown("parameter", name, settable)
            )
        self._fixed = [name for name in self._fixed if name in given]
        for name in (name for name in tables if name not in declared.tables):
            raise ValueError(f"tables: {unknown('FUNCTION_TABLE', name, declared.tables)}")
        values = {name: value or 0.0 for name, value in self.defaults.items()} | dict(given)
        self.known = {
            PARAMETER + name: value for name, value in values.items() if value is not None
        }
        self._machine = Schemes(declared, self.tape, self.known)
        self._machine.tables, self._machine.uses_tables = tables, uses_tables
        self._start = Start(self._machine, self._before_initial())
        self._follow()

    def _current_names(self) -> dict[str, int]:
        """The names of the file's currents, each with the number of the line that declares it."""
        names = {str(name): line_of(name) for name in self._declared.nonspecific}
        for ion in self._declared.ions:
            for name in ion.writes:
                if name == f"i{ion.name}":
                    names[name] = ion.line
                elif name not in (f"{ion.name}i", f"{ion.name}o"):
                    raise Refusal(
                        ion.line,
                        f"it writes {name}, which edfem takes from the concentrations; leave this "
                        f"file out, or give the other files parameters.{name}",
                    )
        return names

    def concentrations(self) -> dict[str, str]:
        """The concentrations that the file writes, each with the name that formulas have for it."""
        found = {}
        for ion in self._declared.ions:
            for end, side in (("i", "inside"), ("o", "outside")):
                if ion.name + end in ion.writes:
                    if not (own := self._ion_named(ion.name)):
                        raise Refusal(ion.line, no_such_ion(ion.name))
                    found[ion.name + end] = f"{side}.{own}"
        return found

    def fixed_reversals(self) -> dict[str, str | None]:
        """The reversal potentials that the case sets, each with the case's ion."""
        return {name: self._ion_named(name[1:]) for name in self._fixed}

    def _summed_currents(self, at_start: bool) -> dict[str, Slot]:
        """The cell's whole current of each ion whose current the file reads."""
        found, tape = {}, self.tape
        for ion in (ion for ion in self._declared.ions if f"i{ion.name}" in ion.reads):
            own = self._ion_named(ion.name)
            name = CURRENT + own if own else f"{DOUBT}{Refusal(ion.line, no_such_ion(ion.name))}"
            found[f"i{ion.name}"] = tape.zero if at_start else tape.scaled(tape.put(name), 0.1)
        return found

    def _outside(self, prefix: str) -> dict[str, Slot]:
        """The terms for the variables that NEURON supplies, whatever values the file gives them."""
        tape, put = self.tape, self.tape.put
        found = {
            "v": tape.scaled(put(f"{prefix}v_m"), _MS),
            "t": tape.zero if prefix else tape.scaled(put("t"), _MS),
            "dt": put("dt"),
            "celsius": tape.apply("-", put("T"), put(273.15)),
        }
        for name, unit in _SIZES.items():
            doubt = f"{DOUBT}it uses {name}, which tissue lacks; set parameters.{name}, in {unit}"
            found[name] = put(PARAMETER + name if name in self._sizes else doubt)
        summed = self._summed_currents(at_start=bool(prefix))
        for ion in self._declared.ions:
            own, k = self._ion_named(ion.name), ion.name
            sources = {f"{k}i": "inside", f"{k}o": "outside", f"e{k}": "E"}
            for name in (name for name in ion.reads if name not in ion.writes):
                if name in self._fixed:
                    found[name] = put(PARAMETER + name)
                elif own and name in sources:
                    found[name] = tape.scaled(
                        put(f"{prefix}{sources[name]}.{own}"), _MS if name == f"e{k}" else 1.0
                    )
                elif name in summed:
                    found[name] = summed[name]
                else:
                    reason = no_such_ion(k) if name in sources else f"edfem has no {name} to read"
                    found[name] = put(f"{DOUBT}{Refusal(ion.line, reason)}")
        return found

    def _before_initial(self) -> dict[str, Slot]:
        declared, put = self._declared, self.tape.put
        variables = {name: put(value) for name, value in declared.constants.items()}
        variables |= {name: put(PARAMETER + name) for name in self.defaults}
        variables |= dict.fromkeys(self._current_names(), self.tape.zero)
        variables |= {s: variables.get(f"{s}0", put(start)) for s, start in declared.states.items()}
        variables |= {name: put(INITIAL + own) for name, own in self.concentrations().items()}
        return variables | self._outside(INITIAL)

    def _one_step(self, variables: dict[str, Slot]) -> dict[str, Slot]:
        """The variables after one NEURON step, which solves for the states, then the currents."""
        machine, bodies = self._machine, self._declared.blocks["BREAKPOINT"]
        solves = [s for body in bodies for s in body.children if s.data == "solve"]
        # A file may read the summed current, and then write its own part of it under that name.
        given = self._outside("") | self._summed_currents(at_start=False)
        machine.frames, machine.on_solve = [variables | given], self._solve
        for statement in solves:
            machine.run(statement)
        machine.frames[0] |= self._outside("")

        def passed(statement: Tree) -> None:
            if not any(statement is solved for solved in solves):
                raise Refusal(line_of(statement), "SOLVE must stand directly in BREAKPOINT")

        machine.on_solve = passed
        for body in bodies:
            machine.enter(line_of(body), body, {})
        return machine.frames[0]

    def _solve(self, statement: Tree) -> None:
        kind, _, body = self._declared.routines[statement.children[0]]
        if statement.children[1] == "STEADYSTATE":
            raise Refusal(line_of(statement), "STEADYSTATE belongs in INITIAL; use METHOD here")
        if kind == "LINEAR":
            self._machine.solve_linear(line_of(statement), body)
        else:
            self._machine.enter(line_of(statement), body, {})

    def _follow(self) -> None:
        names, written = self._current_names(), self.concentrations()
        if not (names or written):
            raise Refusal(1, "it writes no current and no concentration, so it does nothing here")
        machine, tape, changing = self._machine, self.tape, set(self._declared.states)
        machine.lines, at_start = {}, self._start.variables
        while True:  # until it is known which variables a step may set
            machine.tabulated = []
            after = self._one_step(at_start | {name: tape.put(EARLIER + name) for name in changing})
            if (more := set(machine.lines) & set(at_start)) <= changing:
                break
            changing |= more
        for name in set(names) - changing:
            raise Refusal(names[name], f"BREAKPOINT never sets {name}; set it, or take it out")
        limit = SmallSteps(machine, after, at_start, self._is_fixed)
        self.currents = {name: tape.scaled(limit.value(name), 10.0) for name in names}
        self.pools = {
            own: limit.value(name) if name in changing else at_start[name]
            for name, own in written.items()
        }
        self.first_pools = {own: at_start[name] for name, own in written.items()}
        needed = [*self.currents.values(), *self.pools.values()]
        self.rates = {name: tape.scaled(rate, _MS) for name, rate in limit.rates(needed).items()}
        self.derived = {
            name: limit.value(name) for name in limit.conserved if name in limit.reached
        }
        self.idle_states = [name for name in self._declared.states if name not in limit.reached]
        states = {name: tape.put(STATE + name) for name in self.rates} | self.derived
        self.guesses, self.settled = self._start.first_values(self.rates, states)
        for name in (name for name in self.guesses if name in limit.bounded):
            (self.guesses[name],) = tape.replace(
                [limit.bounded[name]], {STATE + n: first for n, first in self.guesses.items()}
            )
        groups = self.currents, self.rates, self.pools
        for terms in (*groups, self.derived, self.guesses, self.settled, self.first_pools):
            solved, smooth = self._start.solved(terms.values()), partial(smoothed, machine.facts)
            terms |= zip(list(terms), tape.replace(solved, {}, smooth), strict=True)
        used = [term for terms in groups for term in terms.values()]
        self._require_sound([*used, *(self.guesses.values() if written else ())])
        inputs = tape.inputs(*used, *self.guesses.values())
        settling = (n for n in tape.inputs(*self.settled.values()) if n.startswith(PARAMETER))
        self.inputs = list(dict.fromkeys([*inputs, *machine.in_counts, *settling]))
        self.beyond_tables = self._beyond_tables(limit)

    def _beyond_tables(self, limit: SmallSteps) -> dict[int, Slot]:
        """By the line of each TABLE, a term that is above zero while its range is left."""
        tape, found, known = self.tape, dict[int, Slot](), {*self.inputs, *self.known}
        for line, *parts in dict.fromkeys(self._machine.tabulated):
            argument, low, high = self._start.solved(map(limit.resolved, parts))
            beyond = tape.apply(
                "max", tape.apply("-", argument, high), tape.apply("-", low, argument)
            )
            beyond = tape.apply("-", beyond, tape.scaled(tape.apply("-", high, low), _MARGIN))
            if set(tape.inputs(beyond)) <= known:
                found[line] = tape.apply("max", beyond, found[line]) if line in found else beyond
        return found

    def _is_fixed(self, name: str) -> bool:
        """Whether an input keeps its value during a run."""
        return name == "T" or (name.startswith((PARAMETER, INITIAL)) and name not in self._timed)

    def _require_sound(self, terms: list[Slot]) -> None:
        for name in self.tape.inputs(*terms):
            if name.startswith(DOUBT):
                raise ValueError(name.removeprefix(DOUBT))
            if name == "dt":
                raise Refusal(1, "its current depends on NEURON's time step dt; use DERIVATIVE")
        depths = self.tape.evaluate(
            terms, lambda _: 0, lambda _, below: 1 + max(below), lambda _: 0
        )
        if max(depths) > limits.NMODL_DEPTH:
            raise Refusal(
                1, f"its expressions are nested over {limits.NMODL_DEPTH} deep; simplify it"
            )

    def scale(self, state: str) -> float:
        """A state's typical size, up to 1: where it would settle if the others stayed put."""
        tape, rate = self.tape, self.rates[state]
        guesses = {STATE + name: guess for name, guess in self.guesses.items()}
        shift = tape.apply("/", rate, tape.slope(rate, STATE + state))
        terms = tape.replace(
            [tape.apply("-", tape.put(STATE + state), shift), self.guesses[state]], guesses
        )
        largest = max(self._machine.facts.typical(term).max(initial=0) for term in terms)
        return 1.0 if not 0 < largest < 1e-2 else float(largest)

    def scales_a_current(self, parameter: str) -> bool:
        """Whether a current that uses v_m vanishes with this parameter, as with a permeability."""
        facts = Facts(self.tape, {PARAMETER + parameter: 0.0})
        return any(
            {"v_m", PARAMETER + parameter} <= set(self.tape.inputs(term))
            and facts.number(term) == 0
            for term in self.currents.values()
        )

    def _matters(self, parameter: str) -> bool:
        """Whether its value counts. It does not if INITIAL sets it under an IF that holds."""
        terms = [*self.currents.values(), *self.rates.values(), *self.guesses.values()]
        flags = {PARAMETER + name for name in self._declared.locals}
        known = {name: self.tape.put(value) for name, value in self.known.items() if name in flags}
        return PARAMETER + parameter in self.tape.inputs(*self.tape.replace(terms, known))

    def doubts(self, given: Mapping[str, object]) -> Iterator[str]:
        """Yield warnings about parameters that have no effect, or are left at zero or unset."""
        used = [name.removeprefix(PARAMETER) for name in self.inputs if name.startswith(PARAMETER)]
        for name in (name for name in given if name not in used):
            yield f"parameters.{name} has no effect: the file sets it itself, or never uses it"
        blamed: list[str] = []
        for current, term in self.currents.items():
            own = [n for n in used if PARAMETER + n in self.tape.inputs(term) and n not in given]
            zeros = [name for name in own if not self.defaults[name]]
            if zeros and self._machine.facts.number(term) == 0:
                blamed += zeros
                yield (
                    f"{current} is zero, as the file leaves {' and '.join(zeros)} at zero; set "
                    f"parameters.{zeros[0]}"
                )
        unset = set(used) - {*given, *blamed, *self._declared.locals}
        for name in sorted(n for n in unset if self.defaults[n] is None and self._matters(n)):
            yield f"the file gives {name} no value, so it is 0 as in NEURON; set parameters.{name}"


def no_such_ion(name: str) -> str:
    return (
        f"the case has no ion {name}; add it under [ions], or match it as in ions = "
        f'{{ {name} = "Ca" }}'
    )
