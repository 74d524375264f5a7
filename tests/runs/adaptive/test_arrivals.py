"""With the defaults, spreading depression arrives within 1 %, also in altered tissue."""

from itertools import product

import numpy as np
import pytest
from seeds import marks
from solvers import depression
from waves import Variant, radial_arrivals, triggered

import edfem
from support import box

pytestmark = pytest.mark.slow
MODELS = ["ellingsrud2021", "ellingsrud2022", "tuttle2019"]
VARIANTS = [
    Variant(1, inward=0.8, is_sharp=True),
    Variant(1.25, inward=1.2),
    Variant(1.6, outward=1.2),
    Variant(2, outward=0.8, is_sharp=True),
]
TIMES = {"time.end": "10 s", "output": {"every": "10 s"}}


def arrivals(case):
    return edfem.simulate(case).front("ecs.K", "10 mM").arrival


def assert_within_a_hundredth(found, due):
    compared = (due > 2) & (due < 9.5)
    assert compared.sum() >= 2
    assert found[compared] == pytest.approx(due[compared], rel=0.01)


def each_pair():
    """Four of them have every model and every altered tissue."""
    needed = list(zip([MODELS[0], MODELS[0], *MODELS[1:]], VARIANTS, strict=True))
    for pair in product(MODELS, [Variant(), *VARIANTS]):
        yield pytest.param(*pair, marks=marks(False, pair in needed))


@pytest.mark.parametrize(("name", "variant"), list(each_pair()), ids=str)
def test_a_sheet_against_a_fine_radial_run(name, variant):
    radii, times = radial_arrivals(name, 2, 10, variant)
    case = box(triggered(name, variant=variant), [1.6 * radii[-1]] * 2, [5] * 2, adapt=True)
    result = edfem.simulate(case.replace(TIMES))
    assert result.summary["conservation"]["ions"] < 1e-10
    found = result.front("ecs.K", "10 mM").arrival
    due = np.interp(np.hypot(found.x, found.y), radii, times, right=np.inf)
    assert_within_a_hundredth(found.values, due)


@pytest.mark.parametrize(
    "variant", [pytest.param(v, marks=marks(False, v == VARIANTS[3])) for v in VARIANTS], ids=str
)
def test_a_line_against_the_independent_solver(variant):
    case = triggered("ellingsrud2021", variant=variant._replace(is_sharp=False))
    case = box(case, [1500], [10], adapt=True)
    found = arrivals(case.replace(TIMES))
    values = depression.MODELS["two"] | {"tortuosity": variant.tortuosity, "x_trig": 1e-4}
    factors = {"P_NaP": variant.inward, "P_KDR": variant.outward, "P_KA": variant.outward}
    values |= {key: factor * values[key] for key, factor in factors.items()}
    tissue, times, courses = depression.Tissue(values, 1.5e-3, 600), [], []
    for ode in tissue.steps(10, 1e-5):
        times.append(ode.t)
        courses.append(np.interp(found.x * 1e-6, tissue.x, tissue.unpack(ode.y)["K_E"]))
    peaks = np.maximum.accumulate(courses).T
    due = np.array([np.interp(10, own, times, right=np.inf) for own in peaks])
    assert_within_a_hundredth(found.values, due)


@pytest.mark.parametrize(
    "name", ["ellingsrud2021", pytest.param("tuttle2019", marks=pytest.mark.wide)]
)
def test_a_front_passes_a_lesion_as_on_a_fine_mesh(name):
    """In ellingsrud2022 a lesion's edge needs the finest cells throughout, and ten minutes."""
    case = triggered(name)
    changes = {"time.end": "14 s", "output": {"every": "0.1 s"}}
    changes["regions.lesion"] = {"x": ["230 um", "370 um"], "y": ["0 um", "170 um"]}
    for key, own in case.to_dict()["cells"].items():
        changes[f"cells.{key}.volume_fraction"] = {"default": own["volume_fraction"], "lesion": 0}
    fine, adapted = (
        arrivals(box(case, [600, 400], n, adapt=adapt).replace(changes))
        for n, adapt in (([120, 80], False), ([3, 2], True))
    )
    places = zip(adapted.x.values, adapted.y.values, strict=True)
    due = fine.values[[np.hypot(fine.x - x, fine.y - y).values.argmin() for x, y in places]]
    assert np.isfinite(due[adapted.x > 370]).sum() >= 3
    assert adapted.values[1:] == pytest.approx(due[1:], rel=0.01, nan_ok=True)
