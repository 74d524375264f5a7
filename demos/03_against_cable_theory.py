"""Electrodiffusion against standard cable theory, on the same membrane currents.

Cable theory has no diffusive currents and keeps the resistivities constant. Given the axial current
that the membrane currents add up to, it predicts the potentials by Ohm's law alone.
"""

import matplotlib.pyplot as plt

import edfem

fields = edfem.simulate("halnes2013").fields
rest, steady = fields.sel(time=0), fields.sel(time=400)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for panel, name in zip(axes, ("ecs", "astrocyte"), strict=False):
    potential = steady[f"{name}.potential"]
    field = -1e-3 * rest[f"{name}.resistivity"] * steady[f"{name}.current"]  # mV/um
    ohmic = field.cumulative_integrate("x")
    panel.plot(steady.x, potential - potential[-1], label="electrodiffusion")
    panel.plot(steady.x, ohmic - ohmic[-1], "--", label="cable theory")
    label = "extracellular" if name == "ecs" else name
    panel.set(xlabel="x (µm)", ylabel="potential, from the far end (mV)", title=label)
    share = abs(steady[f"{name}.diffusive_current"] / steady[f"{name}.field_current"])
    axes[2].plot(
        steady.x[1:-1], 100 * share[1:-1], color="k", ls=":" if name == "ecs" else "-", label=label
    )
axes[2].set(xlabel="x (µm)", ylabel="diffusive current (% of the field current)", ylim=0)
axes[0].legend()
axes[2].legend()
figure.savefig("03_against_cable_theory.png")
