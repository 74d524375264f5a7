"""The state from which a run can go on, on any number of ranks."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edfem._results.folder import CHECKPOINT, Folder
from edfem._results.hdf import FORMAT, filling, open_file, require_format, reserve
from edfem._results.slabs import Slabs
from edfem._support.errors import CaseError
from edfem._support.parallel import on_root, together

ABSENT = "absent"  # the array that is 1 where the state has only a stand-in


@dataclass
class Checkpoint:
    record: dict[str, Any]
    arrays: dict[str, np.ndarray]  # (row, owned node), in SI units
    # With an adaptive mesh, the arrays of each mesh that the run needs to go on.
    meshes: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)


def write_checkpoint(folder: Folder, slabs: Slabs, checkpoint: Checkpoint, durable: bool) -> None:
    """It appears whole or not at all. `durable` also guards against a machine's failure."""
    draft = folder.draft(CHECKPOINT)

    def lay_out() -> dict[str, int]:
        with open_file(draft, "w") as file:
            file.attrs["format"] = FORMAT
            file["record"] = json.dumps(checkpoint.record)
            for mesh, arrays in checkpoint.meshes.items():
                file.create_group(f"meshes/{mesh}").update(arrays)
            return {
                n: reserve(file, n, (slabs.total, len(a))) for n, a in checkpoint.arrays.items()
            }

    places = on_root(slabs.comm, lay_out)
    for name, values in checkpoint.arrays.items():
        if not len(values):  # a point has no coordinates
            continue
        rows = slabs.to_slab(values).T
        with together(slabs.comm), filling(draft, slabs.comm.size > 1, durable) as write:
            write(places[name] + 8 * slabs.start * len(values), rows)
    on_root(slabs.comm, lambda: folder.publish(CHECKPOINT))


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    try:
        with open_file(path) as file:
            require_format(path, file.attrs["format"])
            return json.loads(file["record"][()])
    except (OSError, KeyError, ValueError):
        raise CaseError(
            f"{path} is missing or damaged, so nothing can continue from it; run that case again"
        ) from None


def _record_of_a_state(folder: Path) -> dict[str, Any]:
    if (record := read_record(folder)).get("spread"):
        raise CaseError(f"{folder} is from spread, which has no state that a run could go on from")
    return record


def read_meshes(folder: Path) -> dict[str, dict[str, np.ndarray]]:
    _record_of_a_state(folder)
    with open_file(folder / CHECKPOINT) as file:
        meshes = file.get("meshes", {}).items()
        return {mesh: {name: data[:] for name, data in own.items()} for mesh, own in meshes}


def read_checkpoint(folder: Path, slabs: Slabs) -> Checkpoint:
    with together(slabs.comm):
        record = _record_of_a_state(folder)
        with open_file(folder / CHECKPOINT) as file:
            if len(file["state"]) != slabs.total:
                hint = ", with mesh.adapt" * ("meshes" in file)
                raise CaseError(f"mesh: {folder} was run on another mesh; use the same one{hint}")
            names = [name for name in file if name not in ("record", "meshes")]
            parts = {name: file[name][slabs.start : slabs.start + slabs.size].T for name in names}
    return Checkpoint(record, {name: slabs.to_owned(part) for name, part in parts.items()})
