"""The tensors, fixed in time, through which solutes and fluid move along the tissue.

Each has the initial volume fraction as a factor. What changes as cells swell is carried by it.
"""

from typing import NamedTuple

from edfem._case.schema import Spec
from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import compartment_key
from edfem._model.transport.keys import differs_by_axis

# These keep the media of flow no larger than those of diffusion, which guide multigrid.
_SIZES = {"hydraulic_conductivity": 1e-12, "electroosmotic_mobility": 1e-6}


class Medium(NamedTuple):
    compartment: str
    key: str | None  # "tortuosity", a key of flow, or None for the volume fraction alone
    axis: int | None = None  # if it conducts along only one
    size: float = 1.0  # the unit of the key's value in it

    @property
    def name(self) -> str:
        what = "" if self.key == "tortuosity" else f" {self.key or 'fluid'}"
        return self.compartment + what + ("" if self.axis is None else f".{'xyz'[self.axis]}")


def of_diffusion(spec: Spec, n: str) -> list[Medium]:
    """a / lambda^2: one medium, or one for each axis if swelling changes them differently."""
    tortuosity = spec.compartments[n].tortuosity
    if not (tortuosity and spec.compartments[n].conducts):
        return []
    if n in spec.swelling and differs_by_axis(tortuosity):
        count = max(len(part) for part in tortuosity.parts if isinstance(part, tuple))
        return [Medium(n, "tortuosity", axis) for axis in range(count)]
    return [Medium(n, "tortuosity")]


def of_flow(spec: Spec, n: str) -> dict[str, tuple[Medium, float]]:
    """a kappa and a m by their keys, each as a medium and a factor. Uniform ones share a medium."""
    found = {}
    for key, size in _SIZES.items() if n in spec.flowing else ():
        value: Varying | None = getattr(spec.compartments[n], key)
        if value and value.uniform is None:
            found[key] = Medium(n, key, size=size), size
        elif value and value.uniform is not None:
            found[key] = Medium(n, None), value.uniform
    return found


def all_media(spec: Spec) -> dict[str, Medium]:
    media = [medium for n in spec.compartments for medium in of_diffusion(spec, n)]
    media += [medium for n in spec.flowing for medium, _ in of_flow(spec, n).values()]
    return {medium.name: medium for medium in media}


def full_key(medium: Medium) -> str:
    return f"{compartment_key(medium.compartment)}.{medium.key}"
