"""A case on a mesh: all that depends on that mesh, ready to solve."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from edfem._case.case import Case, changes_between, spec_of
from edfem._case.consistency import closure_of, split_obstacle
from edfem._model.model import Model
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.tissue import POTENTIAL
from edfem._numerics.kernels.assembly import FastAssembly
from edfem._numerics.kernels.nodal import CompiledNodalTerms
from edfem._numerics.kernels.nodewise import CompiledNodewise
from edfem._numerics.lawset import Kind, Solved
from edfem._numerics.mesh.space import Space
from edfem._numerics.newton.settling import settled_fields
from edfem._numerics.system.interface import Equations, Nodewise, Settings
from edfem._numerics.time.method import StepperState
from edfem._numerics.time.stepper import Stepper
from edfem._simulation.compiled_model import CompiledModel
from edfem._simulation.forcing import CaseForcing
from edfem._simulation.layout import Layout
from edfem._support.errors import CaseError, unknown


class DiscreteProblem:
    """It starts from the case's initial values, until `begin_at` gives it others."""

    def __init__(
        self,
        case: Case,
        space: Space,
        compiled: CompiledModel | None = None,
        settled: Callable[[Model], Nodal] | None = None,
    ) -> None:
        """`compiled` is used if it serves this case. `settled` may give the fields that start at
        their steady state, which spares a solve."""
        self.case, self.spec, self.space, self.comm = case, spec_of(case), space, space.comm
        self.layout = Layout(space, self.spec)
        model = self.model = Model(self.spec, space, closure_of(self.spec, space.cell_dimension))
        self.tissue, self.system = model.tissue, model.system
        values = (compiled and compiled.values_in(case, model)) or {}
        self.compiled = compiled if compiled and values else CompiledModel(case, model, values)
        self.terms = CompiledNodalTerms(model.system, self.compiled.laws, values)
        self.forcing = CaseForcing(model)
        self.forcing.switch_off()
        model.take_settled(
            settled(model)
            if settled
            else settled_fields(self.terms, lambda: self.equations, self.settings)
        )
        self.begin_at(self.tissue.initial)
        self.initial_state = self.system.start.copy() if self.spec.mesh.adapt else np.empty(0)
        self.units = {field.name: field.unit for field in self.system.fields}
        self.units |= {name: output.unit for name, output in self.terms.laws.outputs.items()}
        for name in (name for name in self.spec.output.trace if name not in self.units):
            raise CaseError(
                f"output.trace: {unknown('stored quantity', name, self.units)}. What is derived is "
                "not stored, and only what is can be traced; it is in result.probes at the outputs"
            )

    @cached_property
    def equations(self) -> Equations:
        if self.spec.solver.assembly == "fast":
            return FastAssembly(self.terms)
        from edfem._numerics.form.plain import PlainAssembly  # slow to import

        return PlainAssembly(self.terms)

    @cached_property
    def settings(self) -> Settings:
        spec, time = self.spec, self.spec.time
        # Neither the schedule nor error control can see a pulse whose time the state sets.
        usual = np.inf
        if any(signal.uses_the_clock for signal in self.model.schedule.signals):
            usual = min(spec.output.every or np.inf, time.end / 100)
        longest, solver = time.max_step or usual, spec.solver
        return Settings(
            time.end, time.tolerance, longest, solver.linear, solver.method, solver.petsc
        )

    def stepper(self, state: StepperState, logged: Sequence[int] = ()) -> Stepper:
        """In the split method, the owned nodes in `logged` keep each of their own steps."""

        def nodewise() -> Nodewise:
            assert isinstance(self.equations, FastAssembly)
            return CompiledNodewise(self.terms, self.equations, logged)

        split = None if split_obstacle(self.spec) else nodewise
        return Stepper(self.equations, self.settings, self.forcing, state, split, self.is_stable)

    @cached_property
    def spreading_fields(self) -> list[Solved]:
        """Those in which a front can travel."""
        conducted = [f"{n}.v_m" for n, cell in self.spec.cells.items() if cell.conducts]
        return [f for f in self.system.fields if f.name in {*self.terms.laws.moved, *conducted}]

    @property
    def reads_a_solved_start(self) -> bool:
        """Whether a law reads `initial` of a value that was solved for, with all parameters."""
        solved = [self.tissue.initial[field.name] for field in self.system.fields if field.settles]
        solved += self.tissue.baseline.values() if self.spec.time.start == "rest" else []
        return any(value is array for value in self.terms.values.values() for array in solved)

    def is_stable(self, u: np.ndarray) -> bool:
        """Whether it is known that no disturbance of this state grows within the run."""
        from edfem._numerics.stability.leading import leading_rates  # SciPy is slow to import

        rates = leading_rates(FastAssembly(self.terms), u)
        self.terms.move_to(u)
        return rates is not None and bool(rates.real.max(initial=0) * self.spec.time.end < 1)

    def begin_at(self, values: Nodal, baseline: Nodal | None = None) -> None:
        names = self.system.columns if self.spec.mesh.adapt else ()
        self.before_baths = {name: values[name][self.tissue.in_a_bath] for name in names}
        self.model.begin_at(values, baseline)
        self.terms.move_to(0.0)

    def without_new_baths(self, values: Nodal) -> Nodal:
        """In place. Until a step is taken, a bath's new value has had no effect on the tissue.

        A finer mesh would take its ramp across a large cell for solute that has come in.
        """
        for name, before in self.before_baths.items():
            values[name][self.tissue.in_a_bath] = before
        return values

    def takes(self, case: Case) -> bool:
        """Become a problem of this case, if that needs only other parameters in the kernels."""
        keys = {".".join(path) for path in changes_between(self.case, case)}
        old, new = map(self.compiled.free_parameters, (self.case, case))
        # The plain form has constants of its own.
        if not keys <= old.keys() & new.keys() or self.spec.solver.assembly == "plain":
            return False
        self.terms.set_parameters({key: new[key] for key in keys})
        self.case, self.spec = case, spec_of(case)
        return True

    def values_at(self, u: np.ndarray) -> Nodal:
        """Of each field."""
        self.terms.move_to(u)
        seen = self.terms.look()
        return {name: seen[name] for name in self.system.columns}

    def stored(self, u: np.ndarray, controls: np.ndarray, fields_only: bool = False) -> np.ndarray:
        """The quantities of `units` in SI, as (name, time, node), from ghosted unknowns."""
        values, rises = self.terms.observe(u, controls, fields_only)
        for name, along_edges in zip(self.terms.laws.gradients, rises, strict=True):
            values[self.system.columns[name]] = self._integrated(along_edges)
        if (reference := self.spec.output.reference) is not None:
            potential, probes = values[self.system.columns[POTENTIAL]], self.layout.probes
            at_probes = self.space.nodes.total(probes.sampled(potential))
            potential -= at_probes[:, [probes.names.index(reference)]]
        return values[: len(self.units)]

    def blank_out(self, stored: np.ndarray) -> None:
        """Put NaN where a stored quantity does not exist, and zero for an absent cell's volume."""
        for name, values in zip(self.units, stored, strict=False) if self.model.supports else ():
            values[:, self.model.absent(name)] = np.nan
        for field in self.system.of_kind(Kind.VOLUME_FRACTION):
            absent = self.tissue.materials.absent(field.compartment)
            stored[self.system.columns[field.name]][:, absent] = 0

    @cached_property
    def _places_along_x(self) -> tuple[np.ndarray, int]:
        x = self.space.x[:, 0]
        everyone = np.sort(np.concatenate(self.comm.allgather(x[: self.space.nodes.owned])))
        return everyone.searchsorted(x - 1e-12 * np.ptp(everyone)), len(everyone)

    def _integrated(self, rises: np.ndarray) -> np.ndarray:
        """A field with zero mean in 1D, from its rise along each edge."""
        places, count = self._places_along_x
        first, second = places[self.system.graph.ends.T]
        steps = np.zeros((count, len(rises)))
        steps[np.maximum(first, second)] = (rises * np.sign(second - first)).T
        potential = self.space.nodes.total(steps).T.cumsum(axis=1).take(places, axis=1)
        return potential - self.space.mean(potential)[:, None]
