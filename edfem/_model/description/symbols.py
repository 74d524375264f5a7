"""The laws of a model, built once more with a named symbol for each value of the case."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import ufl

from edfem._formulas.varying import Part, Varying
from edfem._model.description.latex import Typesetter, word
from edfem._model.keys.compartments import ECS, FRACTION, compartment_key
from edfem._model.model import Model
from edfem._model.tissue.equations import nernst_potential
from edfem._model.tissue.materials import Extent
from edfem._model.tissue.site import Site
from edfem._model.tissue.symbols import CaseSymbols
from edfem._model.tissue.tissue import Tissue
from edfem._model.transport.media import DiffusionPath
from edfem._numerics.lawset import Expr
from edfem._numerics.placeholder import Placeholder

_LETTERS = {
    FRACTION: "a", "tortuosity": r"\lambda", "membrane_density": "O", "capacitance": "C",
    "water_permeability": r"\eta", "impermeant": "X", "stiffness": "S", "turgor": r"\Pi",
    "hydraulic_conductivity": r"\kappa", "electroosmotic_mobility": r"\mu", "conductance": "g",
    "static_charge": r"c_{\mathrm{static}}", "max_rate": "P", "permeability": "P", "rate": "k",
    "reversal": "E", "forward": r"k_{+}", "backward": r"k_{-}", "flux": "Q", "lag": r"\tau",
    "current": "I", "current_density": "i", "v_m": "v", "potential": r"\phi", "pressure": "p",
}  # fmt: skip


def _indexed(letter: str, below: list[str], above: list[str]) -> str:
    letter = f"{{{letter}}}" if "_" in letter else letter
    low, high = (",".join(map(word, own)) for own in (below, above))
    return letter + f"_{{{low}}}" * bool(low) + f"^{{{high}}}" * bool(high)


def _letter(name: str) -> str:
    return name if len(name) == 1 and name.isascii() else word(name)


def field_symbol(name: str, solutes: Mapping[str, object], mark: str = "") -> str:
    *owners, last = name.split(".")
    zero = [mark] * bool(mark)
    if owners == ["observables"]:  # its name may be that of a constant
        return _indexed("y", [last], [])
    if len(owners) == 1 and last in solutes:
        return _indexed("c", [last, *zero], owners)
    letter = _LETTERS.get(last) if len(owners) == 1 else None
    return _indexed(letter or _letter(last), owners[1:] + zero, owners[:1])


def key_symbol(key: str, solutes: Mapping[str, object], swelling: list[str]) -> str:
    *path, last = (part for part in key.split(".") if part not in ("cells", "mechanisms"))
    if key == "temperature":
        return "T"
    if last.startswith(("half_", "reference_")):
        return _indexed(
            "E" if last.endswith("_E") else "K", [last.removesuffix("_E"), path[-1]], path[:1]
        )
    if path[0] == "ions":
        return _indexed("z" if last == "valence" else "D", path[1:2], [last] * (len(path) > 2))
    if path[1:] == ["initial"]:
        return field_symbol(f"{path[0]}.{last}", solutes, "0")
    if len(path) == 1:
        return _indexed(
            _LETTERS.get(last, word(last)), ["0"] * (last == FRACTION and path[0] in swelling), path
        )
    letter = _letter(last) if "parameters" in path else _LETTERS.get(last, word(last))
    return _indexed(
        letter,
        [own for own in path[1:] if own != "parameters"],
        path[:1] * key.startswith("cells."),
    )


class NamedSymbols(CaseSymbols):
    """`keys` has the LaTeX of each key of the case that the laws read."""

    def __init__(self, tissue: Tissue) -> None:
        super().__init__(tissue, self)
        self.typeset, self.keys, self._spec = Typesetter(), dict[str, str](), tissue.spec
        self._named: dict[str, Expr] = {}

    def _new(self) -> Expr:
        return Placeholder(len(self.typeset.names) + len(self.typeset.values))

    def named(self, latex: str) -> Expr:
        if latex not in self._named:
            self._named[latex] = self._new()
            self.typeset.names[self._named[latex]] = latex
        return self._named[latex]

    def constant(self, value: float, name: str = "") -> Expr:
        self.typeset.values[symbol := self._new()] = float(value)
        return symbol

    def number(self, key: str) -> Expr:
        if key.startswith("ions.") and set(self._spec.ions[key.split(".")[1]].diffusivity) <= {
            "default"
        }:
            key = key.rpartition(".")[0]  # it is the same in all compartments
        latex = key_symbol(key, self._spec.ions, self._spec.swelling)
        if key not in self.keys and latex in self.keys.values():  # as a gate and a parameter may be
            latex = _indexed(word(key.rpartition(".")[2]), key.split(".")[:-1], [])
        return self.named(self.keys.setdefault(key, latex))

    def coefficient(self, key: str, value: Varying, per: Mapping[str, Varying] = {}) -> Expr:
        return self.number(key)

    parameter = pointwise = coefficient

    def array(self, name: str) -> Expr:
        if name.endswith(".impermeant"):
            return self.number(name)
        own = name.removesuffix(".at").split(".")[-1:]
        return self.named(_indexed(r"\delta" if name.endswith(".at") else "A", own, []))

    def nodal(self, values: np.ndarray, name: str = "") -> Expr:
        return self.named(word(name or "f"))

    def initial(self, name: str) -> Expr:
        return self.named(field_symbol(name, self._spec.ions, "0"))

    def baseline(self, name: str) -> Expr:
        mark = "0" if self._spec.time.start == "initial" else "b"
        return self.named(field_symbol(name, self._spec.ions, mark))

    def control(self, key: str) -> Expr:
        return self.named("t" if key == "t" else _indexed(r"\theta", key.split(".")[-1:], []))

    def position(self, axis: int) -> Expr:
        return self.named("xyz"[axis])

    def coverage(self, extent: Extent) -> Expr:
        return extent.region and self.named(_indexed(r"\chi", [extent.region], []))

    def material(self, n: str, key: str) -> Expr:
        return None

    def present(self, extent: Extent) -> Expr:
        return None

    def averaged(self, key: str, term: Expr, extent: Extent, of_a_gate: bool = False) -> Expr:
        return term

    def fed(self, name: str) -> Expr:
        return self.named("0")

    def while_fed(self, fed: Expr, otherwise: Expr) -> Expr:
        return otherwise

    def layers(
        self, key: str, value: Varying, is_pointwise: bool = False
    ) -> list[tuple[Expr, Part]]:
        own = [self.named(_indexed(r"\chi", [name], [])) for name in ("elsewhere", *value.regions)]
        return list(zip(own, value.parts, strict=True)) if value.regions else [(1.0, value.default)]

    def gradient(self, value: Expr) -> Expr:
        text = self.typeset(value)
        return self.named(
            rf"\nabla {text}" if value in self.typeset.names else rf"\nabla\left({text}\right)"
        )

    def carry(self, medium: str, value: Expr = None) -> Expr:
        n, _, rest = medium.replace(" ", ".").partition(".")
        tensor = 1.0
        if n in self._spec.compartments:
            own = compartment_key(n)
            tensor = self.number(f"{own}.{FRACTION}")
            if rest in ("", *"xyz"):
                tensor /= self.number(f"{own}.tortuosity") ** 2
                tensor *= self.named(_indexed(r"\mathbf{P}", [rest], [])) if rest else 1
            elif rest in _LETTERS:
                tensor *= self.number(f"{own}.{rest}")
        return tensor if value is None else tensor * value

    def advect(self, flow: Expr, value: Expr, conductance: Expr) -> Expr:
        return flow * value


class NamingSite(Site):
    """It gives each table's term a name. `definitions` has what those stand for, by its key."""

    def __init__(self, model: Model) -> None:
        spec, symbols = model.tissue.spec, NamedSymbols(model.tissue)
        state = {
            name: symbols.named(field_symbol(name, spec.ions)) for name in model.system.columns
        }
        super().__init__(spec, model.system.fields, symbols, state)
        self.named, self.typeset, self.keys = symbols.named, symbols.typeset, symbols.keys
        self.definitions: dict[str, list[tuple[Expr, Expr]]] = {}
        self.psi = self._defined("", r"\psi", self.psi)
        for process in model.processes:
            process.prepare(self)
        self.values |= state  # a swelling compartment's state holds amounts, which no reader needs
        for n in spec.cells:
            for k in (k for k, ion in self.ions[n].items() if ion.valence and k in self.ions[ECS]):
                for get, zero in ((state.__getitem__, []), (symbols.initial, ["0"])):
                    ratio = get(f"{ECS}.{k}") / get(f"{n}.{k}")
                    value = nernst_potential(self.ions[n][k].valence, ufl.ln(ratio), self.psi)
                    self._defined("", latex := _indexed("E", [k, *zero], [n]), value)
                    self.typeset.names[value] = latex
        for process in model.processes:
            process.add_laws(self)
        self.finished()

    def _defined(self, key: str, latex: str, value: Expr) -> Expr:
        self.definitions.setdefault(key, []).append((symbol := self.named(latex), value))
        return symbol

    def guarded(self, flux: Expr) -> Expr:
        return flux

    def quantity(self, key: str, value: Varying, is_pointwise: bool = False) -> Expr:
        return self.symbols.number(key)

    def once[T](self, label: Hashable, make: Callable[[], T]) -> T:
        if not isinstance(label, DiffusionPath):
            return super().once(label, make)
        latex = _indexed("e", [label.suffix[1:]] * bool(label.suffix), [label.compartment])
        return super().once(label, lambda: self._defined("", latex, make()))

    def acting(self, key: str, flux: Expr, extent: Extent) -> Expr:
        section, *_, name = parts = key.split(".")
        table, count = self.spec.tables[key], len(self.definitions.get(key, ()))
        labels = [part[1:] for part in getattr(table, "channels", ())]
        labels = (
            labels
            or getattr(table, "compartments", [])
            or [str(count + 1) * bool(count)] * (count + 1)
        )
        letter = {"cells": "J", "reactions": "r"}.get(section, "s")
        latex = _indexed(
            letter,
            [name, *filter(None, labels[count : count + 1])],
            parts[1:2] * (section == "cells"),
        )
        is_always_on = not (
            getattr(table, "during", 0) or getattr(table, "pulses", 0) or table.strength
        )
        factors = [
            self.symbols.coverage(extent),
            None if is_always_on else self.symbols.control(key),
        ]
        for factor in (own for own in factors if own is not None):
            flux = factor * flux
        return self._defined(key, latex, flux)
