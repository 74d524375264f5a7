"""Independent solver of the neuron of Hübel and Dahlem (2014): its runs, folds and Hopf points.

The units are mV, mM, ms and uA/cm^2. The state is v, n, K inside, Cl inside and, with a bath, the K
gained outside.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

GAMMA = 9.55589e-5 / 2.16  # mM/ms inside, per uA/cm^2


@dataclass
class Point:
    pump: float = 6.8
    g_cl: float = 0.02
    g_k: float = 40.0
    gain: float = 0.0  # K added outside, mM
    bath: float | None = None
    exchange: float = 3e-5  # 1/ms

    start = np.array([-67.193253, 0.069410823, 129.25764, 9.900239])

    def outside_k(self, y):
        return 4 + 3 * (self.start[2] - y[2]) + (y[4] if self.bath else self.gain)

    def rate(self, y, on=1.0):
        v, n, k, cl = y[:4]
        na = 25.231485 + (self.start[2] - k) - (self.start[3] - cl) + GAMMA * (v - self.start[0])
        k_e, na_e, cl_e = (
            self.outside_k(y),
            125.30555 + 3 * (25.231485 - na),
            123.2716 + 3 * (self.start[3] - cl),
        )
        open_m, open_n = (
            0.1 * (v + 30) / (1 - np.exp(-(v + 30) / 10)),
            0.01 * (v + 34) / (1 - np.exp(-(v + 34) / 10)),
        )
        m, h = open_m / (open_m + 4 * np.exp(-(v + 55) / 18)), 1 / (1 + np.exp(6.5 * (n - 0.35)))
        pump = on * self.pump / (1 + np.exp((25 - na) / 3)) / (1 + np.exp(5.5 - k_e))
        i_na = (0.0175 + 100 * m**3 * h) * (v - 26.64 * np.log(na_e / na)) + 3 * pump
        i_k = (0.05 + self.g_k * n**4) * (v - 26.64 * np.log(k_e / k)) - 2 * pump
        i_cl = self.g_cl * (v + 26.64 * np.log(cl_e / cl))
        rates = [
            -(i_na + i_k + i_cl),
            3 * (open_n * (1 - n) - 0.125 * np.exp(-(v + 44) / 80) * n),
            -GAMMA * i_k,
            GAMMA * i_cl,
        ]
        return np.array(rates + ([self.exchange * (self.bath - k_e)] if self.bath else []))

    def jacobian(self, y, on=1.0):
        return np.array([self.rate(y + 1e-30j * e, on).imag / 1e-30 for e in np.eye(len(y))]).T

    def run(self, *phases, tol=1e-9):
        """Phases are (seconds, pump on). Returns seconds and states."""
        y, t, times, states = np.append(self.start, [0.0] * bool(self.bath)), 0.0, [], []
        for seconds, on in phases:
            s = solve_ivp(
                lambda _, y, on: self.rate(y, on),
                (t, t + 1e3 * seconds),
                y,
                "LSODA",
                jac=lambda _, y, on: self.jacobian(y, on),
                args=(on,),
                rtol=tol,
                atol=tol,
            )
            y, t = s.y[:, -1], s.t[-1]
            times.append(s.t), states.append(s.y)
        return np.concatenate(times) / 1e3, np.hstack(states)


def special_points(model, key, low, high, step=0.02):
    """Along the branch, both ways: each point's kind, parameter, v, K outside and frequency."""
    first = np.append(np.append(model.start, [0.0] * bool(model.bath)), getattr(model, key))

    def at(u):
        return replace(model, **{key: u[-1]})

    def wide(u):
        return np.array([at(w).rate(w[:-1]).imag / 1e-30 for w in u + 1e-30j * np.eye(len(u))]).T

    def correct(u, t):
        for _ in range(20):
            u = u - (
                d := np.linalg.solve(np.vstack([wide(u), t]), np.append(at(u).rate(u[:-1]), 0))
            )
            if abs(d).max() < 1e-11:
                break
        return u

    def tangent(u, t):
        return (s := np.linalg.solve(np.vstack([wide(u), t]), np.eye(len(u))[-1])) / np.linalg.norm(
            s
        )

    def eigen(u):
        return np.linalg.eigvals(wide(u)[:, :-1])

    def state(u, t):
        return (tangent(u, t)[-1] > 0, int((eigen(u).real > 0).sum()))

    found = []
    for sign in (1, -1):
        t = sign * np.eye(len(first))[-1]
        u = correct(first, t)
        t, before = tangent(u, t), state(u, t)
        while low <= u[-1] <= high and u[0] > -130:
            new = correct(u + step * t, t)
            if (after := state(new, t)) != before:
                a, b = 0, step
                for _ in range(30):
                    a, b = (
                        ((a + b) / 2, b)
                        if state(correct(u + (a + b) / 2 * t, t), t) == before
                        else (a, (a + b) / 2)
                    )
                new = correct(u + b * t + 1e-7 * t, t)
                after, e = state(new, t), eigen(new)
                hertz = (
                    1e3
                    * abs(e[np.argmin(abs(e.real) / np.maximum(abs(e.imag), 1e-30))].imag)
                    / 2
                    / np.pi
                )
                fold = after[0] != before[0]
                found.append(
                    (
                        "fold" if fold else "hopf",
                        *np.round(
                            [new[-1], new[0], at(new).outside_k(new), 0 if fold else hertz], 4
                        ).tolist(),
                        before[1],
                        after[1],
                    )
                )
            u, t, before = new, tangent(new, t), after
    return found


def shortest_pause(model):
    """The shortest stop of the pump, in s, from which the closed model does not recover."""
    return brentq(
        lambda d: model.run((20, 1), (d, 0), (100, 1), tol=1e-8)[1][0, -1] + 50, 3, 15, xtol=1e-3
    )
