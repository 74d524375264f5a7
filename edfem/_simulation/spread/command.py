"""One spread that a user has asked for: its atlas, its ranks and its table."""

import sys
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._files.images import read_image
from edfem._results.folder import ARRIVALS, as_csv_text
from edfem._results.result import Result
from edfem._simulation.observers.stores import held_copy
from edfem._simulation.simulation import AS_IN_THE_CASE
from edfem._simulation.spread.spreader import Spreader
from edfem._simulation.surroundings import locked
from edfem._support.errors import CaseError
from edfem._support.parallel import on_root, together


def with_atlas(case: Case, atlas: Path) -> Case:
    """A label whose name is taken by a region gets the prefix "atlas"."""
    try:
        image = read_image(atlas)
    except ValueError as error:
        raise CaseError(f"atlas: {error}") from None
    present = np.unique(np.rint(image.values))
    labels: list[str | int] = [
        name for name, own in image.labels.items() if np.isin(own, present).any()
    ]
    if not image.labels and image.is_whole:
        labels = [int(number) for number in present if number and np.isfinite(number)]
    if not labels:
        raise CaseError(f"atlas: {atlas.name} has no labels; give a map of names or whole numbers")
    taken = {"default", *spec_of(case).regions}
    regions = {
        f"atlas {label}" if str(label) in taken else str(label): {
            "map": str(atlas.absolute()),
            "label": label,
        }
        for label in labels
    }
    return case.replace({"regions": case.to_dict().get("regions", {}) | regions})


def table_rows(result: Result) -> Iterator[list[str | float]]:
    """In the order in which the front comes."""
    table = result.arrivals.sortby("first")
    yield ["region", "first [s]", "half [s]", "last [s]", "share reached"]
    for name, *row in zip(
        table["region"].values, *(own.values for own in table.values()), strict=True
    ):
        yield [str(name), *(float(f"{own:.4g}") for own in row)]


def spread_on_root(
    case: Case,
    when: str,
    output: Path | None,
    atlas: Path | None,
    overwrite: bool,
    progress: bool,
    comm: MPI.Intracomm,
) -> Result:
    def say(stage: str) -> None:
        if progress:
            print(f"{stage} ...", file=sys.stderr, flush=True)

    result = None
    with together(comm):
        if comm.rank == 0:
            case, spreader = with_atlas(case, atlas) if atlas else case, Spreader(when, say)
            with locked(MPI.COMM_SELF, output) as folder:
                result = spreader.spread(case, AS_IN_THE_CASE, folder, overwrite)[0]
                if folder and spec_of(case).regions:
                    lines = (
                        [as_csv_text(own) if isinstance(own, str) else f"{own:g}" for own in row]
                        for row in table_rows(result)
                    )
                    folder.write_text(ARRIVALS, "".join(",".join(line) + "\n" for line in lines))
    if comm.size > 1:
        path = on_root(comm, lambda: result.path if result else Path())
        with together(comm):
            result = result or (Result(path) if output else held_copy(path))
    assert result
    return result
