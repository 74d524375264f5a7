"""Abaqus input, written out plainly for meshio.

meshio stops at a comment among the rows, keeps only the last block of nodes and the last part of a
set, puts some sets on the wrong elements, and drops those of included files.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path

from meshio._common import num_nodes_per_cell
from meshio.abaqus._abaqus import abaqus_to_meshio_type

from edfem._support.errors import CaseError

_INCLUDE = re.compile(r"(?im)^\*include\s*,\s*input\s*=\s*(\S.*?)\s*$")
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_AXES = [0, 0, 0, 1, 0, 0, 0, 1, 0]  # a *SYSTEM that moves nothing
_REMEDY = "export it as one flat list of nodes and elements"


def included(path: Path) -> list[str]:
    """The files that it includes, and that those do."""
    names = _INCLUDE.findall(_text(path))
    for name in names:
        if (path.parent / name).is_file():
            names += [
                own for own in _INCLUDE.findall(_text(path.parent / name)) if own not in names
            ]
    return names


def plainly(path: Path) -> io.StringIO:
    """With one block of nodes, and each set once, by the numbers of its elements."""
    nodes, elements = list[str](), list[str]()
    sets: dict[str, tuple[str, bool, list[int]]] = {}  # a name, whether the assembly's, and members
    in_assembly = False  # and outside its instances
    for keyword, options, rows in _blocks(path):
        words = [word for row in rows for word in map(str.strip, row.split(",")) if word]
        _require_plain(keyword, options, words)
        if keyword in ("ASSEMBLY", "END INSTANCE", "INSTANCE", "END ASSEMBLY"):
            in_assembly = keyword in ("ASSEMBLY", "END INSTANCE")
        if keyword not in ("NODE", "ELEMENT", "ELSET") or (in_assembly and keyword != "ELSET"):
            continue  # an assembly's own nodes are reference points
        found: list[int] = []
        if keyword == "NODE":
            nodes += rows
        elif keyword == "ELEMENT":
            elements += [f"*ELEMENT, TYPE={(kind := options['TYPE'].upper())}", *rows]
            if kind in abaqus_to_meshio_type:  # or else meshio says so
                found += map(int, words[:: 1 + num_nodes_per_cell[abaqus_to_meshio_type[kind]]])
        elif "GENERATE" in options:
            for first, last, *step in (map(int, filter(str.strip, r.split(","))) for r in rows):
                found += range(first, last + 1, *step)
        else:
            for word in words:
                found += [int(word)] if word.isdecimal() else sets[word.strip('"').upper()][2]
        if name := options.get("ELSET", "").strip('"'):
            name, scope, earlier = sets.get(name.upper(), (name, in_assembly, []))
            sets[name.upper()] = name, in_assembly, earlier * (scope == in_assembly) + found
    if len({int(row.partition(",")[0]) for row in nodes}) < len(nodes):
        raise CaseError(f"it has several parts, whose nodes have the same numbers; {_REMEDY}")
    lines = ["*NODE", *nodes, *elements]
    for name, _, members in sets.values():
        lines += [f"*ELSET, ELSET={name}", *map(str, sorted(set(members)))] if members else []
    return io.StringIO("\n".join(lines))


def _require_plain(keyword: str, options: dict[str, str], words: list[str]) -> None:
    is_elsewhere = "INPUT" in options or options.get("SYSTEM", "R").upper() != "R"
    if keyword in _GENERATING or (keyword in ("NODE", "ELEMENT") and is_elsewhere):
        raise CaseError(f"its *{keyword} does not list plain coordinates or elements; {_REMEDY}")
    if keyword in ("INSTANCE", "SYSTEM"):
        numbers = list(map(float, words))
        moves = numbers[:3] + numbers[9:]  # an instance's shift, and the angle about its axis
        if any(moves) if keyword == "INSTANCE" else numbers != _AXES[: len(numbers)]:
            raise CaseError(f"its *{keyword} moves the mesh; {_REMEDY}")


def _blocks(path: Path) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Each keyword with its options and its rows."""

    def expanded(own: Path, above: tuple[Path, ...]) -> str:
        if own in above:
            raise CaseError(f"{own.name} includes itself; remove that line")
        return _INCLUDE.sub(lambda m: expanded(path.parent / m[1], (*above, own)), _text(own))

    for block in re.split(r"(?m)^\*", re.sub(r"(?m)^\*\*.*", "", expanded(path, ())))[1:]:
        head, *rows = block.splitlines()
        keyword, *pairs = (part.partition("=") for part in head.split(","))
        options = {key.strip().upper(): value.strip() for key, _, value in pairs}
        yield keyword[0].strip().upper(), options, [row for row in rows if row.strip()]


def _text(path: Path) -> str:
    return path.read_text("utf-8-sig", errors="replace")
