"""What several test files share."""

import csv
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import edfem

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
F, R = 96485.33212, 8.314462618
IONS = ("K", "Na", "Cl")
CONCENTRATIONS = [f"{n}.{k}" for n in ("ecs", "astrocyte") for k in IONS]
STATE = [*CONCENTRATIONS, "astrocyte.v_m"]
D = {"K": 1.96e-9, "Na": 1.33e-9, "Cl": 2.03e-9}
MECHANISMS = "cells.astrocyte.mechanisms"
EDFEM = [sys.executable, "-m", "edfem"]

doubtful = pytest.mark.filterwarnings("ignore::edfem.ModelWarning")


def mpiexec(ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []


def command(*arguments, ranks=1, program=EDFEM, timeout=200, **options):
    words = [*mpiexec(ranks), *program, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def succeed(*arguments, **options):
    done = command(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


def simulate_on(ranks, case, output, **options):
    """Under mpiexec. Unlike a case file, a pickle can hold the tests' own processes."""
    Path("case.pickle").write_bytes(pickle.dumps((case, options)))
    script = (
        f"import pickle, sys, edfem; sys.path.insert(0, {str(ROOT / 'tests')!r}); "
        "case, options = pickle.load(open('case.pickle', 'rb')); "
        f"edfem.simulate(case, {output!r}, **options)"
    )
    return succeed("-c", script, program=[sys.executable], ranks=ranks)


def saved(case, name="case.toml"):
    Path(name).write_text(case.to_toml(), "utf-8")
    return name


def table(path):
    """A CSV file's columns, by their names without units."""
    with open(path, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    columns = zip(header, zip(*rows, strict=True), strict=True)
    return {
        name.partition(" [")[0]: np.array([cell or "nan" for cell in cells], float)
        if " [" in name
        else np.array(cells)
        for name, cells in columns
    }


def errors_against(result, reference, direction=(1,)):
    """Each quantity's largest error over a reference table, and its largest change there."""
    expected = table(DATA / "reference" / reference)
    times, places = expected.pop("time"), expected.pop("x", None)
    places = expected.pop("r") if places is None else places
    sampled = result.sample(np.outer(places, direction)).sel(time=times)

    def along(values):
        return np.diag(values.values @ direction if "axis" in values.dims else values)

    def error(name):
        found, is_absent = along(sampled[name]), np.isnan(expected[name])
        assert np.isnan(found[is_absent]).all()
        return abs(found - expected[name])[~is_absent].max()

    errors = {name: error(name) for name in expected}
    return errors, {name: np.nanmax(abs(values - values[0])) for name, values in expected.items()}


def difference(first, second, names=STATE):
    """The largest, in mM or mV, between two datasets of the same shape."""
    return max(abs(first[name].values - second[name].values).max() for name in names)


def total(result, ion):
    """An ion's amount over time in 1D, in mM um of tissue."""
    fields = result.fields
    compartments = [name.removesuffix(".unit_charge") for name in fields if "unit_charge" in name]
    amount = sum(fields[f"{n}.volume_fraction"] * fields[f"{n}.{ion}"] for n in compartments)
    return amount.integrate("x").values


def salt(**changes):
    """NaCl in extracellular space alone."""
    ions = {k: {"valence": z, "diffusivity": f"{D[k]} m^2/s"} for k, z in (("Na", 1), ("Cl", -1))}
    data = {
        "temperature": "300 K",
        "mesh": {"size": ["100 um"], "divisions": [100]},
        "ions": ions,
        "ecs": {
            "volume_fraction": 0.2,
            "tortuosity": 1.6,
            "initial": {"Na": "140 mM", "Cl": "140 mM"},
        },
        "time": {"end": "1 s"},
    }
    return edfem.Case(data).replace({key.replace("__", "."): v for key, v in changes.items()})


def box(case, size, divisions, **mesh):
    """The case on a box, with no probes."""
    mesh |= {"size": [f"{length} um" for length in size], "divisions": divisions}
    return case.replace({"mesh": mesh, "output.probes": {}})


def refusal(function, *arguments, **options):
    with pytest.raises(edfem.CaseError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def fault(name, file="case.toml", **changes):
    """A case that an earlier release got wrong."""
    case = edfem.read_case(DATA / "faults" / name / file)
    return case.replace({key.replace("__", "."): value for key, value in changes.items()})


def water_model(name):
    """Of Sætra et al.: 'm3', 'm2', 'm1', 'swelling' with no flow, or 'dry' with no water at all."""
    cell = "cells.astrocyte."
    removed = {
        "m3": [],
        "m2": ["ecs.electroosmotic_mobility"],
        "m1": [f"{cell}osmotic_flow"],
        "swelling": ["ecs.hydraulic_conductivity", f"{cell}hydraulic_conductivity"],
        "dry": [
            "ecs.impermeant",
            *(cell + k for k in ("water_permeability", "stiffness", "turgor")),
        ],
    }
    keys = [key for keys in list(removed.values())[: list(removed).index(name) + 1] for key in keys]
    return edfem.read_case("saetra2023").replace(dict.fromkeys(keys))
