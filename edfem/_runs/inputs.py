"""The case and its files as a results folder keeps them, so that it runs again as it stands."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx

from edfem._case.case import Case, as_toml
from edfem._formulas import units
from edfem._formulas.varying import FromFile
from edfem._model.membranes.python import Mechanism
from edfem._model.nmodl.keys import NmodlMechanism
from edfem._model.sources.keys import TimeCourse
from edfem._results.folder import CASE, Folder
from edfem._runs.problem import Problem
from edfem._support.errors import brief, key_of
from edfem._support.parallel import on_root

_PASSED = "inputs/mesh/mesh.xdmf"
# A resumed run may change these.
_FREE = (
    "time.end",
    "output.checkpoint_every",
    "solver.linear",
    "solver.method",
    "solver.petsc",
    "solver.assembly",
)


def _named_files(case: Case) -> dict[tuple[str, ...], tuple[Path, str]]:
    """By the key that names it: each file, and its name in a results folder."""
    spec = case._spec
    files: dict[tuple[str, ...], tuple[Path, str]] = {}
    if path := spec.mesh.file:
        files["mesh", "file"] = (path, f"inputs/mesh/{path.name}")
    if path := spec.mesh.facet_file:
        files["mesh", "facet_file"] = (path, f"inputs/facets/{path.name}")
    for index, (name, source) in enumerate(spec.sources.items(), start=1):
        if isinstance(source, TimeCourse):
            files["sources", name, "file"] = (source.file, f"inputs/source-{index}.csv")
    for n, name, table in spec.mechanisms():
        if isinstance(table, NmodlMechanism):
            end = f"/{table.file.name}" if table.included else ".mod"
            copy = f"inputs/mechanism-{len(files) + 1}{end}"
            files["cells", n, "mechanisms", name, "file"] = table.file, copy
    for name, recording in spec.recordings.items():
        files["sources", name, "file"] = (recording.file, f"inputs/recording-{len(files) + 1}.npz")
    for key, name, value in spec.in_time():
        if isinstance(value.default, FromFile):
            files[*f"{key}.{name}".split("."), "file"] = (
                value.default.file,
                f"inputs/value-{len(files)}.csv",
            )
    first = {path: copy for path, copy in reversed(files.values()) if copy.endswith(".csv")}
    return {key: (path, first.get(path, copy)) for key, (path, copy) in files.items()}


def copies(case: Case) -> dict[str, Path]:
    """The originals of the files that a results folder holds copies of."""
    files: dict[str, Path] = {}
    for key, (path, copy) in _named_files(case).items():
        beside = [
            n for n in _companions(case, key, path) if ".." not in Path(n).parts and n[0] != "/"
        ]
        files |= {copy: path, **{f"{Path(copy).parent}/{n}": path.parent / n for n in beside}}
    return files


def _companions(case: Case, key: tuple[str, ...], path: Path) -> list[str]:
    """The files that a named file needs, by their paths from its folder."""
    if key[0] == "cells" and key[4:] == ("file",):
        return getattr(case._spec.cells[key[1]].mechanisms[key[3]], "included", [])
    if key[0] != "mesh":
        return []
    from edfem._files.meshes.reading import companions  # meshio is slow to import

    return companions(path)


def _with(case: Case, replacements: dict[tuple[str, ...], Any]) -> dict[str, Any]:
    data = case.to_dict()
    for (*parents, last), value in replacements.items():
        table = data
        for parent in parents:
            table = table[parent]
        table[last] = value
    return data


def save_inputs(problem: Problem, folder: Folder) -> None:
    case = problem.case
    changes: dict[tuple[str, ...], Any] = {
        key: name for key, (_, name) in _named_files(case).items()
    }
    if isinstance(start := problem.spec.time.start, Path):
        changes["time", "start"] = f"./{os.path.relpath(start.resolve(), folder.path.resolve())}"
    if problem.passed_mesh:
        changes["mesh", "file"] = _PASSED
        _save_mesh(problem, folder)

    def save() -> None:
        for name, original in copies(case).items():
            if not folder.claim(name).exists():
                shutil.copyfile(original, folder.draft(name))
                folder.publish(name)
        folder.write_text(CASE, as_toml(_with(case, changes)))

    on_root(problem.comm, save)


def _save_mesh(problem: Problem, folder: Folder) -> None:
    assert problem.passed_mesh
    mesh, tags = problem.passed_mesh
    path = on_root(problem.comm, lambda: folder.claim(_PASSED, _PASSED.replace(".xdmf", ".h5")))
    with dolfinx.io.XDMFFile(problem.comm, path, "w") as file:
        file.write_mesh(mesh)
        for index, found in enumerate(tags):
            mesh.topology.create_connectivity(found.dim, mesh.topology.dim)
            named = dolfinx.mesh.meshtags(mesh, found.dim, found.indices, found.values.astype("i4"))
            named.name = f"tags_{index}"
            file.write_meshtags(named, mesh.geometry)


def fingerprint(case: Case) -> dict[str, Any]:
    """What a resumed run must not change, by key. A file counts by its content."""
    digests: dict[tuple[str, ...], Any] = {}

    @cache  # many sources may share a file
    def content(path: Path) -> bytes:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    for key, (path, _) in _named_files(case).items():
        parts = [path, *(path.parent / name for name in _companions(case, key, path))]
        digest = hashlib.sha256(b"".join(map(content, parts)))
        digests[key] = f"a file with checksum {digest.hexdigest()[:16]}"
    if isinstance(case._spec.time.start, Path):
        digests["time", "start"] = "an earlier result"
    entries = _flattened(_with(case, digests))
    return {key: value for key, value in entries if not key.startswith(_FREE)}


def _flattened(value: Any, *path: object) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flattened(entry, *path, key)
    else:
        yield key_of(path), type(value).__qualname__ if isinstance(value, Mechanism) else value


def differences(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def meaning(value: Any) -> Any:
        try:
            return units.quantity(value)
        except ValueError:
            return value

    def shown(value: Any) -> str:
        return "absent" if value is None else brief(value)

    return [
        f"{key}: it was {shown(saved.get(key))} and is now {shown(now.get(key))}"
        for key in saved | now
        if meaning(saved.get(key)) != meaning(now.get(key))
    ]
