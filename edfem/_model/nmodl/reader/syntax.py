"""From the text of an NMODL file to its syntax tree."""

import re
from functools import cache, lru_cache
from pathlib import Path

import lark

from edfem._support import limits
from edfem._support.errors import brief

ASIDE = re.compile(
    r'"[^"\n]*"|\bCOMMENT\b.*?(?:\bENDCOMMENT\b|\Z)|\bVERBATIM\b(?P<code>.*?)(?:\bENDVERBATIM\b|\Z)'
    r"|\bREPRESENTS[ \t]+\S+|(?:\bTITLE\b|[:?])[^\n]*|(?P<stray>`)",
    re.DOTALL,
)
_IGNORED = re.compile(
    r"\bINDEPENDENT\s*{[^{}]*}|\bUNITS(?:ON|OFF)\b|\bMUTEX(?:UN)?LOCK\b|\bPROTECT\b"
)
_TABLE = re.compile(
    r"\bTABLE\b[^{}]{0,2000}?\bFROM\b([^{}]{1,200}?)\bTO\b([^{}]{1,200}?)\bWITH\s+\w+"
)
TABLE = "edfem_table"  # the call that stands for a TABLE, with the two ends of its range
_REFUSED = {
    "POINT_PROCESS|ARTIFICIAL_CELL|NET_RECEIVE": "it is a point process; edfem takes density "
    "mechanisms, so write its mean flux as a formula",
    "POINTER|BBCOREPOINTER|EXTERNAL": "it points to another mechanism's variables, which edfem "
    "cannot connect; make that name a PARAMETER",
    "ELECTRODE_CURRENT": "it is an electrode, and no channel; use a source",
    "NONLINEAR|DISCRETE|PARTIAL|BEFORE|AFTER|CONSTRUCTOR|DESTRUCTOR|LAG|RANDOM|WATCH": "edfem does "
    "not read this part of the language; rewrite it with DERIVATIVE or KINETIC",
}


class Refusal(ValueError):
    def __init__(self, line: int, reason: str) -> None:
        super().__init__(f"line {line}: {reason}")


def line_of(node: lark.Tree | lark.Token) -> int:
    return getattr(node.meta, "line", 0) if isinstance(node, lark.Tree) else node.line or 0


@cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text()
    return lark.Lark(grammar, parser="lalr", propagate_positions=True)


def _aside(match: re.Match[str]) -> str:
    """Drop comments and the text of strings, and put C code in backticks. Keep line numbers."""
    if match["code"] is not None:
        return f"`{match['code'].replace('`', '?')}`"
    if match["stray"]:
        return "?"
    return '""' if match[0].startswith('"') else "\n" * match[0].count("\n")


def _as_call(table: re.Match[str]) -> str:
    ends = " ".join(f"{table[1]}, {table[2]}".split())
    return f"{TABLE}({ends}) " + "\n" * table[0].count("\n")


@lru_cache(maxsize=32)
def parse(text: str) -> lark.Tree:
    text = ASIDE.sub(_aside, re.sub(r"\r\n?", "\n", text).replace("\x1a", ""))
    text = _IGNORED.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    text = _TABLE.sub(_as_call, text)
    for words, reason in _REFUSED.items():
        if found := re.search(rf"\b({words})\b", text):
            raise Refusal(text.count("\n", 0, found.start()) + 1, f"{found[0]}: {reason}")
    depth = 0
    for bracket in re.finditer(r"[][(){}]", text):
        if (depth := depth + (1 if bracket[0] in "([{" else -1)) > limits.NMODL_NESTING:
            line = text.count("\n", 0, bracket.start()) + 1
            raise Refusal(line, f"brackets may be nested {limits.NMODL_NESTING} deep; simplify it")
    try:
        return _parser().parse(text)
    except lark.UnexpectedInput as error:
        lines = text.split("\n")
        line = error.line if 0 < error.line <= len(lines) else len(lines)
        place = f"near {brief(lines[line - 1].strip())}" if lines[line - 1].strip() else "here"
        raise Refusal(line, f"cannot read it {place}; check that NEURON compiles it") from None


def number(node: lark.Tree | lark.Token) -> float:
    """The value of a NUMBER token, or of the grammar's `signed` rule."""
    parts = node.children if isinstance(node, lark.Tree) else [node]
    return float("".join(str(part) for part in parts if part).partition("(")[0])
