"""Solve linear equations whose coefficients are terms on a tape."""

from collections.abc import Sequence

import numpy as np

from edfem._model.nmodl.reader.facts import Facts
from edfem._model.nmodl.reader.tape import Slot


def solution(facts: Facts, zeros: Sequence[Slot], names: Sequence[str]) -> dict[str, Slot] | None:
    """Solve for the inputs `names` that make the terms `zeros` vanish, or None if not linear."""
    tape, op = facts.tape, facts.tape.apply
    rights = tape.replace(zeros, dict.fromkeys(names, tape.zero))
    rows = [
        [*(tape.slope(zero, name) for name in names), right]
        for zero, right in zip(zeros, rights, strict=True)
    ]
    if set(names) & set(tape.inputs(*(term for row in rows for term in row))):
        return None
    for k in range(len(rows)):
        sizes = [np.median(np.append(facts.typical(row[k]), 0)) for row in rows[k:]]
        rows.insert(k, pivot := rows.pop(k + int(np.argmax(sizes))))
        for row in rows:
            if row is not pivot and row[k] != tape.zero:
                weight, pairs = (
                    op("/", row[k], pivot[k]),
                    zip(row[k + 1 :], pivot[k + 1 :], strict=True),
                )
                row[k:] = [tape.zero, *(op("-", a, op("*", weight, b)) for a, b in pairs)]
    return {name: op("/", op("negative", rows[k][-1]), rows[k][k]) for k, name in enumerate(names)}
