"""Spreading depression from a round trigger, and its arrival times by a fine radial solution."""

from functools import cache

import edfem

_MECHANISMS = "cells.neuron.mechanisms"
_STRENGTHS = {"ellingsrud2021": 5, "ellingsrud2022": 5, "tuttle2019": 100}  # S/m^2


def _bump(name, centre):
    r = "sqrt({})".format(
        " + ".join(f"({a} - {c}*um)**2" for a, c in zip("xyz", centre, strict=False))
    )
    return f"where({r} < 100*um, cos(pi*{r}/(200*um))**2, 0) * {_STRENGTHS[name]}*S/m**2"


def triggered(name, centre=(0, 0, 0), late=None):
    """`late` has the centre and the delay of a second trigger, which is a multiple of 4 s."""
    case = edfem.read_case(name)
    case = case.replace({f"{_MECHANISMS}.trigger.parameters.g": _bump(name, centre)})
    if late:
        second = case.to_dict()["cells"]["neuron"]["mechanisms"]["trigger"]
        second |= {"during": [f"{late[1] + t} s" for t in (0, 2)]}
        second |= {"parameters": {"g": _bump(name, late[0])}}
        case = case.replace({f"{_MECHANISMS}.second": second})
    return case


@cache
def radial_arrivals(name, dimension, end):
    """The radii and the times until `end` seconds, from cells of 2.5 um."""
    symmetry = ({}, {"symmetry": "cylindrical"}, {"symmetry": "spherical"})[dimension - 1]
    cells = int(60 * end) + 100
    changes = {"mesh": {"size": [f"{2.5 * cells} um"], "divisions": [cells]} | symmetry}
    changes |= {"time": {"end": f"{end} s", "tolerance": 1e-4}, "output": {"every": "0.05 s"}}
    arrival = edfem.simulate(triggered(name).replace(changes)).front("ecs.K", "10 mM").arrival
    arrival = arrival.dropna(arrival.dims[0])
    return arrival.x.values, arrival.values
