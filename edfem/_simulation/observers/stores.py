"""Where a run's results go: into a folder, or into memory while nobody asks for one."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import weakref
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._numerics.mesh.space import Space
from edfem._results.checkpoint import Checkpoint, write_checkpoint
from edfem._results.crossings import NOTED
from edfem._results.fieldfile import FieldWriter, Header, Stage, fine_file, stage_files
from edfem._results.fine import HAS_FINE
from edfem._results.folder import (
    CASE,
    CHECKPOINT,
    FIELDS,
    PASSAGES,
    PROBES,
    SUMMARY,
    TRACES,
    WAVES,
    Folder,
)
from edfem._results.memory import MemoryReader, Outputs
from edfem._results.probes import ProbeTable
from edfem._results.result import Result, in_memory, reader_of
from edfem._results.slabs import Slabs
from edfem._results.traces import Rows
from edfem._results.waves import SPREAD
from edfem._simulation.inputs import copies, fingerprint, save_inputs
from edfem._simulation.meshing import memory
from edfem._support.errors import CaseError
from edfem._support.parallel import on_root, together

_IN_MEMORY = 1 / 64  # of a rank's memory: a larger result goes to disk, as a script may hold many

type Store = OnDisk | InMemory


def store_for(case: Case, space: Space, folder: Folder | None, size: float) -> Store:
    """`size` is the bytes of the fields that are still to come."""
    comm, passed = space.comm, space if space.domain.passed_tags is not None else None
    if folder:
        return OnDisk(case, folder, comm, passed)
    if (
        not (passed or spec_of(case).output.fine and size)
        and size < _IN_MEMORY * memory(comm) / comm.size
    ):
        return InMemory(case, comm, keeps_fields=size > 0)
    if len(set(comm.allgather(MPI.Get_processor_name()))) > 1:
        raise CaseError("output: on several machines, name a folder that they all see")
    store = OnDisk(case, Folder(on_root(comm, _temporary)), comm, passed, is_temporary=True)
    if comm.rank == 0:
        store.remove = weakref.finalize(store, shutil.rmtree, store.folder.path, True)
    return store


def _temporary() -> Path:
    return Path(tempfile.mkdtemp(prefix="edfem-"))


class OnDisk:
    """All ranks call its methods together."""

    def __init__(
        self,
        case: Case,
        folder: Folder,
        comm: MPI.Intracomm,
        passed: Space | None = None,
        is_temporary: bool = False,
    ) -> None:
        """`case` is as the run began, and `passed` is on the mesh from Python, if there is one."""
        self.case, self.folder, self._comm, self._passed = case, folder, comm, passed
        self._is_temporary, self.keeps_fields = is_temporary, True
        self.remove: Any = lambda: None
        self.rows = {name: Rows(folder.path / name) for name in (TRACES, PASSAGES, WAVES)}

    def make_room(self, size: float, is_new: bool) -> None:
        """A new run removes earlier results. So this comes when it is known to be sound."""

        def room() -> float:
            old = self.folder.path / FIELDS
            freed = 512 * old.stat().st_blocks if is_new and old.exists() else 0
            return shutil.disk_usage(self.folder.path).free + freed

        if size > (free := on_root(self._comm, room)):
            raise CaseError(
                f"output.every: the fields will take {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB "
                "is free; save fewer times, or use a folder on another disk"
            )

        if is_new:
            self._clear()

    def _clear(self) -> None:
        spec, folder, root = spec_of(self.case), self.folder, self.folder.path.resolve()
        if isinstance(spec.time.start, Path) and spec.time.start.resolve() == root:
            raise CaseError(
                "time.start: the run would replace the result that it starts from; use -o"
            )

        def remove() -> None:
            files, traces = copies(self.case), [TRACES] * bool(spec.output.trace)
            traces += [PASSAGES] * bool(spec.mesh.adapt)
            folder.require_ours([CASE, FIELDS, PROBES, SUMMARY, CHECKPOINT, *traces, *files])
            in_use = {path.resolve() for path in files.values()}
            folder.clear(keep=[name for name in folder.own_files() if root / name in in_use])

        on_root(self._comm, remove)

    def open(self, header: Header, slabs: Slabs, times: np.ndarray, kept: int) -> None:
        """Make room for these output times. The first `kept` are there already."""
        model, folder, names = header.model, self.folder, [FIELDS, PROBES, SUMMARY, CHECKPOINT]
        names += [TRACES] * bool(model.get("traces")) + [PASSAGES] * (NOTED in model)
        names += [WAVES] * (SPREAD in model)
        on_root(self._comm, lambda: folder.claim(*names))
        self._fingerprint = on_root(self._comm, lambda: fingerprint(self.case))
        save_inputs(self.case, folder, self._comm, self._passed)
        self._fields = FieldWriter(folder, slabs, header, times, kept)
        with together(self._comm):
            if self._comm.rank == 0:
                probes = list(model["probes"])
                self._table = ProbeTable(folder.path / PROBES, probes, model["units"], kept)
                for first, path in stage_files(folder.path).items():
                    if first >= kept:
                        path.unlink()
                while (later := folder.path / fine_file(kept)).exists() and HAS_FINE in model:
                    later.unlink()
                    kept += 1

    def write(
        self,
        first: int,
        times: list[float],
        fields: np.ndarray,
        extras: dict[str, np.ndarray],
        at_probes: np.ndarray,
    ) -> None:
        self._fields.write(first, fields, extras)
        on_root(self._comm, lambda: self._table.write(times, at_probes))

    def write_fine(
        self, first: int, times: list[float], header: Header, slabs: Slabs, fields: np.ndarray
    ) -> None:
        """Each of these outputs on an adaptive mesh, in a file of its own."""
        for index, time in enumerate(times):
            on_root(self._comm, partial(self.folder.claim, name := fine_file(first + index)))
            file = FieldWriter(self.folder, slabs, header, np.array([time]), 0, name)
            file.write(0, fields[:, index : index + 1], {})
            file.commit(1)

    def add_stage(self, first: int, stage: Stage) -> None:
        on_root(self._comm, lambda: stage.save(self.folder, first))

    def commit(self, count: int) -> None:
        self._fields.commit(count)

    def checkpoint(self, checkpoint: Checkpoint, slabs: Slabs, durable: bool) -> None:
        """Outputs go first, then the checkpoint that counts them, then the count for readers."""
        if durable:
            self._fields.sync()
            on_root(self._comm, lambda: self._table.sync())
        size = on_root(self._comm, lambda: self._table.bytes_written)
        record = checkpoint.record | {"probe_bytes": size, "case": self._fingerprint}
        write_checkpoint(self.folder, slabs, replace(checkpoint, record=record), durable)
        self.commit(checkpoint.record["outputs"])

    def summarise(self, summary: dict[str, Any]) -> None:
        on_root(self._comm, lambda: self.folder.write_text(SUMMARY, json.dumps(summary, indent=2)))

    def result(self) -> Result:
        with together(self._comm):
            result = (held_copy if self._is_temporary else Result)(self.folder.path)
        result.case = self.case  # which may hold Python, unlike its file
        return result


def held_copy(folder: Path) -> Result:
    """With links of its own, a result in a temporary folder lasts for as long as it is held."""
    with ExitStack() as on_failure:
        on_failure.callback(shutil.rmtree, own := _temporary(), ignore_errors=True)
        shutil.copytree(folder, own, copy_function=_link, dirs_exist_ok=True)
        result = Result(own)
        weakref.finalize(reader_of(result), on_failure.pop_all().close)
    return result


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


class InMemory:
    """It has the methods of `OnDisk`, and every rank holds the whole."""

    def __init__(self, case: Case, comm: MPI.Intracomm, keeps_fields: bool) -> None:
        self.case, self._comm, self.keeps_fields = case, comm, keeps_fields
        self.rows = {name: Rows(None) for name in (TRACES, PASSAGES, WAVES)}
        self._outputs: Outputs | None = None
        self._count, self._summary = 0, dict[str, Any]()

    def remove(self) -> None:
        self._outputs = None

    def make_room(self, size: float, is_new: bool) -> None:
        pass

    def open(self, header: Header, slabs: Slabs, times: np.ndarray, kept: int) -> None:
        self._slabs, earlier, self._count = slabs, self._outputs, kept
        shape = len(header.model["units"]), len(times)
        new = self._outputs = Outputs(
            header.whole(slabs),
            times,
            np.empty((*shape, slabs.total * self.keeps_fields)),
            np.empty((*shape, len(header.model["probes"]))),
            {name: np.empty((len(times), *sizes)) for name, sizes in header.extras.items()},
        )
        if earlier:  # results that are still held keep its arrays
            new.fields[:, :kept] = earlier.fields[:, :kept]
            new.at_probes[:, :kept] = earlier.at_probes[:, :kept]
            for name, values in earlier.extras.items():
                new.extras[name][:kept] = values[:kept]
            new.stages = {first: own for first, own in earlier.stages.items() if first < kept}

    def write(
        self,
        first: int,
        times: list[float],
        fields: np.ndarray,
        extras: dict[str, np.ndarray],
        at_probes: np.ndarray,
    ) -> None:
        assert self._outputs
        place = slice(first, first + len(times))
        self._outputs.at_probes[:, place] = at_probes
        if self.keeps_fields:
            self._outputs.fields[:, place] = self._slabs.whole(fields)
        for name, values in extras.items():
            self._outputs.extras[name][place] = values

    def add_stage(self, first: int, stage: Stage) -> None:
        assert self._outputs
        self._outputs.stages[first] = stage

    def commit(self, count: int) -> None:
        self._count = count

    def checkpoint(self, checkpoint: Checkpoint, slabs: Slabs, durable: bool) -> None:
        arrays = {name: slabs.whole(values) for name, values in checkpoint.arrays.items()}
        self._checkpoint = replace(checkpoint, arrays=arrays)
        self.commit(checkpoint.record["outputs"])

    def summarise(self, summary: dict[str, Any]) -> None:
        self._summary = json.loads(json.dumps(summary))

    def result(self) -> Result:
        assert self._outputs
        chunks = {name: own.chunks for name, own in self.rows.items()}
        chunks = self._comm.bcast(chunks) if self._comm.size > 1 else chunks  # which would copy
        rows = {name: Rows(None, own) for name, own in chunks.items()}
        outputs = replace(self._outputs, header=replace(self._outputs.header))
        outputs.header.model = dict(outputs.header.model)
        reader = MemoryReader(outputs, self._count, rows)
        parts = self.case, reader, self._checkpoint, self._summary
        result = in_memory(reader, self._summary, lambda: _saved(*parts))
        result.case = self.case
        return result


def _saved(
    case: Case, reader: MemoryReader, checkpoint: Checkpoint, summary: dict[str, Any]
) -> Path:
    """A temporary folder with a result from memory. It lasts as long as the reader."""
    outputs, count, alone = reader.outputs, len(reader.times), MPI.COMM_SELF
    store = OnDisk(case, Folder(_temporary()), alone)
    weakref.finalize(reader, shutil.rmtree, store.folder.path, ignore_errors=True)
    store.open(outputs.header, Slabs(alone, np.arange(reader.node_count)), outputs.planned, 0)
    extras = {name: values[:count] for name, values in outputs.extras.items()}
    store.write(
        0, reader.times.tolist(), outputs.fields[:, :count], extras, outputs.at_probes[:, :count]
    )
    for first, stage in outputs.stages.items():
        store.add_stage(first, stage)
    for name in set(store.rows) & set(store.folder.own_files()):
        store.rows[name].append(np.concatenate([np.empty(0), *reader.rows(name).chunks]))
    nodes = np.arange(checkpoint.arrays["state"].shape[1] if checkpoint.arrays else 0)
    store.checkpoint(checkpoint, Slabs(alone, nodes), durable=False)
    with store.folder.locked():  # which leaves its file, as in any other result
        store.summarise(summary)
    return store.folder.path
