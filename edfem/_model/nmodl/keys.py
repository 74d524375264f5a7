"""The keys of a mechanism that is read from one of NEURON's NMODL files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    PlainValidator,
    PrivateAttr,
    StrictBool,
    StrictStr,
    ValidationInfo,
    model_validator,
)

from edfem._formulas.dimensions import Term, variable
from edfem._formulas.varying import ANY, Varying
from edfem._model.keys.compartments import Composition, named_like
from edfem._model.keys.spec import TissueSpec
from edfem._model.keys.tables import NamedFile
from edfem._model.keys.values import ChargedIon, Ion, Table, context, parse_path, parse_varying
from edfem._model.membranes.keys import LocalState, MechanismTable, OwnSurface, mechanisms_in
from edfem._support import limits
from edfem._support.errors import unknown

if TYPE_CHECKING:
    from edfem._model.nmodl.reader.channel import Channel
    from edfem._model.nmodl.reader.declarations import Declarations


def _bare(given: object, info: ValidationInfo) -> Varying:
    try:
        return parse_varying(given, info, "", ANY, in_time=True)
    except ValueError as error:
        hint = "; it is in the file's own unit, whose label may be wrong" * ("unit" in str(error))
        raise ValueError(f"{error}{hint}") from None


def result_name(state: str) -> str:
    return state.replace("[", "_").replace("]", "")


class FunctionTable(Table):
    file: Annotated[Path, PlainValidator(parse_path)]
    column: StrictStr | None = None


class NmodlMechanism(MechanismTable):
    is_code = True
    type: str = "nmodl"
    file: Annotated[Path, PlainValidator(parse_path)]
    parameters: dict[StrictStr, Annotated[Varying, PlainValidator(_bare)]] = {}
    ions: dict[StrictStr, Ion] = {}
    tables: dict[StrictStr, FunctionTable] = {}
    carrier: ChargedIon | None = None
    initial: Literal["steady", "file"] | None = None
    usetable: StrictBool | None = None
    _included: list[str] = PrivateAttr()
    _channel: Channel = PrivateAttr()
    _carriers: dict[str, str] = PrivateAttr()
    _states: dict[str, LocalState] = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        # Most cases need no parser.
        from edfem._model.nmodl.reader.channel import Channel
        from edfem._model.nmodl.reader.declarations import Declarations
        from edfem._model.nmodl.reader.function_tables import read_points
        from edfem._model.nmodl.reader.includes import Text
        from edfem._model.nmodl.reader.syntax import parse
        from edfem._model.nmodl.reader.tape import TooLong

        text, ions = Text(self.file), context(info).known("ion")
        self._included = text.included

        def ion_named(name: str) -> str | None:
            alike = named_like(name, ions)
            return self.ions.get(name) or (alike[0] if len(alike) == 1 else None)

        try:
            declared = Declarations(parse(text.whole))
            for name in set(self.ions) - {ion.name for ion in declared.ions}:
                raise ValueError(unknown("ion", name, (ion.name for ion in declared.ions)))
            points = {
                name: read_points(t.file, t.column, declared.table_units.get(name, ["", ""]))
                for name, t in self.tables.items()
            }
            given = {name: value.uniform for name, value in self.parameters.items()}
            timed = [name for name, value in self.parameters.items() if value.uses("t")]
            self._require_protons_are_meant(declared, ion_named("h"))
            channel = self._channel = Channel(
                declared, ion_named, given, timed, points, bool(self.usetable)
            )
            self._carriers = self._carried(
                declared,
                {ion.name: ion_named(ion.name) for ion in declared.ions},
                context(info).valences,
            )
            # How much a pool's buffers hold in all is known only from INITIAL.
            start = self.initial or ("file" if channel.pools else "steady")
            self._states = {
                result_name(name): LocalState(
                    unit="mM" if name in channel.concentrations() else "1",
                    scale=channel.scale(name),
                    is_gate=False,
                    is_from_file=start == "file" and name not in channel.settled,
                )
                for name in channel.rates
            }
            if len(self._states) < len(channel.rates):
                raise ValueError("results name a state a[0] as a_0, and it has both; rename one")
        except (TooLong, RecursionError):
            raise ValueError(
                f"{self.file.name}: written out, it has over {limits.NMODL_WORK:,} "
                "operations or is "
                "nested too deeply; simplify it"
            ) from None
        except ValueError as error:
            raise ValueError(f"{self.file.name}: {text.located(str(error))}") from None
        return self

    def _require_protons_are_meant(self, declared: Declarations, match: str | None) -> None:
        from edfem._model.nmodl.reader.syntax import Refusal

        for ion in (ion for ion in declared.ions if ion.name == "h" and "h" not in self.ions):
            if match == "H" and ion.writes and not {"hi", "ho"} & set(ion.reads):
                raise Refusal(
                    ion.line,
                    "the ion h nearly always stands for the current I_h, and not for protons; name "
                    'the ion that carries it, as in ions = { h = "Na" } with parameters.eh, or '
                    'ions = { h = "H" } if protons are meant',
                )

    def _carried(
        self, declared: Declarations, ions: Mapping[str, str | None], valences: Mapping[str, object]
    ) -> dict[str, str]:
        from edfem._model.nmodl.reader.channel import no_such_ion
        from edfem._model.nmodl.reader.syntax import Refusal, line_of

        carriers = {}
        for ion in declared.ions:
            is_written = f"i{ion.name}" in ion.writes
            if (own := ions[ion.name]) is None and is_written:
                raise Refusal(ion.line, no_such_ion(ion.name))
            if own and is_written:
                if not valences.get(own) or ion.valence not in (None, valences[own]):
                    given = "a current" if ion.valence is None else f"VALENCE {ion.valence:g}"
                    raise Refusal(
                        ion.line,
                        f"{own} has valence {valences.get(own)} in the case, and the file gives "
                        f"{ion.name} {given}; mend ions.{own}.valence, or match {ion.name} with "
                        "another ion under `ions`",
                    )
                carriers[f"i{ion.name}"] = own
        for name in declared.nonspecific:
            if not self.carrier:
                raise Refusal(
                    line_of(name),
                    f"{name} belongs to no ion, but in tissue one must carry it; name it, as in "
                    'carrier = "K"',
                )
            carriers[str(name)] = self.carrier
        return carriers

    @property
    def channel(self) -> Channel:
        return self._channel

    @property
    def carriers(self) -> Mapping[str, str]:
        """The ion of each of the file's currents."""
        return self._carriers

    @property
    def channels(self) -> Mapping[str, Mapping[str, float]]:
        return {f".{k}": {k: 1.0} for k in self._carriers.values()}

    @property
    def local_states(self) -> Mapping[str, LocalState]:
        return self._states

    @property
    def variables(self) -> list[str]:
        return [
            name
            for name in (*self._channel.inputs, *self._channel.pools)
            if name.removeprefix("initial ").startswith(("inside.", "outside.", "E."))
        ]

    @property
    def may_read_the_time(self) -> bool:
        return "t" in self._channel.inputs

    @property
    def included(self) -> list[str]:
        """The files that it includes, by their paths from its own folder."""
        return self._included

    @classmethod
    def offered_names(cls, given: Mapping[str, Any], ions: Iterable[str]) -> dict[str, Term]:
        return {f"{k}.flux": variable("mol/m^2/s") for k in ions}

    def doubts(self) -> Iterator[str]:
        from edfem._model.nmodl.reader.tape import CURRENT

        yield from self._channel.doubts(self.parameters)
        if self.usetable is not None and not self._channel.beyond_tables:
            yield "usetable has no effect: no TABLE of the file reaches a current"
        for own, k in self.ions.items():
            if own.lower() != k.lower() and CURRENT + k in self._channel.inputs:
                yield (
                    f"it reads i{own}, which here is the cell's whole current of {k}; NEURON "
                    f"would count only the files that write i{own}"
                )
        for name in self._channel.pools:
            if (k := name.partition(".")[2]).lower() in ("k", "na", "cl"):
                yield (
                    f"it accumulates {k} in a pool of its own, but edfem does that already, and "
                    "the cell's other NMODL files now read the pool in place of the tissue's "
                    f"{name}; leave this file out unless that is meant"
                )

    def problems(self, key: str, tissue: Composition) -> Iterator[str]:
        yield from super().problems(key, tissue)
        for own in sorted(self.model_fields_set & {"region", "during", "pulses"}):
            if not self.channels:
                yield f"{key}.{own}: this switches currents, and the file has none; remove it"

    def defaults(self, subtable: str) -> Mapping[str, object]:
        return self._channel.defaults if subtable == "parameters" else {}

    def is_unsigned(self, parameter: str) -> bool:
        """The file's units are only labels, so a conductance is known by its name or its use."""
        return parameter.startswith("g") or self._channel.scales_a_current(parameter)


def nmodl_files(spec: TissueSpec, before: int) -> dict[str, NamedFile]:
    """A file that includes others is copied into a folder of its own, with them."""
    files = {}
    for number, (key, table) in enumerate(spec.tables_of(NmodlMechanism).items(), before + 1):
        copy = f"inputs/mechanism-{number}" + (f"/{table.file.name}" if table.included else ".mod")
        files[f"{key}.file"] = NamedFile(table.file, copy, tuple(table.included))
        for place, (name, own) in enumerate(table.tables.items(), start=1):
            copy = f"inputs/table-{number}-{place}.csv"
            files[f"{key}.tables.{name}.file"] = NamedFile(own.file, copy)
    return files


def pools_of(spec: TissueSpec, cell: str, surface: OwnSurface | None) -> dict[str, list[str]]:
    """The keys of the mechanisms that write each concentration for a cell's membrane or a surface.

    A surface with no pool of its own has that of the whole membrane.
    """
    found: dict[str, list[str]] = {}
    for n, name, table in mechanisms_in(spec):
        if isinstance(table, NmodlMechanism) and (n, table.surface) == (cell, surface):
            for pool in table.channel.pools:
                found.setdefault(pool, []).append(f"cells.{n}.mechanisms.{name}")
    return pools_of(spec, cell, None) | found if surface else found


def pool_problems(spec: TissueSpec) -> Iterator[str]:
    for cell, surface in dict.fromkeys((n, table.surface) for n, _, table in mechanisms_in(spec)):
        for pool, keys in pools_of(spec, cell, surface).items():
            if len(keys) > 1:
                yield f"{' and '.join(keys)}: each writes {pool}; keep only one of them"
