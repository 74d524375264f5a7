"""What sites feel of a current that another program injects."""

import numpy as np
from known_answers.judging import Answer, kind
from networks.balls import dyed, felt

import edfem


@kind
def own_release_of_a_site(draw):
    """From a site far smaller than the cells to one of several cells, anywhere within a cell."""
    radius, current = draw.decades(0.5, 50), draw.decades(1e-6, 10)
    sizes = draw.in_turn((0.35, 0.55), (0.55, 5))  # half have the cells that the manual asks for
    cell, end = radius * draw.decades(*sizes), radius**2 / 1000 * draw.decades(0.3, 1)
    count = int(np.ceil(9 * radius / cell)) + 2
    centre = [cell * (count / 2 + draw.between(-0.5, 0.5)) for _ in range(3)]
    with edfem.Simulation(dyed([count * cell] * 3, [count] * 3, end)) as simulation:
        site = simulation.add_sites(centre, radius)
        site.inject(dye=current)
        simulation.advance_to(end)
        found = site.read("ecs.dye").item()
    return Answer(found, felt(current, end, radius, radius, 0), 0.05, "the site at")
