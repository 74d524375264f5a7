"""What a solver is asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Settings:
    end: float  # the time at which the run ends, in seconds
    tolerance: float
    max_step: float = math.inf
    linear: Literal["direct", "multigrid"] | None = None
    method: Literal["coupled", "split"] | None = None
    petsc: Mapping[str, str] = field(default_factory=dict)
