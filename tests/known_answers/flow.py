"""Fluid that a field drives, and what it carries."""

from known_answers.judging import Answer, kind, line, solutes

import edfem


def driven(length, cells, speed, end, **changes):
    """Saline that a field drives between two baths. The flux is in um/s if the ECS is 1."""
    ions = {k: {"valence": z, "diffusivity": "2000 um^2/s"} for k, z in (("K", 1), ("Cl", -1))}
    flow = {"hydraulic_conductivity": "1e-12 m^2/Pa/s", "electroosmotic_mobility": "1e-8 m^2/V/s"}
    left = {"type": "bath", "side": "x_min", "potential": f"{speed * length / 10} mV"}
    return solutes(
        {"K": 100, "Cl": 100},
        end,
        ions=ions,
        boundaries={"left": left, "right": {"type": "bath", "side": "x_max"}},
        **{"mesh": line(length, cells)}
        | {f"ecs__{key}": value for key, value in flow.items()}
        | changes,
    )


@kind
def tracer_in_a_flow(draw):
    """A Gaussian that is carried 300 um spreads as it would at rest."""
    diffusivity, background = draw.decades(1, 100), draw.one_of(0, 100)
    case = driven(
        1000,
        draw.in_turn(200, 1600),
        10,
        30,
        ecs__volume_fraction=1,
        time__tolerance=1e-4,  # nothing damps the steps' errors, and this is about the mesh
        ions__A={"valence": 0, "diffusivity": f"{diffusivity} um^2/s"},
        ecs__initial__A=f"{background}*mM + mM * exp(-((x - 300*um) / (60*um))**2)",
    )
    found = edfem.simulate(case).fields["ecs.A"][-1].max().item() - background
    return Answer(found, (1 + 4 * diffusivity * 30 / 60**2) ** -0.5, cause="smears")


@kind
def flow_through_a_slice(draw):
    """Along a line, the flux of water is the same in the saline, in the slice and at its edges."""
    fraction, speed = draw.between(0.1, 0.6), draw.decades(0.01, 1)
    case = driven(
        100,
        draw.in_turn(20, 50),
        speed,
        0.01,
        regions={"slice": {"x": ["40 um", "60 um"]}},
        ecs__volume_fraction={"default": 1, "slice": fraction},
    )
    found = edfem.simulate(case).fields["ecs.water_flux"][-1].values
    return Answer([found.min(), found.max()], [speed / (0.8 + 0.2 / fraction)] * 2)
