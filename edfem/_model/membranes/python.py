"""The base class of mechanisms written in Python."""

from collections.abc import Mapping
from typing import Any, ClassVar


class Mechanism:
    """A membrane mechanism whose flux is a UFL expression.

    A subclass sets `ions`, `parameters` and `flux`, and for a gated channel `gates` and `rates`.
    Keyword arguments replace the defaults in `parameters`.

    The methods get the membrane `m`, with `m.v_m`, `m.inside.K`, `m.outside.K`, `m.E.K`, the same
    under `m.initial`, `m.t`, `m.x`, `m.y`, `m.z`, `m.F`, `m.R`, `m.T`, and each parameter and gate
    by name. All are in SI units: volts, seconds, metres, and mol/m^3, which is mM.
    """

    ions: ClassVar[Mapping[str, float]] = {}  # moved outwards per unit of flux
    parameters: Mapping[str, Any] = {}
    gates: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {**type(self).parameters, **parameters}

    def flux(self, m: Any) -> Any:
        """The outward flux per membrane area, in mol/m^2/s."""
        raise NotImplementedError("define flux(self, m)")

    def rates(self, m: Any) -> Mapping[str, tuple[Any, Any]]:
        """The opening and closing rates of each gate, in 1/s."""
        return {}
