"""Baseline B: the paper's case as a user would write it, in NumPy with SciPy's BDF.

Vertex-centred finite volumes. The sparse Jacobian is exact: complex steps, 18 columns at a time.
It shares no code with edfem.
"""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

F, PSI = 96485.33212, 8.314462618 * 298 / 96485.33212
LENGTH, AREA, CAPACITANCE = 300e-6, 8e6, 0.01
Z = np.array([1.0, 1.0, -1.0])[:, None]  # K, Na, Cl
FRACTION = np.array([0.2, 0.4])[:, None, None]  # outside, inside
MOBILITY = FRACTION * np.array([1.96e-9, 1.33e-9, 2.03e-9])[:, None]
MOBILITY = MOBILITY / np.array([1.6, 3.2])[:, None, None] ** 2
C0 = np.array([[3.082, 144.622, 133.71], [99.959, 15.189, 5.145]])[..., None]
V0, E0 = -0.0836, PSI * np.log(3.082 / 99.959)
KIR = (1 + np.exp(18.4 / 42.4)) * (1 + np.exp(-(0.1186 + E0) / 0.0441)) / np.sqrt(3.082)


def membrane_potential(change: np.ndarray) -> np.ndarray:
    return V0 + 0.4 * F / (CAPACITANCE * AREA) * (Z * change[..., 1, :, :]).sum(axis=-2)


def rates(change: np.ndarray, inflow: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """`change` is (..., compartment, ion, node), counted from the initial values."""
    c, v, h = C0 + change, membrane_potential(change), widths[1]
    outside, inside = c[..., 0, :, :], c[..., 1, :, :]
    drive = v[..., None, :] - PSI / Z * np.log(outside / inside)
    k_out, na_in = outside[..., 0, :], inside[..., 1, :] ** 1.5
    kir = KIR * np.sqrt(k_out) / (1 + np.exp((drive[..., 0, :] + 0.0185) / 0.0425))
    kir /= 1 + np.exp(-(0.1186 + v) / 0.0441)
    pump = 1.115e-6 * na_in / (na_in + 10**1.5) * k_out / (k_out + 1.5)
    outward = drive * (np.array([16.96, 1.0, -0.5])[:, None] / F)
    outward[..., 0, :] = outward[..., 0, :] * kir - 2 * pump
    outward[..., 1, :] += 3 * pump

    diffusive = -MOBILITY / h * (c[..., 1:] - c[..., :-1])
    carried = MOBILITY * Z / (2 * PSI) * (c[..., 1:] + c[..., :-1])
    sigma, slope = (Z * carried).sum(axis=-2), (v[..., 1:] - v[..., :-1]) / h
    field = ((Z * diffusive).sum(axis=(-3, -2)) - sigma[..., 1, :] * slope) / sigma.sum(axis=-2)
    flux = diffusive - carried * np.stack([field, field + slope], axis=-2)[..., None, :]

    total = np.zeros_like(change)
    total[..., :-1] -= flux
    total[..., 1:] += flux
    total /= widths
    total[..., 0, :, :] += AREA * outward
    total[..., 1, :, :] -= AREA * outward
    source = AREA * (inflow - 2.9e-8 * change[..., 0, 0, :])
    total[..., 0, 0, :] += source
    total[..., 0, 1, :] -= source
    return total / FRACTION


def solve(divisions: int, tolerance: float, output: Path | None = None) -> np.ndarray:
    """Returns (time, probe, quantity): six concentrations and v_M, each second."""
    x, h = np.linspace(0, LENGTH, divisions + 1, retstep=True)
    left, right = np.maximum(x - h / 2, 0), np.minimum(x + h / 2, LENGTH)
    widths, count = right - left, len(x)
    zone = np.clip(30e-6 - left, 0, widths) / widths

    # The state is ordered by node, which makes the Jacobian banded.
    def slope(t: float, y: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        change = np.ascontiguousarray(y.reshape(-1, count, 6).mT).reshape(-1, 2, 3, count)
        return rates(change, inflow, widths).reshape(-1, 6, count).mT.reshape(y.shape)

    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(count, count))
    rows, columns = sparse.kron(band, np.ones((6, 6)), "coo").coords
    seeds = 1e-30j * (np.arange(6 * count) % 18 == np.arange(18)[:, None])

    def jacobian(t: float, y: np.ndarray, inflow: np.ndarray) -> sparse.csc_array:
        values = slope(t, y + seeds, inflow).imag[columns % 18, rows] * 1e30
        return sparse.csc_array((values, (rows, columns)))

    saved = [np.zeros((1, 6 * count))]
    for start, end, flux in ((0, 100, 0.0), (100, 400, 5.5e-7), (400, 600, 0.0)):
        solution = solve_ivp(
            slope, (start, end), saved[-1][-1], "BDF", np.arange(start + 1, end + 1),
            args=(flux * zone,), jac=jacobian, rtol=tolerance, atol=tolerance,
        )  # fmt: skip
        assert solution.success
        saved.append(solution.y.T)
    change = np.concatenate(saved).reshape(-1, count, 2, 3).transpose(0, 2, 3, 1)
    v_m = 1e3 * membrane_potential(change)[:, None]
    fields = np.concatenate([(C0 + change).reshape(-1, 6, count), v_m], axis=1)
    probes = fields[..., [divisions // 20, divisions // 2]].mT
    if output:
        np.save(output / "fields.npy", fields)
        np.savetxt(output / "probes.csv", probes.reshape(-1, 7), "%.12g", ",")
    return probes
