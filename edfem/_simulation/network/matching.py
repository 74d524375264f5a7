"""Whether NEURON's model and its ranks fit the tissue."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from neuron import h, nrn
from numpy.typing import ArrayLike

from edfem._case.schema import Spec
from edfem._model.keys.compartments import ECS, named_like
from edfem._numerics.mesh.space import Space
from edfem._simulation.network.segments import Segments
from edfem._support.errors import CaseError
from edfem._support.parallel import together


def match_ions(
    spec: Spec, segments: Segments, comm: MPI.Intracomm
) -> tuple[dict[str, str], list[str], np.ndarray]:
    """The solute for each of NEURON's ions, the ions with none, and the matched ones' charges."""
    own = {ion: int(h.ion_charge(f"{ion}_ion")) for ion in segments.ions}
    charges = dict(sorted(pair for part in comm.allgather(own) for pair in part.items()))
    solutes, matched = spec.solutes(ECS), {}
    for ion, charge in charges.items():
        alike = named_like(ion, solutes)
        if len(alike) > 1:
            raise CaseError(f"ions: both {' and '.join(alike)} could be NEURON's {ion}; rename one")
        for k in alike if charge else ():
            if solutes[k].valence not in (0, charge):
                raise CaseError(
                    f"ions.{k}.valence: it is {solutes[k].valence}, but NEURON's {ion} has "
                    f"{charge}; make them agree"
                )
            matched[ion] = k
    if not matched:
        raise CaseError(
            f"ions: none is named like one of NEURON's ({', '.join(charges) or 'it has none'}); "
            "give the case the ions that the cells' mechanisms use"
        )
    with together(comm):
        for ion in matched:
            segments.require_free_outside(ion)
    unmatched = [ion for ion in charges if ion not in matched]
    return matched, unmatched, np.array([charges[ion] for ion in matched], float)


def require_shared_out(centres: list[np.ndarray], comm: MPI.Intracomm) -> None:
    """`centres` has those of each rank's segments."""
    if (known := int(h.ParallelContext().nhost())) != comm.size:
        raise CaseError(
            f"sections: edfem runs on {comm.size} ranks but NEURON on {known}, so every cell would "
            "count more than once. Set MPI_LIB_NRN_PATH to the libmpi.so that mpi4py uses, and "
            "call h.nrnmpi_init() before making the cells"
        )
    if not sum(map(len, centres)):
        raise CaseError("sections: there are none; make the cells before the NeuronLink")
    first = centres[0]
    if comm.size > 1 and all(np.array_equal(first, other) for other in centres):
        raise CaseError(
            "sections: every rank holds the same cells, which would count more than once; let each "
            "make only its own, by the id of a ParallelContext"
        )


def require_steppable(comm: MPI.Intracomm) -> None:
    """NEURON tells of its steps only if all cells take them together, in one thread."""
    solver = h.CVode()
    if len(set(comm.allgather(None if solver.active() else h.dt))) > 1:
        raise CaseError("sections: the ranks step in different ways; give them the same h.dt")
    with together(comm):
        if h.ParallelContext().nthread() > 1:
            raise CaseError("sections: NEURON has several threads; use one, and MPI for more cores")
        if solver.active() and solver.use_local_dt():
            raise CaseError("sections: each cell takes its own steps; call h.cvode.use_local_dt(0)")


def as_sections(given: Iterable[Any] | None) -> list[Any]:
    if isinstance(given, nrn.Section):
        return [given]
    with suppress(TypeError):
        sections = list(dict.fromkeys(h.allsec() if given is None else given))
        if all(isinstance(section, nrn.Section) for section in sections):
            return sections
    raise CaseError("sections: give a list of NEURON's sections, or leave it out to take all")


def as_origin(given: ArrayLike) -> np.ndarray:
    with suppress(TypeError, ValueError):
        return np.asarray_chkfinite(given, float).reshape(3)
    raise CaseError("origin: give three numbers, in micrometres")


def require_inside(centres: np.ndarray, origin: np.ndarray, space: Space) -> None:
    """Of the box around the mesh. Placing the sites finds those in a hollow of it."""
    if space.ambient_dimension != 3:
        raise CaseError("mesh: NEURON's cells lie in 3D; give a 3D mesh, if only one cell thick")
    low, high = (1e6 * space.domain.unit * own for own in (space.domain.low, space.domain.high))
    is_outside = ((centres < low - 1e-3) | (centres > high + 1e-3)).any(axis=1)
    if is_outside.any() and not space.domain.is_surface:
        ends = zip("xyz", centres.min(axis=0) + origin, centres.max(axis=0) + origin, strict=True)
        cells = ", ".join(f"{axis} from {first:.4g} to {last:.4g} um" for axis, first, last in ends)
        raise CaseError(
            f"sections: {is_outside.sum()} of their {len(centres)} segments are "
            f"{space.domain.outside()}. The cells span {cells}; enlarge the mesh, or give "
            "`origin`, the place in NEURON where the tissue's origin is"
        )
