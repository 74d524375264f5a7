"""Random cases whose true answer is known. Each must be right, or warn of the cause.

Run as a script, this prints how the cases of each kind come out, for whichever edfem is imported:

    python tests/known_answers/judging.py [SEEDS]
"""

import re
import warnings
from collections import Counter
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np

import edfem

KINDS = {}
D = 1000.0  # um^2/s, of every solute here


@dataclass
class Answer:
    found: object
    right: object
    within: float = 0.02  # of the largest right value
    cause: str = "$^"  # a pattern for the warnings that would excuse a wrong one

    def is_right(self):
        found, right = np.asarray(self.found, float), np.asarray(self.right, float)
        if right.ndim and found.shape != right.shape:
            return False
        return bool(np.all(abs(found - right) <= self.within * abs(right).max()))


def kind(function):
    """It takes a Draw, and gives an Answer."""
    KINDS[function.__name__] = function
    return function


class Draw:
    def __init__(self, seed):
        self.seed, self._random = seed, np.random.default_rng(seed)

    def between(self, low, high):
        return float(self._random.uniform(low, high))

    def decades(self, low, high):
        return float(f"{low * (high / low) ** self._random.uniform():.4g}")

    def one_of(self, *choices):
        return choices[self._random.integers(len(choices))]

    def in_turn(self, *choices):
        """So that a few seeds in a row cover all."""
        return choices[self.seed % len(choices)]

    def amount(self):
        """From a picomolar to 100 mM, in mM."""
        return self.decades(1e-9, 100)

    def time(self):
        """From a microsecond to months, in s."""
        return self.decades(1e-6, 1e7)


def solutes(initial, end, **changes):
    """Neutral solutes outside the cells. Numbers are in mM and s, and `__` stands for a dot."""
    data = {
        "temperature": "310 K",
        "ions": {k: {"valence": 0, "diffusivity": f"{D} um^2/s"} for k in initial},
        "ecs": {
            "volume_fraction": 0.2,
            "tortuosity": 1.0,
            "initial": {
                k: c if isinstance(c, str | dict) else f"{c} mM" for k, c in initial.items()
            },
        },
        "time": {"end": f"{end} s"},
    }
    for key, value in changes.items():
        *parents, last = key.split("__")
        table = data
        for part in parents:
            table = table.setdefault(part, {})
        table[last] = value
    return edfem.Case(data)


def making(k, rate, /, **parameters):
    return {"in": "ecs", "equation": f"-> {k}", "rate": rate, "parameters": parameters}


def line(length, cells, dimension=1):
    """A box that is long in x, with cells of even shape. Lengths are in um."""
    across = dimension - 1
    size = [f"{length} um", *[f"{2 * length / cells} um"] * across]
    return {"size": size, "divisions": [cells, *[2] * across]}


@contextmanager
def expecting(text):
    """For a warning that is part of the right answer."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{text}")
        yield


@cache
def judged(name, seed):
    """One of "right", "right, but warned", "warned" and "wrong", and the evidence."""
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        answer = KINDS[name](Draw(seed))
    said = [str(w.message) for w in caught if issubclass(w.category, edfem.ModelWarning)]
    if answer.is_right():
        return "right, but warned" if said else "right", (answer, said)
    return "warned" if any(re.search(answer.cause, m) for m in said) else "wrong", (answer, said)


def main(seeds):
    totals = Counter()
    for name in KINDS:
        counts = Counter()
        for seed in range(seeds):
            try:
                counts[judged(name, seed)[0]] += 1
            except Exception:  # an earlier release may crash
                counts["failed"] += 1
        print(f"{name:24}", dict(counts), flush=True)
        totals += counts
    print(f"{'all':24}", dict(totals))


if __name__ == "__main__":
    import sys
    from pathlib import Path

    sys.path.insert(0, str(Path(__file__).parents[1]))
    from known_answers import judging, kinds

    assert kinds
    judging.main(int(sys.argv[1]) if sys.argv[1:] else 20)
