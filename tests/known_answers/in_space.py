"""Features from a tenth of a cell to the whole tissue, as regions, formulas, maps and processes."""

import tempfile
from pathlib import Path

import meshio
import nibabel
import numpy as np
import ufl
from known_answers.judging import Answer, D, kind, line, solutes
from scipy.integrate import quad
from scipy.special import erfc

import edfem

WRITINGS = ("region", "formula", "Gaussian", "function", "volume", "process")
FOLDER = tempfile.TemporaryDirectory()
MESH = "cells of the mesh|between the nodes|smaller than the cells"


class Layer:
    """A layer across x, within a line of cells. Lengths are in um."""

    def __init__(self, draw, writings=WRITINGS):
        self.length, self.cells = draw.decades(10, 1e4), draw.one_of(10, 25)
        self.writing, self.dimension = draw.in_turn(*writings), draw.one_of(1, 1, 2, 3)
        self.width = self.length * draw.decades(0.1 / self.cells, 0.5)
        self.middle = self.length * draw.between(0.3, 0.6)
        self.mesh = line(self.length, self.cells, self.dimension)
        if self.writing == "volume":  # of whole voxels, a twentieth of a cell long
            self.voxel = self.length / self.cells / 20
            self.centres = self.voxel * (np.arange(20 * self.cells) + 0.5)
        ends = [f"{self.middle + side * self.width / 2} um" for side in (-1, 1)]
        self.regions = {"layer": {"x": ends}} if self.writing in ("region", "process") else {}

    def shape(self, x):
        """From 0 outside to 1 inside."""
        if self.writing == "Gaussian":
            return np.exp(-(((x - self.middle) / (self.width / 2)) ** 2))
        if self.writing == "volume":
            return np.interp(x, self.centres, abs(self.centres - self.middle) < self.width / 2)
        return 1.0 * (abs(x - self.middle) < self.width / 2)

    def integral(self, function):
        x = self.length * (np.arange(400_000) + 0.5) / 400_000
        return function(self.shape(x)).mean() * self.length

    def value(self, outside, inside, unit=""):
        z = f"((x - {self.middle}*um) / ({self.width / 2}*um))"
        if self.regions:
            return {"default": f"{outside} {unit}", "layer": f"{inside} {unit}"}
        if self.writing in ("formula", "Gaussian"):
            shape = f"(abs({z}) < 1)" if self.writing == "formula" else f"exp(-{z}**2)"
            return f"({outside} + {inside - outside} * {shape}) * {unit or 1}"
        source = lambda x: self.shape(x[0])  # noqa: E731
        if self.writing == "volume":
            source = str(Path(FOLDER.name, f"{self.middle}.nii"))
            affine = np.diag([self.voxel, 4 * self.length, 4 * self.length, 1])
            affine[0, 3] = self.voxel / 2
            image = nibabel.Nifti1Image(self.shape(self.centres)[:, None, None], affine)
            image.header.set_xyzt_units("micron")
            nibabel.save(image, source)
        return {"map": source, "range": [f"{outside} {unit}", f"{inside} {unit}"]}

    def case(self, initial, end, **keys):
        return solutes(initial, end, mesh=self.mesh, regions=self.regions, **keys)


def baths(level):
    return {
        "a": {"type": "bath", "side": "x_min", "concentrations": {"X": f"{level} mM"}},
        "b": {"type": "bath", "side": "x_max", "concentrations": {"X": "0 mM"}},
    }


@kind
def barrier(draw):
    """The steady level beyond a layer that is up to a thousand times as hard to cross."""
    layer, level, ratio = Layer(draw), draw.amount(), draw.decades(1.5, 30)
    keys = {"boundaries": baths(level), "ecs__tortuosity": layer.value(1, ratio)}
    if layer.writing == "process":

        class Hindered(edfem.Process):
            parameters = {"D": layer.value(D, D / ratio**2, "um^2/s")}

            def laws(self, m):
                return {"ecs.X": edfem.Law(diffusivity=m.D)}

        keys |= {"ecs__tortuosity": 1e3, "processes": {"p": Hindered()}}
    result = edfem.steady(layer.case({"X": 0}, 1, **keys))
    x = layer.length * (1 - 1 / layer.cells)
    found = result.sample([[x, 0, 0][: layer.dimension]])["ecs.X"].item()
    resistance = layer.integral(lambda shape: (1 + (ratio - 1) * shape) ** 2)
    beyond = quad(lambda x: (1 + (ratio - 1) * layer.shape(x)) ** 2, x, layer.length)[0]
    return Answer(found, level * beyond / resistance, 0.03, MESH)


@kind
def thin_source(draw):
    """Its dose, also where it follows time or the state."""
    layer, dose, end = Layer(draw), draw.amount(), draw.decades(1e-6, 1e3)
    parameters = {"g": layer.value(0, dose / end, "mM/s")}
    flux = draw.one_of("g", f"g * 2 * t / ({end}*s)", "g * ecs.Y / mM")
    source = {"type": "formula", "ions": {"X": 1}, "flux": flux, "parameters": parameters}
    keys = {"sources": {"s": source}}
    if layer.writing == "formula":
        keys["sources"]["s"] = {
            **source,
            "flux": flux.replace("g", parameters["g"]),
            "parameters": {},
        }
    if layer.writing == "process":

        class Source(edfem.Process):
            def laws(self, m):
                is_in = ufl.lt(abs(1e6 * m.x - layer.middle), layer.width / 2)
                return {
                    "ecs.X": edfem.Law(source=ufl.conditional(is_in, 5 * dose / end * m.ecs.Y, 0))
                }

        keys = {"processes": {"p": Source()}}
    result = edfem.simulate(layer.case({"X": 0, "Y": 1}, end, **keys))
    right = dose * layer.integral(lambda shape: shape) / layer.length
    return Answer(result.mean("ecs.X.amount")[-1].item(), right, 0.015, MESH)


@kind
def thin_pool(draw):
    """The amount that a layer starts with, where its volume fraction differs too."""
    layer, level = Layer(draw, WRITINGS[:-1]), draw.amount()
    keys = {"ecs__volume_fraction": layer.value(0.2, 0.9)}
    result = edfem.simulate(layer.case({"X": layer.value(0, level, "mM")}, 1e-9, **keys))
    right = level * layer.integral(lambda shape: shape * (0.2 + 0.7 * shape)) / layer.length
    return Answer(result.mean("ecs.X.amount")[0].item(), right, 0.015, MESH)


@kind
def small_spot(draw):
    """A round source or a ring, on triangles or tetrahedra."""
    dimension, radius = draw.in_turn(2, 3), draw.decades(1, 30)
    squares = " + ".join(f"({a} - {draw.between(40, 60)}*um)**2" for a in "xyz"[:dimension])
    ball = np.pi * radius**dimension * (1, 4 / 3)[dimension - 2]
    shape, volume = draw.one_of(
        (f"({squares} < ({radius}*um)**2)", ball),
        (f"exp(-({squares}) / ({radius / 3}*um)**2)", (np.sqrt(np.pi) * radius / 3) ** dimension),
        (f"(abs(sqrt({squares}) / ({radius}*um) - 0.9) < 0.1)", ball * (1 - 0.8**dimension)),
    )
    mesh = {
        "size": ["100 um"] * dimension,
        "divisions": [7] * dimension,
        "cell": ("triangle", "tetrahedron")[dimension - 2],
    }
    source = {"type": "constant", "ions": {"X": 1}, "flux": f"{shape} * mM/s"}
    result = edfem.simulate(solutes({"X": 0}, 0.01, mesh=mesh, sources={"s": source}))
    return Answer(result.integral("ecs.X.amount")[-1].item(), 0.01 * volume, 0.015, MESH)


@kind
def tilted_sheet(draw):
    """A cosine decays along a sheet that is tilted in tissue whose tortuosity differs by axis."""
    tilt, along, across = draw.between(0.2, 1.4), draw.between(1, 2), draw.between(1, 3)
    s, y = (a.ravel() for a in np.meshgrid(np.linspace(0, 400, 41), [0, 20], indexing="ij"))
    first = 2 * np.arange(40)[:, None]
    path = Path(FOLDER.name, f"{tilt}.vtu")
    points, triangles = (
        np.c_[s * np.cos(tilt), y, s * np.sin(tilt)],
        [first + [0, 2, 3], first + [0, 3, 1]],
    )
    meshio.write_points_cells(path, points, [("triangle", np.vstack(triangles))])
    initial = f"(1 + cos(pi * x / ({400 * np.cos(tilt)}*um))) * mM"
    keys = {"mesh": {"file": str(path), "unit": "um"}, "ecs__tortuosity": [along, along, across]}
    middle = edfem.simulate(solutes({"X": initial}, 20, **keys)).sample(
        [[0, 10, 0], points[40] + [0, 10, 0]]
    )
    effective = D / ((along * np.cos(tilt)) ** 2 + (across * np.sin(tilt)) ** 2)
    left, wave = np.exp(-20 * effective * (np.pi / 400) ** 2), np.pi / 400
    flux = np.linalg.norm(middle["ecs.X.flux"].values[-1, 1]) / (effective * wave)
    return Answer([middle["ecs.X"].values[-1, 0] - 1, flux], [left, left], 0.01)


@kind
def manufactured(draw):
    """A source is chosen so that a smooth wave is the solution, in a graded tortuosity."""
    length, level = draw.decades(1, 1e4), draw.amount()
    end = length**2 / D * draw.decades(1e-3, 3)
    k, c = f"(pi / ({length}*um))", f"{level}*mM"
    u, own = f"({k} * x)", f"{D}*um**2/s"
    # c = level * (t / end) * (2 + cos u), where 1 / tortuosity^2 = (3 + cos u) / 4
    spread = f"{own} * {k}**2 * (3 * cos{u} + cos(2 * {u})) / 4"
    flux = f"0.2 * {c} / ({end}*s) * (2 + cos{u} + t * {spread})"
    keys = {"mesh": line(length, 40), "ecs__tortuosity": f"2 / sqrt(3 + cos{u})"}
    source = {"type": "formula", "ions": {"X": 1}, "flux": flux}
    fields = edfem.simulate(solutes({"X": 0}, end, sources={"s": source}, **keys)).fields
    return Answer(fields["ecs.X"][-1].values, level * (2 + np.cos(np.pi * fields.x / length)))


@kind
def source_at_a_wall(draw):
    """The nodes' errors do not cancel over a slope that ends, as they do over a bump."""
    length, dimension, rate = draw.decades(10, 1e4), draw.in_turn(1, 2, 3), draw.amount()
    depth = length * draw.decades(0.01, 0.3)
    flux = f"exp(-x / ({depth}*um)) * {rate}*mM/s"
    source = {"type": "constant", "ions": {"X": 1}, "flux": flux}
    case = solutes({"X": 0}, 1, mesh=line(length, 10, dimension), sources={"s": source})
    found = edfem.simulate(case).mean("ecs.X.amount")[-1].item()
    return Answer(found, rate * depth / length * (1 - np.exp(-length / depth)), 0.03, MESH)


@kind
def source_beside_a_barrier(draw):
    """Both are thin, and may share a cell."""
    at, apart = draw.between(30, 50), draw.decades(2, 30)
    source = {"type": "constant", "ions": {"X": 1}, "flux": f"(abs(x - {at}*um) < 0.5*um) * mM/s"}
    case = solutes(
        {"X": 0},
        1,
        mesh=line(100, 10),
        boundaries=baths(0),
        sources={"s": source},
        ecs__tortuosity=f"where(abs(x - {at + apart}*um) < 0.5*um, 100, 1)",
    )
    left, right = at, 99 - at + 1e4  # the resistances on each side, in um
    found = edfem.steady(case).fields["ecs.X"][-1].sel(x=20).item()
    return Answer(found, 20 / left / (0.2 * D) / (1 / left + 1 / right), 0.02, "a barrier in it")


@kind
def barrier_on_a_sheet(draw):
    """It is made of two keys, on triangles, or crosses tissue that varies along it."""
    width, tortuosity, share = draw.decades(0.002, 0.2), draw.decades(3, 300), draw.decades(0.01, 1)
    cell, around = draw.in_turn(
        ({"cell": "triangle"}, 0.2), ({}, 0.2), ({}, "0.1 + 0.3 * y / (100*um)")
    )
    inside = f"{share} * ({around})" if isinstance(around, str) else share * around
    case = solutes(
        {"X": 0},
        1,
        mesh={"size": ["100 um"] * 2, "divisions": [20, 5], **cell},
        regions={"b": {"x": ["42 um", f"{42 + width} um"]}},
        boundaries=baths(1),
        ecs__tortuosity={"default": 1, "b": tortuosity},
        ecs__volume_fraction={"default": around, "b": inside},
    )
    found = edfem.steady(case).sample([[80, 40]])["ecs.X"].item()
    return Answer(
        found, 20 / (100 - width + width * tortuosity**2 / share), 0.03, "it jumps within"
    )


@kind
def source_within_a_wall(draw):
    """At a point or in a region, inside a wall that is all but sealed. They may share a cell."""
    wall, gap = draw.between(41, 49), draw.decades(0.5, 30)
    place = draw.in_turn(
        {"at": [f"{wall - gap} um"], "flux": f"{2e-8 * wall} mol/m^2/s"},
        {"region": "inner", "flux": f"{0.02 * wall / (wall - gap)} mM/s"},
    )
    case = solutes(
        {"X": 0},
        10,
        mesh=line(100, 20),
        regions={
            "inner": {"x": ["0 um", f"{wall - gap} um"]},
            "b": {"x": [f"{wall} um", f"{wall + 0.02} um"]},
        },
        sources={"s": {"type": "constant", "ions": {"X": 1}, **place}},
        ecs__tortuosity={"default": 1, "b": 1e4},
    )
    outside = edfem.simulate(case).fields["ecs.X"][-1].sel(x=100).item()
    return Answer(1 + outside, 1, 0.002, "a barrier in it|smaller than the cells")


def with_a_cell(initial, end, cell, **keys):
    """Salt on both sides of a membrane, and X in the cell."""
    salt = {"K": "100 mM", "Cl": "100 mM"}
    usual = {"volume_fraction": 0.4, "tortuosity": 1, "membrane_density": "1e6 /m"}
    usual |= {"capacitance": "1 uF/cm^2", "initial": salt | {"X": initial, "v_m": "-70 mV"}}
    keys |= {"ions__K__valence": 1, "ions__Cl__valence": -1, "cells": {"g": usual | cell}}
    return solutes(salt | {"X": 0}, end, **keys)


@kind
def bath_beside_a_steep_start(draw):
    """A bath holds what the tissue has at the surface, also if that differs just within."""
    depth, level = draw.decades(0.1, 30), draw.amount()
    start = f"{level}*mM * (1 + 3 * exp((x - 100*um) / ({depth}*um)))"
    bath = {"b": {"type": "bath", "side": "x_max"}}
    result = edfem.steady(solutes({"X": start}, 1, mesh=line(100, 20), boundaries=bath))
    return Answer(result.fields["ecs.X"].sel(x=0).item(), 4 * level)


@kind
def rise_from_a_trace(draw):
    """A bath washes into tissue whose own level is lost in the rounding of the bath's."""
    level, time = draw.amount(), draw.time()
    depth, trace = np.sqrt(4 * D * time), level * draw.decades(1e-60, 1e-10)
    bath = {"type": "bath", "side": "x_min", "concentrations": {"X": f"{level} mM"}}
    result = edfem.simulate(
        solutes({"X": trace}, time, mesh=line(4 * depth, 40), boundaries={"b": bath})
    )
    return Answer(result.fields["ecs.X"][-1], level * erfc(result.fields.x / depth))


@kind
def strip_of_a_bath(draw):
    """Within other walls, the steady mean of a sheet is the mean of its bath."""
    level, cells = draw.amount(), draw.one_of(10, 20)
    ends = np.array([0, draw.one_of(1, 2, 3)]) + draw.one_of(2, 5)
    if draw.in_turn("on nodes", "on nodes", "between them") != "on nodes":
        ends = ends[0] + draw.between(0.1, 0.5) + np.array([0, draw.decades(0.05, 0.4)])
    low, high = ends * 100 / cells
    formula = f"where(y > {low}*um, where(y < {high}*um, {level}*mM, 0*mM), 0*mM)"
    value = {"default": "0 mM", "strip": f"{level} mM"}
    if draw.in_turn("region", "formula") == "formula" and ends[0] % 1:
        value = formula
    case = solutes(
        {"X": 0},
        1,
        mesh={"size": ["100 um"] * 2, "divisions": [4, cells]},
        regions={"strip": {"y": [f"{low} um", f"{high} um"]}},
        boundaries={"b": {"type": "bath", "side": "x_max", "concentrations": {"X": value}}},
    )
    found = edfem.steady(case).mean("ecs.X").item()
    return Answer(found, level * (high - low) / 100, cause="at the nodes alone")


@kind
def bath_on_half_of_a_side(draw):
    """It is raised there from the start, and then washes out. Or a strip comes on later."""
    level, edge = draw.amount(), draw.one_of(50, draw.between(40, 60))
    high = f"({level} + {30 * level} * (t < 1*s))*mM"
    strip = f"{level}*mM * (t > 1*s) * ({edge + 0.1}*um < y < {edge + 1.5}*um)"
    value, right = draw.in_turn(
        (f"where(y < {edge}*um, {high}, {level}*mM)", level),
        ({"default": f"{level} mM", "half": high}, level),
        (strip, 0.014 * level),
    )
    case = solutes(
        {"X": level},
        200,
        mesh={"size": ["100 um"] * 2, "divisions": [4, 50]},
        regions={"half": {"x": ["0 um", "10 um"], "y": ["0 um", f"{edge} um"]}},
        boundaries={"b": {"type": "bath", "side": "x_min", "concentrations": {"X": value}}},
    )
    found = edfem.simulate(case).mean("ecs.X")[-1].item()
    return Answer(found, right, cause="at the nodes alone")
