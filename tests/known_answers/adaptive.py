"""What an adaptive mesh must find by itself, from a few large cells."""

import numpy as np
import ufl
from known_answers.judging import Answer, D, kind, line, making, solutes
from scipy.special import erf, erfc, erfcinv

import edfem

ROUGH = "output.probes: at|mesh.adapt.finest"


def adapting(length, draw, dimension=None):
    dimension = dimension or draw.one_of(1, 1, 2)
    return line(length, draw.one_of(3, 10), dimension) | {"adapt": True}


def probing(x, mesh, **more):
    across = ["0 um"] * (len(mesh["size"]) - 1)
    return {"probes": {"p": [f"{x} um", *across]}} | more


def bath(level, side="x_min"):
    return {"type": "bath", "side": side, "concentrations": {"X": f"{level} mM"}}


def last(result, name="ecs.X"):
    return result.probes[name].values[-1].ravel()[0]


@kind
def immobile_product(draw):
    """It bends where the straight profile that makes it does not."""
    length, level, end = draw.decades(100, 1e4), draw.amount(), draw.decades(1, 1e3)
    half, power, mesh = draw.between(0.1, 0.8), draw.one_of(2, 4, 8), adapting(length, draw)
    share = half * draw.between(0.7, 1.2)
    rate = f"{level / end}*mM/s * X**{power} / (X**{power} + ({half * level}*mM)**{power})"
    case = solutes(
        {"X": f"{level}*mM * x / ({length}*um)", "P": 0},
        end,
        ions__P={"valence": 0, "immobile": True},
        mesh=mesh,
        boundaries={"a": bath(0), "b": bath(level, "x_max")},
        reactions={"r": making("P", rate)},
        output=probing(share * length, mesh),
    )
    right = level * share**power / (share**power + half**power)
    return Answer(last(edfem.simulate(case), "ecs.P"), right, 0.03, ROUGH)


@kind
def weak_source_beside_a_bath(draw):
    """The flux into the bath, which may be a trace on the level."""
    length, level = draw.decades(100, 1e4), draw.amount()
    rise, mesh = level * draw.decades(1e-5, 1), adapting(length, draw)
    source = {"type": "constant", "ions": {"X": 1}, "flux": f"{0.4 * D * rise / length**2} mM/s"}
    keys = {"mesh": mesh, "boundaries": {"a": bath(level)}, "sources": {"s": source}}
    x = length * draw.between(0, 0.5)
    result = edfem.simulate(
        solutes({"X": level}, 5 * length**2 / D, output=probing(x, mesh), **keys)
    )
    return Answer(last(result, "ecs.X.flux"), -2 * D * rise * (length - x) / length**2, 0.04, ROUGH)


@kind
def near_a_point_source(draw):
    radius, end = draw.decades(0.3, 100), draw.decades(5, 100)
    mesh = {"size": ["2 mm"], "divisions": [4], "symmetry": "spherical", "adapt": True}
    source = {"type": "constant", "ions": {"X": 1}, "at": ["0 um"], "flux": "1e-13 mol/s"}
    case = solutes({"X": 0}, end, mesh=mesh, sources={"s": source}, output=probing(radius, mesh))
    right = 1e5 / (4 * np.pi * 0.2 * D * radius) * erfc(radius / np.sqrt(4 * D * end))
    return Answer(last(edfem.simulate(case)), right, 0.03, ROUGH)


@kind
def within_a_thin_layer(draw):
    """Uptake keeps a bath's solute within a layer, which may be thinner than the finest cells."""
    depth, level, mesh = draw.decades(0.3, 100), draw.amount(), adapting(2000, draw, 1)
    x, rate = depth * draw.between(0.2, 2), f"-X * {D / depth**2}/s"
    keys = {"mesh": mesh, "boundaries": {"a": bath(level)}, "reactions": {"r": making("X", rate)}}
    case = solutes({"X": 0}, 20 * depth**2 / D, output=probing(x, mesh), **keys)
    result = draw.in_turn(edfem.simulate, edfem.steady)(case)
    return Answer(last(result), level * np.exp(-x / depth), 0.03, ROUGH)


@kind
def far_tail(draw):
    """Down to a millionth of the level that washes in."""
    end, level, far = draw.decades(1, 1e3), draw.amount(), draw.between(0.3, 3.5)
    reach = np.sqrt(4 * D * end)
    mesh = adapting(10 * reach, draw, 1)
    keys = {"mesh": mesh, "boundaries": {"a": bath(level)}, "output": probing(far * reach, mesh)}
    found = last(edfem.simulate(solutes({"X": 0}, end, **keys)))
    return Answer(found, level * erfc(far), 0.04, ROUGH)


@kind
def arrival_of_a_low_level(draw):
    end, level, far = draw.decades(1, 1e3), draw.amount(), draw.between(0.5, 3.2)
    cell = far * np.sqrt(4 * D * end / 2)
    mesh = line(10 * cell, 10) | {"adapt": True}
    keys = {"mesh": mesh, "boundaries": {"a": bath(level)}, "output": {"every": f"{end / 200} s"}}
    result = edfem.simulate(solutes({"X": 0}, end, **keys))
    found = result.front("ecs.X", level * erfc(far)).arrival.values[1]
    return Answer(found, end / 2, 0.02, "front: .* tail")


@kind
def first_moments_at_an_edge(draw):
    """A jump at a region's edge, when it has spread over a part of a micrometre or many."""
    end, level, mesh = draw.decades(1e-5, 1), draw.amount(), adapting(2000, draw)
    edge, far = draw.between(700, 1300), draw.between(0.2, 1)
    initial = {"default": "0 mM", "left": f"{level} mM"}
    keys = {"mesh": mesh, "regions": {"left": {"x": ["0 um", f"{edge} um"]}}}
    output = probing(edge + far * np.sqrt(4 * D * end), mesh)
    found = last(edfem.simulate(solutes({"X": initial}, end, output=output, **keys)))
    return Answer(found, level * erfc(far) / 2, 0.04, ROUGH)


@kind
def narrow_range(draw):
    """A term that acts only while a straight profile is within a narrow range."""
    length, level, end = draw.decades(300, 1e4), draw.amount(), draw.decades(1, 1e3)
    middle, width = level * draw.between(0.2, 0.8), level * draw.decades(0.003, 0.1)
    writing = draw.in_turn("Gaussian", "condition", "process", "beside gates")
    z = f"((X - {middle}*mM) / ({width}*mM))"
    shape = f"(abs({z}) < 1)" if writing == "condition" else f"exp(-{z}**2)"
    keys = {"reactions": {"r": making("P", f"{shape} * {level / end}*mM/s")}}
    if writing == "process":

        class Window(edfem.Process):
            def laws(self, m):
                rate = level / end * ufl.exp(-(((m.ecs.X - middle) / width) ** 2))
                return {"ecs.P": edfem.Law(source=rate)}

        keys = {"processes": {"p": Window()}}
    keys |= {"mesh": adapting(length, draw, 1), "boundaries__a": bath(0)}
    keys |= {"boundaries__b": bath(level, "x_max"), "ions__P": {"valence": 0, "immobile": True}}
    case = solutes({"X": f"{level}*mM * x / ({length}*um)", "P": 0}, end, **keys)
    if writing == "beside gates":
        case = with_gated_cells(case)
    inside = width * np.sqrt(np.pi) / 2 * (erf(middle / width) + erf((level - middle) / width))
    right = 2 * width if writing == "condition" else inside
    return Answer(edfem.simulate(case).mean("ecs.P")[-1].item(), right, 0.03, "mesh")


def with_gated_cells(case):
    """They are at rest, and have no part in what happens."""
    channel = {"type": "hh_k", "conductance": "1 S/m^2"}
    cells = {"volume_fraction": 0.4, "membrane_density": "1e6 /m", "capacitance": "1 uF/cm^2"}
    cells |= {"tortuosity": 3, "initial": {"K": "100 mM", "Cl": "5 mM", "v_m": "-93.67 mV"}}
    cells["initial"] |= {"X": "0 mM", "P": "0 mM"}
    changes = {"cells.neuron": cells | {"mechanisms": {"k": channel}}}
    for k, z, c in (("K", 1, 3), ("Cl", -1, 140)):
        changes[f"ions.{k}"] = {"valence": z, "diffusivity": f"{D} um^2/s"}
        changes[f"ecs.initial.{k}"] = f"{c} mM"
    return case.replace(changes)


@kind
def front_of_two_solutes(draw):
    """Each makes the other, so both follow Fisher's equation, and their far tails pull the front.

    It lags behind 2 sqrt(D k) t by 1.5 sqrt(D / k) ln t (Bramson 1978).
    """
    time, level = draw.decades(0.1, 100), draw.amount()
    width = np.sqrt(D * time)
    start = f"where(x < {2 * width}*um, {level}, 0) * mM"
    pairs = (("X", "Y"), ("Y", "X"))
    reactions = {k: making(k, f"{j} * (1 - {k}/({level}*mM)) / ({time}*s)") for k, j in pairs}
    mesh = line(90 * width, 6) | {"adapt": True}
    case = solutes({"X": start, "Y": start}, 27 * time, mesh=mesh, reactions=reactions)
    first, second = edfem.simulate(case).front("ecs.X", level / 2).arrival.values[2:4] / time
    return Answer(2 * (second - first) - 1.5 * np.log(second / first), 15, 0.02, "mesh")


@kind
def bistable_front(draw):
    """The cubic's front has the speed (1 - 2 a) sqrt(D k / 2)."""
    time, level, a = draw.decades(0.03, 100), draw.amount(), draw.between(0.05, 0.4)
    width, u = np.sqrt(2 * D * time), f"X / ({level}*mM)"
    start = f"{level}*mM / (1 + exp(x / ({width}*um) - 10))"
    rate = f"X * (1 - {u}) * ({u} - {a}) / ({time}*s)"
    speed, dimension = (1 - 2 * a) * D / width, draw.one_of(1, 1, 2)
    mesh = line(60 * width, 3) | {"adapt": True}
    if dimension == 2:
        mesh |= {"size": [*mesh["size"], f"{3 * width} um"], "divisions": [3, 1]}
    case = solutes({"X": start}, 32 * width / speed, mesh=mesh, reactions={"r": making("X", rate)})
    arrival = edfem.simulate(case).front("ecs.X", level / 2).arrival
    found = arrival[np.isclose(arrival.x, 40 * width)].mean().item()
    return Answer(found, 30 * width / speed, 0.01, "mesh.adapt.finest")


def passage(case, level, places):
    """The time that a front takes from one place to the other. It may never arrive."""
    probes = {f"p{i}": [f"{x} um"] for i, x in enumerate(places)}
    end = float(case.to_dict()["time"]["end"].split()[0])
    output = {"probes": probes, "every": f"{end / 400} s"}
    found = edfem.simulate(case.replace({"output": output})).probes["ecs.X"]
    first, second = (
        np.interp(level, own, found.time, right=np.inf)
        for own in np.maximum.accumulate(found.values).T
    )
    return second - first if first < np.inf else first


@kind
def release_above_a_threshold(draw):
    """Its front has the speed (1 - 2 a) sqrt(D k / (a (1 - a))) (Rinzel and Keller 1973)."""
    time, level, a = draw.decades(0.03, 100), draw.amount(), draw.between(0.05, 0.47)
    width = np.sqrt(D * time)
    speed = (1 - 2 * a) * width / time / np.sqrt(a * (1 - a))
    mesh = line(30 * width, int(draw.decades(100, 1000)))
    case = solutes(
        {"X": f"where(x < {6 * width}*um, {level}, 0) * mM"},
        17 * width / speed,
        mesh=draw.in_turn(mesh, line(30 * width, 5) | {"adapt": True}),
        reactions={"r": making("X", f"({level}*mM * (X > {a * level}*mM) - X) / ({time}*s)")},
    )
    found = passage(case, level / 2, [12 * width, 20 * width])
    return Answer(found, 8 * width / speed, 0.03, "a front in ecs.X")


@kind
def front_that_nearly_stands_still(draw):
    time, level, a = draw.decades(0.03, 100), draw.amount(), 0.5 - draw.decades(0.003, 0.1)
    width, u = np.sqrt(2 * D * time), f"X / ({level}*mM)"
    speed, mesh = (1 - 2 * a) * D / width, line(60 * width, int(draw.decades(30, 300)))
    case = solutes(
        {"X": f"{level}*mM / (1 + exp(x / ({width}*um) - 10))"},
        36 * width / speed,
        mesh=draw.in_turn(line(60 * width, 3) | {"adapt": True}, mesh),
        reactions={"r": making("X", f"X * (1 - {u}) * ({u} - {a}) / ({time}*s)")},
    )
    found = passage(case, level / 2, [15 * width, 40 * width])
    return Answer(found, 25 * width / speed, 0.03, "a front in ecs.X")


@kind
def pulled_front(draw):
    """Fisher's, which may stand on a level. It lags as in `front_of_two_solutes`."""
    time, height = draw.decades(0.1, 100), draw.amount()
    width, base = np.sqrt(D * time), height * draw.one_of(0, 0.1, 10)
    mesh = line(70 * width, int(draw.decades(40, 400)))
    rate = f"(X - {base}*mM) * ({base + height}*mM - X) / ({height}*mM * {time}*s)"
    case = solutes(
        {"X": f"where(x < {2 * width}*um, {base + height}, {base}) * mM"},
        25 * time,
        mesh=draw.in_turn(mesh, line(70 * width, 7) | {"adapt": True}),
        reactions={"r": making("X", rate)},
    )
    front = edfem.simulate(case).front("ecs.X", base + height / 2).arrival
    first, second = np.interp([20 * width, 30 * width], front.x, front.values) / time
    found = 2 * (second - first) - 1.5 * np.log(second / first)
    return Answer(found, 10, 0.04, "a front in ecs.X")


@kind
def weak_cloud_on_a_gradient(draw):
    """Two baths hold a slope that is far higher than the cloud."""
    length, level = draw.decades(300, 1e4), draw.amount()
    height, width = level * draw.decades(0.01, 0.3), length * draw.between(0.01, 0.03)
    mesh, centre = adapting(length, draw), length * draw.between(0.3, 0.7)
    cloud = f"{height}*mM * exp(-((x - {centre}*um) / ({width}*um))**2)"
    case = solutes(
        {"X": f"{level}*mM * x / ({length}*um) + {cloud}"},
        0.75 * width**2 / D,
        mesh=mesh,
        boundaries={"a": bath(0), "b": bath(level, "x_max")},
        output=probing(centre, mesh),
    )
    return Answer(last(edfem.simulate(case)) - level * centre / length, height / 2, 0.03, ROUGH)


@kind
def bath_that_is_set(draw):
    """A step in a bath, on a mesh that had no reason to be fine there."""
    level, depth = draw.amount(), draw.decades(3, 300)
    time, key = depth**2 / D, "boundaries.b.concentrations.X"
    case = solutes(
        {"X": level},
        4 * time,
        mesh=line(60 * depth, 10) | {"adapt": True},
        boundaries={"b": {"type": "bath", "side": "x_min", "concentrations": {"X": f"{level} mM"}}},
        output={"probes": {"p": [f"{2 * depth} um"]}},
    )
    with edfem.Simulation(case) as simulation:
        simulation.advance_to(3 * time)
        if changes := draw.in_turn([4], [], [9, 4]):
            for factor in changes:
                simulation.set({key: f"{factor * level} mM"})
            simulation.advance_to(4 * time)
            found = simulation.read("ecs.X")[0]
        else:
            later = case.replace({key: f"{4 * level}*mM" + draw.one_of("", " + 0*t*mM/s")})
            earlier = edfem.simulate(case.replace({"time.end": f"{3 * time} s"}))
            found = edfem.simulate(later, start=earlier).probes["ecs.X"][-1].item()
    return Answer(found / level - 1, 3 * erfc(1), 0.03)


@kind
def share_reached_on_an_adaptive_mesh(draw):
    """A wash-in passes a level down to a depth that the error function gives."""
    level, end = draw.between(4, 11), draw.decades(2, 50)
    bath = {"type": "bath", "side": "x_max", "concentrations": {"X": "12 mM"}}
    mesh = line(2000, draw.in_turn(10, 1000)) | {"adapt": True}
    probes = {"p": ["1990 um"]}
    case = solutes({"X": 3}, end, mesh=mesh, boundaries={"b": bath}, output__probes=probes)
    name = f"reached(ecs.X > {level} mM)"
    found = edfem.sweep(case, "temperature", ["310 K"], outcome=[name])[name].item()
    depth = 2 * (D * end) ** 0.5 * erfcinv((level - 3) / 9)
    return Answer(found, depth / 2000, 0.05, "counts the nodes of the given mesh")


@kind
def speed_of_a_curved_front(draw):
    """A cone rises through a level, so that the circle where it does so grows steadily."""
    side, speed = draw.decades(100, 1e4), draw.decades(1, 100)
    centre, probe = side * draw.between(0, 0.1), side * draw.between(0.4, 0.5)
    start = f"(2 - sqrt((x - {centre}*um)**2 + (y - {centre}*um)**2) / ({side}*um)) * mM"
    mesh = {"size": [f"{side} um"] * 2, "divisions": [draw.in_turn(2, 20)] * 2}
    case = solutes(
        {"X": start},
        1.6 * side / speed,
        ions__X={"valence": 0, "immobile": True},
        mesh=mesh | draw.one_of({"adapt": True}, {"cell": "triangle"}, {}),
        regions={"r": {axis: [f"{0.3 * side} um", f"{0.6 * side} um"] for axis in "xy"}},
        reactions={"rise": making("X", f"{speed / side} * mM/s")},
        output__probes={"p": [f"{probe} um"] * 2},
    )
    name = f"speed(ecs.X{draw.one_of('@r', '@p')} > 2.001 mM)"
    found = edfem.sweep(case, "temperature", ["310 K"], outcome=[name])[name].item()
    return Answer(found, 0.06 * speed, cause="the front curves")


@kind
def sample_between_the_given_nodes(draw):
    """A wash-in is shallower than a cell of the mesh that was given."""
    level, end, is_fine = draw.amount(), draw.decades(1e-3, 1e4), draw.in_turn(False, True)
    depth = 2 * (D * end) ** 0.5
    bath = {"type": "bath", "side": "x_min", "concentrations": {"X": f"{level} mM"}}
    mesh = adapting(depth * draw.decades(10, 100), draw, 1)
    case = solutes({"X": 0}, end, mesh=mesh, boundaries={"b": bath}, output__fine=is_fine)
    found = edfem.simulate(case).line(0, depth, 5)["ecs.X"][-1]
    return Answer(found, level * erfc(found.x / depth), cause="between the nodes")


@kind
def speed_before_two_fronts_meet(draw):
    """A tent rises through a level, from both ends of a line."""
    side, speed = draw.decades(100, 1e4), draw.decades(1, 100)
    top = side * draw.between(0.45, 0.55)
    case = solutes(
        {"X": f"(2 - min(x, {2 * top}*um - x) / ({side}*um)) * mM"},
        side / speed,
        ions__X={"valence": 0, "immobile": True},
        mesh=line(side, draw.in_turn(10, 200)) | {"adapt": draw.one_of(False, True)},
        reactions={"rise": making("X", f"{speed / side} * mM/s")},
        output__probes={"p": [f"{top - side * draw.between(0.02, 0.15)} um"]},
    )
    name = "speed(ecs.X@p > 2.11 mM)"
    found = edfem.sweep(case, "temperature", ["310 K"], outcome=[name])[name].item()
    return Answer(found, 0.06 * speed, 0.03, "meets another")
