"""A compartment whose volume all but vanishes, where the model no longer holds."""

from edfem._model.keys.compartments import ECS, FRACTION
from edfem._model.tissue.tissue import Tissue
from edfem._numerics.system.interface import PointTerms

_CLOSED = 1e-3  # a volume fraction; or a hundredth of the initial one, if that is less


def closed_space(tissue: Tissue, points: PointTerms) -> str | None:
    """What to tell the user, if there is one."""
    space = tissue.space
    for n in tissue.spec.swelling:
        fraction = points.state[:, points.system.columns[f"{n}.{FRACTION}"]]
        is_closed = (fraction < _CLOSED) & (fraction < 0.01 * tissue.materials.fractions[n])
        if space.nodes.total(int(is_closed.any())):
            here = space.where(space.x[is_closed.argmax()]) if is_closed.any() else ""
            remedy = "stiffer cells, or ecs.impermeant" if n == ECS else f"cells.{n}.impermeant"
            return (
                f"{n}.{FRACTION} has fallen to zero at {max(space.comm.allgather(here))}: that "
                f"space has closed up. Hold water in it with {remedy}, or weaken what drains it"
            )
    return None
