"""A case made ready to solve, and its solution put in the terms of results."""

import uuid
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from edfem._case.case import Case
from edfem._case.checks import axis_problems, key_of
from edfem._case.schema import ECS
from edfem._cells import OUTSIDE, VTK_TYPES, Grid, Shape
from edfem._errors import CaseError
from edfem._kernels.assembly import Assembly
from edfem._mesh.domain import build_domain
from edfem._mesh.ghosts import Ghosted
from edfem._mesh.space import Space
from edfem._results.fieldfile import Header
from edfem._results.probes import Probes
from edfem._results.slabs import Slabs
from edfem._solve.gates import settle_gates
from edfem._text.units import FARADAY
from edfem._tissue.conservation import membrane_charges


class Problem:
    def __init__(self, case: Case, comm: MPI.Intracomm, mesh: Any = None, tags: Any = ()) -> None:
        self.case, self.spec, self.comm = case, case._spec, comm
        tags = [tags] if hasattr(tags, "indices") else list(tags)
        self.passed_mesh = None if mesh is None else (mesh, tags)
        domain = build_domain(self.spec, comm, mesh, tags)
        if problems := list(axis_problems(case._data, domain.dimension)):
            raise CaseError("\n".join(problems))
        space = self.space = Space(self.spec, domain, comm)
        self.grid = _grid(space)
        points = self.spec.output.probes.items()
        self._probe_points = {name: [round(x * 1e6, 9) for x in point] for name, point in points}
        self.probes = Probes(comm, self.grid, self._probe_points)
        self._require_probes_inside()
        self.assembly = Assembly(space)
        settle_gates(self.assembly)
        self.assembly.begin_at(self.assembly.initial, self.assembly.initial)
        self.units = self._stored_units()

    def _require_probes_inside(self) -> None:
        domain, problems = self.space.domain, []
        slack = 1e-9 if self.spec.mesh.size or domain.dimension == 1 else 1e-2
        margin = slack * (domain.high - domain.low)
        for (name, point), excess in zip(
            self.spec.output.probes.items(), self.probes.excess, strict=True
        ):
            x = np.array(point) / domain.unit
            if excess > OUTSIDE or np.any((x < domain.low - margin) | (x > domain.high + margin)):
                problems.append(
                    f"{key_of(['output', 'probes', name])}: it is outside the mesh, which spans "
                    f"{domain.bounds()}; move it inside"
                )
        if problems:
            raise CaseError("\n".join(problems))

    def _stored_units(self) -> dict[str, str]:
        spec, names = self.spec, self.assembly.state_names
        count = spec.concentration_count
        units = dict.fromkeys(names, "1") | dict.fromkeys(names[:count], "mM")
        units |= dict.fromkeys(names[count : count + len(spec.compartments)], "mV")
        units |= dict.fromkeys(self.assembly.kernels.flux_names, "umol/m^2/s")
        per_volume = [name for name, source in spec.sources.items() if not source.per_area_of]
        return units | {f"sources.{name}.flux": "mM/s" for name in per_volume}

    @cached_property
    def slabs(self) -> Slabs:
        """A node's key is its first appearance in the cells, as the mesh was given."""
        space, width = self.space, self.space.cells.shape[1]
        try:
            original = space.mesh.topology.original_cell_index[: len(space.cells)]
        except RuntimeError:  # a submesh has no order but its present one
            original = np.arange(*space.mesh.topology.index_map(space.dimension).local_range)
        keys = Ghosted(space.nodes, 1)
        keys.array[:] = -np.inf
        np.maximum.at(
            keys.array[:, 0], space.cells, -(original[:, None] * width + np.arange(width))
        )
        keys.add_to_owners(PETSc.InsertMode.MAX)
        return Slabs(self.comm, (-keys.owned).astype(np.int64))

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """From (row, owned node) to (local node, row)."""
        values = Ghosted(self.space.nodes, len(owned))
        values.set(owned.T.ravel())
        return values.array.copy()

    def header(self, origin: np.ndarray, run: str | None = None) -> Header:
        """`origin` is the state that set the static charges."""
        spec, space, slabs = self.spec, self.space, self.slabs
        conducting = [n for n, compartment in spec.compartments.items() if compartment.conducts]
        valences, properties = np.array([ion.valence for ion in spec.ions.values()]), {}
        for index, (n, charge) in enumerate(membrane_charges(space, origin).items()):
            fraction = space.volume_fractions[n]
            mobile = origin[:, index * len(valences) : (index + 1) * len(valences)] @ valences
            properties[f"{n}.static_charge"] = (charge / (FARADAY * fraction) - mobile)[None]
            properties[f"{n}.volume_fraction"] = fraction[None]
            if n != ECS:
                properties[f"{n}.membrane_density"] = space.membranes[n][1][None]
            if n in conducting:
                properties[f"{n}.hindrance"] = space.at_nodes(space.hindrance(n)).T
        model = {
            "run": run or self.comm.bcast(uuid.uuid4().hex),
            "title": spec.title,
            "dimension": space.dimension,
            "temperature": spec.temperature,
            "ions": {k: [ion.valence, ion.diffusivity] for k, ion in spec.ions.items()},
            "compartments": list(spec.compartments),
            "conducting": conducting,
            "mechanisms": {
                n: {name: dict(m.stoichiometry) for name, m in cell.mechanisms.items()}
                for n, cell in spec.cells.items()
            },
            "mechanism_types": {f"{n}.{name}": m.type for n, name, m in spec.mechanisms()},
            "sources": {
                name: {"type": s.type, "ions": dict(s.stoichiometry), "per_area_of": s.per_area_of}
                | {"during": s.during}
                for name, s in spec.sources.items()
            },
            "probes": self._probe_points,
            "units": self.units,
        }
        indices = slabs.to_owned(
            np.arange(slabs.start, slabs.start + slabs.size, dtype=float)[None]
        )
        return Header(model, self.grid, self.with_ghosts(indices)[:, 0].astype(int), properties)

    def fields(self, u: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The stored quantities in SI, as (name, time, node), from ghosted unknowns."""
        assembly = self.assembly
        values, rises = assembly.observe(u, controls)
        if assembly.closure == "local":
            values[assembly.state_names.index(f"{ECS}.potential")] = self._integrated(rises)
        return values[: len(self.units)]

    @cached_property
    def _places_along_x(self) -> tuple[np.ndarray, int]:
        x = self.space.x[:, 0]
        everyone = np.sort(np.concatenate(self.comm.allgather(x[: self.space.nodes.owned])))
        return everyone.searchsorted(x - 1e-12 * np.ptp(everyone)), len(everyone)

    def _integrated(self, rises: np.ndarray) -> np.ndarray:
        """The local closure gives only the gradient of v_E."""
        places, count = self._places_along_x
        first, second = places[self.assembly.graph.ends.T]
        steps = np.zeros((count, len(rises)))
        steps[np.maximum(first, second)] = (rises * np.sign(second - first)).T
        potential = self.space.nodes.total(steps).T.cumsum(axis=1).take(places, axis=1)
        return potential - self.space.mean(potential)[:, None]


def _grid(space: Space) -> Grid:
    shape = Shape(VTK_TYPES[space.mesh.topology.cell_name()][space.degree - 1])
    reference = space.V.element.interpolation_points
    order = np.linalg.norm(shape.nodes[:, None] - reference, axis=2).argmin(axis=1)
    # Rounding lets users select x = 15 exactly; adding zero clears the sign of -0.
    points = np.round(space.x[:, : space.dimension] * 1e6, 9) + 0.0
    return Grid(shape, points, space.cells[:, order])
