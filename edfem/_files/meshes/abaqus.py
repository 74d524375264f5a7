"""Abaqus input, written out plainly for meshio.

meshio stops at a comment among the rows, keeps only the last block of nodes and the last part of a
set, puts some sets on the wrong elements, and drops those of included files.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from meshio._common import num_nodes_per_cell
from meshio.abaqus._abaqus import abaqus_to_meshio_type

from edfem._support.errors import CaseError

INCLUDE = re.compile(r"(?im)^\*include\s*,\s*input\s*=\s*(\S.*?)\s*$")
_REMEDY = "export the assembly as one flat mesh, with no parts"


def plainly(path: Path) -> io.StringIO:
    """With one block of nodes, and each set once, by the numbers of its elements."""
    nodes, elements, counts = list[str](), list[str](), defaultdict[str, int](int)
    sets, spelt = defaultdict[str, list[int]](list), dict[str, str]()
    for keyword, options, rows in _blocks(path):
        counts[keyword] += 1
        words = [word for row in rows for word in map(str.strip, row.split(",")) if word]
        name = options.get("ELSET", "")
        members = sets[spelt.setdefault(name.upper(), name)] if name else []
        if keyword == "NODE":
            nodes += rows
        elif keyword == "ELEMENT":
            kind = options["TYPE"].upper()
            if kind in abaqus_to_meshio_type:  # or else meshio says so
                members += map(int, words[:: 1 + num_nodes_per_cell[abaqus_to_meshio_type[kind]]])
            elements += [f"*ELEMENT, TYPE={kind}", *rows]
        elif keyword == "ELSET" and "GENERATE" in options:
            for first, last, *step in (map(int, filter(str.strip, r.split(","))) for r in rows):
                members += range(first, last + 1, *step)
        elif keyword == "ELSET":
            for word in words:
                members += [int(word)] if word.isdecimal() else sets[spelt[word.upper()]]
        elif keyword in ("INSTANCE", "SYSTEM") and any(map(float, words)):
            raise CaseError(f"its *{keyword} moves the mesh; {_REMEDY}")
    if max(counts["PART"], counts["INSTANCE"]) > 1:
        raise CaseError(f"it has several parts or instances; {_REMEDY}")
    lines = ["*NODE", *nodes, *elements]
    for name, members in sets.items():
        lines += [f"*ELSET, ELSET={name}", *map(str, sorted(set(members)))] if members else []
    return io.StringIO("\n".join(lines))


def _blocks(path: Path) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Each keyword with its options and its rows."""
    text = INCLUDE.sub(lambda found: _text(path.parent / found[1]), _text(path))
    if INCLUDE.search(text):
        raise CaseError("a file that it includes includes another; name all in the first")
    for block in re.split(r"(?m)^\*", re.sub(r"(?m)^\*\*.*", "", text))[1:]:
        head, *rows = block.splitlines()
        keyword, *pairs = (part.partition("=") for part in head.split(","))
        options = {key.strip().upper(): value.strip() for key, _, value in pairs}
        yield keyword[0].strip().upper(), options, [row for row in rows if row.strip()]


def _text(path: Path) -> str:
    return path.read_text("utf-8-sig", errors="replace")
