"""Say whether a steady state is stable."""

from typing import Any

import numpy as np

from edfem._numerics.kernels.assembly import FastAssembly
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._support.errors import warn

_LISTED = 6  # eigenvalues, besides those of all growing modes


def stability(terms: CompiledNodalTerms, u: np.ndarray) -> dict[str, Any]:
    """`stable`, which is None if it is not known, and `eigenvalues` as pairs in 1/s."""
    # SciPy is slow to import.
    from edfem._numerics.stability.deflation import growing
    from edfem._numerics.stability.leading import leading_rates

    system = terms.system
    rates = leading_rates(FastAssembly(terms), u)
    terms.move_to(u)
    if rates is None:
        return {"stable": None, "eigenvalues": []}
    if count := growing(rates):
        turning = f", and oscillates at {abs(rates[0].imag) / (2 * np.pi):.3g} Hz"
        warn(
            system.nodes.comm.rank,
            f"this stationary state is unstable: a small disturbance grows e-fold within "
            f"{1 / rates[0].real:.3g} s{turning * bool(rates[0].imag)}. Tissue will not "
            "stay in it; see what it does with a run",
        )
    listed = rates[: max(_LISTED, count)]
    return {
        "stable": not count,
        "eigenvalues": [[rate.real, rate.imag] for rate in listed.tolist()],
    }


def in_words(found: dict[str, Any]) -> str:
    if found["stable"] is None:
        return "Its stability is not known: the mesh is too large, or the search was not sure."
    rates = [f"{a:.3g}" + f" ± {b:.3g}i" * bool(b) for a, b in found["eigenvalues"] if b >= 0]
    listed = f" Its leading eigenvalues are {', '.join(rates)} per second." * bool(rates)
    return f"The state is {'stable' if found['stable'] else 'unstable'}.{listed}"
