"""A mechanism of your own, in Python: a K-Cl cotransporter that returns UFL."""

import matplotlib.pyplot as plt
import ufl

import edfem


class Cotransporter(edfem.Mechanism):
    ions = {"K": 1, "Cl": 1}  # moved outwards per cycle
    parameters = {"rate": "1e-7 mol/m^2/s"}

    def flux(self, m):
        return m.rate * ufl.ln(m.inside.K * m.inside.Cl / (m.outside.K * m.outside.Cl))


case = edfem.read_case("halnes2013").replace({"cells.astrocyte.mechanisms.mine": Cotransporter()})

figure, panel = plt.subplots(layout="constrained")
for rate in (0, 0.1, 1):  # a parameter is set at run time, so this compiles once
    changes = {"cells.astrocyte.mechanisms.mine.parameters.rate": f"{rate} umol/m^2/s"}
    result = edfem.simulate(case.replace(changes), start="rest")
    result.probes["astrocyte.Cl"].sel(probe="input").plot(ax=panel, label=f"{rate} µmol/m²/s")
panel.set(title="The astrocyte with a cotransporter", xlabel="time (s)", ylabel="[Cl⁻] (mM)")
panel.legend()
figure.savefig("04_own_mechanism.png")
