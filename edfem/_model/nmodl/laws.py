"""An NMODL file's currents and rates as UFL, and the values that its states start from."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from edfem._formulas.formula import INITIAL
from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS
from edfem._model.membranes.laws import OnMembrane
from edfem._model.nmodl.keys import NmodlMechanism, result_name
from edfem._model.tissue.equations import nernst_potential, thermal_voltage
from edfem._model.tissue.expressions import operation_in_ufl
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.process import Uniform
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._numerics.lawset import Expr, Observable, Solved
from edfem._numerics.system.interface import PointTerms
from edfem._support.errors import CaseError

_NOTICED = 0.02  # a difference in a state, and a share of the run, that are worth a warning


class _Terms(NamedTuple):
    fluxes: dict[str, Expr]  # of each ion
    rates: dict[str, Expr]  # of each state
    derived: dict[str, Expr]  # the states that a CONSERVE statement gives


class Imported(OnMembrane[NmodlMechanism]):
    table_type = NmodlMechanism

    def initial_values(self) -> Nodal:
        """The states as INITIAL leaves them. Any search for their steady state starts there."""
        table, n, values, spec = self.table, self.cell, self.tissue.initial, self.spec

        def find(full: str) -> np.ndarray | float:
            side, _, k = full.removeprefix(INITIAL).partition(".")
            if side == "parameters" and full in table.values:
                return self.tissue.regions.nodal(f"{self.key}.{full}", table.values[full])
            if side == "E":
                ratio = np.log(values[f"{ECS}.{k}"] / values[f"{n}.{k}"])
                psi = thermal_voltage(spec.temperature)
                return nernst_potential(spec.ions[k].valence, ratio, psi)
            own = {"v_m": f"{n}.v_m", "inside": f"{n}.{k}", "outside": f"{ECS}.{k}"}
            others = table.channel.known | {"T": spec.temperature, "dt": 0.025}
            return values[own[side]] if side in own else others.get(full, np.nan)

        with np.errstate(all="ignore"):
            found = table.channel.tape.evaluate(table.channel.guesses.values(), find)
        self._as_in_file: Nodal = {}
        for (own, state), value in zip(table.local_states.items(), found, strict=True):
            is_broken = int(not np.isfinite(value).all())
            if state.is_from_file and self.tissue.space.nodes.total(is_broken):
                raise CaseError(
                    f"{self.key}.initial: the file's INITIAL gives {own} no finite value here; "
                    'mend it, or set initial = "steady"'
                )
            value = value + 0 * values[f"{n}.v_m"]
            self._as_in_file[self.prefix + own] = np.nan_to_num(value, posinf=0, neginf=0)
        return self._as_in_file

    def _terms(self, site: Site) -> _Terms:
        def own(name: str) -> Expr:
            if name in self.table.values:
                return site.quantity(f"{self.key}.{name}", self.table.values[name])
            return site.values[self.prefix + name.removeprefix("state.")]

        # The scope leaves out the file's own names, which could hide those of the membrane.
        return site.once(
            self.key, lambda: _in_ufl(self.table, Scope(self.names(site)), own, site.constant)
        )

    def flux(self, site: Site, part: str) -> Expr:
        return self._terms(site).fluxes[part]

    def state_rates(self, site: Site) -> dict[str, Expr]:
        return self._terms(site).rates

    def add_laws(self, site: Site) -> None:
        super().add_laws(site)
        for name, value in self._terms(site).derived.items():
            site.laws.outputs[self.prefix + name] = Observable(value, "1")

    def why_unsettled(self, own: Solved) -> str:
        return (
            f"{self.key}.file: at the initial values {own.name.removeprefix(self.prefix)} has no "
            "steady state, or many; check its rate and its INITIAL"
        )

    def advise(self, points: PointTerms, check_rest: bool) -> Iterator[str]:
        if self.spec.time.start == "initial" and not self.table.initial:
            yield from self._lasting_start(points)

    def _lasting_start(self, points: PointTerms) -> Iterator[str]:
        """Warn of a state that the file starts elsewhere, from where it would be slow to settle."""
        system, channel, start = points.system, self.table.channel, self.tissue.start
        u, gaps, owned = np.zeros(points.u.shape), {}, system.nodes.owned
        for own in (result_name(s) for s in channel.rates if s not in channel.settled):
            name, scale = self.prefix + own, self.table.local_states[own].scale
            gap, size = self._as_in_file[name] - start[name], abs(start[name])
            u[:, system.variables.plain[name]] = gap / scale
            gaps[name] = (abs(gap) * (abs(gap) > _NOTICED * np.maximum(size, scale)))[:owned]
        points.move_to(u[:owned].ravel())
        closed = abs(points.drains()) * _NOTICED * self.spec.time.end
        lasting = {
            name: gap * (gap > closed[:, system.columns[name]]) for name, gap in gaps.items()
        }
        widest, state, _ = self.tissue.space.peak(lasting)
        if widest > 0:
            yield (
                f"{self.key}: {state} starts at its steady state, {widest:.2g} away from where "
                'the file starts it, and is slow to forget its start; set initial = "file" to '
                'start as NEURON does, or initial = "steady" to keep this'
            )

    def idle_keys(self) -> Iterator[str]:
        if idle := self.table.channel.idle_states:
            yield f"{self.key}: {', '.join(idle)} never reach a current, and are left out"

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        is_from_file = any(state.is_from_file for state in self.table.local_states.values())
        return {f"{self.key}.initial": "steady"} if is_from_file else {}


def _in_ufl(
    table: NmodlMechanism, m: Scope, own: Callable[[str], Expr], constant: Callable[[float], Expr]
) -> _Terms:
    """`own` gives a state, or a parameter that varies, by its name on the tape."""
    channel, shared = table.channel, lookup(m)

    def find(name: str) -> Expr:
        if name in channel.known:
            return channel.known[name]
        return (
            own(result_name(name)) if name.startswith(("state.", "parameters.")) else shared(name)
        )

    def apply(operation: str, operands: list[Expr]) -> Expr:
        if operation == "where" and isinstance(operands[0], float):
            return operands[1] if operands[0] else operands[2]
        is_whole = (
            operation == "**" and isinstance(operands[1], float) and operands[1] in range(1, 10)
        )
        return (
            operands[0] ** int(operands[1])
            if is_whole
            else operation_in_ufl(operation, operands, constant)
        )

    groups = channel.currents, channel.rates, channel.derived
    values = iter(
        channel.tape.evaluate([t for group in groups for t in group.values()], find, apply)
    )
    currents, rates, derived = (
        {
            result_name(name): constant(v) if isinstance(v, float) else v
            for name, v in zip(group, values, strict=False)
        }
        for group in groups
    )
    fluxes: dict[str, Expr] = {}
    for name, k in table.carriers.items():
        fluxes[f".{k}"] = fluxes.get(f".{k}", 0.0) + currents[name] / (m.valence[k] * FARADAY)
    return _Terms(fluxes, rates, derived)
