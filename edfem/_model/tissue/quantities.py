"""Every quantity of a result by name: those stored, and those derived from them when asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from edfem._model.tissue import equations
from edfem._results.fieldfile import FieldReader

if TYPE_CHECKING:
    from edfem._model.transport.conductor import Conductor

ECS = "ecs"
# From SI to the units of results. Any other unit is SI itself.
SCALES = {
    "mM": 1.0, "mV": 1e3, "1": 1.0, "umol/m^2/s": 1e6, "mM/s": 1.0, "mV/um": 1e-3,
    "A/m^2": 1.0, "ohm m": 1.0, "1/m": 1.0, "Pa": 1.0, "um/s": 1e6,
}  # fmt: skip

type _Compute = Callable[[np.ndarray], np.ndarray]  # from indices of times, in SI


@dataclass
class Derivation:
    unit: str
    compute: _Compute
    is_vector: bool = False

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, node), with a last axis if it is a vector, in its own unit."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.compute(times) * SCALES.get(self.unit, 1.0)


class Quantities(dict[str, Derivation]):
    def __init__(self, reader: FieldReader) -> None:
        self._reader, model = reader, reader.model
        self._constant = cache(reader.constant)
        self._ions = {
            n: {
                k: equations.Carrier(model["ions"][k][0], diffusivity)
                for k, diffusivity in own.items()
            }
            for n, own in model["solutes"].items()
        }
        self._flowing = model.get("flowing", {})
        self._psi = equations.thermal_voltage(model["temperature"])
        for name, unit in model["units"].items():
            self[name] = Derivation(unit, partial(self._stored, name, unit))
        for n in model["compartments"]:
            self._add_compartment(n)
            if n != ECS:
                self._add_membrane(n)
            if n in model["conducting"]:
                self._add_transport(n)
            if f"{n}.osmolarity" in model["units"]:
                self[f"{n}.water_flux"] = Derivation("um/s", partial(self._water_flux, n), True)

    @cached_property
    def _conductor(self) -> "Conductor":
        from edfem._model.transport.conductor import Conductor  # SciPy is slow to import

        volumes, bathed = (self._constant(name)[:, 0] for name in ("volume", "bathed"))
        return Conductor(self._reader.grid, self._reader.radial_power, volumes, bathed > 0)

    def _stored(self, name: str, unit: str, times: np.ndarray) -> np.ndarray:
        return self._reader.read(name, times) / SCALES.get(unit, 1.0)

    def _si(self, name: str, times: np.ndarray) -> np.ndarray:
        return self[name].compute(times)

    def _sum(self, *terms: tuple[float, str]) -> _Compute:
        def compute(times: np.ndarray) -> np.ndarray:
            parts = [factor * self._si(name, times) for factor, name in terms]
            return (
                np.sum(parts, axis=0) if parts else np.zeros((len(times), self._reader.node_count))
            )

        return compute

    def _add_constant(self, name: str, unit: str) -> None:
        self[name] = Derivation(unit, lambda t: np.tile(self._constant(name).T, (len(t), 1)))

    def _add_compartment(self, n: str) -> None:
        def deviation(name: str, times: np.ndarray) -> np.ndarray:
            return self._si(name, times) - self._si(name, np.array([0]))

        def amount(name: str, times: np.ndarray) -> np.ndarray:
            return self._si(name, times) * self._si(f"{n}.volume_fraction", times)

        for k in self._ions[n]:
            self[f"{n}.{k}.deviation"] = Derivation("mM", partial(deviation, f"{n}.{k}"))
            self[f"{n}.{k}.amount"] = Derivation("mM", partial(amount, f"{n}.{k}"))
        mobile = self._sum(*((ion.valence, f"{n}.{k}") for k, ion in self._ions[n].items()))
        fraction = f"{n}.volume_fraction"

        def charge(times: np.ndarray) -> np.ndarray:
            diluted = self._constant(fraction).T / self._si(fraction, times)
            return mobile(times) + self._constant(f"{n}.static_charge").T * diluted

        self[f"{n}.unit_charge"] = Derivation("mM", charge)
        if fraction not in self:
            self._add_constant(fraction, "1")

    def _add_membrane(self, n: str) -> None:
        def nernst(k: str, times: np.ndarray) -> np.ndarray:
            outside, inside = (np.maximum(self._si(f"{side}.{k}", times), 0) for side in (ECS, n))
            ratio = outside / inside
            return equations.nernst_potential(self._ions[n][k].valence, np.log(ratio), self._psi)

        self[f"{n}.potential"] = Derivation(
            "mV", self._sum((1, f"{ECS}.potential"), (1, f"{n}.v_m"))
        )
        self._add_constant(f"{n}.membrane_density", "1/m")
        mechanisms = self._reader.model["mechanisms"][n]
        for k, ion in self._ions[n].items():
            if ion.valence and k in self._ions[ECS]:
                self[f"{n}.E.{k}"] = Derivation("mV", partial(nernst, k))
            terms = [(moved[k], f"{n}.{m}.flux") for m, moved in mechanisms.items() if k in moved]
            self[f"{n}.{k}.membrane_flux"] = Derivation("umol/m^2/s", self._sum(*terms))

    def _water_flux(self, n: str, times: np.ndarray) -> np.ndarray:
        return self._si(f"{n}.volume_fraction", times)[..., None] * self._velocity(n, times)

    def _velocity(self, n: str, times: np.ndarray) -> np.ndarray:
        if n not in self._flowing:
            return np.zeros((len(times), self._reader.node_count, self._reader.model["dimension"]))
        impermeant = self._sum((1, f"{n}.osmolarity"), *((-1, f"{n}.{k}") for k in self._ions[n]))
        drawing = self._slopes(impermeant(times)) if self._flowing[n]["osmotic"] else 0.0
        kappa, grad_p = (
            self._constant(f"{n}.hydraulic_conductivity"),
            self._gradient(f"{n}.pressure", times),
        )
        mobility, grad_v = (
            self._constant(f"{n}.electroosmotic_mobility"),
            self._gradient(f"{n}.potential", times),
        )
        return equations.velocity(kappa, grad_p, drawing, self._psi) - mobility * grad_v

    def _gradient(self, name: str, times: np.ndarray) -> np.ndarray:
        return self._slopes(self._si(name, times))

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        grid = self._reader.grid
        if grid.shape.dimension == 1 and grid.shape.degree == 1 and len(grid.points) > 2:
            order = np.argsort(grid.points[:, 0])  # in 1D the ends can be of second order too
            slopes = np.gradient(values[:, order], grid.points[order, 0], axis=1, edge_order=2)
            return 1e6 * slopes[:, np.argsort(order), None]
        return 1e6 * np.stack([(part @ values.T).T for part in grid.gradient], axis=2)

    def _add_transport(self, n: str) -> None:
        ions, psi, dimension = self._ions[n], self._psi, self._reader.model["dimension"]

        def hindrance(times: np.ndarray) -> np.ndarray:
            """(time, node, axis, axis), with one time if it does not change."""
            tensor = self._constant(f"{n}.hindrance").reshape(1, -1, dimension, dimension)
            names = [f"{n}.relative_tortuosity{end}" for end in ("", ".x", ".y", ".z")]
            ratios = [self._si(name, times) for name in names if name in self]
            return tensor / np.stack(ratios, axis=2)[..., None] ** 2 if ratios else tensor

        def hindered_gradient(name: str, times: np.ndarray) -> np.ndarray:
            return np.einsum("...ab,...b->...a", hindrance(times), self._gradient(name, times))

        def diffusive(k: str, times: np.ndarray) -> np.ndarray:
            return equations.diffusive_flux(ions[k], hindered_gradient(f"{n}.{k}", times))

        def field(k: str, times: np.ndarray) -> np.ndarray:
            c, grad_v = self._si(f"{n}.{k}", times), hindered_gradient(f"{n}.potential", times)
            return equations.field_flux(ions[k], c[..., None], grad_v, psi)

        def advective(k: str, times: np.ndarray) -> np.ndarray:
            return (
                self._si(f"{n}.{k}", times)[..., None]
                * self._velocity(n, times)
                * (k not in self._reader.model.get("immobile", ()))
            )

        def resistivity(times: np.ndarray) -> np.ndarray:
            mean = np.trace(hindrance(times), axis1=2, axis2=3) / dimension
            weighted = [mean * self._si(f"{n}.{k}", times) for k in ions]
            return 1 / np.asarray(equations.conductivity(ions.values(), weighted, psi))

        def by_diffusion(times: np.ndarray) -> np.ndarray:
            amounts = [self._si(f"{n}.{k}", times) for k in ions]
            sigma = equations.conductivity(ions.values(), amounts, psi)
            driving = equations.charge_of(
                ions.values(),
                (i.diffusivity * c for i, c in zip(ions.values(), amounts, strict=True)),
            )
            media = self._si(f"{n}.volume_fraction", times)[..., None, None] * hindrance(times)
            return np.reshape(
                list(map(self._conductor.solve, media, sigma, driving)), np.shape(sigma)
            )

        if (
            n == ECS
            and "regions" in self._reader.model
            and any(ion.valence for ion in ions.values())
        ):
            self[f"{n}.potential.diffusion"] = Derivation("mV", by_diffusion)
            rest = self._sum((1, f"{n}.potential"), (-1, f"{n}.potential.diffusion"))
            self[f"{n}.potential.volume_conductor"] = Derivation("mV", rest)
        self[f"{n}.resistivity"] = Derivation("ohm m", resistivity)
        gradient = partial(self._gradient, f"{n}.potential")
        self[f"{n}.potential.gradient"] = Derivation("mV/um", gradient, True)
        ways = {"diffusive_": diffusive, "field_": field}
        if f"{n}.osmolarity" in self:
            ways["advective_"] = advective
        for k, ion in ions.items():
            parts: dict[str, _Compute] = {part: partial(way, k) for part, way in ways.items()}
            parts[""] = self._sum(*((1, f"{n}.{k}.{part}flux") for part in ways))
            for part, compute in parts.items():
                self[f"{n}.{k}.{part}flux"] = Derivation("umol/m^2/s", compute, True)
                current = self._sum((equations.charge_of([ion], [1.0]), f"{n}.{k}.{part}flux"))
                self[f"{n}.{k}.{part}current"] = Derivation("A/m^2", current, True)
        for part in (*ways, ""):
            total = self._sum(*((1, f"{n}.{k}.{part}current") for k in ions))
            self[f"{n}.{part}current"] = Derivation("A/m^2", total, True)
