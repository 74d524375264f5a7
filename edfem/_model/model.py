"""A case's processes on a mesh, gathered into one system of laws."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from edfem._model.baths.laws import Boundaries
from edfem._model.custom.laws import UserProcess
from edfem._model.keys.compartments import ECS
from edfem._model.keys.spec import Closure, TissueSpec
from edfem._model.membranes.cell import CellMembrane
from edfem._model.membranes.laws import ByFormula, ByType, InPython
from edfem._model.nmodl.laws import Imported
from edfem._model.observables.laws import Observables
from edfem._model.protocol.schedule import Schedule
from edfem._model.protocol.tracing import signals_of
from edfem._model.reactions.laws import Reacting
from edfem._model.recordings.laws import LiveSites, Replay
from edfem._model.sources.laws import CounterCharge, Supply
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.process import TissueProcess
from edfem._model.tissue.site import Site
from edfem._model.tissue.supports import support_of
from edfem._model.tissue.symbols import FED_AT, CaseSymbols, Inputs
from edfem._model.tissue.tissue import Tissue
from edfem._model.tissue.unknowns import ChargeVariables
from edfem._model.transport.laws import Transport
from edfem._model.water.laws import Water
from edfem._numerics.lawset import FieldSymbols, LawSet, Solved
from edfem._numerics.mesh.space import Space
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import Controls, Ranges, System
from edfem._support.errors import CaseError
from edfem._support.parallel import together

PROCESSES: tuple[type[TissueProcess], ...] = (
    *(ByType, ByFormula, InPython, Imported, CellMembrane),
    *(Reacting, Supply, Replay, LiveSites),
    *(Water, Transport, Boundaries, UserProcess, CounterCharge, Observables),
)


def laws_of(processes: Sequence[TissueProcess], site: Site) -> LawSet:
    for process in processes:
        process.prepare(site)
    for process in processes:
        process.add_laws(site)
    return site.finished()


class Model:
    def __init__(self, spec: TissueSpec, space: Space, closure: Closure) -> None:
        tissue = self.tissue = Tissue(spec, space, closure)
        places = {key: place for place, key in enumerate(spec.tables)}
        processes = self.processes = sorted(
            (process for kind in PROCESSES for process in kind.found_in(tissue)),
            key=lambda process: places.get(process.key, len(places)),
        )
        self._fragile, self.supports = self.having("breakdown"), tissue.supports()
        for process in processes:
            self.supports |= process.supports()
        fields = self._gather_fields()
        self.variables = self._choose_variables(fields)

        # This must not refer to the model, or a cycle would keep the mesh alive after the run.
        def laws(symbols: CaseSymbols, state: FieldSymbols) -> LawSet:
            return laws_of(processes, Site(spec, fields, symbols, state))

        self.laws = laws
        inputs = self.inputs = Inputs()  # filled when the laws are first built
        tissue.media |= {name: medium for p in processes for name, medium in p.media().items()}
        self.system = System(
            space,
            fields,
            laws=lambda symbols, state: laws(CaseSymbols(tissue, symbols, inputs), state),
            media=tissue.media,
            start=np.column_stack(list(tissue.initial.values())),
            variables=self.variables,
            totals=[*tissue.totals(), *(total for p in processes for total in p.totals())],
            controls=Controls([FED_AT, *spec.timed], spec.recorded),
            inflows=[inflow for p in processes for inflow in p.inflows()],
            balanced=[charge.field for charge in self.charges if charge.compartment == ECS],
            is_closed=spec.closed,
            implied=[k for n, k in self.variables.displaced.items() if n == ECS],
        )
        self.schedule = Schedule(spec, signals_of(tissue, fields, laws), spec.time.end)
        self._require_sound_throughout()

    def _gather_fields(self) -> list[Solved]:
        """The concentrations, the potentials and the rest, which is also their order in results."""
        tissue = self.tissue
        for process in self.processes:
            tissue.initial |= process.initial_values()
        own = {field: process for process in self.processes for field in process.fields()}
        self._owners = {field.name: process for field, process in own.items()}
        fields = [*tissue.fields(), *sorted(own, key=lambda field: not field.is_potential)]
        zeros = np.zeros(tissue.space.nodes.local)
        tissue.initial = {f.name: tissue.initial.get(f.name, zeros).copy() for f in fields}
        tissue.baseline = {name: values.copy() for name, values in tissue.initial.items()}
        return fields

    def _choose_variables(self, fields: list[Solved]) -> ChargeVariables:
        abundance = dict(self.tissue.peaks)
        for process in self.processes:
            for name, lowest in process.lowest_values().items():
                abundance[name] = min(abundance[name], lowest + 1e-6 * self.tissue.peaks[name])
        charges = self.charges = [
            charge for process in self.processes for charge in process.charges
        ]
        variables = ChargeVariables(self.tissue, fields, abundance, charges)
        for process in self.processes:
            process.add_unknowns(variables)
        return variables

    def _require_sound_throughout(self) -> None:
        """Check the quantities that follow time within each stretch, and evenly over the run."""
        spec, end = self.tissue.spec, self.tissue.spec.time.end
        middles = [sum(stretch) / 2 for stretch in islice(self.schedule.segments(0.0, end), 500)]
        for key, name, value in spec.in_time():
            times = np.union1d(middles, np.linspace(0, end, 501))
            self.tissue.regions.require_throughout(f"{key}.{name}", value, times)
        fewer = np.union1d(middles[:: len(middles) // 20 + 1], np.linspace(0, end, 11))
        for process in self.processes:
            process.require_sound(fewer)

    def having(self, method: str) -> list[TissueProcess]:
        """The processes that override a method, so that each step need not ask all the others."""
        base = getattr(TissueProcess, method)
        return [process for process in self.processes if getattr(type(process), method) is not base]

    def absent(self, name: str) -> np.ndarray:
        """The nodes at which a quantity does not exist."""
        support = support_of(name, self.supports)
        return support.sizes == 0 if support else self.tissue.materials.absent()

    def take_settled(self, settled: Nodal) -> None:
        """Complete the initial values with those of the fields that start at their steady state."""
        with together(self.tissue.space.comm):
            for field in (field for field in self.system.fields if field.name in settled):
                exists = ~self.absent(field.name)
                values, (low, high) = settled[field.name][exists], field.bounds
                if not np.all((values > low - 1e-9) & (values < high + 1e-9)):
                    raise CaseError(self._owners[field.name].why_unsettled(field))
                self.tissue.initial[field.name][exists] = values

    def begin_at(self, values: Nodal, baseline: Nodal | None = None) -> None:
        """Count the unknowns from these values. They also fix the static charges."""
        tissue = self.tissue
        start = tissue.start = {
            name: np.where(self.absent(name), first, values[name])
            for name, first in tissue.initial.items()
        }
        for process in self.processes:
            process.begin(start, self.system)
        for unknown in self.variables.unknowns:
            if unknown.is_free:
                start[unknown.name] -= tissue.space.mean(start[unknown.name])
        state = dict(start)
        for process in self.processes:
            process.to_state(state)
        self.system.start[:] = np.column_stack(list(state.values()))
        self.system.ranges = Ranges(len(state))
        self.has_own_baseline = baseline is not None
        for name, array in tissue.baseline.items():
            array[:] = (baseline or tissue.initial)[name]

    def values_of(self, state: np.ndarray, nodes: np.ndarray | slice = slice(None)) -> Nodal:
        """What `begin_at` takes to give this state, which has the shape (node, field)."""
        values = dict(zip(self.system.columns, state[nodes].T, strict=True))
        for process in self.processes:
            process.to_values(values, nodes)
        return values

    def breakdown(self, terms: NodalTerms) -> str | None:
        """Why a run must stop at this state, if a process knows of a reason."""
        return next(filter(None, [process.breakdown(terms) for process in self._fragile]), None)
