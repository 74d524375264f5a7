"""What recorded membrane currents bring into the extracellular space."""

from edfem._files.npz import CAPACITIVE
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.recordings.keys import Recording
from edfem._model.recordings.playback import Playback
from edfem._model.tissue.initial import counter_charge
from edfem._model.tissue.process import TableProcess, Within
from edfem._model.tissue.site import Site
from edfem._model.tissue.tissue import LARGE, Tissue
from edfem._model.tissue.unknowns import FixedCharge
from edfem._numerics.lawset import Balance, Solved
from edfem._numerics.system.system import System
from edfem._numerics.time.forcing import Dose
from edfem._support.errors import CaseError

# The charge that recorded capacitive currents have put on the outside of their membranes, over F.
SURFACE_CHARGE = f"{ECS}.capacitive_charge"


class Replay(TableProcess[Recording]):
    table_type = Recording

    def __init__(self, tissue: Tissue, key: str, table: Recording) -> None:
        super().__init__(tissue, key, table)
        self._lines = {k: tissue.line(f"{key} {k}") for k in table.carriers}
        if key == next(iter(self.spec.tables_of(Recording))):  # all recordings share the field
            self.charges = [FixedCharge(SURFACE_CHARGE, ECS)]

    def fields(self) -> list[Solved]:
        return [Solved(charge.field, "mM", LARGE) for charge in self.charges]

    def add_laws(self, site: Site) -> None:
        site.laws.of.setdefault(SURFACE_CHARGE, Balance(site.value_of(ECS, FRACTION)))
        for k in self._lines:
            inflow = site.symbols.fed(f"{self.key} {k}")
            site.add(SURFACE_CHARGE if k == CAPACITIVE else f"{ECS}.{k}", inflow)
            if self.table.counter_charge:
                valence = 1 if k == CAPACITIVE else self.spec.ions[k].valence
                site.add(counter_charge(ECS), -valence * inflow)

    def doses(self, within: Within, system: System) -> list[Dose]:
        self._playback = Playback(self.tissue, system, within, self.key, self.table, self._lines)
        return [self._playback]

    def follow(self, time: float | None) -> None:
        self._playback.show(time)

    def require_steady_state(self) -> None:
        raise CaseError(f"{self.key}: a recording has no steady state; remove it, or run it")
