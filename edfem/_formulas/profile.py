"""A function of place, however it was written: as a formula, a map, by region or in Python."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from edfem._formulas.formula import INITIAL, Formula, numeric
from edfem._formulas.mapped import FromMap
from edfem._formulas.varying import FromFile, IsPositive, Part, Varying

AXES = ("x", "y", "z")
_NOTHING = 1e-12


class Operation(NamedTuple):
    name: str
    operands: tuple["Profile", ...]


# A text is a coordinate, or the name of something that its user knows.
type Profile = float | str | FromMap | Varying | Operation


def applied(name: str, operands: list[Profile], node: object = None) -> Profile:
    if all(isinstance(operand, float) for operand in operands):
        return numeric(name, operands)
    if name == "where" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    return Operation(name, tuple(operands))


def of_part(part: Part, names: Mapping[str, Profile] = {}) -> list[Profile]:
    """One for each entry of a value within a region, at t = 0. `names` has any others it uses."""
    match part:
        case tuple():
            return [profile for entry in part for profile in of_part(entry, names)]
        case FromFile():
            return [float(part.course.nearest(0.0))]
        case IsPositive():
            return [applied(">", [*of_part(part.of, names), _NOTHING])]
        case Formula():
            known = {"t": 0.0, **dict(zip(AXES, AXES, strict=True)), **names}
            return [part.evaluate(lambda name: known[name.removeprefix(INITIAL)], applied)]
    return [part]


def evaluate(
    profile: Profile,
    leaf: Callable[[Any], Any],
    apply: Callable[[str, list[Any]], Any] = numeric,
    known: dict[int, Any] | None = None,
) -> Any:
    """From its leaves up. `known` has the values of some parts, by their ids, and gets the rest."""
    known = {} if known is None else known
    if id(profile) not in known:
        if isinstance(profile, Operation):
            operands = [evaluate(operand, leaf, apply, known) for operand in profile.operands]
            known[id(profile)] = apply(profile.name, operands)
        else:
            known[id(profile)] = profile if isinstance(profile, float) else leaf(profile)
    return known[id(profile)]


def leaves_of(profile: Profile) -> set[Profile]:
    """All but the numbers."""

    def joined(_: str, parts: list[Any]) -> set[Profile]:
        return set().union(*(part for part in parts if not isinstance(part, float)))

    return joined("", [evaluate(profile, lambda leaf: {leaf}, joined)])


def regions_of(*profiles: Profile) -> set[str]:
    found = (leaf for profile in profiles for leaf in leaves_of(profile))
    return {name for leaf in found if isinstance(leaf, Varying) for name in leaf.regions}


def has_detail(profile: Profile) -> bool:
    """Whether it varies within a region."""
    return any(
        not isinstance(leaf, Varying)
        or any(not isinstance(own, float) for part in leaf.parts for own in of_part(part))
        for leaf in leaves_of(profile)
    )


def part_in(value: Varying, zone: Collection[str]) -> Part:
    """Where just these regions overlap. Later regions win."""
    return next(
        (p for name, p in reversed([*value.regions.items()]) if name in zone), value.default
    )


def in_zone(profile: Profile, zone: Collection[str]) -> Profile:
    def leaf(own: Profile) -> Profile:
        return of_part(part_in(own, zone))[0] if isinstance(own, Varying) else own

    return evaluate(profile, leaf, applied)


def in_space(profile: Profile) -> Iterator[Profile]:
    """Its largest parts that depend on the place, and on no other name."""
    leaves = leaves_of(profile)
    if leaves and all(leaf in AXES or not isinstance(leaf, str) for leaf in leaves):
        yield profile
    elif isinstance(profile, Operation):
        for operand in profile.operands:
            yield from in_space(operand)
