"""The options that every figure takes, checked against what it can show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from edfem._plots.scales import Look
from edfem._results.levels import in_unit
from edfem._support.errors import CaseError, unknown

FORMATS = ("png", "pdf", "svg", "mp4")


@dataclass(frozen=True)
class Options:
    """As the user gave them."""

    names: Sequence[str] = ()
    limits: Mapping[str, Sequence[object]] = field(default_factory=dict)
    log: bool = False
    format: str | None = None

    def checked(
        self,
        known: Mapping[str, str],
        usual: Sequence[str],
        axes: Mapping[str, tuple[str, np.ndarray]],
    ) -> Look:
        """`known` has each quantity's unit, and `axes` the unit and the values of each axis."""
        if (kind := self.format and str(self.format).lower().lstrip(".")) not in (None, *FORMATS):
            raise CaseError(f"format: {unknown('format', kind, FORMATS)}")
        for name in (name for name in self.names if name not in known):
            raise CaseError(f"quantities: {unknown('quantity', name, known)}")
        shown = {name: known[name] for name in self.names or usual}
        shown |= {name: unit for name, (unit, _) in axes.items()}
        ends = {}
        for name, pair in self.limits.items():
            if name not in shown:
                raise CaseError(f"limits: {unknown('drawn quantity', name, shown)}")
            given = list(pair) if isinstance(pair, list | tuple | np.ndarray) else []
            numbers = [in_unit(end, shown[name], f"limits of {name}") for end in given]
            if len(numbers) != 2 or numbers[0] >= numbers[1]:
                raise CaseError(f"limits of {name}: give a lower and a higher end")
            ends[name] = low, high = numbers[0], numbers[1]
            if name in axes and not (low < (own := axes[name][1]).max() and high > own.min()):
                span = f"{own.min():g} to {own.max():g} {shown[name]}"
                raise CaseError(
                    f"limits of {name}: the results reach from {span}; stay within that"
                )
            if self.log and name not in axes and shown[name] == "mM" and low <= 0:
                raise CaseError(
                    f"limits of {name}: a logarithmic scale needs a lower end above zero"
                )
        return Look(list(dict.fromkeys(self.names)), ends, self.log, kind)
