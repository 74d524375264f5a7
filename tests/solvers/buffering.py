"""Independent finite-volume solver of the two-domain model (SciPy BDF).

Cell-centred, concentrations as the only state, potential gradients from charge symmetry.
`symmetry` is 0 for a slab, 1 for a disc, 2 for a ball. SI units; mol/m^3 is mM.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

R, F = 8.314462618, 96485.33212


@dataclass
class Case:
    length: float = 3e-4
    a_i: float = 0.4
    a_e: float = 0.2
    o_m: float = 8e6
    lam_i: float = 3.2
    lam_e: float = 1.6
    c_m: float = 0.01
    temperature: float = 298.0
    g_k: float = 16.96
    g_na: float = 1.0
    g_cl: float = 0.5
    p_max: float = 1.115e-6
    kir: tuple = (18.4, 42.4, 42.5)  # numerator shift, numerator slope, denominator slope (mV)
    c_i: tuple = (99.959, 15.189, 5.145)  # K, Na, Cl
    c_e: tuple = (3.082, 144.622, 133.71)
    v_m: float = -83.6e-3
    k_dec: float = 2.9e-8
    j_in: float = 5.5e-7
    zone: tuple = (0.0, 3e-5)
    window: tuple = (100.0, 400.0)
    t_end: float = 600.0
    symmetry: int = 0
    z: np.ndarray = field(default_factory=lambda: np.array([1.0, 1.0, -1.0])[:, None])
    d: np.ndarray = field(default_factory=lambda: np.array([1.96e-9, 1.33e-9, 2.03e-9])[:, None])


class Buffering:
    width = 6

    def __init__(self, case, cells):
        self.p, self.n = case, cells
        self.faces = np.linspace(0, case.length, cells + 1)
        self.x = (self.faces[1:] + self.faces[:-1]) / 2
        self.h = case.length / cells
        m = case.symmetry + 1
        self.area = self.faces[1:-1] ** case.symmetry
        self.volume = np.diff(self.faces**m) / m
        self.inside = np.diff(np.clip(self.faces, *case.zone) ** m) / m / self.volume
        self.psi = R * case.temperature / F
        self.rest = np.array([*case.c_i, *case.c_e])[:, None]

    def fields(self, y):
        """Every derived quantity, from the deviations from the initial concentrations."""
        p, psi = self.p, self.psi
        dev = y.reshape(self.n, 6).T
        ci, ce = np.split(self.rest + dev, 2)
        v = p.v_m + F * p.a_i / (p.c_m * p.o_m) * (p.z * dev[:3]).sum(0)
        e = psi / p.z * np.log(ce / ci)
        e_k0 = 1e3 * psi * np.log(p.c_e[0] / p.c_i[0])
        shift, top, bottom = p.kir
        kir = (
            np.sqrt(ce[0] / p.c_e[0])
            * (1 + np.exp(shift / top))
            / (1 + np.exp((1e3 * (v - e[0]) + 18.5) / bottom))
            * (1 + np.exp(-(118.6 + e_k0) / 44.1))
            / (1 + np.exp(-(118.6 + 1e3 * v) / 44.1))
        )
        pump = p.p_max * ci[1] ** 1.5 / (ci[1] ** 1.5 + 10**1.5) * ce[0] / (ce[0] + 1.5)
        j_kir = p.g_k * kir * (v - e[0]) / F
        jm = np.array(
            [j_kir - 2 * pump, p.g_na * (v - e[1]) / F + 3 * pump, -p.g_cl * (v - e[2]) / F]
        )
        out = {"ci": ci, "ce": ce, "v": v, "e": e, "jm": jm, "j_kir": j_kir, "pump": pump}
        mob, sigma, i_d = {}, {}, {}
        for n, c, lam, a in (("i", ci, p.lam_i, p.a_i), ("e", ce, p.lam_e, p.a_e)):
            out["jd" + n] = -p.d / lam**2 * np.diff(c) / self.h
            mob[n] = p.d / lam**2 * p.z / psi * (c[:, 1:] + c[:, :-1]) / 2
            sigma[n] = a * (p.z * mob[n]).sum(0)
            i_d[n] = a * (p.z * out["jd" + n]).sum(0)
            out["r" + n] = psi * lam**2 / (F * (p.d * p.z**2 * c).sum(0))
        dv = np.diff(v) / self.h
        out["grad_e"] = (i_d["i"] + i_d["e"] - sigma["i"] * dv) / (sigma["i"] + sigma["e"])
        out["jfe"], out["jfi"] = -mob["e"] * out["grad_e"], -mob["i"] * (out["grad_e"] + dv)
        return out

    def rate(self, _t, y, j_in):
        p, f = self.p, self.fields(y)
        net = j_in * self.inside - p.k_dec * (f["ce"][0] - p.c_e[0])
        flux = np.zeros((6, self.n + 1), y.dtype)
        flux[:3, 1:-1], flux[3:, 1:-1] = (
            (f["jdi"] + f["jfi"]) * self.area,
            (f["jde"] + f["jfe"]) * self.area,
        )
        rate = -np.diff(flux) / self.volume
        rate[:3] -= p.o_m / p.a_i * f["jm"]
        rate[3:] += p.o_m / p.a_e * (f["jm"] + np.array([net, -net, 0 * net]))
        return rate.T.ravel()

    def jacobian(self, t, y, j_in):
        """By complex steps, since differences drown in the stiff v_M term."""
        size, rows, cols, vals = y.size, [], [], []
        row, period = np.arange(size), 3 * self.width
        for colour in range(period):
            step = y.astype(complex)
            step[colour::period] += 1e-30j
            first = (row // self.width - 1) * self.width
            col = first + (colour - first) % period
            keep = (col >= 0) & (col < size)
            rows.append(row[keep]), cols.append(col[keep])
            vals.append(self.rate(t, step, j_in).imag[keep] / 1e-30)
        return sp.csc_matrix(
            (np.concatenate(vals), (np.concatenate(rows), np.concatenate(cols))), (size, size)
        )

    def solve(self, tol=1e-7):
        p, y, self.pieces, self.steps = self.p, np.zeros(self.width * self.n), [], 0
        edges = [0.0, *p.window, p.t_end]
        for t0, t1, j in zip(edges[:-1], edges[1:], (0.0, p.j_in, 0.0), strict=True):
            if t1 > t0:
                s = solve_ivp(
                    self.rate,
                    (t0, t1),
                    y,
                    "BDF",
                    args=(j,),
                    jac=self.jacobian,
                    rtol=tol,
                    atol=tol,
                    dense_output=True,
                )
                assert s.success, s.message
                y, self.steps = s.y[:, -1], self.steps + s.t.size
                self.pieces.append((t1, s.sol))
        return self

    def at(self, t):
        return self.fields(next(sol for t1, sol in self.pieces if t <= t1)(t))

    def probe(self, t, x):
        """K_I, Na_I, Cl_I, K_E, Na_E, Cl_E (mM) and v_M (mV) at one time and place."""
        f = self.at(t)
        return np.array([np.interp(x, self.x, row) for row in (*f["ci"], *f["ce"], 1e3 * f["v"])])
