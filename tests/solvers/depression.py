"""Independent solver of spreading depression with swelling, in 1D (Ellingsrud et al. 2021, 2022).

Cell-centred finite volumes with central fluxes, and SciPy's variable-order BDF with a banded
Jacobian; nothing is split or lagged. The unknowns are the cells' volume fractions and membrane
potentials, the gates, and the amounts of Na, K and glutamate per volume of tissue. Cl follows from
the charge relations, and the extracellular field from zero total current. SI units; mol/m3 = mM.
"""

import numpy as np
from scipy.integrate import BDF
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import identity

F, R = 96485.332, 8.3144598
SHARED = {
    "T": 310.15,
    "D_Na": 1.33e-9,
    "D_K": 1.96e-9,
    "D_Cl": 2.03e-9,
    "tortuosity": 1.0,
    "C": 7.5e-3,
    "eta_N": 5.4e-10,
    "P_NaP": 2e-7,
    "P_KDR": 1e-5,
    "P_KA": 1e-6,
    "g_Na_N": 0.2,
    "g_K_N": 0.7,
    "g_Cl_N": 2.0,
    "pump_N": 0.1372,
    "half_K": 2.0,
    "half_Na": 7.7,
    "x_trig": 2e-5,
    "t_trig": 2.0,
}
MODELS = {
    "two": dict(
        SHARED,
        gamma_N=6.3849e5,
        g_trig=5.0,
        alpha_N=0.8,
        v_N=-0.071,
        Na_N=9.3,
        K_N=132.0,
        Cl_N=8.0,
        Na_E=137.0,
        K_E=4.0,
        Cl_E=114.0,
    ),
    "three": dict(
        SHARED,
        gamma_N=5.3849e5,
        gamma_G=6.3849e5,
        eta_G=5.4e-10,
        xi_G=0.05,
        D_Glu=7.6e-10,
        g_Na_G=0.072,
        g_Cl_G=0.5,
        g_Kir=1.3,
        nkcc=8.13e-4,
        pump_G=0.0372,
        P_NMDA=1e-7,
        Mg=2.0,
        k1=3.94,
        k2=1.94,
        k3=0.0213,
        k4=0.00277,
        half_Glu=2.3e-3,
        nu=0.1,
        A=0.1,
        B_e=1 / 42,
        B_g=1 / 84,
        R_g=1e-3,
        R_e=1e-3,
        eps=0.02299,
        g_trig=0.3,
        alpha_N=0.5,
        alpha_G=0.3,
        v_N=-0.0685,
        v_G=-0.082,
        Na_N=9.3,
        K_N=130.0,
        Cl_N=8.7,
        Glu_N=10.0,
        Na_G=14.0,
        K_G=130.0,
        Cl_G=8.5,
        Glu_G=0.01,
        Na_E=140.5,
        K_E=4.0,
        Cl_E=113.0,
        Glu_E=1e-5,
    ),
}
GATES = ["m_NaP", "h_NaP", "m_KDR", "m_KA", "h_KA"]
Z = {"Na": 1, "K": 1, "Cl": -1, "Glu": 0}
exp, log = np.exp, np.log


def bern(u):
    u = u + 1e-300  # so that 0 gives 1
    return u / np.expm1(u)


def rates(v):
    """Opening and closing rates in 1/ms, in the order of GATES."""
    V = 1e3 * v
    m = 1 / (1 + exp(-0.143 * V - 5.67))
    return [
        (m / 6, (1 - m) / 6),
        (5.12e-6 * exp(-0.056 * V - 2.94), 1.6e-4 / (1 + exp(-0.2 * V - 8))),
        (0.08 * bern(-0.2 * (V + 34.9)), 0.25 * exp(-0.025 * V - 1.25)),
        (0.2 * bern(-0.1 * (V + 56.9)), 0.175 * bern(0.1 * (V + 29.9))),
        (0.016 * exp(-0.056 * V - 4.61), 0.5 / (1 + exp(-0.2 * V - 11.98))),
    ]


class Tissue:
    def __init__(self, p, length, n):
        self.p, self.n, self.h, self.psi = p, n, length / n, R * p["T"] / F
        self.x = (np.arange(n) + 0.5) * self.h
        self.glia = "alpha_G" in p
        self.cells, self.ions = (
            ("NG", ["Na", "K", "Cl", "Glu"]) if self.glia else ("N", ["Na", "K", "Cl"])
        )
        self.all, self.solved = self.cells + "E", [k for k in self.ions if k != "Cl"]
        local = GATES + ["y", "d1"] * self.glia + [k + "_N" for k in self.solved]
        linked = [q + "_" + r for q in ("alpha", "v") for r in self.cells] + [
            k + "_" + r for r in self.all[1:] for k in self.solved
        ]
        self.names, self.n_local, self.m = local + linked, len(local), len(local + linked)
        self.band = self.m + len(linked) - 1
        edge = np.minimum(np.arange(n + 1) * self.h / p["x_trig"], 1)  # exact cell means of cos^2
        self.shape = np.diff(edge + np.sin(np.pi * edge) / np.pi) * p["x_trig"] / (2 * self.h)
        u = dict(p, alpha_E=1 - sum(p["alpha_" + r] for r in self.cells))
        u.update(
            {k + "_" + r: p[k + "_" + r] * u["alpha_" + r] for k in self.ions for r in self.all}
        )
        u.update({g: a / (a + b) for g, (a, b) in zip(GATES, rates(p["v_N"]), strict=False)})
        if self.glia:
            ratio = p["k1"] * self.bound(p["Glu_E"]) / p["k2"]
            u["y"] = 1 / (1 + ratio * (1 + p["k3"] / p["k4"]))
            u["d1"] = ratio * u["y"]
        q = self.charge(u)
        self.fixed = {
            r: u["Na_" + r] + u["K_" + r] - u["Cl_" + r] - q[r] for r in self.all
        }  # immobile anions
        self.y0 = np.tile([float(u[k]) for k in self.names], n)
        size = {"v": 0.01, "alpha": 0.1, "Na": 1.0, "K": 1.0, "Glu": 1e-3}  # atol = tol * size
        self.size = np.tile([size.get(k.split("_")[0], 0.1) for k in self.names], n)

    def bound(self, glu):
        g = np.abs(glu) * np.sqrt(np.abs(glu))
        return g / (g + self.p["half_Glu"] ** 1.5)

    def charge(self, u):
        q = {r: self.p["gamma_" + r] * self.p["C"] / F * u["v_" + r] for r in self.cells}
        return dict(q, E=-sum(q.values()))

    def unpack(self, y):
        """The state by name, with concentrations in place of amounts."""
        u = dict(
            zip(
                self.names,
                y.reshape(-1, self.m).T.copy().reshape(self.m, *y.shape[:-1], self.n),
                strict=False,
            )
        )
        u["alpha_E"] = 1 - sum(u["alpha_" + r] for r in self.cells)
        for r, q in self.charge(u).items():
            u["Cl_" + r] = u["Na_" + r] + u["K_" + r] - self.fixed[r] - q
            for k in self.ions:
                u[k + "_" + r] /= u["alpha_" + r]
        return u

    def transport(self, u):
        """Fluxes per area of tissue, and the extracellular potential's gradient, on inner faces."""
        p, mean, grad = (
            self.p,
            lambda a: 0.5 * (a[..., 1:] + a[..., :-1]),
            lambda a: (a[..., 1:] - a[..., :-1]) / self.h,
        )
        weight = {"E": mean(u["alpha_E"]) / p["tortuosity"] ** 2, "G": p.get("xi_G")}
        flux, mobility = {}, {}  # flux = its value at no extracellular field - mobility * gradient
        for r in self.all[1:]:
            dv = grad(u["v_G"]) if r == "G" else 0
            for k in self.ions:
                D, c = p["D_" + k] * weight[r], u[k + "_" + r]
                mobility[k, r] = Z[k] / self.psi * D * mean(c)
                flux[k, r] = -D * grad(c) - mobility[k, r] * dv
        dphi = sum(Z[k] * flux[k, r] for k, r in flux) / sum(Z[k] * mobility[k, r] for k, r in flux)
        return {key: flux[key] - mobility[key] * dphi for key in flux}, dphi

    def membranes(self, t, u):
        """Outward fluxes per area of membrane, and the gates' derivatives."""
        p, v = self.p, u["v_N"]
        drive = {
            (k, r): u["v_" + r] - self.psi / Z[k] * log(u[k + "_E"] / u[k + "_" + r])
            for k in self.ions[:3]
            for r in self.cells
        }
        w, b = v / self.psi, bern(v / self.psi)
        ghk = {k: F * ((b + w) * u[k + "_N"] - b * u[k + "_E"]) for k in ("Na", "K")}
        trigger = (
            p["g_trig"] * self.shape * np.sin(np.pi * t / p["t_trig"]) if t < p["t_trig"] else 0
        )
        currents = {(k, "N"): (p[f"g_{k}_N"] + trigger) * drive[k, "N"] for k in self.ions[:3]}
        currents["Na", "N"] += p["P_NaP"] * u["m_NaP"] ** 2 * u["h_NaP"] * ghk["Na"]
        currents["K", "N"] += (
            p["P_KDR"] * u["m_KDR"] ** 2 + p["P_KA"] * u["m_KA"] ** 2 * u["h_KA"]
        ) * ghk["K"]
        d, J = (
            {g: 1e3 * (a - (a + b) * u[g]) for g, (a, b) in zip(GATES, rates(v), strict=False)},
            {},
        )
        if self.glia:
            N, G, E, V, VG = u["Glu_N"], u["Glu_G"], u["Glu_E"], 1e3 * v, 1e3 * u["v_G"]
            f = self.bound(E)
            P = p["P_NMDA"] * f * u["y"] / (1 + 0.56 * p["Mg"] / 3.57 * exp(-0.062 * V))
            for k, share in (("Na", 2 / 3), ("K", 1 / 3)):
                currents[k, "N"] += share * P * (2 * ghk["Na"] + ghk["K"]) / 3
            d["y"] = p["k2"] * u["d1"] - p["k1"] * f * u["y"]
            d["d1"] = -d["y"] - p["k3"] * u["d1"] + p["k4"] * (1 - u["y"] - u["d1"])
            kir = (
                np.sqrt(u["K_G"] / p["K_G"])
                * (1 + exp(18.5 / 42.5))
                / (1 + exp((1e3 * drive["K", "G"] + 18.5) / 42.5))
                * (1 + exp(-203.8 / 44.1))
                / (1 + exp((VG - 118.6) / 44.1))
            )
            co = p["nkcc"] / self.psi * (drive["Na", "G"] + drive["K", "G"] - 2 * drive["Cl", "G"])
            currents["Na", "G"] = p["g_Na_G"] * drive["Na", "G"] + co
            currents["K", "G"] = p["g_Kir"] * kir * drive["K", "G"] + co
            currents["Cl", "G"] = p["g_Cl_G"] * drive["Cl", "G"] - 2 * co
            release = 0.76 * p["A"] * N / (N + p["eps"]) * exp(-0.0044 * (V - 8.66) ** 2)
            back = p["B_g"] * (G - p["R_g"] * N)
            for r, j in (
                ("N", release - p["nu"] * p["B_e"] * (E - p["R_e"] * p["R_g"] * N) - back),
                ("G", back - (1 - p["nu"]) * p["B_e"] * (E - p["R_e"] * G)),
            ):
                J["Glu", r] = j
        for r in self.cells:
            a, b = 1 + p["half_K"] / u["K_E"], 1 + p["half_Na"] / u["Na_" + r]
            pump = p["pump_" + r] / (a * a * b * b * b)
            currents["Na", r] += 3 * pump
            currents["K", r] -= 2 * pump
        return {**J, **{(k, r): i / (Z[k] * F) for (k, r), i in currents.items()}}, d

    def rhs(self, t, y):
        p, u = self.p, self.unpack(y)
        J, d = self.membranes(t, u)
        d.update({k + "_" + r: -p["gamma_" + r] * j for (k, r), j in J.items()})
        d.update({k + "_E": -sum(d[k + "_" + r] for r in self.cells) for k in self.ions})
        for (k, r), j in self.transport(u)[0].items():
            j = j / self.h
            d[k + "_" + r][..., :-1] -= j
            d[k + "_" + r][..., 1:] += j
        osm = {
            r: self.fixed[r] / u["alpha_" + r] + sum(u[k + "_" + r] for k in self.ions)
            for r in self.all
        }
        for r in self.cells:
            d["alpha_" + r] = p["gamma_" + r] * p["eta_" + r] * R * p["T"] * (osm[r] - osm["E"])
            d["v_" + r] = (
                F / (p["gamma_" + r] * p["C"]) * (d["Na_" + r] + d["K_" + r] - d["Cl_" + r])
            )
        return np.array([d[k] for k in self.names]).reshape(self.m, -1).T.reshape(y.shape)

    def jac(self, t, y):
        """Coloured differences, in LAPACK's band storage."""
        n, m, b, lo = self.n, self.m, self.band, self.n_local
        step = (1e-7 * (np.abs(y) + self.size)).reshape(n, m)
        colours = [(j, 0, 1) for j in range(lo)] + [
            (j, first, 3) for j in range(lo, m) for first in range(3)
        ]
        Y = np.tile(y.reshape(n, m), (len(colours) + 1, 1, 1))
        for c, (j, first, stride) in enumerate(colours):
            Y[c, first::stride, j] += step[first::stride, j]
        f = self.rhs(t, Y.reshape(len(Y), -1)).reshape(Y.shape)
        df, J = np.pad(f[:-1] - f[-1], ((0, 0), (1, 1), (0, 0))), np.zeros((n, m, 3 * b + 1))
        for c, (j, first, stride) in enumerate(colours):
            for side, top in [(0, 0)] if j < lo else [(0, 0), (-1, lo), (1, lo)]:
                row = 2 * b + side * m - j
                J[first::stride, j, row + top : row + m] = (
                    df[c, first + 1 + side : n + 1 + side : stride, top:]
                    / step[first::stride, j, None]
                )
        return J.reshape(n * m, -1).T

    def steps(self, end, tol):
        """SciPy's BDF solver after each step, with a banded LU for its linear algebra."""
        y, b, t = self.y0, self.band, 0.0
        for stop in sorted({min(self.p["t_trig"], end), end}):
            ode = BDF(
                self.rhs,
                t,
                y,
                stop,
                rtol=tol,
                atol=tol * self.size,
                jac=identity(y.size, format="csc"),
                first_step=1e-6,
                max_step=0.05 if t == 0 else 1.0,
            )
            ode.jac, ode.J, ode.I, ode.newton_tol = (
                self.jac,
                self.jac(t, y),
                np.eye(3 * b + 1)[:, [2 * b]],
                0.03,
            )
            ode.lu = lambda A: dgbtrf(A, b, b, overwrite_ab=True)[:2]
            ode.solve_lu = lambda lu, r: dgbtrs(lu[0], b, b, r, lu[1])[0]
            while ode.status == "running":
                with np.errstate(all="ignore"):
                    message = ode.step()
                if ode.status == "failed":
                    raise RuntimeError(f"at t = {ode.t}: {message}")
                yield ode
            t, y = ode.t, ode.y


def courses(model, times, probe=1e-3, length=2e-3, cells=800, tolerance=1e-5):
    """Each quantity at the probe, by its name in edfem's results, in mM and mV."""
    tissue, rows = Tissue(MODELS[model], length, cells), []
    names = {"N": "neuron", "G": "glia", "E": "ecs"}

    def sample(y):
        u, slopes = tissue.unpack(y), tissue.transport(tissue.unpack(y))[1]
        potential = np.append(0, np.cumsum(slopes)) * tissue.h
        found = {"ecs.potential": 1e3 * (potential - potential.mean())}
        for r in tissue.all:
            found |= {f"{names[r]}.{k}": u[f"{k}_{r}"] for k in tissue.ions}
            found[f"{names[r]}.volume_fraction"] = u[f"alpha_{r}"]
        found |= {f"{names[r]}.v_m": 1e3 * u[f"v_{r}"] for r in tissue.cells}
        return {name: np.interp(probe, tissue.x, values) for name, values in found.items()}

    for ode in tissue.steps(times[-1], tolerance):
        while len(rows) < len(times) and times[len(rows)] <= ode.t + 1e-9:
            rows.append(sample(ode.dense_output()(times[len(rows)])))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
