: K+ leaves a well-mixed cylinder.
NEURON {
    SUFFIX inside
    USEION k READ ik WRITE ki
}
ASSIGNED { ik (mA/cm2) diam (um) }
STATE { ki (mM) }
BREAKPOINT { SOLVE leave METHOD cnexp }
DERIVATIVE leave { ki' = -4e4 * ik / (96485.33212 * diam) }
