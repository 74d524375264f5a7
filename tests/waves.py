"""Spreading depression from a round trigger, and its arrival times by a fine radial solution."""

from functools import cache, reduce
from typing import NamedTuple

import edfem

_MECHANISMS = "cells.neuron.mechanisms"
_STRENGTHS = {"ellingsrud2021": 5, "ellingsrud2022": 5, "tuttle2019": 100}  # S/m^2
_NMDA = {"ellingsrud2022": "nmda.flux", "tuttle2019": "nmda.define.open"}


class Variant(NamedTuple):
    """Factors on the persistent Na+ and NMDA channels, and on the gated K+ channels."""

    tortuosity: float | None = None
    inward: float = 1
    outward: float = 1
    is_sharp: bool = False  # the trigger


AS_PUBLISHED = Variant()


def _bump(name, centre, is_sharp=False):
    r = "sqrt({})".format(
        " + ".join(f"({a} - {c}*um)**2" for a, c in zip("xyz", centre, strict=False))
    )
    shape = f"{r} < 70*um, 1" if is_sharp else f"{r} < 100*um, cos(pi*{r}/(200*um))**2"
    return f"where({shape}, 0) * {_STRENGTHS[name]}*S/m**2"


def _varied(name, variant):
    case = edfem.read_case(name)
    if not variant.tortuosity:
        return case
    factors = {"nap.flux": variant.inward, "k_gated.flux": variant.outward}
    factors |= {_NMDA[name]: variant.inward} if name in _NMDA else {}
    changes, data = {"ecs.tortuosity": variant.tortuosity}, case.to_dict()
    for key, factor in factors.items():
        key = f"{_MECHANISMS}.{key}"
        changes[key] = f"{factor} * ({reduce(dict.get, key.split('.'), data)})"
    return case.replace(changes)


def triggered(name, centre=(0, 0, 0), late=None, variant=AS_PUBLISHED):
    """`late` has the centre and the delay of a second trigger, which is a multiple of 4 s."""
    shape = _bump(name, centre, variant.is_sharp)
    case = _varied(name, variant).replace({f"{_MECHANISMS}.trigger.parameters.g": shape})
    if late:
        second = case.to_dict()["cells"]["neuron"]["mechanisms"]["trigger"]
        second |= {"during": [f"{late[1] + t} s" for t in (0, 2)]}
        second |= {"parameters": {"g": _bump(name, late[0])}}
        case = case.replace({f"{_MECHANISMS}.second": second})
    return case


@cache
def radial_arrivals(name, dimension, end, variant=AS_PUBLISHED):
    """The radii and the times until `end` seconds, from cells of 2.5 um."""
    symmetry = ({}, {"symmetry": "cylindrical"}, {"symmetry": "spherical"})[dimension - 1]
    cells = int(60 * end) + 100
    changes = {"mesh": {"size": [f"{2.5 * cells} um"], "divisions": [cells]} | symmetry}
    changes |= {"time": {"end": f"{end} s", "tolerance": 1e-4}, "output": {"every": "0.05 s"}}
    case = triggered(name, variant=variant).replace(changes)
    arrival = edfem.simulate(case).front("ecs.K", "10 mM").arrival
    arrival = arrival.dropna(arrival.dims[0])
    return arrival.x.values, arrival.values
