"""Independent solver of the paper's tissue under saline, with end-feet at the surface (SciPy BDF).

The finite volumes are centred on vertices. Tissue fills [0, length], saline goes on for `saline`,
and a bath ends it.
"""

import numpy as np
from solvers.buffering import Buffering, F, R


class Slice(Buffering):
    def __init__(self, case, h, saline, g_foot):
        self.p, self.h, self.g_foot = case, h, g_foot
        self.foot, self.n = round(case.length / h), round((case.length + saline) / h) + 1
        self.x = np.arange(self.n) * h
        left, right = np.maximum(self.x - h / 2, 0), np.minimum(self.x + h / 2, self.x[-1])

        def share(a, b):
            return np.clip(right, a, b) - np.clip(left, a, b)

        self.tissue, self.zone = share(0, case.length), share(*case.zone)
        self.volume_e = case.a_e * self.tissue + share(case.length, 1)
        self.wet = np.arange(self.n - 1) >= self.foot
        self.psi, self.rest = R * case.temperature / F, np.array([*case.c_i, *case.c_e])[:, None]

    def fields(self, y):
        p, f = self.p, super().fields(y)  # for the membrane; transport is redone with the saline
        carry = {
            "ci": np.where(self.wet, 0, p.a_i / p.lam_i**2),
            "ce": np.where(self.wet, 1, p.a_e / p.lam_e**2),
        }
        diffusive = {n: -w * p.d * np.diff(f[n]) / self.h for n, w in carry.items()}
        mobile = {
            n: w * p.d * p.z / self.psi * (f[n][:, 1:] + f[n][:, :-1]) / 2 for n, w in carry.items()
        }
        charge, dv = lambda j: (p.z * j).sum(0), np.diff(f["v"]) / self.h
        grad = (charge(sum(diffusive.values())) - charge(mobile["ci"]) * dv) / charge(
            sum(mobile.values())
        )
        f["along"] = np.vstack(
            [diffusive["ci"] - mobile["ci"] * (grad + dv), diffusive["ce"] - mobile["ce"] * grad]
        )
        f["v_e"] = -np.append(np.cumsum(grad[::-1])[::-1], 0) * self.h
        return f

    def rate(self, _t, y, j_in):
        p, f = self.p, self.fields(y)
        net = p.o_m * (j_in * self.zone - p.k_dec * (f["ce"][0] - p.c_e[0]) * self.tissue)
        across = p.o_m * self.tissue * f["jm"]
        across[0, self.foot] += self.g_foot * (f["v"] - f["e"][0])[self.foot] / F
        rate = -np.diff(np.pad(f["along"], ((0, 0), (1, 1))))
        rate[:3] = (rate[:3] - across) / np.where(
            self.tissue > 1e-3 * self.h, p.a_i * self.tissue, np.inf
        )
        rate[3:] = (rate[3:] + across + np.array([net, -net, 0 * net])) / self.volume_e
        rate[3:, -1] = 0
        return rate.T.ravel()

    def probe(self, t, x):
        f = self.at(t)
        cell = np.where(x <= self.p.length * (1 + 1e-9), 1, np.nan)
        rows = (*f["ce"], 1e3 * f["v_e"], *(cell * f["ci"]), cell * 1e3 * f["v"])
        return np.array([np.interp(x, self.x, row) for row in rows])
