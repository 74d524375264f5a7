"""A bath holds each ion at its value, whichever was the most abundant at the start."""

import pytest

import edfem
from support import fault, salt

SODIUM = "boundaries.surfaces.concentrations.Na"


@pytest.mark.parametrize("method", ["coupled", "split"])
@pytest.mark.parametrize(
    ("name", "sodium"),
    [("sodium-free-bath", 1), ("sodium-free-bath", 0.1), ("electroneutral-rounding", 1)],
)
def test_a_bath_with_almost_no_sodium(name, sodium, method):
    case = fault(name, solver__method=method, time__end="100 s")
    case = case.replace({SODIUM: f"where(t > 20*s, {sodium}*mM, 144.622*mM)"})
    surface = edfem.simulate(case).fields.isel(x=0).sel(time=slice(22, None))
    organic = 147.704 - 30 - sodium + 0.01 * (name == "sodium-free-bath")
    for ion, value in {"Na": sodium, "K": 30, "Cl": 133.71, "NMDG": organic}.items():
        assert surface[f"ecs.{ion}"].values == pytest.approx(value, rel=1e-9)


def test_with_degree_2_an_ion_that_stays_abundant_holds_the_counter_charge():
    case = fault("sodium-free-bath", mesh__degree=2, time__end="60 s")
    surface = edfem.simulate(case).fields.isel(x=0, time=-1)
    for ion, value in {"Na": 0.1, "K": 30, "Cl": 133.71}.items():
        assert surface[f"ecs.{ion}"] == pytest.approx(value, rel=5e-3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("ends", "final"), [((0, 97), 140), ((97, 100), 200), ((0, 100), 200)])
def test_a_bath_holds_the_value_at_the_surface_itself(ends, final, degree):
    case = salt(
        mesh__divisions=[10],
        mesh__degree=degree,
        regions={"a": {"x": [f"{x} um" for x in ends]}},
        ecs__initial={"Na": {"default": "140 mM", "a": "200 mM"}, "Cl": "electroneutral"},
        boundaries={"bath": {"type": "bath", "side": "x_max"}},
        time__end="300 s",
    )
    assert edfem.simulate(case).fields["ecs.Cl"][-1].values == pytest.approx(final, abs=0.01)
