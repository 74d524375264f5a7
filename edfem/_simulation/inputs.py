"""The case and its files as a results folder keeps them, so that it runs again as it stands."""

import hashlib
import operator
import os
import shutil
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np

from edfem._case.case import Case, as_toml, rewritten_files, spec_of
from edfem._case.files import Key, files_read
from edfem._case.schema import Spec
from edfem._formulas import units
from edfem._formulas.mapped import Image
from edfem._model.custom.public import Process
from edfem._model.keys.tables import NamedFile
from edfem._model.membranes.python import Mechanism
from edfem._numerics.mesh.space import Space
from edfem._results.folder import CASE, Folder
from edfem._support.errors import brief, key_of, warn
from edfem._support.parallel import on_root

_PASSED = "inputs/mesh/mesh.xdmf"
# A resumed run may change these.
_FREE = (
    "time.end",
    "mesh.adapt.finest",
    "output.checkpoint_every",
    "solver.linear",
    "solver.method",
    "solver.petsc",
    "solver.assembly",
)


def named_files(spec: Spec) -> dict[Key, NamedFile]:
    return files_read(spec, mesh_files(spec))


def mesh_files(spec: Spec) -> dict[str, NamedFile]:
    if not spec.mesh.file:
        return {}
    from edfem._files.meshes.reading import companions  # meshio is slow to import

    named = [("mesh.file", spec.mesh.file, "mesh")]
    named += [("mesh.facet_file", spec.mesh.facet_file, "facets")] if spec.mesh.facet_file else []
    return {
        key: NamedFile(path, f"inputs/{folder}/{path.name}", tuple(companions(path)))
        for key, path, folder in named
    }


def copies(case: Case) -> dict[str, Path]:
    """The originals of the files that a results folder holds copies of."""
    files: dict[str, Path] = {}
    for path, copy, companions in named_files(spec_of(case)).values():
        beside = [n for n in companions if ".." not in Path(n).parts and n[0] != "/"]
        files |= {copy: path, **{f"{Path(copy).parent}/{n}": path.parent / n for n in beside}}
    return files


def _with(case: Case, replacements: Mapping[Key, Any]) -> dict[str, Any]:
    """The case's data with other values at some keys. It need not be a valid case."""
    data: Any = case.to_dict()
    for key, value in replacements.items():
        *parents, last = key.split(".") if isinstance(key, str) else key
        reduce(operator.getitem, parents, data)[last] = value
    return data


def save_inputs(case: Case, folder: Folder, comm: MPI.Intracomm, passed: Space | None) -> None:
    """`passed` is on the mesh from Python, if there is one."""
    changes = {key: file.copy for key, file in named_files(spec_of(case)).items()}
    if isinstance(start := spec_of(case).time.start, Path):
        changes["time.start"] = f"./{os.path.relpath(start.resolve(), folder.path.resolve())}"
    if passed:
        changes["mesh.file"] = _PASSED
        _save_mesh(spec_of(case), passed, folder)

    def save() -> None:
        rewritten = rewritten_files(case)
        for name, original in copies(case).items():
            if not folder.claim(name).exists():
                if original in rewritten:
                    warn(
                        0,
                        f"{original} has changed since the case was read. The run has its old "
                        "content, and the result's copy the new; read the case again",
                    )
                shutil.copyfile(original, folder.draft(name))
                folder.publish(name)
        folder.write_text(CASE, as_toml(_with(case, changes)))

    on_root(comm, save)


def _save_mesh(spec: Spec, given: Space, folder: Folder) -> None:
    mesh, tags = given.mesh, given.domain.passed_tags or ()
    path = on_root(given.comm, lambda: folder.claim(_PASSED, _PASSED.replace(".xdmf", ".h5")))
    with dolfinx.io.XDMFFile(given.comm, path, "w") as file:
        file.write_mesh(mesh)
        for index, found in enumerate(tags):
            mesh.topology.create_connectivity(found.dim, mesh.topology.dim)
            named = dolfinx.mesh.meshtags(mesh, found.dim, found.indices, found.values.astype("i4"))
            named.name = f"tags_{index}"
            file.write_meshtags(named, mesh.geometry)
    sources = (found.source for found in spec.maps.values())
    if any(isinstance(source, Image) and source.kind == "vertices" for source in sources):
        owned = mesh.geometry.input_global_indices[: mesh.geometry.index_map().size_local]
        numbers = given.comm.gather(owned)
        on_root(
            given.comm, lambda: _renumber(path.with_suffix(".h5"), np.concatenate(numbers or []))
        )


def _renumber(path: Path, numbers: np.ndarray) -> None:
    """DOLFINx writes vertices in its own order, and values by vertex are in the user's."""
    order = np.argsort(numbers)

    def mend(name: str, data: h5py.Dataset) -> None:
        if name.endswith("/geometry"):
            data[:] = data[:][order]
        elif name.endswith("/topology"):
            data[:] = np.argsort(order)[data[:]]

    with h5py.File(path, "r+") as file:
        file.visititems(mend)


def fingerprint(case: Case) -> dict[str, Any]:
    """What a resumed run must not change, by key. A file counts by its content."""
    digests: dict[Key, str] = {}

    @cache  # many sources may share a file
    def content(path: Path) -> bytes:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    for key, (path, _, companions) in named_files(spec_of(case)).items():
        parts = [path, *(path.parent / name for name in companions)]
        digest = hashlib.sha256(b"".join(map(content, parts)))
        digests[key] = f"a file with checksum {digest.hexdigest()[:16]}"
    if isinstance(spec_of(case).time.start, Path):
        digests["time.start"] = "an earlier result"
    entries = dict(_flattened(_with(case, digests)))
    if spec_of(case).mesh.adapt:  # whether it is written as true or as a table
        entries["mesh.adapt"] = True
    return {key: value for key, value in entries.items() if not key.startswith(_FREE)}


def _flattened(value: Any, *path: object) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flattened(entry, *path, key)
    elif isinstance(value, Mechanism | Process):
        yield key_of(path), type(value).__qualname__
    else:
        yield (
            key_of(path),
            getattr(value, "__qualname__", "a function") if callable(value) else value,
        )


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
