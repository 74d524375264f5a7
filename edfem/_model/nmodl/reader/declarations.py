"""What an NMODL file declares: its ions, constants, variables and blocks."""

import math
import re
from dataclasses import dataclass, field

from lark import Token, Tree

from edfem._formulas import units
from edfem._model.nmodl.reader.syntax import Refusal, line_of, number
from edfem._support import limits

_AVOGADRO = 6.02214076e23
# In NEURON's table of units a mole is a plain number.
_CONSTANTS = {
    "faraday": (units.FARADAY, "C"),
    "k-mole": (units.GAS_CONSTANT, "J/K"),
    "mole k": (units.GAS_CONSTANT, "J/K"),
    "R": (units.GAS_CONSTANT, "J/K"),
    "gasconstant": (units.GAS_CONSTANT, "J/K"),
    "k": (units.GAS_CONSTANT / _AVOGADRO, "J/K"),
    "boltzmann": (units.GAS_CONSTANT / _AVOGADRO, "J/K"),
    "e": (units.FARADAY / _AVOGADRO, "C"),
    "avogadro": (_AVOGADRO, ""),
    "mole": (_AVOGADRO, ""),
    "pi": (math.pi, ""),
}


@dataclass
class Ion:
    name: str
    line: int
    reads: list[str] = field(default_factory=list)
    writes: list[str] = field(default_factory=list)
    valence: float | None = None


class Declarations:
    """A file's declarations. Each entry of an array is a variable of its own, named like `a[0]`."""

    def __init__(self, tree: Tree) -> None:
        self.ions: list[Ion] = []
        self.nonspecific: list[Token] = []
        self.constants: dict[str, float] = {}
        self.parameters: dict[str, float | None] = {}  # None where the file gives no value
        self.assigned: list[str] = []
        self.states: dict[str, float] = {}  # each state's START value
        self.routines: dict[str, tuple[str, list[str], Tree]] = {}  # kind, arguments, body
        self.locals: list[str] = []  # those of `assigned` that NEURON's users cannot set
        self.table_units: dict[str, list[str]] = {}  # of each one's argument and value, if stated
        self.tables: dict[str, int] = {}  # each FUNCTION_TABLE, with its number of arguments
        self.blocks: dict[str, list[Tree]] = {"INITIAL": [], "BREAKPOINT": []}
        for block in tree.children:
            getattr(self, f"_{block.data}")(block)

    def entries(self, name: Token, size: Tree | None) -> list[str]:
        if size is None:
            return [str(name)]
        given = size.children[0]
        count = self.constants.get(given, math.nan) if given.type == "NAME" else number(given)
        if not 0 < count <= limits.NMODL_COUNT:
            raise Refusal(
                line_of(name), f"{name} needs a fixed size from 1 to {limits.NMODL_COUNT}"
            )
        if len(self.assigned) + len(self.parameters) + len(self.states) > limits.NMODL_WORK:
            raise Refusal(
                line_of(name), f"it has over {limits.NMODL_WORK:,} variables; simplify it"
            )
        return [f"{name}[{index}]" for index in range(int(count))]

    def _neuron(self, block: Tree) -> None:
        for statement in block.children:
            if statement.data == "nonspecific":
                self.nonspecific += statement.children
            elif statement.data == "ion":
                name, *parts = statement.children
                self.ions.append(ion := Ion(str(name), line_of(name)))
                for part in parts:
                    if part.data == "valence":
                        ion.valence = number(part.children[0])
                    else:
                        getattr(ion, part.data).extend(map(str, part.children))

    def _units(self, block: Tree) -> None:
        for entry in block.children:
            if entry.data == "constant":
                self.constants[entry.children[0]] = number(entry.children[1])
            elif entry.data == "factor":
                self.constants[entry.children[0]] = _converted(*entry.children)

    def _define(self, block: Tree) -> None:
        self.constants[block.children[0]] = number(block.children[1])

    def _declarations(self, block: Tree) -> None:
        kind, _, *entries, _ = block.children
        for entry in entries:
            name, size, given, *remarks = entry.children
            starts = [r.children[0] for r in remarks if getattr(r, "data", "") == "start_value"]
            for each in self.entries(name, size):
                if kind == "CONSTANT":
                    self.constants[each] = number(given) if given else 0.0
                elif kind == "PARAMETER":
                    self.parameters[each] = number(given) if given else None
                elif kind == "STATE":
                    self.states[each] = number(starts[0]) if starts else 0.0
                else:
                    self.assigned.append(each)

    def _local(self, block: Tree) -> None:
        for entry in block.children:
            self.assigned += (names := self.entries(*entry.children))
            self.locals += names

    def _routine(self, block: Tree) -> None:
        kind, name, arguments, _, body = block.children
        self.routines[name] = kind, [str(a) for a in arguments.children if a.type == "NAME"], body

    def _tabled(self, block: Tree) -> None:
        name, arguments, unit = block.children
        units = [*(a for a in arguments.children if a.type == "UNIT"), ""][0], unit or ""
        self.table_units[str(name)] = [str(own)[1:-1] for own in units]
        self.tables[str(name)] = sum(argument.type == "NAME" for argument in arguments.children)

    def _named(self, block: Tree) -> None:
        kind, name, *_, body = block.children
        self.routines[name] = kind, [], body

    def _unnamed(self, block: Tree) -> None:
        self.blocks[block.children[0]].append(block.children[1])

    def _verbatim(self, block: Tree) -> None:
        if statements_of_c(block):
            raise c_code(block)


def statements_of_c(block: Tree) -> list[str]:
    code = re.sub(
        r"/\*.*?(\*/|\Z)|//[^\n]*|#include *<\w+\.h>", "", block.children[0][1:-1], flags=re.DOTALL
    )
    return [" ".join(part.split()) for part in code.split(";") if part.strip()]


def c_code(block: Tree) -> Refusal:
    return Refusal(
        line_of(block), "VERBATIM holds C code, which edfem never runs; rewrite it in NMODL"
    )


def _converted(name: Token, quantity: Token, unit: Token) -> float:
    """The value of a constant in a unit, as declared by FARADAY = (faraday) (kilocoulombs)."""
    text = re.sub(r"/ ?(mole|mol)\b|[- ](mole|mol)\b", "", unit[1:-1].strip())
    text = re.sub(r"\b(deg[CK]|kelvin)\b", "K", re.sub(r"coul(ombs?)?\b", "coulomb", text))
    text = re.sub(r"(?<=[a-zA-Z])-(?=[a-zA-Z])", " ", text.replace("joules", "joule"))
    if "/" in text:  # all that follows the stroke divides
        text = "{}/({})".format(*text.split("/", 1))
    try:
        value, like = _CONSTANTS[" ".join(quantity[1:-1].split())]
        return value / units.magnitude(text if re.match(r"[\d.]", text) else f"1 {text}", like)
    except (KeyError, ValueError, ZeroDivisionError):
        raise Refusal(
            line_of(name), f"cannot convert {quantity} to {unit}; give {name} as a number"
        ) from None
