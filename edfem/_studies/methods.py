"""`edfem describe`: what the Methods section of a paper needs to say of a case."""

import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from edfem._case.case import Case, spec_of
from edfem._case.consistency import closure_of
from edfem._formulas import units
from edfem._model.description.equations import Equations
from edfem._model.description.symbols import key_symbol
from edfem._model.keys.compartments import compartment_key
from edfem._model.model import Model
from edfem._numerics.mesh.space import Space
from edfem._simulation.meshing import space_of
from edfem._studies.documents import Block, Heading, Math, Table
from edfem._studies.parameters import PHYSICAL
from edfem._support.errors import CaseError, key_of
from edfem._support.version import __version__

# These are in the equations or in the protocol.
_SAID = (
    "type",
    "ion",
    "ions",
    "in",
    "into",
    "out_of",
    "follows",
    "per_area_of",
    "during",
    "pulses",
    "region",
    "code",
    "define",
    "fluxes",
    "equation",
    "steady",
    "tau",
    "alpha",
    "beta",
    "value",
    "unit",
)
_HALNES = (
    "Halnes G, Østby I, Pettersen KH, Omholt SW, Einevoll GT (2013). Electrodiffusive model for "
    "astrocytic and neuronal ion concentration dynamics. PLoS Comput Biol 9(12): e1003386."
)
_HODGKIN = (
    "Hodgkin AL, Huxley AF (1952). A quantitative description of membrane current and its "
    "application to conduction and excitation in nerve. J Physiol 117(4): 500-544."
)
_SOFTWARE = (
    "Baratta IA, Dean JP, Dokken JS, Habera M, Hale JS, Richardson CN, Rognes ME, Scroggs MW, "
    "Sime N, Wells GN (2023). DOLFINx: the next generation FEniCS problem solving environment. "
    "doi 10.5281/zenodo.10447666.",
    "Balay S and others. PETSc/TAO users manual. Argonne National Laboratory, ANL-21/39.",
)


def methods(case: Case) -> list[Block]:
    spec, space = spec_of(case), space_of(case, MPI.COMM_SELF)
    closure = closure_of(spec, space.cell_dimension)
    with warnings.catch_warnings(action="ignore"):
        # The local closure only eliminates the potential, from the same equations.
        model = Model(
            spec, space, "potential" if closure == "local" and space.cell_dimension else closure
        )
        equations = Equations(model)
    return [
        Heading(spec.title or "Methods", 1),
        *_model(case, equations),
        Heading("Parameters"),
        Table(
            ["symbol", "key", "value", "unit"],
            list(_parameters(case, equations)),
            [0.17, 0.41, 0.29, 0.13],
        ),
        *_protocol(case, space),
        *_numerics(case, space),
        *_references(case),
    ]


def _listed(names: Any) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def _model(case: Case, equations: Equations) -> Iterator[Block]:
    spec = spec_of(case)
    yield Heading("Model")
    cells = (
        f" and the cell type{'s' * (len(spec.cells) > 1)} {_listed(spec.cells)}"
        if spec.cells
        else ""
    )
    yield [
        f"The tissue consists of the extracellular space (ecs){cells}, and holds "
        f"{_listed(spec.ions)}. Each compartment has concentrations ",
        Math("c"),
        " and a volume fraction ",
        Math("a"),
        ". The extracellular potential is ",
        Math(r"\phi"),
        ", and a membrane potential is ",
        Math("v"),
        ". A subscript 0 marks an initial value. ",
        Math("F"),
        " is Faraday's constant, ",
        Math("R"),
        " is the gas constant, and all numbers in the equations are in SI units, with "
        "concentrations in mM. Each amount is conserved"
        + (", except that the extracellular concentrations are held." if spec.ecs.clamped else ":"),
    ]
    yield from map(Math, equations.balances)
    if equations.charge:
        yield [
            "The charge ",
            Math("q"),
            " of each compartment sits on the membranes, which sets the potentials. The static "
            "charge ",
            Math("q_0"),
            " makes that hold at the start:",
        ]
        yield from map(Math, equations.charge)
    if equations.shared:
        yield ["The equations use these abbreviations:"]
        yield from map(Math, equations.shared)
    for key, table in spec.tables.items():
        if lines := equations.tables[key]:
            yield [f"{_named(key)}:"]
            yield from map(Math, lines)
        elif table.is_code:
            given = case[key]
            home = f"the file {given['file']}" if "file" in given else _home(given["code"])
            symbols = [part for own in equations.symbols_of(key) for part in (", ", Math(own))]
            yield [f"{_named(key)}", *symbols, f"{',' * bool(symbols)} follows {home}."]


def _home(code: object) -> str:
    try:
        file = f" in {Path(inspect.getfile(type(code))).name}"
    except (OSError, TypeError):  # it was typed into a prompt
        file = ""
    return f"the Python class {type(code).__name__}{file}"


def _named(key: str) -> str:
    section, *_, name = parts = key.split(".")
    if section == "cells":
        return f"The outward flux through {name}, per area of the membrane of {parts[1]}"
    return f"The {'process' if section == 'processes' else section[:-1]} {name}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    return (
        str(value).lower()
        if isinstance(value, bool)
        else getattr(value, "__qualname__", str(value))
    )


def _entries(value: Any, *path: str) -> Iterator[tuple[str, Any]]:
    has_names = path[-1] in (
        "parameters",
        "initial",
        "mechanisms",
        "concentrations",
        "states",
        "gates",
    )
    has_names |= len(path) == 1  # which the user chooses
    is_in_parts = path[-1] == "diffusivity"  # each compartment's has a symbol
    is_a_value = not isinstance(value, dict) or (
        {"default", "map", "file"} & set(value) and not (has_names or is_in_parts)
    )
    if is_a_value and not (isinstance(value, dict) and "type" in value):
        yield key_of(path), value
        return
    for name, part in value.items():
        if has_names or name not in _SAID or (name == "unit" and "file" in value):
            yield from _entries(part, *path, name)


def _is_a_formula(case: Case, key: str) -> bool:
    """Of a flux or a rate, which the equations show."""
    tables = spec_of(case).tables.items()
    table = next((own for name, own in tables if key.startswith(f"{name}.")), None)
    return bool(
        table and table.formulas and key.endswith((".flux", ".rate")) and "parameters" not in key
    )


def _parameters(case: Case, equations: Equations) -> Iterator[list[str]]:
    spec, data = spec_of(case), case.to_dict()
    given = dict(pair for name in PHYSICAL if name in data for pair in _entries(data[name], name))
    for key, table in spec.tables.items():
        for name in ("parameters", "initial") if table.is_code else ():
            given = {f"{key}.{name}.{n}": v for n, v in table.defaults(name).items()} | given
    symbols = equations.keys
    for key in (key for key in symbols if key.startswith("ions.") and key not in given):
        if (usual := given.get(f"{key.rpartition('.')[0]}.default")) is not None:
            given[key] = usual
    for key in (key for key in symbols if key not in given and not key.startswith("ions.")):
        try:
            given[key] = case[key]
        except CaseError:
            given[key] = (
                "what balances the water at the start"
                if "impermeant" in key and "cells" in key
                else 0
            )
    order = [*PHYSICAL[:2], *map(compartment_key, spec.compartments), *spec.tables]
    for key in sorted(
        given, key=lambda key: max(i for i, own in enumerate(order) if key.startswith(own))
    ):
        if _is_a_formula(case, key):
            continue
        try:
            number, unit = units.as_written(given[key])
            value = f"{number:.10g}"
        except ValueError:
            value, unit = _text(given[key]), ""
        is_named = (
            unit
            or key.endswith((".valence", ".tortuosity"))
            or ".initial." in key
            or ".parameters." in key
        )
        symbol = symbols.get(key) or (
            key_symbol(key, spec.ions, spec.swelling) if is_named or key in symbols else ""
        )
        yield [Math(symbol), key, value, unit]


def _timing(given: dict[str, Any]) -> str:
    parts = []
    if during := given.get("during"):
        windows = during if isinstance(during[0], list) else [during]
        parts.append(_listed([f"from {start} to {end}" for start, end in windows]))
    if pulses := given.get("pulses"):
        parts.append(
            f"in {pulses['count']} pulses of {pulses['width']}, one every {pulses['period']} from "
            f"{pulses.get('start', '0 s')}"
        )
    return ", ".join(parts)


def _protocol(case: Case, space: Space) -> Iterator[Block]:
    spec, data = spec_of(case), case.to_dict()
    yield Heading("Protocol")
    start = {
        "initial": "the initial values",
        "rest": "the resting state, found with all sources off",
    }
    yield [
        f"The run starts from {start.get(str(spec.time.start), 'the end of an earlier run')}, and "
        f"ends at {data['time']['end']}."
        + " A subscript b marks a value of that baseline."
        * (spec.time.start != "initial")
    ]
    for key, table in spec.tables.items():
        given = case[key]
        if when := _timing(given):
            yield [
                f"{key} is on {when}. Its switch ",
                Math(r"\theta"),
                " is 1 then, and 0 at other times.",
            ]
        if table.strength:
            yield [
                f"{key} follows the file {given['file']}, whose value is its ",
                Math(r"\theta"),
                ".",
            ]
        if region := given.get("region"):
            yield [
                f"{key} acts in the region {region}. Its ",
                Math(r"\chi"),
                " is 1 there, and 0 elsewhere.",
            ]
        if key.startswith("boundaries."):
            what = (
                "A bath holds the extracellular concentrations and potential"
                if table.is_reservoir
                else f"An electrode passes a current of {given['ion']}"
            )
            yield [f"{what} at {given.get('side', given.get('tag'))} ({key})."]
    for name, region in data.get("regions", {}).items():
        yield [f"The region {name} is given by {_text(region)}."]
    if space.cell_dimension:
        yield [f"No ion crosses the {'rest of the ' * bool(spec.boundaries)}tissue's surface."]
    if probes := data.get("output", {}).get("probes"):
        yield [f"Time courses are recorded at {_text(probes)}."]
    if reference := spec.output.reference:
        yield [f"Potentials are given against that at the probe {reference}."]


def _numerics(case: Case, space: Space) -> Iterator[Block]:
    spec, mesh = spec_of(case), case.to_dict().get("mesh", {})
    yield Heading("Numerical methods")
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    yield [
        f"The equations were solved with edfem {__version__}, which builds on DOLFINx "
        f"{dolfinx.__version__} and PETSc {petsc}."
    ]
    if space.cell_dimension:
        shape = (
            f"a box of {' by '.join(f'{1e6 * x:g}' for x in spec.mesh.size)} um"
            if spec.mesh.size
            else f"the mesh {mesh.get('file')}"
        )
        if spec.mesh.size and space.radial_power:
            radius, *height = (f"{1e6 * x:g} um" for x in spec.mesh.size)
            shape = f"a {('cylinder', 'ball')[space.radial_power - 1]} of radius {radius}"
            shape += "".join(f" and height {own}" for own in height)
        others = {key: value for key, value in mesh.items() if key not in ("size", "file", "adapt")}
        yield [
            f"The tissue is {shape}, with {len(space.cells):,} cells "
            f"({space.mesh.topology.cell_name()}) and {space.nodes.local:,} nodes of Lagrange "
            f"elements of degree {space.degree}"
            + f" ({_text(others)})" * bool(others)
            + "."
            + (
                " That mesh was refined during the run wherever an estimate of the error asked "
                f"for it (adapt: {_text(mesh['adapt'])})."
                if spec.mesh.adapt
                else ""
            )
        ]
    else:
        yield ["The tissue is one well-mixed point, with no transport."]
    limit = f", and were at most {spec.time.max_step:g} s long" if spec.time.max_step else ""
    solver = case.to_dict().get("solver")
    yield [
        f"The steps in time adapted to a tolerance of {spec.time.tolerance:g}. They ended at "
        f"every switch of the protocol{limit}."
        + (f" The solver's settings were {_text(solver)}." if solver else "")
    ]


def _references(case: Case) -> Iterator[Block]:
    spec = spec_of(case)
    has_hh = any(getattr(table, "type", "").startswith("hh_") for table in spec.tables.values())
    yield Heading("What to cite")
    yield [
        f"The edfem developers. edfem {__version__}: finite-element simulation of ion "
        "electrodiffusion in brain tissue."
    ]
    yield from ([text] for text in (_HALNES, *[_HODGKIN] * has_hh, *_SOFTWARE))
    files = [
        case[key]["file"]
        for key, table in spec.tables.items()
        if table.is_code and "file" in case[key]
    ]
    yield [
        "Cite also the paper that the case's own values come from"
        + (f", and the authors of {_listed(dict.fromkeys(files))}." if files else ".")
    ]
