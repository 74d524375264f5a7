: A synapse that lets K+ out.
NEURON {
    POINT_PROCESS Kick
    USEION k WRITE ik
    RANGE tau
}
PARAMETER { tau = 0.5 (ms) }
ASSIGNED { ik (nA) }
STATE { current (nA) }
INITIAL { current = 0 }
BREAKPOINT {
    SOLVE fade METHOD cnexp
    ik = current
}
DERIVATIVE fade { current' = -current / tau }
NET_RECEIVE(weight (nA)) { current = current + weight }
