"""Independent finite-volume solver of the astrocyte model with swelling and flow.

The state is each ion's amount per volume of tissue, and the astrocyte's volume fraction. In a
sealed slab, disc or ball no net current and no net fluid cross a face, which gives the gradients of
the potential and the pressure there.
"""

from dataclasses import dataclass

import numpy as np
from solvers.buffering import Buffering, Case, F, R

WIDTH = 7


@dataclass
class FlowCase(Case):
    water: float = 8.14e-14  # m/Pa/s
    stiffness: float = 2294.0  # Pa per unit of volume fraction
    turgor: float = 1000.0  # Pa
    impermeant_e: float = 23.432  # mM
    kappa_i: float = 0.0  # m^2/Pa/s
    kappa_e: float = 0.0
    osmotic_flow: bool = False
    mobility_e: float = 0.0  # m^2/V/s, along the field


SAETRA = {
    "temperature": 310.15,
    "c_m": 1e-6,
    "p_max": 1.12e-6,
    "j_in": 1e-6,
    "zone": (135e-6, 165e-6),
    "window": (10.0, 20.0),
    "t_end": 30.0,
    "c_i": (99.892102216, 15.474585473, 5.363687689),
    "c_e": (3.215795567, 144.090829054, 133.272624621),
    "v_m": -85.861202e-3,
}
M1 = {"kappa_i": 1.8375e-14, "kappa_e": 1.8375e-14}
M2 = M1 | {"osmotic_flow": True}
M3 = M2 | {"mobility_e": -2.6673e-8}


class Flow(Buffering):
    width = WIDTH

    def fields(self, y):
        p, psi, rt = self.p, self.psi, R * self.p.temperature
        dev = y.reshape(self.n, WIDTH).T
        ai, ae = p.a_i + dev[6], p.a_e - dev[6]
        ci, ce = (p.a_i * self.rest[:3] + dev[:3]) / ai, (p.a_e * self.rest[3:] + dev[3:6]) / ae
        v = p.v_m + F / (p.c_m * p.o_m) * (p.z * dev[:3]).sum(0)
        xe = p.impermeant_e * p.a_e / ae
        xi = (p.turgor / rt + p.impermeant_e + sum(p.c_e) - sum(p.c_i)) * p.a_i / ai
        pm = p.turgor + p.stiffness * dev[6]
        wm = p.water * (pm - rt * (ci.sum(0) + xi - ce.sum(0) - xe))

        e = psi / p.z * np.log(ce / ci)
        e_k0 = 1e3 * psi * np.log(p.c_e[0] / p.c_i[0])
        kir = (
            np.sqrt(ce[0] / p.c_e[0])
            * (1 + np.exp(18.4 / 42.4))
            / (1 + np.exp((1e3 * (v - e[0]) + 18.5) / 42.5))
            * (1 + np.exp(-(118.6 + e_k0) / 44.1))
            / (1 + np.exp(-(118.6 + 1e3 * v) / 44.1))
        )
        pump = p.p_max * ci[1] ** 1.5 / (ci[1] ** 1.5 + 10**1.5) * ce[0] / (ce[0] + 1.5)
        jm = np.array(
            [
                p.g_k * kir * (v - e[0]) / F - 2 * pump,
                p.g_na * (v - e[1]) / F + 3 * pump,
                -p.g_cl * (v - e[2]) / F,
            ]
        )

        def mid(f):
            return (f[..., 1:] + f[..., :-1]) / 2

        def grad(f):
            return np.diff(f) / self.h

        def fluxes(dv, dp):
            ui = -p.kappa_i * (dp + grad(pm) - p.osmotic_flow * rt * grad(xi))
            ue = -p.kappa_e * dp - p.mobility_e * dv
            ji = mid(ai) * (
                -p.d / p.lam_i**2 * (grad(ci) + p.z * mid(ci) * (dv + grad(v)) / psi) + ui * mid(ci)
            )
            je = mid(ae) * (
                -p.d / p.lam_e**2 * (grad(ce) + p.z * mid(ce) * dv / psi) + ue * mid(ce)
            )
            return ji, je, mid(ai) * ui, mid(ae) * ue

        def net(dv, dp):
            ji, je, qi, qe = fluxes(dv, dp)
            return np.array([(p.z * (ji + je)).sum(0), qi + qe])

        b = net(0.0, 0.0)
        by_v, by_p = (net(1e3, 0.0) - b) / 1e3, (net(0.0, 1e9) - b) / 1e9
        if p.kappa_i + p.kappa_e:
            det = by_v[0] * by_p[1] - by_p[0] * by_v[1]
            dv, dp = (
                (by_p[0] * b[1] - b[0] * by_p[1]) / det,
                (b[0] * by_v[1] - by_v[0] * b[1]) / det,
            )
        else:
            dv, dp = -b[0] / by_v[0], 0 * b[0]
        ji, je, qi, qe = fluxes(dv, dp)
        return {
            "ci": ci,
            "ce": ce,
            "v": v,
            "ai": ai,
            "ae": ae,
            "wm": wm,
            "jm": jm,
            "ji": ji,
            "je": je,
            "qi": qi,
            "qe": qe,
            "dv": dv,
            "dp": dp,
        }

    def rate(self, _t, y, j_in):
        p, f = self.p, self.fields(y)
        net = j_in * self.inside - p.k_dec * (f["ce"][0] - p.c_e[0])
        flux = np.zeros((WIDTH, self.n + 1), y.dtype)
        flux[:, 1:-1] = np.vstack([f["ji"], f["je"], f["qi"]]) * self.area
        rate = -np.diff(flux) / self.volume
        rate[:3] -= p.o_m * f["jm"]
        rate[3:6] += p.o_m * (f["jm"] + np.array([net, -net, 0 * net]))
        rate[6] -= p.o_m * f["wm"]
        return rate.T.ravel()

    def probe(self, t, x):
        """Concentrations, v_M, the cell's volume, potential, pressure and the flow outside."""
        f = self.at(t)
        potential, pressure = (np.append(0, np.cumsum(f[g]) * self.h) for g in ("dv", "dp"))
        potential, pressure = (
            g - np.average(g, weights=self.volume) for g in (potential, pressure)
        )
        cells = (*f["ci"], *f["ce"], 1e3 * f["v"], f["ai"], 1e3 * potential, pressure)
        return np.array(
            [
                *(np.interp(x, self.x, row) for row in cells),
                np.interp(x, self.faces, 1e6 * np.pad(f["qe"], 1)),
            ]
        )
