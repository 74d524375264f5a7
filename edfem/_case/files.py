"""The files that are read with a case. Its mesh is read later, when it runs."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from edfem._case.schema import Spec
from edfem._formulas.mapped import Image
from edfem._formulas.varying import FromFile
from edfem._model.keys.tables import NamedFile
from edfem._model.nmodl.keys import nmodl_files
from edfem._model.recordings.keys import recording_files
from edfem._model.sources.keys import course_files

type Key = str | tuple[str | int, ...]  # dotted, or in parts where a name may hold a dot
type Stamps = dict[Path, tuple[int, int] | None]


def files_read(spec: Spec, before: Mapping[str, NamedFile] = {}) -> dict[Key, NamedFile]:
    """By the key that names each. Every gatherer is told how many came before, to number them."""
    files = dict(before)
    for gather in (course_files, nmodl_files, recording_files, _value_files):
        files |= gather(spec, len(files))
    # Many keys may name one table, which is then copied once.
    first = {f.path: f for f in reversed(files.values()) if f.copy.endswith(".csv")}
    return {**{key: first.get(file.path, file) for key, file in files.items()}, **_map_files(spec)}


def _map_files(spec: Spec) -> dict[Key, NamedFile]:
    """A map keeps its name, which tells its format."""
    paths = {key: m.source.path for key, m in spec.maps.items() if isinstance(m.source, Image)}
    numbers = {path: number for number, path in enumerate(dict.fromkeys(paths.values()), 1)}
    return {
        (*key, "map"): NamedFile(path, f"inputs/map-{numbers[path]}/{path.name}")
        for key, path in paths.items()
    }


def _value_files(spec: Spec, before: int) -> dict[str, NamedFile]:
    paths = {
        f"{key}.{name}.file": value.default.file
        for key, name, value in spec.in_time()
        if isinstance(value.default, FromFile)
    }
    return {
        key: NamedFile(path, f"inputs/value-{number}.csv")
        for number, (key, path) in enumerate(paths.items(), before)
    }


def stamps_of(files: Iterable[NamedFile]) -> Stamps:
    """What tells that a file has been written again, without reading it."""
    stamps: Stamps = {}
    for path, _, companions in files:
        for own in (path, *(path.parent / name for name in companions)):
            stamps[own] = None
            with suppress(OSError):
                stamps[own] = (found := own.stat()).st_mtime_ns, found.st_size
    return stamps
