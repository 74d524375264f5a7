"""Tissue with no charge in it, which edfem steps explicitly while it is not stiff."""

import numpy as np
import pytest
from invariance.styles import Style, Writer
from seeds import marks

import edfem
from support import doubtful, simulate_on

pytestmark = doubtful
END = 4  # s


class Solutes(Writer):
    """A puff of a messenger that a buffer binds, in a random shape and with random extras."""

    def __init__(self, seed, style=None):
        self.style, random = style or Style(), np.random.default_rng([2, seed])
        between, axes = random.uniform, 2 + seed % 2
        side = 10 ** between(2, 3)
        self.free, buffer, bound, spot = map(self.name, ("A", "B", "AB", "spot"))
        puff = {"type": "constant", "ions": {self.free: 1}, "region": spot}
        width = 10 ** between(-3, 0)
        binding = {"in": "ecs", "equation": f"{self.free} + {buffer} <-> {bound}"}
        binding["forward"] = self.given(10 ** between(-1, 1), "1/mM/s")
        initial = {self.free: between(0.1, 2), buffer: between(1, 3), bound: 0.5}
        data = {
            "temperature": "300 K",
            "mesh": {"size": [self.given(side, "um")] * axes, "divisions": [6, 4, 3][:axes]},
            "regions": {spot: {"x": [self.given(x * side, "um") for x in (0, 0.39)]}},
            "ions": {
                self.free: {"valence": 0, "diffusivity": self.given(1e-9, "m**2/s")},
                **{name: {"valence": 0, "immobile": True} for name in (buffer, bound)},
            },
            "ecs": {
                "volume_fraction": {"default": 0.2, spot: between(0.1, 0.3)},
                "tortuosity": [1.6, 2.5, 1.2][:axes],
                "initial": {name: self.given(value, "mM") for name, value in initial.items()},
            },
            "reactions": {"binding": binding | {"backward": self.given(between(0, 5), "1/s")}},
            "sources": {
                "puff": self.timed(puff, "flux", 0.5 / width, "mM/s", between(0, 2), width)
            },
            "time": {"end": self.moment(END)},
            "output": {"every": self.given(1, "s")},
        }
        if random.random() < 0.5:
            data["mesh"]["cell"] = ("triangle", "tetrahedron")[axes - 2]
        if random.random() < 0.4:
            data["boundaries"] = {"wash": {"type": "bath", "side": "x_max"}}
        if random.random() < 0.4:  # from then on the run is stiff
            window = [self.moment(between(2, 3)), self.moment(END)]
            data["reactions"]["fast"] = binding | {"during": window}
            data["reactions"]["fast"] |= {"forward": "1e4 /mM/s", "backward": "1e4 /s"}
        self.case = edfem.Case(data)

    def values(self, result):
        return result.fields[f"ecs.{self.free}"].sel(time=range(END + 1), method="nearest").values


def by_style(**style):
    def run(seed):
        other = Solutes(seed, Style(**style))
        return other.values(edfem.simulate(other.case))

    return run


def by_keys(keys):
    return lambda seed: Solutes(seed).values(edfem.simulate(Solutes(seed).case.replace(keys)))


def resumed(seed):
    tissue = Solutes(seed)
    edfem.simulate(tissue.case.replace({"time.end": "1.7 s"}), "out")
    return tissue.values(edfem.simulate(tissue.case, "out", resume=True))


def on_two_ranks(seed):
    simulate_on(2, Solutes(seed).case, "out")
    return Solutes(seed).values(edfem.load("out"))


OTHER_WAYS = {
    "method": by_keys({"solver.method": "coupled"}),
    "output interval": by_keys({"output.every": "10 ms"}),
    "units": by_style(other_units=True),
    "formula": by_style(writing="formula"),
    "file": by_style(writing="file"),
    "resume": resumed,
    "ranks": on_two_ranks,
}


def each_seed():
    for seed in range(10 * len(OTHER_WAYS)):
        name = list(OTHER_WAYS)[seed % len(OTHER_WAYS)]
        turn = seed // len(OTHER_WAYS)  # two turns give each way a sheet and a volume
        own = marks(turn == 0, turn == 1) + [pytest.mark.mpi] * (name == "ranks")
        yield pytest.param(name, seed, marks=own, id=f"{name}-{seed}")


@pytest.mark.parametrize(("name", "seed"), list(each_seed()))
def test_it_does_not_matter(name, seed):
    tissue = Solutes(seed)
    result = edfem.simulate(tissue.case)
    assert result.summary["solver"]["method"].startswith("explicit")
    if not tissue.case.to_dict().get("boundaries"):
        assert result.summary["conservation"]["ions"] < 1e-12
    values = tissue.values(result)
    assert OTHER_WAYS[name](seed) == pytest.approx(values, abs=10 * 5e-4 * values.max())
