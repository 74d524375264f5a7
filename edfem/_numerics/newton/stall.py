"""A solve that cannot go on, with the evidence from which a model can say why."""

from dataclasses import dataclass

import numpy as np

from edfem._support.errors import RunError


@dataclass
class Stall(RunError):
    time: float | None
    accepted: np.ndarray  # the last accepted unknowns; the terms are at the last ones tried
    last_step: np.ndarray  # the last update, as (owned node, unknown), in units of allowed error
    shortage: np.ndarray | None  # the lack, as (owned node, field), if an amount has run out
    linear_solver_gave_up: bool
    unsettled: str | None = None  # in the search for a steady state, the field that kept moving

    def __str__(self) -> str:
        return "the solver does not converge" + f" at t = {self.time} s" * (self.time is not None)
