: A constant release of K+, which Ca2+ balances.
NEURON {
    SUFFIX drip
    USEION k WRITE ik
    USEION ca WRITE ica
    RANGE density
}
PARAMETER { density = 0.01 (mA/cm2) }
ASSIGNED { ik (mA/cm2) ica (mA/cm2) }
BREAKPOINT {
    ik = density
    ica = -density
}
