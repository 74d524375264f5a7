"""The keys of baths and electrodes."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    model_validator,
)
from pydantic.functional_validators import ModelWrapValidatorHandler

from edfem._formulas.varying import Varying
from edfem._model.keys.compartments import ECS, Composition, parse_concentration
from edfem._model.keys.tables import ProcessTable, Timed
from edfem._model.keys.values import (
    ChargedIon,
    Ion,
    Side,
    Tag,
    measured,
    one_of,
    varying,
)


class Boundary(ProcessTable):
    type: str
    side: Side | None = None
    tag: Tag | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> "Boundary":
        if (self.side is None) == (self.tag is None):
            raise ValueError("give either a side or a tag")
        return self

    @property
    def crossing(self) -> list[str]:
        """The solutes that it names."""
        raise NotImplementedError

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        if tissue.ecs.clamped:
            yield f"{key}: a clamped extracellular space has none; remove it or ecs.clamped"
        yield from tissue.absent(key, [ECS], self.crossing)
        for k in (k for k in self.crossing if tissue.ions[k].immobile):
            yield f"{key}: {k} is immobile, so it cannot cross a boundary; leave it out"

    @property
    def needing_space(self) -> list[str]:
        return [""]

    def summary(self, given: Mapping[str, Any]) -> tuple[str, str]:
        return "boundary", f"{self.type}, at {self.side or self.tag}"


class Bath(Boundary):
    type: str = "bath"
    concentrations: dict[
        Ion,
        Annotated[
            Varying | None, PlainValidator(lambda c, info: parse_concentration(c, info, True))
        ],
    ] = {}
    potential: Annotated[Varying, varying("mV", in_time=True)] = Field(
        "0 mV", validate_default=True
    )

    is_reservoir = True

    @property
    def crossing(self) -> list[str]:
        return list(self.concentrations)

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from super().problems(key, tissue)
        marked = [k for k, value in self.concentrations.items() if value is None]
        if len(marked) > 1 or any(tissue.ions[k].valence == 0 for k in marked):
            yield f"{key}.concentrations: only one charged ion can balance them"

    @property
    def values(self) -> Mapping[str, Varying]:
        given = {f"concentrations.{k}": c for k, c in self.concentrations.items() if c}
        return given | {"potential": self.potential}

    def is_like(self, other: "Bath") -> bool:
        """Whether the two are known to hold the same solution at the same potential."""
        return self.as_given == other.as_given

    @property
    def as_given(self) -> dict[str, object]:
        """Each value as a number if it is uniform, and else as it was written."""
        return self._texts | {k: v.uniform for k, v in self.values.items() if v.uniform is not None}

    _texts: dict[str, object] = PrivateAttr()

    @model_validator(mode="wrap")
    @classmethod
    def _with_its_texts(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        return validate(data).remembering(data)

    def remembering(self, given: Mapping[str, Any]) -> Self:
        self._texts = {f"concentrations.{k}": c for k, c in given.get("concentrations", {}).items()}
        self._texts["potential"] = given.get("potential")
        return self


class Electrode(Boundary, Timed):
    type: str = "current"
    ion: ChargedIon
    current_density: Annotated[float, measured("A/m^2")]

    is_stimulus = True

    @property
    def crossing(self) -> list[str]:
        return [self.ion]

    def carries_charge(self, tissue: Composition) -> bool:
        return True


AnyBoundary = Annotated[Boundary, one_of(Bath, Electrode)]
