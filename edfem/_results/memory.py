"""Results that are in no file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from edfem._results.fieldfile import FieldReader, Header, Stage
from edfem._results.traces import Rows


@dataclass
class Outputs:
    """All that a run saves at its output times, of all nodes."""

    header: Header
    planned: np.ndarray
    fields: np.ndarray  # (stored quantity, time, node); a study may keep no nodes
    at_probes: np.ndarray = field(default_factory=lambda: np.empty(0))  # the same, by probe
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    stages: dict[int, Stage] = field(default_factory=dict)


class MemoryReader(FieldReader):
    def __init__(self, outputs: Outputs, count: int, rows: Mapping[str, Rows] = {}) -> None:
        """It shows the first `count` outputs."""
        header, self.outputs, self._rows = outputs.header, outputs, rows
        self.model, self.grid, self.node_count = header.model, header.grid, len(header.grid.points)
        self.planned, self.times = outputs.planned, outputs.planned[:count]
        self._stage = Stage(header.model, header.properties, header.edge_cells)

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        yield

    def read(self, name: str, times: np.ndarray) -> np.ndarray:
        return self.outputs.fields[list(self.model["units"]).index(name), times]

    def constant(self, name: str) -> np.ndarray:
        assert self._stage
        return self._stage.properties.get(name, self.outputs.header.properties[name]).T.copy()

    def rows(self, name: str) -> Rows:
        return self._rows[name]

    def _later_stages(self) -> Iterator[tuple[int, Stage]]:
        return (pair for pair in self.outputs.stages.items() if pair[0] < len(self.times))

    def extra(self, name: str, *place: int | slice) -> np.ndarray:
        return self.outputs.extras[name][: len(self.times), *place].copy()
