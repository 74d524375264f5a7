"""Finite-element simulation of ion electrodiffusion in brain tissue.

These names are the whole public interface.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from edfem._support.version import __version__ as __version__

if _TYPE_CHECKING:
    from edfem._api.documents import describe, view
    from edfem._api.link import NeuronLink
    from edfem._api.runs import export, figure, plot, rest, simulate, spread, steady, weak_form
    from edfem._api.simulation import Simulation, Sites
    from edfem._api.studies import (
        bifurcation,
        clamp,
        converge,
        ensemble,
        fit,
        sensitivity,
        sweep,
        threshold,
    )
    from edfem._case.case import Case, read_case
    from edfem._model.custom.public import Field, Law, Process
    from edfem._model.membranes.python import Mechanism
    from edfem._results.result import Result, load
    from edfem._support.errors import CaseError, EdfemError, ModelWarning, RunError

__all__ = [
    "Case",
    "CaseError",
    "EdfemError",
    "Field",
    "Law",
    "Mechanism",
    "ModelWarning",
    "NeuronLink",
    "Process",
    "Result",
    "RunError",
    "Simulation",
    "Sites",
    "bifurcation",
    "clamp",
    "converge",
    "describe",
    "ensemble",
    "export",
    "figure",
    "fit",
    "load",
    "plot",
    "read_case",
    "rest",
    "sensitivity",
    "simulate",
    "spread",
    "steady",
    "sweep",
    "threshold",
    "view",
    "weak_form",
]

# Each name is imported on first use, so that reading results needs no DOLFINx.
_HOMES = {
    "_api.runs": ("export", "figure", "plot", "rest", "simulate", "spread", "steady", "weak_form"),
    "_api.simulation": ("Simulation", "Sites"),
    "_api.documents": ("describe", "view"),
    "_api.link": ("NeuronLink",),
    "_api.studies": (
        "bifurcation",
        "clamp",
        "converge",
        "ensemble",
        "fit",
        "sensitivity",
        "sweep",
        "threshold",
    ),
    "_case.case": ("Case", "read_case"),
    "_model.custom.public": ("Field", "Law", "Process"),
    "_model.membranes.python": ("Mechanism",),
    "_support.errors": ("CaseError", "EdfemError", "ModelWarning", "RunError"),
    "_results.result": ("Result", "load"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"edfem.{module}"), name)
    raise AttributeError(f"module 'edfem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
