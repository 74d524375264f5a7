"""The classes with which users write a process of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Field:
    """A quantity that a process adds to those that are solved for.

    Args:
        name: Results put the process's name before it.
        unit: The unit that results give it in.
        initial: A number in that unit, a quantity, a formula in x, y and z, or a dictionary of
            those by region.
        scale: Its typical size. `time.tolerance` is relative to that, or to the field's value
            where that is larger. By default it is the largest initial value, or 1e-4 of the
            unit if that is zero.
    """

    name: str
    unit: str = "1"
    initial: float | str | Mapping[str, float | str] = 0.0
    scale: float | str | None = None


@dataclass(frozen=True, kw_only=True)
class Law:
    """Terms in the law of a field u, as numbers or UFL expressions in SI units::

        du/dt + div(velocity * u - diffusivity * grad(u)) = source

    `velocity` has an entry for each axis. For a solute all three terms refer to its own
    compartment, and edfem weights them by the volume fraction.
    """

    source: Any = None
    diffusivity: Any = None
    velocity: Sequence[Any] | None = None


class Process:
    """A part of the model that adds fields, or adds terms to the laws of others.

    A subclass sets `parameters`, `laws` and, if it has fields of its own, `fields`. Keyword
    arguments replace the defaults in `parameters`. A case takes it under `processes`, as in
    `case.replace({"processes.marker": Marker(rate="0.01 /s")})`.
    """

    parameters: Mapping[str, Any] = {}

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {**type(self).parameters, **parameters}

    def fields(self) -> Sequence[Field]:
        """Its own fields. Results put the process's name before theirs: `marker.level`."""
        return ()

    def laws(self, m: Any) -> Mapping[str, Law]:
        """A law for each of its own fields, by the field's name, and for any other, as "ecs.K".

        `m` has each parameter and each of its own fields by name, and the rest of the model as
        `m.ecs.K` or `m.neuron.v_m`. It also has `m.t`, `m.x`, `m.y`, `m.z`, `m.F`, `m.R` and `m.T`,
        and the fields' first values under `m.initial`. All are UFL expressions in SI units: volts,
        seconds, metres, and mol/m^3, which is mM.
        """
        raise NotImplementedError("define laws(self, m)")
