"""The paper's case: astrocytes carry K+ away from a zone of neuronal activity."""

import edfem

result = edfem.simulate("halnes2013", "results/01_paper", overwrite=True)

steady = result.probes.sel(probe="input", time=400)
print(f"Extracellular K+ in the input zone: {steady['ecs.K']:.2f} mM")
print(f"Membrane potential there: {steady['astrocyte.v_m']:.1f} mV")
print(f"99 % settling time of Cl-: {result.settling_time('ecs.Cl', 'input', 100, 400):.0f} s")
print(*edfem.plot(result), sep="\n")
