"""Where the tissue jumps or ends: what is read beside an edge, and what crosses it."""

import numpy as np
from known_answers.flow import driven
from known_answers.in_space import baths, with_a_cell
from known_answers.judging import Answer, D, kind, line, solutes

import edfem


@kind
def flux_beside_an_edge(draw):
    """The steady flux from saline into tissue, at a point within a cell of their border."""
    length, cells, level = draw.decades(10, 1e4), draw.one_of(10, 50), draw.amount()
    dimension, cell = draw.one_of(1, 2), length / cells
    edge = 0.4 * length + cell * draw.one_of(0, 0, 0, draw.between(0, 1))
    x = edge + cell * draw.between(-1, 1)
    keys = {
        "mesh": line(length, cells, dimension) | {"adapt": draw.one_of(False, False, True)},
        "boundaries": baths(level),
        "output__probes": {"p": [f"{x} um", "0 um"][:dimension]},
        "ecs__volume_fraction": f"where(x < {edge}*um, 1, 0.2)",
        "ecs__tortuosity": f"where(x < {edge}*um, 1, 1.6)",
    }
    if draw.in_turn("region", "formula") == "region":
        keys["regions"] = {"saline": {"x": ["0 um", f"{edge} um"]}}
        keys["ecs__volume_fraction"] = {"default": 0.2, "saline": 1}
        keys["ecs__tortuosity"] = {"default": 1.6, "saline": 1}
    found = edfem.steady(solutes({"X": 0}, 1, **keys)).probes["ecs.X.flux"].values.ravel()[0]
    right = D * level / (edge + (length - edge) * 1.6**2 / 0.2) / (1 if x < edge else 0.2)
    return Answer(found, right, cause="cuts? (through )?(its|the) cell")


@kind
def ring_of_a_lesion(draw):
    """What is inside stays inside."""
    centre, width = [f"{draw.between(48, 52)} um" for _ in "xy"], draw.between(10, 18)
    radii = {"lesion": 25 + width, "inner": 25, "spot": 10}
    case = with_a_cell(
        {"default": "0 mM", "spot": "1 mM"},
        30,
        {"volume_fraction": {"default": 0.4, "lesion": 0, "inner": 0.4}},
        mesh={"size": ["100 um"] * 2, "divisions": [20, 20]}
        | draw.in_turn({}, {"cell": "triangle"}),
        regions={name: {"centre": centre, "radius": f"{r} um"} for name, r in radii.items()},
    )
    found = edfem.simulate(case).sample([[50, 50]])["g.X"][-1].item()
    return Answer(found, (10 / 25) ** 2, 0.03, "a gap that")


@kind
def value_on_a_surface(draw):
    """A release through a side, with a strength that is given for a layer there."""
    depth = draw.decades(0.3, 100)
    strength = draw.in_turn(
        {"default": "0 umol/m^2/s", "layer": "1 umol/m^2/s"},
        f"umol/m**2/s * exp((x - 100*um) / ({depth}*um))",
    )
    release = {"type": "formula", "ions": {"X": 1}, "flux": "j", "parameters": {"j": strength}}
    cell = {"mechanisms": {"m": release | {"surface": {"side": "x_max"}}}}
    regions = {"layer": {"x": [f"{100 - depth} um", "100 um"]}}
    result = edfem.simulate(with_a_cell("100 mM", 1, cell, mesh=line(100, 20), regions=regions))
    return Answer(result.integral("ecs.X.amount")[-1].item(), 1, 0.06, "changes at the surface")


@kind
def slice_against_its_saline(draw):
    """What jumps at the edge of a slice, at a probe beside it and as a mean over either side."""
    fraction, tortuosity, cells = draw.between(0.1, 0.6), draw.decades(1.2, 10), draw.one_of(10, 50)
    width, cell = 100 / cells * draw.one_of(1, 2, 4), 100 / cells
    case = driven(
        100,
        cells,
        1e-3,
        1e-3,
        mesh__degree=draw.one_of(1, 2),
        regions={"slice": {"x": ["40 um", f"{40 + width} um"]}, "left": {"x": ["0 um", "40 um"]}},
        ecs__volume_fraction={"default": 1, "slice": fraction},
        ecs__tortuosity={"default": 1, "slice": tortuosity},
        output__probes={"p": [f"{40 + cell * draw.between(0.05, 0.5)} um"]},
    )
    result = edfem.simulate(case)
    saline = 8.314462618 * 310 / (96485.33212**2 * 4e-9 * 100)  # ohm m
    field = -0.01 / (100 + width * (tortuosity**2 / fraction - 1))  # mV/um, in the saline
    found, right = draw.in_turn(
        (lambda: result.probes["ecs.resistivity"], saline * tortuosity**2),
        (lambda: result.probes["ecs.K.amount"], 100 * fraction),
        (lambda: result.mean("ecs.resistivity"), saline * (1 + width * (tortuosity**2 - 1) / 100)),
        (lambda: result.mean("ecs.resistivity", "slice"), saline * tortuosity**2),
        (lambda: result.mean("ecs.potential.gradient", "left"), field),
    )
    return Answer(found().values[-1].item(), right, 0.005)


@kind
def barrier_where_a_cell_type_ends(draw):
    """Nothing passes it, also if the cell type ends within the same cell of the mesh."""
    level, at = draw.amount(), draw.in_turn(46, 51, 56) + draw.between(0, 2)
    glia = {
        "volume_fraction": {"default": 0.4, "lesion": 0},
        "tortuosity": {"default": 1, "b": 1e5},
    }
    glia |= {"membrane_density": "1e6 /m", "capacitance": "1 uF/cm^2"}
    glia["initial"] = {"K": "100 mM", "Cl": "100 mM", "v_m": "-70 mV"}
    glia["initial"]["X"] = f"{level}*mM * (x < 40*um)"
    case = driven(100, 20, 0, 10).replace(
        {
            "boundaries": {},
            "ecs.hydraulic_conductivity": None,
            "ecs.electroosmotic_mobility": None,
            "regions.lesion.x": ["59 um", "100 um"],
            "regions.b.x": [f"{at} um", f"{at + 0.1} um"],
            "ions.X": {"valence": 0, "diffusivity": f"{D} um^2/s", "in": "glia"},
            "cells.glia": glia,
        }
    )
    found = edfem.simulate(case).fields["glia.X"][-1].sel(x=60, method="nearest").item()
    return Answer(level - found, level, cause="too much across")


@kind
def core_of_other_tissue(draw):
    """Means and probes around a core of one or two cells, by region or by formula."""
    power, radius = draw.one_of(0, 1, 2), draw.in_turn(10, 20, 10, 20, draw.between(11, 19))
    fraction, tortuosity, x = draw.between(0.25, 0.5), draw.between(1.5, 3), radius - 2

    def value(core, rest):
        return draw.one_of(
            {"default": rest, "core": core}, f"where(x < {radius}*um, {core}, {rest})"
        )

    glia = {"volume_fraction": value(fraction, 0.1), "transport": False}
    glia |= {"membrane_density": "1e6 /m", "capacitance": "1 uF/cm^2"}
    glia["initial"] = {"K": "100 mM", "Cl": "100 mM", "v_m": "-70 mV"}
    symmetry = ({}, {"symmetry": "cylindrical"}, {"symmetry": "spherical"})[power]
    case = solutes(
        {"K": 100, "Cl": 100},
        1e-3,
        ions={k: {"valence": z, "diffusivity": "2000 um^2/s"} for k, z in (("K", 1), ("Cl", -1))},
        mesh=line(40, 4) | symmetry,
        regions={"core": {"x": ["0 um", f"{radius} um"]}},
        cells={"glia": glia},
        ecs__tortuosity=value(tortuosity, 1),
        output__probes={"p": [f"{x} um"]},
    )
    result, share = edfem.simulate(case), (radius / 40) ** (1 + power)
    saline = 8.314462618 * 310 / (96485.33212**2 * 4e-9 * 100)  # ohm m
    found, right = draw.one_of(
        (lambda: result.probes["glia.K.amount"], 100 * fraction),
        (lambda: result.mean("glia.K.amount", "core"), 100 * fraction),
        (lambda: result.mean("ecs.resistivity"), saline * (1 + share * (tortuosity**2 - 1))),
    )
    return Answer(found().values[-1].item(), right, 0.005, "cuts through the cell")


def band(draw, low, high, inside, unit):
    """A value that is zero outside a band, by region or by formula, and the regions."""
    formula = f"{inside} * (abs(x - {(low + high) / 2}*um) < {(high - low) / 2}*um) * {unit}"
    value = draw.one_of({"default": f"0 {unit}", "band": f"{inside} {unit}"}, formula)
    return value, {"band": {"x": [f"{low} um", f"{high} um"]}}


@kind
def gate_in_a_band(draw):
    """It opens only there, and the flux goes with its cube."""
    low, width, ratio = draw.between(20, 40), draw.decades(1, 50), draw.decades(0.1, 10)
    opening, regions = band(draw, low, low + width, ratio, "1/s")
    release = {"type": "formula", "ions": {"X": 1}, "flux": "w**3 * umol/m**2/s"}
    release |= {"parameters": {"a": opening}, "gates": {"w": {"alpha": "a", "beta": "1/s"}}}
    mesh = line(100, draw.in_turn(20, 2000))
    case = with_a_cell("100 mM", 1, {"mechanisms": {"m": release}}, mesh=mesh, regions=regions)
    found = edfem.simulate(case).integral("ecs.X.amount")[-1].item()
    return Answer(found, width * (ratio / (1 + ratio)) ** 3, 0.03, "one state for all")


@kind
def thin_strong_sink(draw):
    """It empties its own band, while the nodes around that keep some."""
    low, width, rate = draw.between(30, 50), draw.decades(0.2, 2), draw.decades(300, 1e5)
    value, regions = band(draw, low, low + width, rate, "1/s")
    sink = {"type": "decay", "ions": {"X": 1}, "follows": "X", "towards": "0 mM", "rate": value}
    keys = {"regions": regions, "sources": {"s": sink}, "boundaries": {"a": baths(1)["a"]}}
    result = edfem.steady(solutes({"X": 1}, 1, mesh=line(100, draw.in_turn(10, 2000)), **keys))
    depth = np.sqrt(0.2 * D / rate)
    right = 20 / (low + depth / np.tanh(width / depth))
    return Answer(1 - result.sample([20])["ecs.X"].item(), right, cause="one state for all")


@kind
def flux_through_a_film(draw):
    """Into a bath, across a layer of saline that is a cell or two thick."""
    level, cells, hindrance = draw.amount(), draw.one_of(10, 50), draw.decades(1.2, 10)
    film = 100 / cells * draw.in_turn(1, 2)
    keys = {"regions": {"film": {"x": [f"{100 - film} um", "100 um"]}}}
    keys["ecs__tortuosity"] = {"default": hindrance, "film": 1}
    case = solutes({"X": 0}, 1, mesh=line(100, cells), boundaries=baths(level), **keys)
    found = edfem.steady(case).fields["ecs.X.flux"][-1].sel(x=100).item()
    return Answer(found, D * level / (film + (100 - film) * hindrance**2))


@kind
def mean_beside_a_cut_cell(draw):
    """The field in saline, beside tissue in which it is many times as strong."""
    fraction, tortuosity = draw.between(0.05, 0.3), draw.decades(3, 10)
    edge = 40 + draw.in_turn(0, draw.between(0.1, 0.9))
    case = driven(
        100,
        100,
        1e-3,
        1e-3,
        regions={"tissue": {"x": ["0 um", f"{edge} um"]}, "rest": {"x": [f"{edge} um", "100 um"]}},
        ecs__volume_fraction={"default": 1, "tissue": fraction},
        ecs__tortuosity={"default": 1, "tissue": tortuosity},
    )
    found = edfem.simulate(case).mean("ecs.potential.gradient", "rest")[-1].item()
    right = -0.01 / (100 + edge * (tortuosity**2 / fraction - 1))
    return Answer(found, right, 0.03, "cuts through the cell")
