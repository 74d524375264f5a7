"""A case's model laid on a mesh, as a system of laws."""

import weakref
from functools import partial
from itertools import islice

import numpy as np

from edfem._case.consistency import closure_of
from edfem._case.schema import Spec
from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.model import POTENTIAL, Model
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.protocol.schedule import Schedule
from edfem._model.protocol.tracing import signals_of
from edfem._model.tissue.initial import Nodal, bath_values, initial_values, net_charge, outside
from edfem._model.tissue.materials import Materials
from edfem._model.tissue.outlines import outlines_of
from edfem._model.tissue.symbols import FED_AT, CaseSymbols
from edfem._model.tissue.unknowns import ChargeVariables
from edfem._model.transport.media import all_media
from edfem._model.water.laws import PRESSURE
from edfem._numerics.mesh.regions import Regions
from edfem._numerics.mesh.space import Space
from edfem._numerics.mesh.surface import Surface
from edfem._numerics.system.system import Controls, Inflow, System
from edfem._support.errors import CaseError
from edfem._support.parallel import together


class Tissue:
    """The laws read `initial`, `baseline` and `fed` as they run, so never rebind them."""

    def __init__(self, spec: Spec, space: Space) -> None:
        self.spec, self.space, nodes = spec, space, space.nodes
        self.regions = Regions(space, outlines_of(spec.regions, space))
        self.surface, self.materials = Surface(space, spec), Materials(spec, self.regions)
        model = self.model = Model(spec, closure_of(spec, space.cell_dimension))
        given = initial_values(spec, self.regions)
        given |= {f"{n}.{FRACTION}": self.materials.fractions[n] for n in spec.swelling}
        self.impermeants = self.materials.impermeants(given)
        peaks = {name: nodes.largest(values.max(initial=0)) for name, values in given.items()}
        fields = model.fields(peaks)
        self.initial = {f.name: given.get(f.name, np.zeros(nodes.local)).copy() for f in fields}
        self.guessed = {f.name: given[f.name] for f in fields if f.settles and f.name in given}
        self.baseline = {name: values.copy() for name, values in self.initial.items()}
        self.fed = {
            k: tuple(np.zeros((2, nodes.local))) for k, s in spec.dosed.items() if s.formulas
        }
        for name, recording in spec.recordings.items():
            self.fed |= {
                f"sources.{name}.{k}": tuple(np.zeros((2, nodes.local))) for k in recording.carriers
            }
        self.bathed = {name: self.surface.nodes(name) for name in spec.baths}
        self.in_a_bath = np.zeros(nodes.local, bool)
        for on in reversed(self.bathed.values()):  # where two meet, the later one holds
            on &= ~self.in_a_bath
            self.in_a_bath |= on
        self.unknowns = ChargeVariables(
            model, fields, self._lasting(peaks), self.materials, self.in_a_bath
        )

        this = weakref.proxy(self)  # a cycle would keep the mesh after the run
        self.system = System(
            space,
            fields,
            laws=lambda symbols, state: model.laws(CaseSymbols(this, symbols), state),
            media={name: partial(self.materials.tensor, m) for name, m in all_media(spec).items()},
            start=np.column_stack(list(self.initial.values())),
            variables=self.unknowns,
            totals=model.totals(),
            controls=Controls([FED_AT, *spec.timed], spec.recorded),
            inflows=[self._inflow(name, number) for number, name in enumerate(spec.electrodes, 1)],
            is_closed=spec.closed,
            implied=[k for n, k in self.unknowns.displaced.items() if n == ECS],
        )
        self.schedule = Schedule(spec, signals_of(self), spec.time.end)
        self._require_sound_throughout()

    def _lasting(self, peaks: dict[str, float]) -> dict[str, float]:
        """Less what the baths wash out. It only chooses the unknowns, so a few times will do."""
        spec, least = self.spec, dict(peaks)
        for name, on in self.bathed.items():
            for time in np.linspace(0, spec.time.end, 11):
                for k, c in bath_values(spec, self.regions, name, on, self.initial, time).items():
                    held = -self.space.nodes.largest(-c[on].min(initial=np.inf))
                    least[f"{ECS}.{k}"] = min(
                        least[f"{ECS}.{k}"], held + 1e-6 * peaks[f"{ECS}.{k}"]
                    )
        return least

    def _require_sound_throughout(self) -> None:
        """Look at the quantities that follow time within each stretch, and evenly over the run."""
        spec, end = self.spec, self.spec.time.end
        middles = [sum(stretch) / 2 for stretch in islice(self.schedule.segments(0.0, end), 500)]
        for key, name, value in spec.in_time():
            times = np.union1d(middles, np.linspace(0, end, 501))
            self.regions.require_throughout(f"{key}.{name}", value, times)
        for name, bath in spec.baths.items():
            if any(value and value.uses("t") for value in bath.concentrations.values()):
                for time in np.union1d(middles[:: len(middles) // 20 + 1], np.linspace(0, end, 11)):
                    bath_values(spec, self.regions, name, self.bathed[name], self.initial, time)

    def reach(self, key: str) -> np.ndarray:
        """What a source's strength is multiplied by at each node."""
        source = self.spec.sources[key.removeprefix("sources.")]
        if source.at:
            return self.regions.densities(*self.regions.sharing(f"{key}.at", np.array([source.at])))
        everywhere = np.ones(self.space.nodes.local)
        per = self.spec.per_area(source.per_area_of)
        return self.regions.coverage(source.region, per) if source.region else everywhere

    def _inflow(self, name: str, number: int) -> Inflow:
        electrode, surface = self.spec.electrodes[name], self.surface
        density = electrode.current_density / (self.spec.ions[electrode.ion].valence * FARADAY)
        place = surface.measure(name, number), surface.areas(name)
        return Inflow(f"{ECS}.{electrode.ion}", f"boundaries.{name}", density, *place)

    def take_settled(self, settled: Nodal) -> None:
        """Complete the initial values with those of the fields that start at their steady state."""
        with together(self.space.comm):
            for field in (field for field in self.system.fields if field.name in settled):
                values, (low, high) = settled[field.name], field.bounds
                if not np.all((values > low - 1e-9) & (values < high + 1e-9)):
                    cell, mechanism, name = field.name.split(".")
                    problem = (
                        f"gates.{name}: at the initial values its steady state is not between "
                        "0 and 1; check its formulas"
                        if np.isfinite(high)
                        else f"states.{name}: at the initial values it has no steady state, or "
                        "many; give it an initial value"
                    )
                    if isinstance(self.spec.cells[cell].mechanisms[mechanism], NmodlMechanism):
                        problem = (
                            f"file: at the initial values {name} has no steady state, or many; "
                            "check its rate and its INITIAL"
                        )
                    raise CaseError(f"cells.{cell}.mechanisms.{mechanism}.{problem}")
                self.initial[field.name][:] = values

    def begin_at(self, values: Nodal, baseline: Nodal | None = None) -> None:
        """Count the unknowns from these values. They also fix the static charges."""
        start = {name: values[name].copy() for name in self.initial}
        for name, on in self.bathed.items():
            self._bathe(start, name, on)
            self.system.held[on] |= [n in self.unknowns.bathed for n in self.unknowns.names]
        for unknown in self.unknowns.unknowns:
            if unknown.is_free:
                start[unknown.name] -= self.space.mean(start[unknown.name])
        self.start = start
        self.system.start[:] = np.column_stack(list(self._as_state(start).values()))
        self.has_own_baseline = baseline is not None
        for name, array in self.baseline.items():
            array[:] = (baseline or self.initial)[name]

    def _as_state(self, values: Nodal) -> Nodal:
        """The inverse of `Setting.values`."""
        state = dict(values)
        for n in self.spec.swelling:
            swollen = values[f"{n}.{FRACTION}"] / self.materials.fractions[n]
            for k, solute in self.spec.solutes(n).items():
                is_held = (self.in_a_bath & (not solute.immobile) | self.spec.ecs.clamped) & (
                    n == ECS
                )
                state[f"{n}.{k}"] = values[f"{n}.{k}"] * np.where(is_held, 1, swollen)
        return state

    def _bathe(self, values: Nodal, name: str, on: np.ndarray) -> None:
        """With degree 2, the displaced ion keeps the counter-charge that the membranes gained."""
        spec = self.spec
        gained = net_charge(spec, outside(spec, self._as_state(values)))
        gained -= net_charge(spec, outside(spec, self.initial))
        for k, c in bath_values(spec, self.regions, name, on, self.initial).items():
            values[f"{ECS}.{k}"][on] = c[on]
        if spec.mesh.degree > 1 and (carrier := self.unknowns.displaced.get(ECS)):
            values[f"{ECS}.{carrier}"][on] += gained[on] / spec.ions[carrier].valence
        values[POTENTIAL][on] = self.regions.pointwise(
            f"boundaries.{name}.potential", spec.baths[name].potential
        )[on]
        if PRESSURE in values:
            values[PRESSURE][on] = 0
