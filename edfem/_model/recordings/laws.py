"""What membrane currents, recorded or live, bring into the extracellular space."""

from edfem._files.npz import CAPACITIVE
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.recordings.injection import Injection
from edfem._model.recordings.keys import NONSPECIFIC, MembraneCurrents, Recording, SiteKeys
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

# The charge that capacitive currents have put on the outside of their membranes, over F.
SURFACE_CHARGE = f"{ECS}.capacitive_charge"


class FromMembranes[T: MembraneCurrents](TableProcess[T]):
    dose: Injection

    def __init__(self, tissue: Tissue, key: str, table: T) -> None:
        super().__init__(tissue, key, table)
        self.lines = {k: tissue.line(f"{key} {k}") for k in table.carriers_in(self.spec)}
        charging = [
            k
            for k, t in self.spec.tables_of(MembraneCurrents).items()
            if t.carries_charge(self.spec)
        ]
        if key in charging[:1]:  # they all share the field
            self.charges = [FixedCharge(SURFACE_CHARGE, ECS)]

    def fields(self) -> list[Solved]:
        return [Solved(charge.field, "mM", LARGE) for charge in self.charges]

    def add_laws(self, site: Site) -> None:
        if self.table.carries_charge(self.spec):
            site.laws.of.setdefault(SURFACE_CHARGE, Balance(site.value_of(ECS, FRACTION)))
        fields = {CAPACITIVE: SURFACE_CHARGE, NONSPECIFIC: counter_charge(ECS)}
        for k in self.lines:
            site.add(fields.get(k, f"{ECS}.{k}"), site.symbols.fed(f"{self.key} {k}"))

    def follow(self, time: float | None) -> None:
        self.dose.show(time)


class Replay(FromMembranes[Recording]):
    table_type = Recording

    def add_laws(self, site: Site) -> None:
        super().add_laws(site)
        for k in self.lines if self.table.counter_charge else ():
            valence = 1 if k == CAPACITIVE else self.spec.ions[k].valence
            site.add(counter_charge(ECS), -valence * site.symbols.fed(f"{self.key} {k}"))

    def doses(self, within: Within, system: System) -> list[Dose]:
        self.dose = Playback(self.tissue, system, within, self.key, self.table, self.lines)
        return [self.dose]

    def require_steady_state(self) -> None:
        raise CaseError(f"{self.key}: a recording has no steady state; remove it, or run it")


class LiveSites(FromMembranes[SiteKeys]):
    table_type = SiteKeys

    def doses(self, within: Within, system: System) -> list[Dose]:
        self.dose = Injection(self.tissue, system, self.key, self.lines)
        return [self.dose]

    def require_steady_state(self) -> None:
        raise CaseError(f"{self.key}: only a live Simulation has sites; remove it")
