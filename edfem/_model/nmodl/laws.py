"""An NMODL file's currents and rates as UFL, and the values that its states start from."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from edfem._formulas.formula import INITIAL
from edfem._formulas.units import FARADAY
from edfem._model.keys.compartments import ECS
from edfem._model.membranes.keys import mechanisms_in
from edfem._model.membranes.laws import OnMembrane
from edfem._model.nmodl.keys import NmodlMechanism, pools_of, result_name
from edfem._model.nmodl.reader.tape import CURRENT, Slot
from edfem._model.tissue.equations import nernst_potential, thermal_voltage
from edfem._model.tissue.expressions import operation_in_ufl
from edfem._model.tissue.initial import Nodal
from edfem._model.tissue.process import Uniform
from edfem._model.tissue.scope import Scope, lookup
from edfem._model.tissue.site import Site
from edfem._numerics.lawset import Expr, Observable, Solved
from edfem._numerics.system.interface import NodalTerms
from edfem._support.errors import CaseError

_NOTICED = 0.02  # a difference in a state, and a share of the run, that are worth a warning
_EMPTY = 1e-6  # the scale of a state that a current fills, and that starts from zero


class Imported(OnMembrane[NmodlMechanism]):
    """A file that writes a concentration keeps a pool, which the cell's other files then read."""

    table_type = NmodlMechanism

    def _pool(self, name: str) -> "Imported | None":
        """The mechanism that writes a concentration such as inside.Ca, if one does."""
        return self._pools.get(name)

    @cached_property
    def _pools(self) -> dict[str, "Imported"]:
        tables = self.spec.tables_of(NmodlMechanism)
        pools = pools_of(self.spec, self.cell, self.table.surface).items()
        return {name: Imported(self.tissue, key, tables[key]) for name, (key, *_) in pools}

    def _at_start(self, terms: Iterable[Slot], states: Mapping[str, Any] = {}) -> list[Any]:
        """The values of terms of INITIAL, at the nodes."""
        table, n, values, spec = self.table, self.cell, self.tissue.initial, self.spec

        def find(full: str) -> np.ndarray | float:
            side, _, k = (name := full.removeprefix(INITIAL)).partition(".")
            if side == "parameters" and full in table.values:
                return self.tissue.regions.nodal(f"{self.key}.{full}", table.values[full])
            if side == "state":
                return states.get(k, np.nan)
            if side == "E":
                ratio = np.log(find(f"outside.{k}") / find(f"inside.{k}"))
                psi = thermal_voltage(spec.temperature)
                return nernst_potential(spec.ions[k].valence, ratio, psi)
            # NEURON starts the pools first, from the concentrations that it is given.
            if not table.channel.pools and (pool := self._pool(name)):
                return pool.first_value(name)
            own = {"v_m": f"{n}.v_m", "inside": f"{n}.{k}", "outside": f"{ECS}.{k}"}
            others = table.channel.known | {"T": spec.temperature, "dt": 0.025}
            return values[own[side]] if side in own else others.get(full, np.nan)

        with np.errstate(all="ignore"):
            return [v + 0 * values[f"{n}.v_m"] for v in table.channel.tape.evaluate(terms, find)]

    def first_value(self, pool: str) -> np.ndarray:
        return self._at_start([self.table.channel.first_pools[pool]])[0]

    @cached_property
    def _as_in_file(self) -> Nodal:
        """The states as INITIAL leaves them. Any search for their steady state starts there."""
        found, states = {}, self.table.local_states
        exists = ~self.tissue.materials.absent(self.cell)
        values = self._at_start(self.table.channel.guesses.values())
        for (own, state), value in zip(states.items(), values, strict=True):
            is_broken = int(not np.isfinite(value[exists]).all())
            if state.is_from_file and self.tissue.space.nodes.total(is_broken):
                raise CaseError(
                    f"{self.key}.initial: the file's INITIAL gives {own} no finite value here; "
                    'mend it, or set initial = "steady"'
                )
            found[self.prefix + own] = np.nan_to_num(value, posinf=0, neginf=0)
        return found

    def initial_values(self) -> Nodal:
        return self._as_in_file

    def fields(self) -> list[Solved]:
        """What a current fills may be of any size, so its error is relative from its start on."""
        channel, largest = self.table.channel, self.tissue.space.nodes.largest
        if not (channel.pools or any(name.startswith(CURRENT) for name in channel.inputs)):
            return super().fields()
        fields = []
        for own in super().fields():
            first = largest(float(abs(self._as_in_file[own.name]).max(initial=0)))
            fields.append(replace(own, scale=first if first > _EMPTY**2 else _EMPTY))
        return fields

    def value(self, site: Site, term: Slot) -> Expr:
        """A term of the file's tape, as UFL."""
        known: dict[Slot, Expr] = site.once((self.key, "tape"), dict)
        busy: set[Slot] = site.once((self.key, "busy"), set)
        if term in busy:
            raise CaseError(
                f"{self.key}: its current or its pool depends on itself at once, through the "
                "cell's summed current; let a STATE stand between them"
            )
        busy.add(term)
        find, apply = partial(self._input, site), partial(_operation, site.constant)
        (value,) = self.table.channel.tape.evaluate([term], find, apply, known=known)
        busy.remove(term)
        return site.constant(value) if isinstance(value, float) else value

    def _input(self, site: Site, full: str) -> Expr:
        table, (kind, _, k) = self.table, full.removeprefix(INITIAL).partition(".")
        if full in table.channel.known:
            return table.channel.known[full]
        if kind == "parameters":
            return site.quantity(f"{self.key}.{full}", table.values[full])
        if kind == "state":
            return site.values[self.prefix + result_name(k)]
        if full.startswith(CURRENT):
            return self._summed_current(site, k)
        if kind == "E" and (self._pool(f"inside.{k}") or self._pool(f"outside.{k}")):
            when = full.removesuffix(f"E.{k}")
            outside, inside = (
                ufl.max_value(self._input(site, f"{when}{side}.{k}"), _EMPTY**3)
                for side in ("outside", "inside")
            )
            return nernst_potential(self.spec.ions[k].valence, ufl.ln(outside / inside), site.psi)
        if pool := self._pool(name := full.removeprefix(INITIAL)):
            if name == full:
                return pool.value(site, pool.table.channel.pools[name])
            if not table.channel.pools:
                return pool.value(site, pool.table.channel.first_pools[name])
        # This scope leaves out the file's own names, which could hide those of the membrane.
        return lookup(site.once(self.key, lambda: Scope(self.names(site))))(full)

    def _summed_current(self, site: Site, k: str) -> Expr:
        """The outward current of an ion through all mechanisms on the same membrane, in A/m^2."""
        fluxes = (
            moved[k] * site.offered[f"{n}.{name}{part}.flux"]()
            for n, name, table in mechanisms_in(self.spec)
            for part, moved in table.channels.items()
            if (n, table.surface) == (self.cell, self.table.surface) and k in moved
        )
        return FARADAY * self.spec.ions[k].valence * sum(fluxes, 0.0)

    def flux(self, site: Site, part: str) -> Expr:
        k, currents = part.removeprefix("."), self.table.channel.currents
        own = (currents[name] for name, carrier in self.table.carriers.items() if carrier == k)
        return sum(self.value(site, term) for term in own) / (self.spec.ions[k].valence * FARADAY)

    def state_rates(self, site: Site) -> dict[str, Expr]:
        rates = self.table.channel.rates.items()
        return {result_name(name): self.value(site, rate) for name, rate in rates}

    def add_laws(self, site: Site) -> None:
        super().add_laws(site)
        channel, outputs = self.table.channel, site.laws.outputs
        for name, term in channel.derived.items():
            outputs[self.prefix + result_name(name)] = Observable(self.value(site, term), "1")
        for line, term in channel.beyond_tables.items():
            if self.table.usetable is None:
                message = (
                    f"{self.key}: the run leaves the range of the TABLE in line {line} of "
                    f"{self.table.file.name}. NEURON then keeps the table's last row, and edfem "
                    "has followed the formulas; set usetable = true to do as NEURON does, or false "
                    "to keep this"
                )
                site.laws.alarms[message] = site.switched(
                    self.key, self.value(site, term), self.extent
                )
        for name, pool in channel.concentrations().items():
            if name not in self.table.local_states:
                value = self.value(site, channel.pools[pool])
                outputs[self.prefix + name] = Observable(value, "mM")

    def why_unsettled(self, own: Solved) -> str:
        return (
            f"{self.key}.file: at the initial values {own.name.removeprefix(self.prefix)} has no "
            "steady state, or many; check its rate and its INITIAL"
        )

    def advise(self, terms: NodalTerms, check_rest: bool) -> Iterator[str]:
        for name, k in self.table.channel.fixed_reversals().items():
            for pool in filter(None, (self._pool(f"{side}.{k}") for side in ("inside", "outside"))):
                yield (
                    f"{self.key}.parameters.{name}: it keeps this value, though {pool.key} changes "
                    f"{k}. NEURON would compute {name} from that pool, unless ion_style forbids "
                    "it; remove the parameter to do the same"
                )
        is_chosen = self.table.initial or self.table.channel.pools
        if self.spec.time.start == "initial" and not is_chosen:
            yield from self._lasting_start(terms)
        if self.spec.time.start == "initial" and self.table.initial != "steady":
            yield from self._settled_elsewhere()

    def _settled_elsewhere(self) -> Iterator[str]:
        """Warn if INITIAL settles a scheme that is not linear under other conditions than the run.

        One step of Newton's method on INITIAL's own equations tells how far off the start is.
        """
        channel, start = self.table.channel, self.tissue.start
        if not (zeros := channel.settled):
            return
        states = {name: start[self.prefix + result_name(name)] for name in channel.rates}

        def unrest(changed: Nodal) -> np.ndarray:
            return np.transpose(self._at_start(zeros.values(), states | changed))

        here, slopes = unrest({}), []
        for name in zeros:
            least = _NOTICED**2 * self.table.local_states[result_name(name)].scale
            size = np.maximum(abs(states[name]), least)
            slopes.append(unrest({name: states[name] + _NOTICED * size}) - here)
        try:
            steps = np.linalg.solve(np.stack(slopes, axis=2), here[..., None])[..., 0]
        except np.linalg.LinAlgError:
            steps = np.full(here.shape, np.nan)
        steps[self.tissue.materials.absent(self.cell)] = 0
        widest, state, _ = self.tissue.space.peak(dict(zip(zeros, abs(steps.T), strict=True)))
        if widest > 1:
            yield (
                f"{self.key}: {state} starts at its steady state for the case's initial values, "
                "but the file's STEADYSTATE is under other conditions, so NEURON starts it "
                'elsewhere; give it that value in INITIAL, or set initial = "steady" to keep this'
            )

    def _lasting_start(self, terms: NodalTerms) -> Iterator[str]:
        """Warn of a state that the file starts elsewhere, from where it would be slow to settle."""
        system, channel, start = terms.system, self.table.channel, self.tissue.start
        u, gaps, owned = np.zeros(terms.u.shape), {}, system.nodes.owned
        for own in (result_name(s) for s in channel.rates if s not in channel.settled):
            name, scale = self.prefix + own, self.table.local_states[own].scale
            gap, size = self._as_in_file[name] - start[name], abs(start[name])
            u[:, system.variables.plain[name]] = gap / scale
            gaps[name] = (abs(gap) * (abs(gap) > _NOTICED * np.maximum(size, scale)))[:owned]
        terms.move_to(u[:owned].ravel())
        closed = abs(terms.drains()) * _NOTICED * self.spec.time.end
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
        channel = self.table.channel
        for name, (key, *_) in pools_of(self.spec, self.cell, self.table.surface).items():
            reads = {name, f"E.{name.partition('.')[2]}"} & set(channel.inputs)
            if reads and key != self.key:
                yield f"{self.key} reads {name} from the pool of {key}, not from the tissue"

    def at_rest(self, rest: Nodal, uniform: Uniform) -> dict[str, Any]:
        is_from_file = any(state.is_from_file for state in self.table.local_states.values())
        return {f"{self.key}.initial": "steady"} if is_from_file else {}


def _operation(constant: Callable[[float], Expr], operation: str, operands: list[Expr]) -> Expr:
    if operation == "where" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    if operation == "**" and isinstance(operands[1], float) and operands[1] in range(1, 10):
        return operands[0] ** int(operands[1])
    return operation_in_ufl(operation, operands, constant)
