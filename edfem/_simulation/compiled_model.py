"""A case's laws and kernels, with named parameters. It knows no mesh."""

from __future__ import annotations

from edfem._case.case import Case, changes_between, spec_of
from edfem._case.schema import Spec
from edfem._model.keys.tables import Switched
from edfem._model.model import Model
from edfem._numerics.kernels.printing import PrintedLaws
from edfem._numerics.lawset import Values


class CompiledModel:
    def __init__(self, case: Case, model: Model, values: Values) -> None:
        """`values` gets what each parameter and coefficient stands for in this model."""
        self.laws = PrintedLaws(model.system, values)
        self._case, self._inputs, self._outline = case, model.inputs, _outline(model)
        self._numbers = {name: values[name] for name in self.laws.parameters}

    def values_in(self, case: Case, model: Model) -> Values | None:
        """Those of another case, or on another mesh. None if its laws may have another form."""
        spec, own = spec_of(case), spec_of(self._case)
        is_code = any(table.is_code for table in spec.tables.values())
        if is_code or not self._inputs.are_complete or _outline(model) != self._outline:
            return None
        keys = (".".join(path) for path in changes_between(self._case, case))
        others = [key for key in keys if key not in own.numbers or key not in spec.numbers]
        if not all(f"{key}.".startswith(_beside_the_laws(spec)) for key in others):
            return None
        found = {name: find(model.tissue) for name, find in self._inputs.finders.items()}
        return self._numbers | found

    def free_parameters(self, case: Case) -> dict[str, float]:
        """The case's numbers that the kernels alone read, so that they can change in place."""
        return {
            f"{key}.{name}": number
            for key, table in spec_of(case).tables_of(Switched).items()
            if not (table.is_code or table.is_dosed)
            for name, number in table.numbers.items()
            if f"{key}.{name}" not in self._inputs.derived_from
        }


def _beside_the_laws(spec: Spec) -> tuple[str, ...]:
    """The starts of the keys that reach the laws only through the mesh, the controls and arrays."""
    return (
        *("title.", "mesh.", "regions.", "time.", "output.", "solver."),
        *(f"ions.{k}.diffusivity." for k in spec.ions),
        *(f"boundaries.{name}.current_density." for name in spec.boundaries),
        *(f"{key}.{name}." for key in spec.tables for name in ("during", "pulses", "at")),
    )


def _outline(model: Model) -> tuple[object, ...]:
    """What the form of the laws takes from the mesh, or from several keys at once."""
    system, tissue = model.system, model.tissue
    names = [*system.columns], [*system.controls.places], [*system.media], [*tissue.arrays]
    sizes = tissue.space.ambient_dimension, system.variables.factors.shape[1]
    return names, sizes, tissue.closure, [*tissue.materials.patchy]
