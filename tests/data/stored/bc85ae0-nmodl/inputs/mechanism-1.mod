: Hodgkin and Huxley's (1952) sodium and potassium currents.
NEURON {
    SUFFIX squid
    USEION na READ ena WRITE ina
    USEION k READ ek WRITE ik
    RANGE gna, gk
}
PARAMETER {
    gna = 0.12 (S/cm2)
    gk = 0.036 (S/cm2)
}
ASSIGNED { v (mV) celsius (degC) ena (mV) ek (mV) ina (mA/cm2) ik (mA/cm2) speed }
STATE { m h n }
INITIAL { speed = 3^((celsius - 6.3) / 10) }
BREAKPOINT {
    SOLVE gating METHOD cnexp
    ina = gna * m^3 * h * (v - ena)
    ik = gk * n^4 * (v - ek)
}
DERIVATIVE gating {
    m' = change(m, 0.1 * (v + 40) / (1 - exp(-(v + 40) / 10)), 4 * exp(-(v + 65) / 18))
    h' = change(h, 0.07 * exp(-(v + 65) / 20), 1 / (1 + exp(-(v + 35) / 10)))
    n' = change(n, 0.01 * (v + 55) / (1 - exp(-(v + 55) / 10)), 0.125 * exp(-(v + 65) / 80))
}
FUNCTION change(x, opening, closing) {
    change = speed * (opening * (1 - x) - closing * x)
}
