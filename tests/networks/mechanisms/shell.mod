: K+ and Na+ gather in a well-mixed space of some depth outside the membrane.
NEURON {
    SUFFIX shell
    USEION k READ ik WRITE ko
    USEION na READ ina WRITE nao
    RANGE depth
}
PARAMETER { depth = 1 (um) }
ASSIGNED { ik (mA/cm2) ina (mA/cm2) }
STATE { ko (mM) nao (mM) }
BREAKPOINT { SOLVE gather METHOD cnexp }
DERIVATIVE gather {
    ko' = 1e4 * ik / (96485.33212 * depth)
    nao' = 1e4 * ina / (96485.33212 * depth)
}
