"""Chemical equations, such as 'Ca + 2 B <-> CaB'."""

import re
from typing import NamedTuple

from edfem._support.errors import brief

_ARROWS = {"<->": True, "<=>": True, "⇌": True, "↔": True, "->": False, "=>": False, "→": False}
_TERM = re.compile(r"(\d{1,3}(?:\.\d{1,9})?)? ?\*? ?([^\W\d_]\w*)")


class Equation(NamedTuple):
    reactants: dict[str, float]
    products: dict[str, float]
    is_reversible: bool

    @property
    def change(self) -> dict[str, float]:
        """Of each solute, for one turn forwards."""
        names = self.reactants | self.products
        return {k: self.products.get(k, 0.0) - self.reactants.get(k, 0.0) for k in names}


def parse_equation(text: object) -> Equation:
    parts = re.split(f"({'|'.join(_ARROWS)})", text) if isinstance(text, str) else []
    if len(parts) != 3:
        raise ValueError(
            'expected an equation with one arrow, as in "Ca + 2 B <-> CaB" or "A -> B"'
        )
    equation = Equation(_side(parts[0]), _side(parts[2]), _ARROWS[parts[1]])
    if not any(equation.change.values()):
        raise ValueError(f"{brief(text)} changes nothing; make its two sides differ")
    return equation


def _side(text: str) -> dict[str, float]:
    counts: dict[str, float] = {}
    for term in text.split("+") if text.strip() not in ("", "0", "∅") else ():
        if not (match := _TERM.fullmatch(" ".join(term.split()))) or not float(match[1] or 1):
            raise ValueError(
                f"cannot read {brief(text.strip())}; write solutes by their names under [ions], "
                "with no charges, as in Ca + 2 B"
            )
        counts[match[2]] = counts.get(match[2], 0.0) + float(match[1] or 1)
    return counts
