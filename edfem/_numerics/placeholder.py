"""A UFL symbol that belongs to no mesh, and stands for a value that is given later."""

from functools import cache
from typing import NoReturn

import basix.ufl
import ufl


@cache
def _space() -> ufl.FunctionSpace:
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    return ufl.FunctionSpace(ufl.Mesh(element, ufl_id=0), element.sub_elements[0])


class Placeholder(ufl.Coefficient):
    def __init__(self, count: int) -> None:
        super().__init__(_space(), count)

    def __new__(cls, count: int) -> "Placeholder":
        return super().__new__(cls, _space(), count)

    def evaluate(self, *arguments: object) -> NoReturn:
        """Raise an error, since UFL's own method recurses for ever on math.exp(symbol)."""
        raise TypeError("a symbol has no value")
