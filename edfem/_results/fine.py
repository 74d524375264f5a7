"""What a result with an adaptive mesh holds of its fine meshes, beside its own fields."""

import numpy as np

from edfem._numerics.grid import Grid, Shape
from edfem._results.fieldfile import FieldReader

ADAPTIVE = "adaptive"  # in the model's description
HAS_FINE = "has_fine_meshes"  # likewise: each output also has a file on its own mesh
AT_PROBES = "at_probes"  # (time, stored quantity, probe, the value and its slopes per um)
INTEGRALS = "integrals"  # (time, the integral and the size, quantity, the whole and each region)
_SIZE = 1e-3  # um
_SIMPLICES = {1: 3, 2: 5, 3: 10}  # VTK's types, by dimension


class AtProbes:
    """Meets `Saved`, with a cell of its own for each probe, which is that cell's first vertex.

    The values in a cell follow the probe's slopes, so all that is derived from them is as on the
    fine mesh.
    """

    def __init__(self, reader: FieldReader) -> None:
        self._reader, self._own = reader, reader.model[ADAPTIVE]
        shape = Shape(_SIMPLICES[reader.grid.shape.dimension])
        self.model = {key: v for key, v in reader.model.items() if key not in (ADAPTIVE, "regions")}
        self._width, axes = 1 + shape.dimension, reader.model["dimension"]
        tangents = np.reshape(self._own["tangents"], (-1, shape.dimension, axes))
        points = (
            np.pad(tangents, ((0, 0), (1, 0), (0, 0))) + 2 * np.arange(len(tangents))[:, None, None]
        )
        self.node_count, self.radial_power = self._width * len(points), 0
        cells = np.arange(self.node_count).reshape(-1, self._width)
        self.grid = Grid(shape, _SIZE * points.reshape(-1, axes), cells)

    def read(self, name: str, times: np.ndarray) -> np.ndarray:
        values = self._reader.extra(AT_PROBES, list(self.model["units"]).index(name))[times]
        values[..., 1:] = values[..., :1] + _SIZE * values[..., 1:]
        return values.reshape(len(times), self.node_count)

    def constant(self, name: str) -> np.ndarray:
        width = self._reader.constant(name).shape[1]
        return np.reshape(self._own["constants"][name], (-1, width)).repeat(self._width, axis=0)


def integral_of(reader: FieldReader, name: str, region: str | None) -> np.ndarray | None:
    """The integral and the size of what it is over, as two rows, if the run has saved them."""
    if name not in (known := reader.model[ADAPTIVE]["integrated"]):
        return None
    place = 0 if region is None else 1 + reader.model["regions"].index(region)
    return reader.extra(INTEGRALS, slice(None), known.index(name), place).T
