"""Random cases that mix features, each of which can be written in several equivalent ways.

To add a feature, give it a method here and a place in FEATURES. The values come from the seed
alone, so the style must not change which random numbers are drawn.
"""

from pathlib import Path

import nibabel
import numpy as np
from invariance.styles import Style, Writer

import edfem
from curved import written

FEATURES = (
    *("glia", "gates", "firing", "ramp", "reactions", "swelling"),
    *("regions", "pulses", "baths", "nmodl", "sheet", "process", "pool", "vessel"),
    *("lesion", "end_feet", "map", "folded", "adapt"),
)
# Each mixture compiles its own code, so they are drawn from a list, and the values afresh.
MIXTURES = 23
RARER = {"sheet": 0.25, "process": 0.3, "pool": 0.25, "vessel": 0.3}
RARER |= {"lesion": 0.5, "end_feet": 0.45, "map": 0.3, "adapt": 0}
END = 4.0  # s
CHANNEL = """NEURON {{ SUFFIX slow USEION k READ ek WRITE ik }}
PARAMETER {{ gbar = 1 tau = 1 }}
STATE {{ {n} }}
BREAKPOINT {{ SOLVE s METHOD cnexp  ik = gbar * {n} * (v - ek) }}
DERIVATIVE s {{ {n}' = (1 / (1 + exp(-(v + 55) / 9)) - {n}) / tau }}
"""
POOL = """NEURON { SUFFIX pool USEION na READ ina WRITE nai USEION k READ ek WRITE ik }
PARAMETER { tau = 1 }
STATE { nai }
BREAKPOINT { SOLVE s METHOD cnexp  ik = 2e-6 * nai * (v - ek) }
DERIVATIVE s { nai' = -ina + (10 - nai) / tau }
"""


class Messenger(edfem.Process):
    """Excess K+ makes it, a flow carries it, and it takes up KCl."""

    parameters = {"making": "1 /s", "decay": "1 /s", "speed": "1 um/s"}

    def __init__(self, field, unit, anion, axes, **parameters):
        super().__init__(**parameters)
        self.field, self.unit, self.anion, self.axes = field, unit, anion, axes

    def fields(self):
        return [edfem.Field(self.field, self.unit, scale="0.1 mM")]

    def laws(self, m):
        level, velocity = m[self.field], [m.speed, 0, 0][: self.axes]
        made = m.making * (m.ecs.K - 4) - m.decay * level
        uptake = edfem.Law(source=-0.2 * level)
        own = edfem.Law(source=made, diffusivity=5e-10, velocity=velocity)
        return {self.field: own, "ecs.K": uptake, f"ecs.{self.anion}": uptake}


def mixture(seed):
    generator = np.random.default_rng(seed % MIXTURES)
    chosen = {name for name in FEATURES if generator.random() < RARER.get(name, 0.5)}
    if seed % 10 == 3:  # it compiles nothing of its own, so it goes with every mixture in turn
        chosen |= {"adapt"}
    if "sheet" not in chosen:
        chosen -= {"folded"}
    return chosen - {"ramp"} if {"firing", "sheet"} & chosen else chosen


def reversed_tables(value):
    if not isinstance(value, dict):
        return value
    return {key: reversed_tables(entry) for key, entry in reversed(value.items())}


class Tissue(Writer):
    """Neurons under a puff of KCl, with the features of the seed's mixture."""

    def __init__(self, seed, style=None, features=None, from_rest=False):
        self.style, self._random = style or Style(), np.random.default_rng([1, seed])
        self.features = mixture(seed) if features is None else features
        self.from_rest = self.between(0, 1) < 0.3 or from_rest
        self.tolerance = 5e-4 if self.between(0, 1) < 0.5 else 2e-5
        self.neuron, self.anion, self.spot = map(self.name, ("neuron", "Cl", "spot"))
        self._basis()
        for feature in (name for name in FEATURES if name in self.features):
            getattr(self, f"_{feature}")()
        if self.style.idle_solute:
            self.data["ions"]["dye"] = {"valence": 0, "diffusivity": "1e-9 m^2/s"}
            for part in (self.data["ecs"], *self.data["cells"].values()):
                part["initial"]["dye"] = "0 mM"
        self.case = edfem.Case(reversed_tables(self.data) if self.style.other_names else self.data)

    def between(self, low, high):
        return self._random.uniform(low, high)

    def _solutes(self, potassium, sodium, chloride):
        values = {"K": potassium, "Na": sodium, self.anion: chloride}
        return {ion: self.given(value, "mM") for ion, value in values.items()}

    def _leak(self, ion, conductance):
        return {"type": "leak", "ion": ion, "conductance": self.given(conductance, "S/m**2")}

    def _cell(self, fraction, density, potassium, v_m):
        sodium = self.between(0.1, 0.2)
        pump = {"type": "na_k_pump", "max_rate": self.given(sodium * 1.2e-6, "mol/m**2/s")}
        mechanisms = {
            "k_leak": self._leak("K", potassium),
            "na_leak": self._leak("Na", sodium),
            "cl_leak": self._leak(self.anion, self.between(0.5, 2)),
            "pump": pump | {"half_K": self.given(1.5, "mM"), "half_Na": self.given(10, "mM")},
        }
        return {
            "volume_fraction": fraction,
            "membrane_density": self.given(density, "1/m"),
            "capacitance": "1 uF/cm^2",
            "initial": self._solutes(130, 12, 8) | {"v_m": self.given(v_m, "mV")},
            "mechanisms": {self.name(name): table for name, table in mechanisms.items()},
        }

    def _basis(self):
        ions = {"K": (1, 1.96e-9), "Na": (1, 1.33e-9), self.anion: (-1, 2.03e-9)}
        self.length, start = self.between(60, 300), self.between(0.2, 1)
        cell = self._cell(0.4, self.between(1e5, 6e5), self.between(0.8, 1.5), -70)
        self.mechanisms, self.puff = cell["mechanisms"], self.between(0.2, 0.8)
        puff = {"type": "constant", "ions": {"K": 1, self.anion: 1}, "region": self.spot}
        self.data = {
            "temperature": "300 K",
            "mesh": {"size": [self.given(self.length, "um")], "divisions": [6]},
            "regions": {self.spot: {"x": [self.given(x * self.length, "um") for x in (0, 0.39)]}},
            "ions": {
                ion: {"valence": valence, "diffusivity": self.given(diffusivity, "m**2/s")}
                for ion, (valence, diffusivity) in ions.items()
            },
            "ecs": {
                "volume_fraction": 0.2,
                "tortuosity": 1.6,
                "initial": self._solutes(4, 140, 130),
            },
            "cells": {self.neuron: cell | {"transport": False}},
            "sources": {self.name("puff"): self.timed(puff, "flux", self.puff, "mM/s", start, 0.7)},
            "time": {
                "end": self.moment(END),
                "tolerance": self.tolerance,
                "start": "rest" if self.from_rest else "initial",
            },
            "output": {
                "times": [self.moment(time) for time in (0, 1, 2, 3)],
                "probes": {"near": [self.given(0.2 * self.length, "um")]},
            },
        }

    def _glia(self):
        cell = self._cell(0.2, self.between(1e5, 4e5), self.between(2, 4), -80)
        self.data["cells"][self.name("glia")] = cell | {"tortuosity": self.between(2, 4)}

    def _gates(self):
        gate, volts = self.name("w"), (self.given(v, "mV", "*") for v in (self.between(50, 65), 8))
        self.mechanisms[self.name("adapting")] = {
            "type": "formula",
            "ions": {"K": 1},
            "flux": f"{self.given(self.between(0.5, 3), 'S/m**2', '*')} * {gate} * (v_m - E.K) / F",
            "gates": {
                gate: {
                    "steady": "1 / (1 + exp(-(v_m + {}) / {}))".format(*volts),
                    "tau": self.given(10 ** self.between(-3, 0), "s"),
                }
            },
        }

    def _excite(self, **source):
        for kind, conductance in (("hh_na", 1200), ("hh_k", 200)):
            table = {"type": kind, "conductance": self.given(conductance, "S/m**2")}
            self.mechanisms[self.name(kind)] = table
        where = {"per_area_of": self.neuron, "into": self.neuron, "out_of": "ecs"}
        self.data["sources"][self.name("clamp")] = where | source

    def _firing(self):
        """Each pulse is far above the threshold, so it gives one spike."""
        train = {"start": self.moment(self.between(2.1, 2.5)), "count": int(self.between(1, 5))}
        train |= {"width": self.given(1e-3, "s"), "period": self.given(0.1, "s")}
        density = self.given(self.between(0.5, 1), "A/m**2")
        self._excite(type="current", ion="K", current_density=density, pulses=train)

    def _ramp(self):
        """It drifts past the threshold of firing, with nothing to announce the first spike."""
        slope = f"{self.given(self.between(0.04, 0.06), 'A/m**2', '*')} / {self.given(1, 's', '*')}"
        flux = f"max(t - {self.moment(1, '*')}, 0*s) * {slope} / F"
        self._excite(type="formula", ions={"K": 1}, flux=flux)

    def _reactions(self):
        free, bound = self.name("B"), self.name("KB")
        for name, valence in ((free, -1), (bound, 0)):
            self.data["ions"][name] = {"valence": valence, "immobile": True, "in": "ecs"}
            self.data["ecs"]["initial"][name] = self.given(self.between(1, 5), "mM")
        rate = 10 ** self.between(-1, 3)
        self.data["reactions"] = {
            self.name("buffer"): {
                "in": "ecs",
                "equation": f"K + {free} <-> {bound}",
                "forward": self.given(rate / 4, "1/mM/s"),
                "backward": self.given(rate, "1/s"),
            }
        }

    def _swelling(self):
        self.data["ecs"]["impermeant"] = self.given(10, "mM")
        for cell in self.data["cells"].values():
            cell["water_permeability"] = f"{self.between(1, 9)}e-14 m/Pa/s"

    def _regions(self):
        layer, cell = self.name("layer"), self.data["cells"][self.neuron]
        edges = self.between(0.42, 0.49), self.between(0.84, 0.91)
        self.data["regions"][layer] = {"x": [self.given(x * self.length, "um") for x in edges]}
        self.data["ecs"]["volume_fraction"] = {"default": 0.2, layer: self.between(0.1, 0.3)}
        density, leak = (
            self.given(self.between(1e5, 6e5), "1/m"),
            self.mechanisms[self.name("k_leak")],
        )
        cell["membrane_density"] = {"default": cell["membrane_density"], layer: density}
        leak["conductance"] = {"default": leak["conductance"], layer: self.given(1.2, "S/m**2")}

    def _pulses(self):
        """Both are so brief that a step could pass over them."""
        width, middle = 10 ** self.between(-3.5, -2), self.between(1.1, 1.9)
        shape = f"exp(-((t - {self.moment(middle, '*')}) / {self.given(width, 's', '*')})**2)"
        flux = f"{self.given(self.between(0.05, 0.2) / width, 'mM/s', '*')} * {shape}"
        source = {"type": "formula", "ions": {"Na": 1, self.anion: 1}, "flux": flux}
        if self.style.writing != "number":
            source |= {"flux": "bolus", "define": {"bolus": flux}}
        self.data["sources"][self.name("bolus")] = source
        window = self.between(2.6, 2.9), 10 ** self.between(-2, -1)
        drug = self.timed(self._leak("K", 1), "conductance", 30, "S/m**2", *window)
        self.mechanisms[self.name("drug")] = drug

    def _baths(self):
        low, high = (self.given(value, "mM", "*") for value in (4, self.between(2, 7)))
        washed = {"K": f"where(t > {self.moment(self.between(0.2, 2), '*')}, {high}, {low})"}
        bath = {
            "type": "bath",
            "side": "x_max",
            "concentrations": washed | {self.anion: "electroneutral"},
        }
        self.data["boundaries"] = {self.name("wash"): bath}

    def _nmodl(self):
        path = Path(f"{self.name('slow')}.mod").absolute()
        path.write_text(CHANNEL.format(n=self.name("n")))
        parameters = {"gbar": self.between(5e-5, 2e-4), "tau": 10 ** self.between(0, 3)}
        self.mechanisms[self.name("slow")] = {
            "type": "nmodl",
            "file": path,
            "parameters": parameters,
        }

    def _sheet(self):
        side = self.given(self.length / 3, "um")
        self.data["mesh"] = {"size": [*self.data["mesh"]["size"], side], "divisions": [6, 2]}
        self.data["regions"][self.spot]["y"] = [
            self.given(0, "um"),
            self.given(self.length / 5, "um"),
        ]
        self.data["output"]["probes"]["near"].append(side)

    def _process(self):
        self.data["processes"] = {
            self.name("messenger"): Messenger(
                self.name("level"),
                "uM" if self.style.other_units else "mM",
                self.anion,
                1 + len({"sheet", "folded"} & self.features),
                making=self.given(self.between(0.5, 2), "1/s"),
                decay=self.given(self.between(0.5, 2), "1/s"),
                speed=f"{self.between(-8, 8)} um/s",
            )
        }

    def _pool(self):
        path = Path(f"{self.name('pool')}.mod").absolute()
        path.write_text(POOL)
        parameters = {"tau": 10 ** self.between(1, 3)}
        self.mechanisms[self.name("pool")] = {
            "type": "nmodl",
            "file": path,
            "parameters": parameters,
        }

    def _vessel(self):
        vessel = {"type": "decay", "ions": {"K": 1}, "follows": "K", "counter_charge": "static"}
        vessel["rate"] = self.given(self.between(0.02, 0.1), "1/s")
        self.data["sources"][self.name("vessel")] = vessel

    def _lesion(self):
        """It cuts through cells of the mesh, and parts the neurons in two."""
        hole, edges = self.name("hole"), (self.between(0.44, 0.49), self.between(0.68, 0.75))
        self.data["regions"][hole] = {"x": [self.given(x * self.length, "um") for x in edges]}
        self.data["cells"][self.neuron]["volume_fraction"] = {"default": 0.4, hole: 0}

    def _end_feet(self):
        feet = self._leak("K", self.between(5, 20)) | {"surface": {"region": self.spot}}
        self.mechanisms[self.name("feet")] = feet

    def _map(self):
        """A volume with a linear slope, which a formula gives as well."""
        slope = self.between(0.2, 0.6)
        self.data["ecs"]["tortuosity"] = f"1.4 + {slope} * x / {self.given(self.length, 'um', '*')}"
        if self.style.writing != "formula":
            size = self.length * (1e-3 if self.style.other_units else 1)
            affine = np.diag([size, size, size, 1])
            affine[:3, 3] = -size
            values = 1.4 + slope * np.broadcast_to(np.arange(-1, 3.0)[:, None, None], (4, 4, 4))
            image = nibabel.Nifti1Image(values, affine)
            image.header.set_xyzt_units("mm" if self.style.other_units else "micron")
            path = Path(f"{self.name('slope')}.nii").absolute()
            image.to_filename(path)
            self.data["ecs"]["tortuosity"] = {"map": path}

    def _folded(self):
        """The sheet is a roof in 3D."""
        x, y = np.meshgrid(np.linspace(0, 1, 7), [0, 1 / 6, 1 / 3], indexing="ij")
        points = np.column_stack([x.ravel(), y.ravel(), 0.1 * (y.ravel() == 1 / 6)])
        first = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
        triangles = np.vstack([first + [0, 3, 4], first + [0, 4, 1]])
        self.data["mesh"] = written(f"{self.name('roof')}.vtu", self.length * points, triangles)
        self.data["output"]["probes"]["near"].append(self.given(0, "um"))

    def _adapt(self):
        finest = self.length / (24 if "sheet" in self.features else 100)
        self.data["mesh"]["adapt"] = {"finest": self.given(finest, "um")}

    def courses(self, result):
        """The solved quantities at the times that all styles save, by their plain names."""
        fields = result.fields.sel(time=self.style.clock + np.arange(END + 1), method="nearest")
        found = {"ecs.potential": fields["ecs.potential"].values}
        for part in ("ecs", "neuron", *["glia"] * ("glia" in self.features)):
            own = part if part == "ecs" else self.name(part)
            names = {"K": "K", "Na": "Na", "Cl": self.anion, "volume_fraction": "volume_fraction"}
            for plain, name in (names | ({} if part == "ecs" else {"v_m": "v_m"})).items():
                found[f"{part}.{plain}"] = fields[f"{own}.{name}"].values
        return found
