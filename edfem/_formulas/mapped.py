"""Values that come from a map: a volume, a picture, values by vertex, or a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Image:
    """What a map's file holds. A picture's first index runs along x, and its second along y."""

    path: Path
    kind: Literal["volume", "picture", "vertices"]
    values: np.ndarray  # with three axes, unless they are by vertex
    to_voxels: np.ndarray | None = None  # a volume's affine map from metres to indices
    labels: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    only_labels: bool = False  # its values are names or colours, and no amounts
    white: float = 1.0  # the stored value that counts as 1
    ends_early: bool = False  # the vertices beyond its last value have zero
    doubt: str = ""  # a warning for the run that uses it

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers, which a file's scaling may have left a little off."""
        return not (abs(self.values - np.rint(self.values)) > 0.25).any()


@dataclass(eq=False)
class FromMap:
    """A value in SI, which is `offset` plus `factor` times that of a map."""

    source: Image | Callable[..., object]
    factor: float = 1.0
    offset: float = 0.0
    unit: str = ""  # in which to show it
    key: str = "map"  # where the case names it

    @property
    def name(self) -> str:
        if isinstance(self.source, Image):
            return self.source.path.name
        return f"the function {getattr(self.source, '__name__', '')}".strip()
