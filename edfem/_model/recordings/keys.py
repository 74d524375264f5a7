"""The keys of the sources that take the membrane currents of a network simulation."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, StrictStr, ValidationInfo, model_validator

from edfem._files.npz import CAPACITIVE, open_recording
from edfem._files.textfile import require_file
from edfem._formulas import units
from edfem._model.keys.compartments import ECS, Composition
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import NamedFile, ProcessTable
from edfem._model.keys.values import context, parse_path
from edfem._support import limits
from edfem._support.errors import unknown

# By the tissue's dimension: in 2D a site is a line, and in 1D a plane.
CURRENT_UNITS = {1: "A/m^2", 2: "A/m", 3: "A"}
NONSPECIFIC = "nonspecific"  # a current that no ion of the case carries


def _unit_like(like: str) -> PlainValidator:
    def validate(given: object) -> float:
        if not isinstance(given, str) or units.unit(given).dimension != units.unit(like).dimension:
            raise ValueError(f'expected a unit such as "{like}"')
        return units.unit(given).value

    return PlainValidator(validate)


class MembraneCurrents(ProcessTable):
    """Currents out of cells at some sites, into the extracellular space."""

    def carriers_in(self, tissue: Composition) -> list[str]:
        """The ions that have a term in the laws, and perhaps those that are no ions."""
        raise NotImplementedError

    @property
    def field_count(self) -> int:
        return 1

    @property
    def needing_space(self) -> list[str]:
        return [""]

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        if tissue.ecs.clamped:
            yield f"{key}: the ecs is clamped, so this does nothing; remove one of them"
        yield from tissue.absent(key, [ECS], self.carriers_in(tissue))


class SiteKeys(MembraneCurrents):
    """A program gives the sites and their currents as the run goes."""

    type: str = "sites"
    carrier: StrictStr | None = None

    def carriers_in(self, tissue: Composition) -> list[str]:
        others = [CAPACITIVE, *[NONSPECIFIC] * (not self.carrier)] * self.carries_charge(tissue)
        return [*tissue.solutes(ECS), *others]

    def counter_charged(self, tissue: Composition) -> dict[str, float]:
        return {ECS: 1.0} if NONSPECIFIC in self.carriers_in(tissue) else {}

    def carries_charge(self, tissue: Composition) -> bool:
        return any(ion.valence for ion in tissue.solutes(ECS).values())

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from super().problems(key, tissue)
        charged = [k for k, ion in tissue.solutes(ECS).items() if ion.valence]
        if self.carrier is not None and self.carrier not in charged:
            yield f"{key}.carrier: {unknown('charged ion', self.carrier, charged)}"
        for k in {CAPACITIVE, NONSPECIFIC} & set(tissue.ions):
            yield f"ions.{k}: sites use this name for a current; rename the ion"

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        return "source", "sites that a program puts in"


class Recording(MembraneCurrents):
    type: str = "recording"
    file: Annotated[Path, PlainValidator(parse_path)]
    time_unit: Annotated[float, _unit_like("ms")]
    length_unit: Annotated[float, _unit_like("um")]
    unit: StrictStr
    counter_charge: Literal["static"] | None = None
    _times: np.ndarray = PrivateAttr()
    _positions: np.ndarray = PrivateAttr()
    _carriers: list[str] = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        if all(
            units.unit(self.unit).dimension != units.unit(u).dimension
            for u in CURRENT_UNITS.values()
        ):
            raise ValueError('unit must be one of current, such as "nA"')
        require_file(self.file, limits.RECORDING_BYTES)
        tables, name, known = open_recording(self.file), self.file.name, context(info)
        if missing := {"time", "position"} - set(tables):
            raise ValueError(f"{name} has no array {missing.pop()!r}; add it")
        times, positions = tables.pop("time"), tables.pop("position")
        self._times = np.array([float(f"{t:.15g}") for t in times.whole()[:, 0] * self.time_unit])
        self._positions, self._carriers = positions.whole() * self.length_unit, list(tables)
        if len(times.shape) > 1 or not (
            np.all(np.diff(self._times) >= 0) and 0 < np.ptp(self._times) < np.inf
        ):
            raise ValueError(f"{name}: time must be a list of numbers that never goes backwards")
        if not np.isfinite(self._positions).all():
            raise ValueError(f"{name}: a position is not finite; mend it")
        charged = [k for k in known.known("ion") if known.valences.get(k) != 0]
        for key, table in tables.items():
            if key not in (*charged, CAPACITIVE):
                raise ValueError(f"{name}: {unknown('array', key, [*charged, CAPACITIVE])}")
            if table.shape != (wanted := (len(self._times), len(self._positions))):
                raise ValueError(
                    f"{name}: {key} is {table.shape}; save it as (time, site), {wanted}"
                )
        if not tables:
            raise ValueError(f"{name} has no currents; add an array for each ion")
        return self

    @property
    def row_times(self) -> np.ndarray:
        return self._times

    @property
    def positions(self) -> np.ndarray:
        """(site, axis)"""
        return self._positions

    def carriers_in(self, tissue: Composition) -> list[str]:
        return self._carriers

    def counter_charged(self, tissue: Composition) -> dict[str, float]:
        return {ECS: 1.0} if self.counter_charge else {}

    def carries_charge(self, tissue: Composition) -> bool:
        return True

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        return "source", f"{len(self._positions)} sites at {len(self._times)} times"


def recording_files(spec: TissueSpec, before: int) -> dict[str, NamedFile]:
    return {
        f"{key}.file": NamedFile(recording.file, f"inputs/recording-{number}.npz")
        for number, (key, recording) in enumerate(spec.tables_of(Recording).items(), before + 1)
    }
