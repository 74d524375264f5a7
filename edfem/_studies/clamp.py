"""A voltage clamp of one cell's membrane, with the concentrations held at their initial values."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import xarray as xr

from edfem._case.case import Case, directory_of, spec_of
from edfem._formulas import units
from edfem._model.tissue.quantities import from_si
from edfem._numerics.time.method import StepperState
from edfem._numerics.time.steady import solve_steady
from edfem._results.folder import FIGURE, Folder, as_csv_text
from edfem._simulation.diagnosis.advice import advise_of_alarms, advise_on_keys
from edfem._simulation.diagnosis.causes import explained
from edfem._simulation.discretisation import DiscreteProblem
from edfem._simulation.meshing import space_of
from edfem._studies.report import outline
from edfem._support import limits
from edfem._support.errors import CaseError, brief, unknown
from edfem._support.parallel import is_first_rank

type VoltageStep = tuple[float, float]  # volts and seconds

_KEPT = ("volume_fraction", "initial", "static_charge", "membrane_density", "mechanisms")


def parse_steps(steps: Iterable[Sequence[object]]) -> list[VoltageStep]:
    try:
        found = [(units.magnitude(v, "mV"), units.magnitude(time, "ms")) for v, time in steps]
        if not found or not all(abs(v) <= 1 and time > 0 for v, time in found):
            raise ValueError("each needs a potential within 1 V and a duration above zero")
    except (TypeError, ValueError) as error:
        raise CaseError(f'steps: {error}; give pairs such as ("-80 mV", "50 ms")') from None
    return found


def _at_the_origin(value: Any) -> Any:
    """A case's data with no regions: each value has its default, and each mechanism is there."""
    if not isinstance(value, dict):
        return value
    if "default" in value:
        return _at_the_origin(value["default"])
    if "map" in value and set(value) <= {"map", "unit", "range"}:
        raise CaseError("a clamp has no place in the tissue; give a number in place of each map")
    left_out = ("region", "surface") if "type" in value else ()
    return {k: _at_the_origin(v) for k, v in value.items() if k not in left_out}


class Clamp:
    def __init__(self, case: Case, cell: str, holding: float, end: float) -> None:
        if cell not in spec_of(case).cells:
            raise CaseError(f"cell: {unknown('cell', cell, spec_of(case).cells)}")
        data = case.to_dict()
        parts = {
            n: {k: _at_the_origin(t[k]) for k in _KEPT if k in t}
            for n, t in {"ecs": data["ecs"], **data["cells"]}.items()
        }
        for n, own in spec_of(case).cells.items():
            if own.volume_fraction.default == 0:  # it lies only in some regions
                parts[n] |= {"volume_fraction": 1e-10, "membrane_density": "1 /um"}
        parts[cell]["initial"]["v_m"] = f"{holding} V"
        patch = {
            "temperature": data["temperature"],
            "mesh": {"size": ["0.1 um"], "divisions": [1]},
            "ions": {k: ion | {"diffusivity": "0 m^2/s"} for k, ion in data["ions"].items()},
            "ecs": parts.pop("ecs") | {"clamped": True},
            "cells": {
                n: part | {"transport": False, "capacitance": "1 uF/cm^2"}
                for n, part in parts.items()
            },
            "time": {"end": f"{end} s", "tolerance": min(spec_of(case).time.tolerance, 1e-6)},
            "solver": {"method": "coupled"},
        }
        alone = Case(patch, directory_of(case))
        problem = self._problem = DiscreteProblem(alone, space_of(alone, MPI.COMM_SELF))
        advise_on_keys(problem.spec, rank=int(not is_first_rank()))
        self._cell, self._mechanisms = cell, problem.spec.cells[cell].mechanisms
        states = {
            f"{cell}.{n}.{own}": s
            for n, m in self._mechanisms.items()
            for own, s in m.local_states.items()
        }
        problem.system.held[:] = [name not in states for name in problem.system.variables.names]
        self._rested = problem.tissue.start
        if any(state.initial for state in states.values()):
            with explained(problem.model, problem.terms, "found no steady state: "):
                self._rested = problem.values_at(
                    solve_steady(problem.equations, problem.settings)[0]
                )
            self._rested |= {
                n: problem.tissue.start[n] for n, s in states.items() if s.is_from_file
            }

    def run(self, steps: list[VoltageStep], every: float) -> xr.Dataset:
        """A row at the time of a step comes just before it."""
        problem, ends = self._problem, np.cumsum([duration for _, duration in steps])
        if ends[-1] / every > limits.OUTPUT_TIMES:
            raise CaseError(
                f"every: this gives over {limits.OUTPUT_TIMES:,} times; use a longer one"
            )
        times = np.array(
            [float(f"{k * every:.12g}") for k in range(int(ends[-1] / every + 1e-9) + 1)]
        )
        rows: list[np.ndarray] = []
        values, state, controls = dict(self._rested), StepperState(), problem.system.controls.values
        for (volts, _), end in zip(steps, (float(f"{end:.12g}") for end in ends), strict=True):
            problem.begin_at(values | {f"{self._cell}.v_m": np.full(2, volts)})
            with explained(problem.model, problem.terms), problem.stepper(state) as stepper:
                stepper.start(np.array([end]))
                for time in times[len(rows) : times.searchsorted(end, "right")].tolist():
                    u = stepper.advance_to(time).reshape(1, 2, -1)
                    problem.forcing.set_time(time)
                    rows.append(problem.stored(u, controls[None])[:, 0, 0])
                values, state = problem.values_at(stepper.advance_to(end)), StepperState(end)
        return self._dataset(times, dict(zip(problem.units, np.transpose(rows), strict=True)))

    def advise(self) -> None:
        advise_of_alarms(self._problem.terms, rank=int(not is_first_rank()))

    def _dataset(self, times: np.ndarray, stored: dict[str, np.ndarray]) -> xr.Dataset:
        cell, ions, total = self._cell, self._problem.spec.ions, np.zeros(len(times))
        found = {f"{cell}.v_m": (1e3 * stored[f"{cell}.v_m"], "mV")}
        for name, table in self._mechanisms.items():
            parts = {
                f"{cell}.{name}.{k}.current": units.FARADAY * ions[k].valence * flux
                for k, flux in table.outflows(f"{cell}.{name}", stored).items()
            }
            parts = {f"{cell}.{name}.current": sum(parts.values(), 0 * times)} | parts
            total += parts[f"{cell}.{name}.current"]
            found |= {key: (values, "A/m^2") for key, values in parts.items()}
            for key, unit in self._problem.units.items():
                if key.startswith(f"{cell}.{name}."):
                    own = key + "_state" * (key in parts)  # a state may be called current
                    found[own] = from_si(unit) * stored[key], unit
        found[f"{cell}.current"] = total, "A/m^2"
        variables = {
            key: ("time", values, {"units": unit}) for key, (values, unit) in found.items()
        }
        return xr.Dataset(variables, {"time": ("time", times, {"units": "s"})})


def clamped(
    case: Case, cell: str, protocols: list[list[VoltageStep]], every: object
) -> list[xr.Dataset]:
    """Each protocol starts from the steady state at the first one's first potential."""
    end = max(sum(duration for _, duration in steps) for steps in protocols)
    try:
        interval = end / 400 if every is None else units.magnitude(every, "ms")
        if interval <= 0:
            raise ValueError(f"{brief(every)} must be above zero")
    except ValueError as error:
        raise CaseError(f"every: {error}") from None
    clamp = Clamp(case, cell, protocols[0][0][0], end)
    runs = [clamp.run(steps, interval) for steps in protocols]
    clamp.advise()
    return runs


def step_family(
    case: Case, cell: str | None, hold: str, steps: Sequence[str], duration: str, output: Path
) -> None:
    """Step from the holding potential to a range of others, and save a figure and a table."""
    from edfem._plots.studies import draw_study, keep

    cells = [n for n, own in spec_of(case).cells.items() if own.mechanisms]
    if cell not in cells and (cell or len(cells) != 1):
        raise CaseError(f"CELL: name a cell that has mechanisms ({', '.join(cells) or 'none has'})")
    cell = cell or cells[0]
    (holding, time), (first, _), (last, _), (stride, _) = parse_steps(
        (v, duration) for v in (hold, *steps)
    )
    if not (stride and 0 <= (last - first) / stride < 100):
        raise CaseError("--steps: give FROM, TO and BY so that there are 1 to 100 steps")
    potentials = first + stride * np.arange(int((last - first) / stride + 1e-9) + 1)
    protocols = [[(holding, time / 10), (v, time), (holding, 0.4 * time)] for v in potentials]
    runs = clamped(case, cell, protocols, f"{time / 500} s")
    header = [
        "step [mV]",
        "time [s]",
        *(f"{name} [{values.units}]" for name, values in runs[0].items()),
    ]
    lines = [",".join(map(as_csv_text, header))]
    for v, run in zip(potentials, runs, strict=True):
        for row in np.transpose([run.time, *run.values()]):
            lines.append(",".join(f"{number:.8g}" for number in (1e3 * v, *row)))
    folder = Folder(output)
    table = xr.concat(runs, xr.DataArray(1e3 * potentials, dims="step"), join="outer")
    title = f"{cell.replace('_', ' ')} under voltage clamp, from {hold}"
    with folder.locked():
        folder.require_ours(["clamp.csv", "clamp.png", FIGURE])
        folder.write_text("clamp.csv", "\n".join(lines) + "\n")
        table = table.assign_attrs(during=[time / 10, 1.1 * time])
        keep(folder, "clamp", table, outline(spec_of(case)) | {"title": title})
        draw_study(output)
