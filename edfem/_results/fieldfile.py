"""The fields at every output time, as a temporal VTKHDF unstructured grid."""

import copy
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from edfem._numerics.grid import Grid, Shape
from edfem._results.folder import FIELDS, STAGES, Folder
from edfem._results.hdf import FORMAT, filling, open_file, require_format, reserve
from edfem._results.slabs import Slabs
from edfem._results.traces import Rows
from edfem._support.errors import CaseError
from edfem._support.parallel import on_root, together

_DATA, _TIMES = "VTKHDF/PointData/", "VTKHDF/Steps/Values"
_PLANNED, _EDGE_CELLS = "edfem/planned_times", "edge_cells"


@dataclass
class Header:
    """What a result needs beside its fields, on this rank's part of the mesh."""

    model: dict[str, Any]  # names, units and constants, as JSON
    grid: Grid
    file_indices: np.ndarray  # of the local nodes
    properties: Mapping[str, np.ndarray]  # (component, node), constant in time
    # The shapes of further arrays, which the first rank writes at each time.
    extras: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    # Of this rank's cells that touch a jump in the tissue; see edges.py. Each has a row for each.
    edge_cells: Mapping[str, np.ndarray] = field(default_factory=dict)

    def whole(self, slabs: Slabs) -> "Header":
        """That of all nodes in the files' order, on every rank."""
        cells = np.concatenate(slabs.comm.allgather(self.file_indices[self.grid.cells]))
        return Header(
            json.loads(json.dumps(self.model)),
            Grid(self.grid.shape, np.ascontiguousarray(slabs.whole(self.grid.points.T).T), cells),
            np.arange(slabs.total),
            {name: slabs.whole(values) for name, values in self.properties.items()},
            self.extras,
            _joined(slabs.comm.allgather(self.edge_cells)),
        )


def _joined(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([own[name] for own in parts]) for name in (parts or [{}])[0]}


class Stage(NamedTuple):
    """The description of the tissue from some output on, after `Simulation.set` has changed it."""

    model: dict[str, Any]
    properties: Mapping[str, np.ndarray]  # as in a whole `Header`; the others stay as they were
    edge_cells: Mapping[str, np.ndarray]

    def save(self, folder: Folder, first: int) -> None:
        folder.claim(name := f"{STAGES}/{first}.h5")
        with open_file(folder.draft(name), "w") as file:
            file.attrs["format"], file["model"] = FORMAT, json.dumps(self.model)
            file.create_group("properties").update(self.properties)
            file.create_group(_EDGE_CELLS).update(self.edge_cells)
        folder.publish(name)


def fine_file(index: int) -> str:
    """ParaView opens numbered files as one series."""
    return f"fine/fields_{index:06}.vtkhdf"


def stage_files(folder: Path) -> dict[int, Path]:
    """By the index of their first output."""
    paths = (folder / STAGES).glob("*.h5")
    return dict(sorted((int(path.stem), path) for path in paths if path.stem.isdecimal()))


class FieldWriter:
    def __init__(
        self,
        folder: Folder,
        slabs: Slabs,
        header: Header,
        times: np.ndarray,
        kept: int,
        name: str = FIELDS,
    ) -> None:
        """Make room for all `times`. The first `kept` are taken over from the existing file."""
        self._path, self._slabs, self._comm = folder.path / name, slabs, slabs.comm
        self._names, self._extras = list(header.model["units"]), header.extras
        cells = slabs.comm.allgather(len(header.grid.cells))
        if kept and on_root(self._comm, lambda: self._has_room(times)):
            self._places = on_root(self._comm, self._existing_places)
            self.commit(kept)
        else:
            draft, parts = folder.draft(name), slabs.comm.gather(header.edge_cells) or []
            header = replace(header, edge_cells=_joined(parts))
            self._places = on_root(
                self._comm, lambda: self._lay_out(draft, header, times, sum(cells))
            )
            self._fill_in(draft, header, sum(cells[: self._comm.rank]), kept)
            if kept:
                on_root(self._comm, lambda: _set_count(draft, kept))
            on_root(self._comm, lambda: folder.publish(name))

    def _has_room(self, times: np.ndarray) -> bool:
        with open_file(self._path) as file:
            return _PLANNED in file and np.array_equal(file[_PLANNED][:], times)

    def _existing_places(self) -> dict[str, int]:
        with open_file(self._path) as file:
            places = {name: file[_DATA + name].id.get_offset() for name in self._names}
            return places | {f"/{n}": file[f"edfem/{n}"].id.get_offset() for n in self._extras}

    def _lay_out(self, path: Path, header: Header, times: np.ndarray, cells: int) -> dict[str, int]:
        nodes, shape = self._slabs.total, header.grid.shape
        with open_file(path, "w") as file:
            root, own = file.create_group("VTKHDF"), file.create_group("edfem")
            root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
            own.attrs.update(format=FORMAT, cell_type=shape.vtk_type)
            own["model"] = json.dumps(header.model)
            if header.edge_cells:
                own.create_group(_EDGE_CELLS).update(header.edge_cells)
            root["NumberOfPoints"], root["NumberOfCells"] = [nodes], [cells]
            root["NumberOfConnectivityIds"] = [cells * len(shape.nodes)]
            steps, data = root.create_group("Steps"), root.create_group("PointData")
            steps.attrs["NSteps"] = 0
            file[_PLANNED], steps["NumberOfParts"] = times, np.ones(len(times), int)
            # VTK's reader overflows unless there are just NSteps values. They are in one chunk, so
            # that their count can change while nothing in the file moves.
            steps.create_dataset("Values", data=times, chunks=times.shape).resize((1,))
            steps["PartOffsets"] = np.zeros(len(times), int)  # every time shares the one mesh
            for name in ("PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
                steps[name] = steps["PartOffsets"]
            offsets = steps.create_group("PointDataOffsets")
            shared = offsets.create_dataset(self._names[0], data=np.arange(len(times)) * nodes)
            for name in self._names[1:]:
                offsets[name] = shared
            places = {
                "/points": reserve(root, "Points", (nodes, 3)),
                "/cells": reserve(root, "Connectivity", (cells * len(shape.nodes),), "<i8"),
                "/offsets": reserve(root, "Offsets", (cells + 1,), "<i8"),
                "/types": reserve(root, "Types", (cells,), "u1"),
            }
            for name, values in header.properties.items():
                places[f"/{name}"] = reserve(own, name, (nodes, len(values)))
            for name, sizes in self._extras.items():
                places[f"/{name}"] = reserve(own, name, (len(times), *sizes))
            return places | {
                name: reserve(data, name, (len(times) * nodes,)) for name in self._names
            }

    def _fill_in(self, path: Path, header: Header, first_cell: int, kept: int) -> None:
        grid, slabs, width = header.grid, self._slabs, header.grid.cells.shape[1]
        points = np.pad(grid.points.T, ((0, 3 - grid.points.shape[1]), (0, 0)))
        by_node = {"points": points, **header.properties}
        in_slab = {name: slabs.to_slab(values).T for name, values in by_node.items()}
        ends = (first_cell + np.arange(len(grid.cells) + 1)) * width
        with together(self._comm), filling(path, self._comm.size > 1, bool(kept)) as write:

            def put(name: str, first_row: int, rows: np.ndarray) -> None:
                row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
                if rows.size:
                    write(self._places[name] + first_row * row_bytes, rows)

            for name, rows in in_slab.items():
                put(f"/{name}", slabs.start, rows)
            put("/cells", first_cell, header.file_indices[grid.cells].astype("<i8"))
            own = int(self._comm.rank > 0)  # the rank before has written the first one
            put("/offsets", first_cell + own, ends[own:].astype("<i8"))
            put("/types", first_cell, np.full(len(grid.cells), grid.shape.vtk_type, "u1"))
            if kept:
                with open_file(self._path) as old:
                    for name in self._names:
                        data = old[_DATA + name]
                        for first in np.arange(kept) * slabs.total + slabs.start:
                            put(name, first, data[first : first + slabs.size])
                    for name in () if self._comm.rank else self._extras:
                        put(f"/{name}", 0, old[f"edfem/{name}"][:kept])

    def write(self, first_time: int, fields: np.ndarray, extras: Mapping[str, np.ndarray]) -> None:
        """`fields` is (name, time, local node), and each of `extras` has the time first."""
        slabs, slab = self._slabs, self._slabs.to_slab(fields)
        with together(self._comm), filling(self._path, self._comm.size > 1) as write:
            for name, rows in zip(self._names, slab, strict=True):
                for time, row in enumerate(
                    [rows] if slabs.size == slabs.total else rows, first_time
                ):
                    place = self._places[name] + 8 * (time * slabs.total + slabs.start)
                    write(place, row)
            for name, rows in () if self._comm.rank else extras.items():
                if rows.size:
                    write(self._places[f"/{name}"] + first_time * rows[0].nbytes, rows)

    def sync(self) -> None:
        with together(self._comm), self._path.open("r+b") as file:
            os.fsync(file.fileno())

    def commit(self, count: int) -> None:
        """Show readers this many times."""
        on_root(self._comm, lambda: _set_count(self._path, count))


def _set_count(path: Path, count: int) -> None:
    with open_file(path, "r+") as file:
        file[_TIMES].resize((count,))
        file[_TIMES][:] = file[_PLANNED][:count]
        file["VTKHDF/Steps"].attrs.modify("NSteps", count)


def _acting_within(model: dict[str, Any]) -> dict[str, str]:
    """The region of each flux, in a result of version 0.3, which saved it by the table's key."""
    return {
        name: region
        for key, region in model.get("confined", {}).items()
        for name in model["units"]
        if name.startswith(re.sub(r"^cells\.(\w+)\.mechanisms", r"\1", key) + ".")
        and name.endswith((".flux", ".rate"))
    }


class FieldReader:
    """Opens the file for each read, so that it holds no resources between them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._kept: h5py.File | None = None
        self._stage: Stage | None = None
        with open_file(path) as file:
            require_format(path, file["edfem"].attrs["format"])
            self.model = json.loads(file["edfem/model"][()])
            # Files of the first release have every solute in every compartment.
            everywhere = {k: diffusivity for k, (_, diffusivity) in self.model["ions"].items()}
            self.model.setdefault("solutes", dict.fromkeys(self.model["compartments"], everywhere))
            self.model.setdefault("acts_within", _acting_within(self.model))
            self.planned = file[_PLANNED if _PLANNED in file else _TIMES][:]
            self.times = self.planned[: file["VTKHDF/Steps"].attrs["NSteps"]]
            self.node_count = int(file["VTKHDF/NumberOfPoints"][0])

    @property
    def radial_power(self) -> int:
        return {"cylindrical": 1, "spherical": 2}.get(self.model.get("symmetry"), 0)

    @contextmanager
    def kept_open(self) -> Iterator[None]:
        """For many small reads, which otherwise each open the file."""
        with self._open() as self._kept:
            try:
                yield
            finally:
                self._kept = None

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        if self._kept:
            yield self._kept
            return
        with ExitStack() as stack:
            run = None
            with suppress(OSError):
                file = stack.enter_context(open_file(self._path))
                run = json.loads(file["edfem/model"][()])["run"]
            if run != self.model["run"]:
                raise CaseError(
                    f"{self._path} was replaced or removed since it was loaded; load it again"
                )
            yield file

    @cached_property
    def grid(self) -> Grid:
        with self._open() as file:
            shape = Shape(int(file["edfem"].attrs["cell_type"]))
            cells = file["VTKHDF/Connectivity"][:].reshape(-1, len(shape.nodes))
            return Grid(shape, file["VTKHDF/Points"][:, : self.model["dimension"]], cells)

    def read(self, name: str, times: np.ndarray) -> np.ndarray:
        """(time, node), for indices of times."""
        count = self.node_count
        with self._open() as file:
            data = file[_DATA + name]
            if len(times) and np.all(np.diff(times) == 1):
                return data[times[0] * count : (times[-1] + 1) * count].reshape(-1, count)
            return np.array([data[t * count : (t + 1) * count] for t in times]).reshape(-1, count)

    def constant(self, name: str) -> np.ndarray:
        """(node, component)"""
        if self._stage and name in self._stage.properties:
            return self._stage.properties[name].T
        with self._open() as file:
            return file[f"edfem/{name}"][:]

    def rows(self, name: str) -> Rows:
        """Those of the file with this name beside the fields."""
        return Rows(self._path.with_name(name))

    def fine(self, index: int) -> "FieldReader":
        """Of one output on the mesh that it was solved on, if the run has saved those."""
        path = self._path.parent / fine_file(index)
        with self._open():  # which makes sure that the folder still has this run
            try:
                return FieldReader(path)
            except (OSError, KeyError, ValueError):
                raise CaseError(f"{path} is missing or damaged; run the case again") from None

    def stages(self) -> dict[int, Self]:
        """By the index of its first output, a reader for each description of the tissue."""
        readers = {0: self}
        for first, stage in self._later_stages():
            own = readers[first] = copy.copy(self)
            own.model, own._stage = stage.model, stage  # noqa: SLF001
        return readers

    def _later_stages(self) -> Iterator[tuple[int, Stage]]:
        for first, path in stage_files(self._path.parent).items():
            if first < len(self.times):
                with open_file(path) as file:
                    groups = (file[name].items() for name in ("properties", _EDGE_CELLS))
                    arrays = [{name: data[:] for name, data in group} for group in groups]
                    yield first, Stage(json.loads(file["model"][()]), *arrays)

    def edge_cells(self) -> dict[str, np.ndarray]:
        if self._stage:
            return dict(self._stage.edge_cells)
        with self._open() as file:
            return {name: data[:] for name, data in file["edfem"].get(_EDGE_CELLS, {}).items()}

    def extra(self, name: str, *place: int | slice) -> np.ndarray:
        """A part of one of the further arrays, at all times."""
        with self._open() as file:
            return file[f"edfem/{name}"][: len(self.times), *place]
