"""The statements that give equations: rates, reactions, CONSERVE and LINEAR."""

from collections.abc import Mapping
from functools import partial, reduce

from lark import Tree

from edfem._model.nmodl.reader.declarations import Declarations
from edfem._model.nmodl.reader.elimination import solution
from edfem._model.nmodl.reader.machine import Machine
from edfem._model.nmodl.reader.syntax import Refusal, line_of, number
from edfem._model.nmodl.reader.tape import Slot, Tape
from edfem._support import limits

# What these statements find is kept among the file's variables, so that an IF merges it too.
RATE, VOLUME, CONSERVED, _EQUATION = "rate of ", "volume of ", "conserved ", "equation "


class Schemes(Machine):
    def __init__(self, declared: Declarations, tape: Tape, known: Mapping[str, float]) -> None:
        super().__init__(declared, tape, known)
        self._equations, self._summed = 0, set[str]()

    def found(self, kind: str) -> dict[str, Slot]:
        return {k.removeprefix(kind): v for k, v in self.frames[0].items() if k.startswith(kind)}

    def _keep(self, kind: str, name: str, term: Slot, node: Tree) -> None:
        self.frames[0][kind + name], self.lines[kind + name] = term, line_of(node)

    def _add(self, name: str, flux: Slot, node: Tree) -> None:
        """Add a flux to a state's rate. A species that is not a STATE is treated as constant."""
        if name in self.declared.states:
            before = self.frames[0].get(RATE + name, self.tape.zero)
            self._keep(RATE, name, self.tape.apply("+", before, flux), node)

    def _rate(self, node: Tree) -> None:
        own, index = node.children[0].children
        name = self.name_of(own, index or node.children[1])
        if name not in self.declared.states:
            raise Refusal(line_of(node), f"{name} has a derivative, so declare it under STATE")
        self._keep(RATE, name, self.value(node.children[2]), node)

    def _side(self, side: Tree) -> list[tuple[str, float, Slot]]:
        """The name, count and value of each species on one side of a reaction."""
        return [
            (self.name_of(*species.children), number(count) if count else 1.0, self.value(species))
            for count, species in (entry.children for entry in side.children[::2])
        ]

    def _reaction(self, node: Tree) -> None:
        tape, sides, fluxes = self.tape, list(map(self._side, node.children[:2])), []
        for side, constant in zip(sides, node.children[2:], strict=False):
            powers = (tape.apply("**", value, tape.put(count)) for _, count, value in side)
            fluxes.append(reduce(partial(tape.apply, "*"), powers, self.value(constant)))
        forwards, backwards, *_ = *fluxes, tape.zero
        self.frames[0] |= {"f_flux": forwards, "b_flux": backwards}
        for side, sign in zip(sides, (-1, 1), strict=True):
            for name, count, _ in side:
                self._add(
                    name, tape.scaled(tape.apply("-", forwards, backwards), sign * count), node
                )

    def _inflow(self, node: Tree) -> None:
        flux = self.value(node.children[1])
        self.frames[0] |= {"f_flux": self.tape.zero, "b_flux": flux}  # as NEURON has it
        for name, _, _ in self._side(node.children[0]):
            self._add(name, flux, node)

    def _each_state(self, node: Tree) -> list[str]:
        return [s for s in self.declared.states if s.partition("[")[0] in node.children[2:]]

    def _compartment(self, node: Tree) -> None:
        index, volume = node.children[:2]
        for name in self._each_state(node):
            if name in self._summed and VOLUME + name not in self.frames[0]:
                raise Refusal(line_of(node), "put COMPARTMENT before the CONSERVE that it weighs")
            place = float(name.partition("[")[2].rstrip("]") or 0)
            self.frames.append({str(index): self.tape.put(place)})
            self._keep(VOLUME, name, self.value(volume), node)
            self.frames.pop()

    def _diffusion(self, node: Tree) -> None:
        reason = "it diffuses along the cell; make it a solute under [ions]"
        for name in self._each_state(node):
            self._add(name, self.doubt(line_of(node), f"{name}: {reason}"), node)

    def _conserve(self, node: Tree) -> None:
        """Read CONSERVE. As in NEURON, the sum replaces the equation of its last free state."""
        tape, taken = self.tape, self.found(CONSERVED)
        weights, rest = {}, self.value(node.children[1])
        species: dict[str, tuple[float, Slot]] = {}
        for name, count, value in self._side(node.children[0]):
            species[name] = count + species.get(name, (0, value))[0], value
        self._summed |= species.keys()
        for name, (count, _) in species.items():
            weights[name] = tape.scaled(self.frames[0].get(VOLUME + name, tape.one), count)
        if not (free := [s for s in species if s in self.declared.states and s not in taken]):
            raise Refusal(line_of(node), "CONSERVE needs a STATE that no other has taken")
        for name in (name for name in species if name != free[-1]):
            rest = tape.apply("-", rest, tape.apply("*", weights[name], species[name][1]))
        self._keep(CONSERVED, free[-1], tape.apply("/", rest, weights[free[-1]]), node)

    def _equation(self, node: Tree) -> None:
        self._equations += 1
        self._keep(
            _EQUATION,
            str(self._equations),
            self.tape.apply("-", *map(self.value, node.children)),
            node,
        )

    def solve_linear(self, line: int, body: Tree) -> None:
        """Set the states of a LINEAR block to its solution."""
        tape = self.tape
        before = {state: self.frames[0][state] for state in self.declared.states}
        self.frames[0] |= {state: tape.put(f"unknown {state}") for state in before}
        self.enter(line, body, {})
        equations = [self.frames[0].pop(_EQUATION + key) for key in self.found(_EQUATION)]
        names = [name for name in tape.inputs(*equations) if name.startswith("unknown ")]
        if not len(names) == len(equations) <= limits.FIELDS_PER_NODE:
            raise Refusal(line, f"LINEAR has {len(equations)} equations for {len(names)} states")
        if (solved := solution(self.facts, equations, names)) is None:
            raise Refusal(line, "LINEAR's equations are not linear in its states")
        solved = {f"unknown {state}": term for state, term in before.items()} | solved
        variables = self.frames[0]
        variables |= zip(list(variables), tape.replace(variables.values(), solved), strict=True)
