"""A short document, in Markdown or in LaTeX."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edfem._model.description.latex import escaped


class Math(str):
    """LaTeX that edfem has made. Any other text may be a user's."""


class Heading(NamedTuple):
    text: str
    level: int = 2


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    widths: list[float]  # as shares of the line


type Block = Heading | Table | Math | list[str]  # the last two are an equation and a paragraph

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath, array, graphicx, longtable}
% An equation that is wider than the page is shrunk to fit.
\newcommand{\fitted}[1]{\sbox0{$\displaystyle #1$}\ifdim\wd0>0.93\linewidth
  \resizebox{0.93\linewidth}{!}{\usebox0}\else\usebox0\fi}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\begin{document}"""


def markdown(blocks: Iterable[Block]) -> str:
    def inline(text: str) -> str:
        if isinstance(text, Math):
            return "$" + text.replace("|", r"\vert ") + "$" if text else ""
        plain = "".join(" " if sign.isspace() else sign for sign in text)
        return re.sub(r"[\\`*\[\]<>|$#&~!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain)

    def one(block: Block) -> str:
        match block:
            case Heading(text, level):
                return f"{'#' * level} {inline(text)}"
            case Table(header, rows, _):
                lines = [header, ["---"] * len(header), *rows]
                return "\n".join(f"| {' | '.join(map(inline, row))} |" for row in lines)
            case Math():
                return f"$$\n{block}\n$$"
        return "".join(map(inline, block))

    return "\n\n".join(map(one, blocks)) + "\n"


def latex(blocks: Iterable[Block]) -> str:
    def inline(text: str) -> str:
        if isinstance(text, Math):
            return f"${text}$" if text else ""
        return re.sub(r"(?<=[a-z])\.(?=[a-zA-Z])|[*/]", r"\g<0>\\allowbreak{}", escaped(text))

    def lines(block: Block) -> Iterator[str]:
        match block:
            case Heading(text, level):
                yield rf"\{'sub' * (level - 1)}section*{{{escaped(text)}}}"
            case Table(header, rows, widths):
                columns = "".join(
                    rf">{{\raggedright\arraybackslash}}p{{{0.9 * w:.2f}\linewidth}}" for w in widths
                )
                yield rf"\begin{{longtable}}{{{columns}}}"
                yield " & ".join(header) + r" \\ \hline \endhead"
                yield from ("{}" + " & ".join(map(inline, row)) + r" \\" for row in rows)
                yield r"\end{longtable}"
            case Math():
                yield rf"\begin{{equation}}\fitted{{{block}}}\end{{equation}}"
            case _:
                yield "\n" + "".join(map(inline, block))

    return "\n".join(
        [_PREAMBLE, *(line for block in blocks for line in lines(block)), "\\end{document}\n"]
    )
