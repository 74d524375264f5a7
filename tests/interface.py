"""The public interface of whichever edfem is imported, as one fact on each line.

When main is released, `python tests/interface.py > tests/data/interface/COMMIT.txt` records it.
"""

import inspect
import tempfile
import typing
import warnings
from pathlib import Path

import pydantic

import edfem
from edfem._cli import cli

SHORT = {"sources.activity.during": ["1 s", "2 s"], "time.end": "3 s", "mesh.divisions": [20]}
GATED = {
    "cells.astrocyte.transport": False,
    "cells.astrocyte.mechanisms.delayed": {"type": "hh_k", "conductance": "1 S/m^2"},
}


def of_signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    yield from (f"{name} needs at most {count} arguments" for count in range(len(needed), 4))
    for place, p in enumerate(parameters):
        yield f"{name} takes {p.name}"
        if p.kind is p.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {p.name} in place {place}"
        if p.default is not p.empty:
            yield f"{name} has the default {p.name}={p.default!r}"


def of_python():
    for name in edfem.__all__:
        thing = getattr(edfem, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
            continue
        yield from of_signature(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                yield f"{name} has {member}"
                if inspect.isfunction(value):
                    yield from of_signature(f"{name}.{member}", value)


def of_commands():
    for name, command in cli.commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield from (f"edfem {name} takes {p.name} in place {i}" for i, p in enumerate(arguments))
        for option in (p for p in command.params if p not in arguments):
            values = 0 if option.is_flag else option.nargs
            yield from (f"edfem {name} takes {flag} with {values} values" for flag in option.opts)


def tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from tables_in(part)


def of_keys(table, path):
    """A table with a type is named by that."""
    for kind in table.__subclasses__():
        yield from of_keys(kind, path)
    if "type" in table.model_fields:
        if not isinstance(kind := table.model_fields["type"].default, str):
            return
        path = f"{path}({kind})."
    elif table.__subclasses__():
        return
    for name, field in table.model_fields.items():
        key = path + (field.alias or name)
        yield f"case key {key}"
        for inner in tables_in(field.annotation):
            yield from of_keys(inner, f"{key}.")


def nested(label, table):
    for key, value in table.items():
        yield f"{label}.{key}"
        if isinstance(value, dict):
            yield from nested(f"{label}.{key}", value)


def of_dataset(label, dataset):
    yield from (f"{label} has the attribute {name}" for name in dataset.attrs)
    for name, part in dataset.variables.items():
        yield f"{label} has {name} over {', '.join(part.dims)} in {part.attrs.get('units')}"
        yield from (f"{label} has {key} for {name}" for key in part.attrs if key != "units")


def of_result(label, result):
    yield from nested(f"{label}: summary", result.summary)
    yield from of_dataset(f"{label}: fields", result.fields)
    yield from (f"{label}: file {path.name}" for path in result.path.iterdir())
    header = (result.path / "probes.csv").read_text().partition("\n")[0]
    yield from (f"{label}: probes.csv has {column}" for column in header.split(","))


def of_results():
    """Each release is asked only for what it had."""
    case = edfem.read_case("halnes2013").replace(SHORT)
    result = edfem.simulate(case)
    yield from of_result("run", result)
    yield from nested("steady: summary", edfem.steady(case).summary)
    yield from nested("gated: summary", edfem.simulate(case.replace(GATED)).summary)
    yield from of_dataset("sweep", edfem.sweep(case, "ecs.tortuosity", [1.5]))
    if not hasattr(edfem, "fit"):
        return
    wet = edfem.read_case("saetra2023").replace({"time.end": "0.1 s", "mesh.divisions": [20]})
    yield from of_result("swelling", edfem.simulate(wet))
    yield from of_dataset("front", result.front("ecs.K", "4 mM"))
    yield from of_dataset("clamp", edfem.clamp(case, "astrocyte", [("-80 mV", "1 ms")]))
    yield from of_dataset("converge", edfem.converge(case))
    yield from of_dataset("grid", edfem.sweep(case, {"ecs.tortuosity": [1.5]}))
    yield from (f"weak_form has {name}" for name in vars(edfem.weak_form(case)))
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.csv")
        rows = [f"{t},input,{float(result.probes['ecs.K'][t, 0])}" for t in (1, 2, 3)]
        data.write_text("\n".join(["time [s],probe,ecs.K [mM]", *rows]))
        yield from of_dataset("fit", edfem.fit(case, data, "ecs.tortuosity"))
    if hasattr(edfem, "threshold"):
        yield from of_third_release(case)


def of_third_release(case):
    key, coarse = "sources.activity.flux", case.replace({"mesh.divisions": [4]})
    point = edfem.read_case("hubel2014").replace({"time.end": "1 s"})
    traced = edfem.simulate(point.replace({"output.trace": ["neuron.v_m"]}))
    yield from of_result("point", traced)
    yield from of_dataset("trace", traced.trace("neuron.v_m").to_dataset())
    yield from of_result("adaptive", edfem.simulate(case.replace({"mesh.adapt": True})))
    short_slice = edfem.read_case("slice").replace({"time.end": "1 s", "mesh.divisions": [25]})
    yield from of_result("absent", edfem.simulate(short_slice))
    ends = "1e-7 mol/m^2/s", "1e-6 mol/m^2/s"
    found = edfem.threshold(case, key, *ends, "ecs.K > 5 mM", probe="input", accuracy="30 %")
    yield from of_dataset("threshold", found)
    yield from of_dataset("sensitivity", edfem.sensitivity(coarse, [key]))
    branch = edfem.bifurcation(point, "sources.vessel.towards", "4 mM", "5 mM")
    yield from of_dataset("bifurcation", branch)


def interface():
    with warnings.catch_warnings(action="ignore"):
        keys = of_keys(type(edfem.read_case("halnes2013")._spec), "")
        return {*of_python(), *of_commands(), *keys, *of_results()}


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
