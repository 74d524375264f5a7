"""The cases of a fit, and the keys that they share."""

from collections.abc import Iterator, Sequence

from edfem._case.case import Case
from edfem._formulas import units
from edfem._studies.parameters import Absent, Parameter, with_texts
from edfem._support.errors import CaseError


class Experiments:
    """A key has one value in all the cases that have it. It starts from that of the first."""

    def __init__(self, cases: Sequence[Case], names: Sequence[str]) -> None:
        self.cases, self.parameters = cases, list[Parameter]()
        self._own: list[dict[int, Parameter]] = [{} for _ in cases]
        for index, name in enumerate(names):
            errors = []
            for case, own in zip(cases, self._own, strict=True):
                try:
                    own[index] = Parameter(case, str(name))
                except Absent as error:
                    errors.append(error)
            if len(errors) == len(cases):
                raise CaseError(str(errors[0]))
            self.parameters.append(next(own[index] for own in self._own if index in own))
        if not names or len(
            {(parameter.key, *parameter.places) for parameter in self.parameters}
        ) < len(names):
            raise CaseError("vary: name each key to fit, once")

    def doubts(self) -> Iterator[str]:
        for index, parameter in enumerate(self.parameters):
            texts = [own[index].text(0) for own in self._own if index in own]
            if len({f"{units.quantity(text).value:.9g}" for text in texts}) > 1:
                yield (
                    f"{parameter.name}: the cases have {' and '.join(map(str, texts))}, but the "
                    "fit gives them one value. For a value in each, give the tables different names"
                )

    def at(self, x: Sequence[float], digits: int = 15) -> list[Case]:
        texts = [
            parameter.text(position, digits)
            for parameter, position in zip(self.parameters, x, strict=True)
        ]
        return [
            case.replace(with_texts([*own.values()], [texts[index] for index in own]))
            for case, own in zip(self.cases, self._own, strict=True)
        ]
