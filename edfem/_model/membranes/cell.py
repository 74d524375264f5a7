"""A cell's whole membrane: what results need to know of it, and whether it starts well."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from edfem._model.keys.compartments import ECS
from edfem._model.membranes.keys import mechanisms_in
from edfem._model.tissue.equations import Carrier, charge_of, thermal_voltage
from edfem._model.tissue.process import Description, TissueProcess
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.equations import conductivity
from edfem._model.transport.media import paths_of
from edfem._numerics.system.interface import NodalTerms
from edfem._numerics.system.system import System

_COARSE = 4.0  # length constants in one cell of the mesh
_FAR_VOLTS, _FAR_RATE = 0.01, 5.0  # V and mM/s, beyond which a start is far from rest
_NUDGE = 1e-5  # V, by which v_M is raised to measure the conductance


class CellMembrane(TissueProcess):
    def __init__(self, tissue: Tissue, cell: str) -> None:
        super().__init__(tissue)
        self._cell = cell
        # A mechanism on a surface has its flux per another area, so it is no part of the sums.
        own = ((name, table) for n, name, table in mechanisms_in(self.spec) if n == cell)
        self._tables = {name: table for name, table in own if not table.surface}

    @classmethod
    def found_in(cls, tissue: Tissue) -> list[Self]:
        return [cls(tissue, cell) for cell in tissue.spec.cells]

    def describe(self, description: Description) -> None:
        tables = self._tables.items()
        description.model["mechanisms"][self._cell] = {
            name + part: dict(moved) for name, t in tables for part, moved in t.channels.items()
        }
        description.model["mechanism_types"] |= {f"{self._cell}.{n}": t.type for n, t in tables}

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        spec, space, n = self.spec, self.tissue.space, self._cell
        ions = {k: Carrier(ion.valence, 0.0) for k, ion in spec.ions.items()}
        with np.errstate(all="ignore"):
            nudged, outflow = self._outflows(terms, _NUDGE), self._outflows(terms, 0.0)
            slopes = (nudged - outflow) / _NUDGE
            conductance = np.maximum(charge_of(ions.values(), slopes), 0)
            resistance = sum(self._resistance(terms.system, side) for side in (n, ECS))
            length_constants = np.sqrt(2 * space.cell_dimension * conductance * resistance)
            shift = np.where(conductance > 0, -charge_of(ions.values(), outflow) / conductance, 0)
            rates = abs(outflow + slopes * shift) / self.tissue.materials.fractions[n]
        # A bath is no part of the initial values, and the run itself reports an infinite flux.
        shift[self.tissue.in_a_bath | ~np.isfinite(shift)] = 0
        rates[self.tissue.in_a_bath | ~np.isfinite(rates)] = 0
        ratio, _, place = space.peak({n: np.nan_to_num(length_constants, posinf=0)})
        is_coarse = spec.cells[n].conducts and not space.adapts and _COARSE < ratio < 1e100
        if is_coarse and space.nodes.total(len(space.cells)) > 1:
            yield (
                f"mesh: near {place} a cell spans {ratio:.2g} length constants of {n}, so "
                "gradients there are not resolved; refine the mesh"
            )
        volts = space.peak({n: abs(shift)})[0]
        speed, fastest, _ = space.peak(dict(zip(ions, rates, strict=True)))
        if check_rest and (volts > _FAR_VOLTS or speed > _FAR_RATE):
            yield (
                f"cells.{n}.initial: this is far from rest (v_m by about {volts * 1e3:.2g} mV; "
                f"{fastest} changes by {speed:.2g} mM/s); if that is not meant, "
                'set time.start = "rest"'
            )

    def _outflows(self, terms: NodalTerms, volts: float) -> np.ndarray:
        """Each solute's outflow per volume of tissue, with v_M raised by so much."""
        variables, n, ions = terms.system.variables, self._cell, list(self.spec.ions)
        u, slot = np.zeros(terms.u.shape), variables.names.index(f"{n}.v_m")
        u[:, slot] = volts / variables.unknowns[slot].scale
        terms.move_to(u[: terms.system.nodes.owned].ravel())
        seen, total = terms.look(), np.zeros((len(ions), len(u)))
        for name, table in self._tables.items():
            for k, flux in table.outflows(f"{n}.{name}", seen).items():
                total[ions.index(k)] += flux
        return total * self.tissue.materials.membrane_density[n]

    def _resistance(self, system: System, n: str) -> np.ndarray | float:
        """About h^2 / (2 d sigma), for cells of size h in d dimensions."""
        spec, space, graph = self.spec, self.tissue.space, system.graph
        if not spec.compartments[n].conducts:
            return 0.0
        columns = [list(system.media).index(path.name) for path in paths_of(spec, n)]
        weights = graph.weights[:, columns].sum(axis=1)
        links = space.nodes.summed(np.bincount(graph.ends.ravel(), weights.repeat(2), len(space.x)))
        own = {k: Carrier(s.valence, s.diffusivity_in(n)) for k, s in spec.solutes(n).items()}
        amounts = (self.tissue.start[f"{n}.{k}"] for k in own)
        sigma = conductivity(own.values(), amounts, thermal_voltage(spec.temperature))
        return space.node_sizes / (sigma * links)
