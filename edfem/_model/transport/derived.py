"""The fluxes and currents of a result along each compartment, and the parts of its potential."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from edfem._model.tissue.equations import charge_of
from edfem._model.tissue.quantities import ECS, Derivation, Quantities
from edfem._model.transport import equations

type Way = Callable[[str, np.ndarray], np.ndarray]  # gives a solute's flux, for indices of times


def derive(q: Quantities) -> None:
    for n in q.model["conducting"]:
        q[f"{n}.resistivity"] = Derivation(
            "ohm m", partial(_resistivity, q, n), is_of_the_medium=True
        )
        gradient = partial(q.gradient, f"{n}.potential")
        q[f"{n}.potential.gradient"] = Derivation("mV/um", gradient, is_vector=True)
        add_way(q, n, "diffusive", partial(_diffusive, q, n))
        add_way(q, n, "field", partial(_field, q, n))
    is_charged = any(ion.valence for ion in q.ions[ECS].values())
    # The first release saved neither regions nor the volumes that this needs.
    if ECS in q.model["conducting"] and is_charged and "regions" in q.model:
        _split_potential(q)


def add_way(q: Quantities, n: str, name: str, way: Way) -> None:
    """Add the fluxes and currents of one way in which solutes move, and count it in their sums."""
    ions, vector = q.ions[n], partial(Derivation, is_vector=True, compartment=n)
    q.ways[n].append(name)
    for k in ions:
        q[f"{n}.{k}.{name}_flux"] = vector("umol/m^2/s", partial(way, k))
        parts = [(1, f"{n}.{k}.{known}_flux") for known in q.ways[n]]
        q[f"{n}.{k}.flux"] = vector("umol/m^2/s", q.sum(*parts))
    for part in (f"{name}_", ""):
        terms = {k: (charge_of([ion], [1.0]), f"{n}.{k}.{part}flux") for k, ion in ions.items()}
        for k, term in terms.items():
            q[f"{n}.{k}.{part}current"] = vector("A/m^2", q.sum(term))
        q[f"{n}.{part}current"] = vector("A/m^2", q.sum(*terms.values()))


def _hindrance(q: Quantities, n: str, times: np.ndarray) -> np.ndarray:
    """The tensor 1 / lambda^2 by time and node. It has one time if it does not change."""
    dimension = q.model["dimension"]
    tensor = q.constant(f"{n}.hindrance").reshape(1, -1, dimension, dimension)
    names = [f"{n}.relative_tortuosity{end}" for end in ("", ".x", ".y", ".z")]
    ratios = [q.si(name, times) for name in names if name in q]
    return tensor / np.stack(ratios, axis=2)[..., None] ** 2 if ratios else tensor


def _hindered_gradient(q: Quantities, n: str, name: str, times: np.ndarray) -> np.ndarray:
    tensor, grid = _hindrance(q, n, times), q.saved.grid
    if grid.is_surface and not np.allclose(tensor, tensor[..., :1, :1] * np.eye(3)):
        along = q.slopes(1e-6 * grid.points.T).transpose(1, 0, 2)
        normals = np.linalg.eigh(np.nan_to_num(along.mT @ along))[1][..., 0]
        tensor = equations.within_sheet(tensor, normals)
    return np.einsum("...ab,...b->...a", tensor, q.gradient(f"{n}.{name}", times))


def _diffusive(q: Quantities, n: str, k: str, times: np.ndarray) -> np.ndarray:
    return equations.diffusive_flux(q.ions[n][k], _hindered_gradient(q, n, k, times))


def _field(q: Quantities, n: str, k: str, times: np.ndarray) -> np.ndarray:
    c, grad_v = q.si(f"{n}.{k}", times), _hindered_gradient(q, n, "potential", times)
    return equations.field_flux(q.ions[n][k], c[..., None], grad_v, q.psi)


def _resistivity(q: Quantities, n: str, times: np.ndarray) -> np.ndarray:
    mean = np.trace(_hindrance(q, n, times), axis1=2, axis2=3) / q.model["dimension"]
    weighted = [mean * q.si(f"{n}.{k}", times) for k in q.ions[n]]
    return 1 / np.asarray(equations.conductivity(q.ions[n].values(), weighted, q.psi))


def _split_potential(q: Quantities) -> None:
    ions = q.ions[ECS]

    @cache
    def solver() -> Callable[..., np.ndarray]:
        from edfem._model.transport.conductor import Conductor  # SciPy is slow to import

        volumes, bathed = (q.constant(name)[:, 0] for name in ("volume", "bathed"))
        return Conductor(q.saved.grid, q.saved.radial_power, volumes, bathed > 0).solve

    def by_diffusion(times: np.ndarray) -> np.ndarray:
        q.doubt("a part of the potential")
        amounts = [q.si(f"{ECS}.{k}", times) for k in ions]
        sigma = equations.conductivity(ions.values(), amounts, q.psi)
        # The diffusive flux is linear, so this is the quantity whose gradient drives the current.
        driving = -charge_of(ions.values(), map(equations.diffusive_flux, ions.values(), amounts))
        media = q.si(f"{ECS}.volume_fraction", times)[..., None, None] * _hindrance(q, ECS, times)
        found = np.reshape(list(map(solver(), media, sigma, driving)), np.shape(sigma))
        if (reference := q.model.get("reference")) is None:
            return found
        nodes, weights, _ = q.saved.grid.locate(np.array([q.model["probes"][reference]]))
        return found - found[:, nodes[0]] @ weights.T

    q[f"{ECS}.potential.diffusion"] = Derivation("mV", by_diffusion, is_local=False)
    rest = q.sum((1, f"{ECS}.potential"), (-1, f"{ECS}.potential.diffusion"))
    q[f"{ECS}.potential.volume_conductor"] = Derivation("mV", rest, is_local=False)
