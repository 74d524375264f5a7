"""Fronts that `spread` carries on, in the cubic's tissue on any scale."""

import numpy as np
from known_answers.judging import Answer, D, kind, making, solutes
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

import edfem

NO_PLANE_WAVE = "simulate"


def cubic(draw, widths, crossings, a, fraction=0.2, **changes):
    """Lengths are in widths of the front. It starts as a plane wave, 10 of them from the left."""
    time, level = draw.decades(0.01, 10), draw.amount()
    width, u = np.sqrt(2 * D * time), f"X / ({level}*mM)"
    regions = {n: {"x": [f"{x * width} um" for x in ends]} for n, ends in changes.items()}
    case = solutes(
        {"X": f"{level}*mM / (1 + exp(min(x / ({width}*um) - 10, 50)))"},
        crossings * width**2 / D,
        mesh={"size": [f"{widths * width} um"], "divisions": [10]},
        regions=regions,
        ecs__volume_fraction=fraction,
        reactions={"r": making("X", f"X * (1 - {u}) * ({u} - a) / ({time}*s)", a=a(width))},
    )
    front = edfem.spread(case, f"ecs.X > {level / 2} mM").front("ecs.X", level / 2)
    return front.arrival.values[-1] * D / width**2


@kind
def spread_through_a_slower_patch(draw):
    """Each tissue has the speed (1 - 2 a) sqrt(D k / 2), unless the patch is too small for that."""
    fast, slow, size = draw.between(0.05, 0.2), draw.between(0.25, 0.42), draw.decades(10, 500)
    right = (990 - size) / (1 - 2 * fast) + size / (1 - 2 * slow)
    found = cubic(
        draw, 1000, 1.2 * right, lambda _: {"default": fast, "p": slow}, p=(300, 300 + size)
    )
    return Answer(found, right, 0.01, NO_PLANE_WAVE)


@kind
def spread_up_a_gradient(draw):
    first, last = draw.between(0.05, 0.2), draw.between(0.2, 0.4)
    widths = draw.decades(500, 5000)
    start = first + (last - first) * 10 / widths
    right = widths / (2 * (last - first)) * np.log((1 - 2 * start) / (1 - 2 * last))
    found = cubic(
        draw, widths, 1.2 * right, lambda w: f"{first} + {last - first} * x / ({widths * w}*um)"
    )
    return Answer(found, right, 0.01, NO_PLANE_WAVE)


@kind
def spread_over_a_step_in_volume(draw):
    """Both tissues have the same plane wave, but a small source starts a large sink late."""
    a, ratio, widths = 0.2, draw.in_turn(3, 1.05, 0.4, 0.95, 1.02), 100
    found = cubic(
        draw, widths, 250, lambda _: a, {"default": 0.2, "p": 0.2 * ratio}, p=(50, widths)
    )
    x = np.arange(0.05, widths, 0.1)
    sizes = np.where(x < 50, 1, ratio)
    links = 200 * sizes[1:] * sizes[:-1] / (sizes[1:] + sizes[:-1])
    losses = np.append(links, 0) + np.append(0, links)
    spread = diags_array(1 / sizes) @ diags_array([links, -losses, links], offsets=[-1, 0, 1])
    right = solve_ivp(
        lambda _, u: spread @ u + 2 * u * (1 - u) * (u - a),
        (0, 250),
        1 / (1 + np.exp(x - 10)),
        "BDF",
        events=lambda _, u: u[-1] - 0.5,
        jac_sparsity=spread,
        rtol=1e-6,
    ).t_events[0][0]
    return Answer(found, right, 0.02, NO_PLANE_WAVE)
