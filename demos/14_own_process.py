"""A process of your own: a tracer that a given flow carries along, against the closed form."""

import matplotlib.pyplot as plt
import numpy as np

import edfem


class TraceLog(edfem.Process):
    parameters = {"speed": "10 um/s", "D": "100 um^2/s", "decay": "0.02 /s"}

    def fields(self):
        return [edfem.Field("level", "uM", initial="1*uM * exp(-((x - 150*um) / (30*um))**2)")]

    def laws(self, m):
        return {"level": edfem.Law(source=-m.decay * m.level, diffusivity=m.D, velocity=[m.speed])}


def closed_form(x, t):
    """A Gaussian that drifts, spreads and decays; in uM, with x in um and t in s."""
    squared_width = 30**2 + 4 * 100 * t
    return 30 / np.sqrt(squared_width) * np.exp(-((x - 150 - 10 * t) ** 2) / squared_width - t / 50)


changes = {"mesh": {"size": ["900 um"], "divisions": [600]}, "sources": {}, "time.end": "30 s"}
case = edfem.read_case("halnes2013").replace(changes | {"processes.tracer": TraceLog()})
level = edfem.simulate(case).fields["tracer.level"]

for time in (0, 6, 15, 30):
    exact, found = closed_form(level.x, time), level.sel(time=time)
    print(f"at {time:2} s the largest error is {float(abs(found - exact).max()):.1e} uM")
    assert abs(found - exact).max() < 0.01 * exact.max()
    plt.plot(level.x, exact, color="silver", linewidth=5, label="closed form" if not time else None)
    plt.plot(level.x, found, label=f"t = {time} s")
plt.gca().set(xlabel="x (µm)", ylabel="tracer (µM)", title="A tracer carried at 10 µm/s")
plt.legend(frameon=False)
plt.savefig("own_process.png", dpi=150)
