"""The quantities of a result by name: those that are stored, and those derived when asked for.

Each process derives its own in its `derived.py`, with the equations that its laws use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from edfem._model.tissue.equations import Carrier, thermal_voltage
from edfem._numerics.grid import Grid
from edfem._numerics.lawset import Kind
from edfem._support.errors import warn

ECS = "ecs"  # not imported from the keys, which are slow to load
# The factors from SI to the usual units of results, which spare a reader the import of pint.
_SCALES = {
    "mM": 1.0, "mV": 1e3, "1": 1.0, "umol/m^2/s": 1e6, "mM/s": 1.0, "mV/um": 1e-3,
    "A/m^2": 1.0, "ohm m": 1.0, "1/m": 1.0, "Pa": 1.0, "um/s": 1e6,
}  # fmt: skip
type Compute = Callable[[np.ndarray], np.ndarray]  # gives values in SI, for indices of times


def from_si(unit: str) -> float:
    """The factor that turns a value in SI into one in this unit."""
    if unit in _SCALES:
        return _SCALES[unit]
    from edfem._formulas import units

    return 1 / units.unit(unit).value


class Saved(Protocol):
    """A result's file of fields."""

    model: dict[str, Any]
    node_count: int

    @property
    def radial_power(self) -> int: ...

    @property
    def grid(self) -> Grid: ...

    def read(self, name: str, times: np.ndarray) -> np.ndarray: ...

    def constant(self, name: str) -> np.ndarray: ...


@dataclass
class Derivation:
    unit: str
    compute: Compute
    is_vector: bool = False
    kind: Kind = Kind.OTHER
    compartment: str | None = None  # if it is per area or volume of one, or is an amount in one
    is_per_tissue: bool = False  # it is small already where little of its cell is
    is_of_the_medium: bool = False  # it follows the volume fraction or the tortuosity
    deviation_of: str | None = None
    is_local: bool = True  # it needs neither the start of the run nor a solve on the whole mesh

    @property
    def may_jump(self) -> bool:
        """Whether it does so where the tissue's own values do."""
        return self.is_vector or self.is_of_the_medium

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values in their own unit, by time and node, with a last axis for a vector."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.compute(times) * from_si(self.unit)


class Quantities(dict[str, Derivation]):
    def __init__(self, saved: Saved) -> None:
        self.saved, self.model, self.constant = saved, saved.model, cache(saved.constant)
        self._gradients = cache(lambda has: saved.grid.within(np.frombuffer(has, bool)).gradient)
        valences = {k: valence for k, (valence, _) in self.model["ions"].items()}
        self.ions = {
            n: {k: Carrier(valences[k], diffusivity) for k, diffusivity in own.items()}
            for n, own in self.model["solutes"].items()
        }
        self.ways: dict[str, list[str]] = {n: [] for n in self.ions}  # in which solutes move
        self.psi = thermal_voltage(self.model["temperature"])
        for name, unit in self.model["units"].items():
            self[name] = Derivation(unit, partial(self._stored, name, unit))
        for n in self.model["compartments"]:
            self._add_compartment(n)

    def _stored(self, name: str, unit: str, times: np.ndarray) -> np.ndarray:
        return self.saved.read(name, times) / from_si(unit)

    def si(self, name: str, times: np.ndarray) -> np.ndarray:
        return self[name].compute(times)

    def sum(self, *terms: tuple[float, str]) -> Compute:
        """The sum of some quantities, each after its factor."""

        def compute(times: np.ndarray) -> np.ndarray:
            parts = [factor * self.si(name, times) for factor, name in terms]
            return np.sum(parts, axis=0) if parts else np.zeros((len(times), self.saved.node_count))

        return compute

    def gradient(self, name: str, times: np.ndarray) -> np.ndarray:
        return self.slopes(self.si(name, times))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The gradient of values by time and node. It is one-sided where a cell type ends."""
        grid, has = self.saved.grid, ~np.isnan(values).all(axis=0)
        self.doubt("a gradient, a flux or a current", "use the probes, or give a finer mesh")
        if grid.shape.dimension == 1 and len(grid.points) == len(grid.cells) + 1:
            slopes, order = np.zeros(values.shape), np.argsort(grid.points[:, 0])
            for run in np.split(order, np.flatnonzero(np.diff(has[order])) + 1):
                if len(run) > 1:  # in 1D the ends can be of second order too
                    x = grid.points[run, 0]
                    slopes[:, run] = np.gradient(
                        values[:, run], x, axis=1, edge_order=2 if len(run) > 2 else 1
                    )
            slopes = slopes[..., None]
        else:
            parts = self._gradients(has.tobytes())
            slopes = np.stack([(part @ np.where(has, values, 0).T).T for part in parts], axis=2)
        return 1e6 * np.where(has[:, None], slopes, np.nan)

    def doubt(self, what: str, remedy: str = "give a finer mesh") -> None:
        """Warn of something that needs the values between the nodes, if those are not saved."""
        if "adaptive" in self.model:
            key = "spread" if "spread" in self.model else "mesh.adapt"
            warn(
                0,
                f"{key}: {what} is found from the saved nodes alone, and may be far off where "
                f"the run had finer cells; {remedy}",
            )

    def _add_constant(self, name: str, unit: str) -> None:
        self[name] = Derivation(unit, lambda t: np.tile(self.constant(name).T, (len(t), 1)))

    def _add_compartment(self, n: str) -> None:
        fraction = f"{n}.volume_fraction"
        mobile = self.sum(*((ion.valence, f"{n}.{k}") for k, ion in self.ions[n].items()))

        def deviation(name: str, times: np.ndarray) -> np.ndarray:
            return self.si(name, times) - self.si(name, np.array([0]))

        def amount(name: str, times: np.ndarray) -> np.ndarray:
            return self.si(name, times) * self.si(fraction, times)

        def charge(times: np.ndarray) -> np.ndarray:
            diluted = self.constant(fraction).T / self.si(fraction, times)
            static = self.constant(f"{n}.static_charge").T * diluted
            if (name := f"{n}.counter_charge") in self:
                static += deviation(name, times) / self.si(fraction, times)
            return mobile(times) + static

        for k in self.ions[n]:
            name = f"{n}.{k}"
            self[f"{name}.deviation"] = Derivation(
                "mM", partial(deviation, name), deviation_of=name, is_local=False
            )
            self[f"{name}.amount"] = Derivation(
                "mM",
                partial(amount, name),
                compartment=n,
                is_per_tissue=True,
                is_of_the_medium=True,
            )
        self[f"{n}.unit_charge"] = Derivation("mM", charge, is_local=False)
        if counter := self.get(f"{n}.counter_charge"):
            counter.is_per_tissue = True
        if fraction not in self:
            self._add_constant(fraction, "1")
        self[fraction].is_of_the_medium = True
        if n != ECS:
            self[f"{n}.v_m"].kind = Kind.MEMBRANE_POTENTIAL
            inside = self.sum((1, f"{ECS}.potential"), (1, f"{n}.v_m"))
            self[f"{n}.potential"] = Derivation("mV", inside)
            self._add_constant(f"{n}.membrane_density", "1/m")
