"""The tables of docs/validation.md: each published result beside edfem's. Run it to print them."""

import numpy as np

import edfem
from support import water_model


def buffering():
    case = edfem.read_case("halnes2013").replace({"mesh.divisions": [400], "time.tolerance": 1e-6})
    result = edfem.simulate(case)
    rest, steady = (result.probes.sel(probe="input", time=time) for time in (100, 400))
    profile = result.fields.sel(time=400)
    output = -profile["sources.clearance.flux"].sel(x=slice(0, 30)).integrate("x")
    diffusive = abs(profile["ecs.diffusive_current"] / profile["ecs.field_current"])

    literature = {"ecs": {"K": 3, "Na": 145, "Cl": 134}, "astrocyte": {"K": 100, "Na": 15, "Cl": 5}}
    initial = {n: {k: f"{c} mM" for k, c in ions.items()} for n, ions in literature.items()}
    changes = {
        "ecs.initial": initial["ecs"],
        "cells.astrocyte.initial": initial["astrocyte"] | {"v_m": "-85 mV"},
    }
    relaxed = edfem.simulate(case.replace(changes), start="rest").probes.isel(time=0, probe=0)

    def settling(name, fraction=0.99):
        return f"{result.settling_time(name, 'input', 100, 400, fraction):.1f}"

    def change(name):
        return f"{100 * (steady[name] / rest[name] - 1):+.1f}"

    def shifts(n):
        return ", ".join(f"{relaxed[f'{n}.{k}'] - c:+.4f}" for k, c in literature[n].items())

    return [
        ("extracellular K⁺ (mM)", "about 10", "10.214", f"{steady['ecs.K']:.3f}"),
        ("v_M (mV)", "about -60", "-59.95", f"{steady['astrocyte.v_m']:.2f}"),
        ("e_K (mV)", "about -62", "-61.50", f"{steady['astrocyte.E.K']:.2f}"),
        ("99 % time of extracellular Cl⁻ (s)", "49", "48.9", settling("ecs.Cl")),
        ("99 % time of v_M (s)", "19", "18.9", settling("astrocyte.v_m")),
        ("99 % time of extracellular K⁺ (s)", "12, a slip", "21.0", settling("ecs.K")),
        ("95 % time of extracellular K⁺ (s)", "", "12.0", settling("ecs.K", 0.95)),
        ("resting r_E (Ω m)", "1.45", "1.450", f"{rest['ecs.resistivity']:.3f}"),
        ("resting r_I (Ω m)", "12.0", "12.03", f"{rest['astrocyte.resistivity']:.2f}"),
        ("change of r_E (%)", "+20", "+19.2", change("ecs.resistivity")),
        ("change of r_I (%)", "-10", "-10.3", change("astrocyte.resistivity")),
        ("output / input in the input zone", "about 1/3", "0.368", f"{output / (0.55 * 30):.3f}"),
        (
            "diffusive / field current outside, at 30 µm (%)",
            "25 to 30",
            "28",
            f"{100 * diffusive.sel(x=30):.0f}",
        ),
        ("the same at 270 µm (%)", "", "22", f"{100 * diffusive.sel(x=270):.0f}"),
        (
            "shifts to rest of K⁺, Na⁺, Cl⁻ outside (mM)",
            "+0.082, -0.378, -0.29",
            "+0.0825, -0.3812, -0.2931",
            shifts("ecs"),
        ),
        (
            "the same inside (mM)",
            "-0.041, +0.189, +0.145",
            "-0.0413, +0.1906, +0.1466",
            shifts("astrocyte"),
        ),
        ("shift to rest of v_M (mV)", "+1.4", "+1.353", f"{relaxed['astrocyte.v_m'] + 85:+.3f}"),
    ]


def swelling():
    def fastest(name):
        long_input = {"sources.activity.during": ["10 s", "200 s"], "time.end": "200 s"}
        end = edfem.simulate(water_model(name).replace(long_input)).fields.isel(time=-1)
        return 60 * abs(end["astrocyte.water_flux"]).max().item()

    m1, m2, m3 = map(fastest, ("m1", "m2", "m3"))
    return [
        ("largest water flux in the astrocytes, M3 (µm/min)", "up to 14", "14.07", f"{m3:.2f}"),
        ("the same in M2; in M1", "", "15.28; 0.393", f"{m2:.2f}; {m1:.3f}"),
        ("M3 and M2 over M1", "34 to 45", "35.8 and 38.9", f"{m3 / m1:.1f} and {m2 / m1:.1f}"),
    ]


def front_figures(result):
    """Speed, peak K+, duration and DC shift."""
    front, probe = result.front("ecs.K", "10 mM"), result.probes.sel(probe="middle")
    fitted = front.arrival.sel(x=slice(500, 1000))
    speed = 0.06 / np.polyfit(fitted.x, fitted, 1)[0]
    shift = (probe["ecs.potential"] - result.fields["ecs.potential"][:, -1]).min()
    return speed, probe["ecs.K"].max(), front.duration.sel(x=1000), shift


def depression():
    names = ("speed (mm/min)", "peak K⁺ (mM)", "duration (s)", "DC shift (mV)")
    known = {
        "ellingsrud2021": (("5.1", "", "", ""), ("5.07", "90.62", "26.45", "-3.91")),
        "ellingsrud2022": (("",) * 4, ("5.80", "80.38", "25.33", "-9.73")),
    }
    return [
        (f"`{case}`: {name}", published, independent, f"{ours:.2f}")
        for case, columns in known.items()
        for name, published, independent, ours in zip(
            names, *columns, front_figures(edfem.simulate(case)), strict=True
        )
    ]


def tuttle():
    """2d_CSD gives 3.913 mm/min with steps of 10 ms and 4.065 with 5 ms, so 4.22 in the limit."""
    result = edfem.simulate(edfem.read_case("tuttle2019").replace({"mesh.divisions": [64, 64]}))
    arrival = result.front("ecs.K", "10 mM").arrival
    fitted = arrival[(arrival.y == 0) & (arrival.x >= 200) & (arrival.x <= 400)]
    speed = 0.06 / np.polyfit(fitted.x, fitted, 1)[0]
    return [("`tuttle2019`: speed (mm/min)", "", "4.22", f"{speed:.2f}")]


def episodes(times, gap):
    """The first and the last of each run of times."""
    breaks = np.flatnonzero(np.diff(times) > gap)
    return times[[0, *breaks + 1]], times[[*breaks, -1]]


def point():
    case = edfem.read_case("hubel2014").replace({"time.tolerance": 1e-6})

    def paused(seconds):
        windows = [["-1 s", "20 s"], [f"{20 + seconds} s", "600 s"]]
        changes = {"sources": {}, "cells.neuron.mechanisms.pump.during": windows}
        return edfem.simulate(case.replace(changes))

    def bathed(potassium, end):
        changes = {"sources.vessel.towards": potassium, "time.end": end}
        return edfem.simulate(case.replace(changes | {"output.trace": ["neuron.v_m", "ecs.K"]}))

    def spikes(result):
        return result.crossings("neuron.v_m", "-20 mV")

    def listed(values, digits=0):
        return ", ".join(f"{value:.{digits}f}" for value in values)

    stuck, bursts, waves = paused(9.5), bathed("8.5 mM", "400 s"), bathed("15 mM", "600 s")
    early, end = spikes(stuck)[spikes(stuck) < 30], stuck.fields.isel(time=-1)
    low, high = 8.0, 9.5
    while high - low > 1e-3:
        middle = (low + high) / 2
        recovers = paused(middle).fields["neuron.v_m"][-1] < -50
        low, high = (middle, high) if recovers else (low, middle)
    first, last = episodes(spikes(bursts), 5)
    rows = [
        ("pump off for 9.5 s: spikes by 30 s", "493", f"{len(early)}"),
        (
            "spikes 1, 2, 10 and 493 (s)",
            "24.5237, 24.5930, 24.9669, 29.1133",
            listed(early[[0, 1, 9, -1]], 4),
        ),
        (
            "v_M (mV) and K⁺ (mM) at 600 s",
            "-19.010, 52.255",
            listed([end["neuron.v_m"], end["ecs.K"]], 3),
        ),
        ("the longest pause that it recovers from (s)", "8.798", f"{low:.3f}"),
        ("vessels at 8.5 mM: bursts begin (s)", "243, 306, 367", listed(first)),
        ("bursts end (s)", "263, 327, 387", listed(last)),
        ("peak K⁺ in the bursts (mM)", "10.98", f"{bursts.trace('ecs.K').max():.2f}"),
        (
            "vessels at 15 mM: depressions begin (s)",
            "72, 496",
            listed(episodes(spikes(waves), 100)[0]),
        ),
        ("peak K⁺ in those (mM)", "81.5", f"{waves.trace('ecs.K').max():.1f}"),
    ]
    return [(name, "", *values) for name, *values in rows]


# The kind, the key's value, v_m in mV and the growing modes after it, by an independent solver.
BRANCHES = {
    "pump": [
        ("hopf", 1.0672, -56.878, 2),
        ("fold", 1.0648, -56.557, 1),
        ("hopf", 32.9056, -34.005, 3),
        ("fold", 39.3781, -29.635, 4),
        ("hopf", 38.5254, -28.300, 2),
        ("hopf", 28.7324, -25.318, 0),
    ],
    "vessel": [
        ("hopf", 6.7149, -56.261, 2),
        ("fold", 7.2629, -51.913, 1),
        ("fold", 7.0467, -47.422, 2),
        ("hopf", 14.4062, -39.599, 4),
        ("hopf", 17.9624, -37.459, 2),
        ("hopf", 22.2250, -34.942, 0),
    ],
}


def branch(name):
    case, rho = edfem.read_case("hubel2014"), "cells.neuron.mechanisms.pump.parameters.rho"
    if name == "pump":
        found = edfem.bifurcation(case.replace({"sources": {}}), rho, "0 uA/cm^2", "50 uA/cm^2")
    else:
        found = edfem.bifurcation(case, "sources.vessel.towards", "4 mM", "30 mM")
    return found.isel(step=found["kind"].values != "")


def branches():
    labels = {"pump": "the pump's rate (µA/cm²)", "vessel": "the vessels' K⁺ (mM)"}
    rows = []
    for name, known in BRANCHES.items():
        found = branch(name)
        for kind, words in (("fold", "folds"), ("hopf", "Hopf points")):
            own = [value for own, value, *_ in known if own == kind]
            ours = found["value"].values[found["kind"] == kind]
            lists = (", ".join(f"{value:.4f}" for value in values) for values in (own, ours))
            rows.append((f"{words} over {labels[name]}", "", *lists))
    return rows


TABLES = (buffering, swelling, depression, tuttle, point, branches)

if __name__ == "__main__":
    for table in TABLES:
        for row in [("result", "paper", "independent solver", "edfem"), ("---",) * 4, *table()]:
            print(f"| {' | '.join(row)} |")
        print()
