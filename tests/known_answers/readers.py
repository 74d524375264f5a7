"""Files as programs and people write them, whose content is known."""

from pathlib import Path

import numpy as np
from known_answers.judging import Answer, kind, solutes

import edfem


@kind
def course_as_people_write_it(draw):
    """The dose of a flux that peaks between two rows."""
    peak, end = draw.amount(), draw.decades(1, 1e4)
    rows = list(zip((0, end / 2, end), (0, peak, 0), strict=True))
    head, row = draw.in_turn(
        ("id,t [s],f [mM/s]", lambda i, t, f: f"{'#1 puff' * (i == 1)},{t},{f}"),
        ("time [s],f [mM/s]\n# was time (min),f (uM/s)", lambda i, t, f: f"{t},{f}"),
        ("# time_ms,f [mM/s]", lambda i, t, f: f"{1e3 * t},{f}"),
        ("Time (s),g,Drug time (s),f (mM/s)", lambda i, t, f: f"{t / 10},1,{t},{f}"),
    )
    Path("f.csv").write_text("\n".join([head, *(row(i, *own) for i, own in enumerate(rows))]))
    source = {"type": "time_course", "ions": {"X": 1}, "file": "f.csv", "column": "f"}
    found = edfem.simulate(solutes({"X": 0}, end, sources={"s": source})).probes["ecs.X"][-1].item()
    return Answer(found, peak * end / 2 / 0.2, 1e-4, "is nearer")


@kind
def set_of_abaqus(draw):
    """The area and the middle of a set, in a strip of eight squares."""
    first = draw.one_of(2, 3, 4, 5)

    def cells(start, stop, more=""):
        rows = (
            f"{k + 1}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, {2 * k + 2}"
            for k in range(start, stop)
        )
        return [f"*Element, type=CPS4{more}", *rows]

    nodes = [f"{2 * i + j + 1}, {i}., {j}." for i in range(9) for j in range(2)]
    Path("deep.inp").write_text("\n".join(cells(first, 8, ", elset=b")) + "\n")
    lines = draw.in_turn(
        [*cells(0, first), *cells(first, 8, ", elset=b")],
        [*cells(0, first), *cells(first, 7, ", elset=C"), *cells(7, 8), "*Elset, elset=b", "c, 8"],
        [*cells(0, 8), "*Elset, elset=b, generate", f"{first + 1}, 7", "*Elset, elset=b", "8"],
        [*cells(0, first), *cells(first, 7, ", elset=b"), "** deep", cells(7, 8)[1]],
        [*cells(0, first), "*Include, input=deep.inp"],
    )
    Path("m.inp").write_text("\n".join(["*Node", *nodes[:6], "*Node", *nodes[6:], *lines]) + "\n")
    keys = {"mesh": {"file": "m.inp", "unit": "um"}, "regions": {"r": {"tag": "b"}}}
    result = edfem.simulate(solutes({"X": "x * mM/um"}, 1e-9, **keys))
    found = result.integral("ecs.X", "r")[0].item(), result.mean("ecs.X", "r")[0].item()
    right = np.array([8 - first, 1]) * (8 + first) / 2
    return Answer(found / right, [1, 1], 0.03)


@kind
def start_of_a_scheme(draw):
    """INITIAL settles a binding or a pairing, before or after the drug has come."""
    order, drug = draw.in_turn(1, 2), draw.decades(0.1, 10)
    before = drug * draw.one_of(1, 0.1, 10)
    Path("a.mod").write_text(f"""NEURON {{ SUFFIX a USEION k READ ek WRITE ik }}
    PARAMETER {{ before = 1 after = 1 back = 1 }}
    ASSIGNED {{ v ek ik drug }}
    STATE {{ free bound }}
    INITIAL {{ free = 1  drug = before  SOLVE binding STEADYSTATE sparse }}
    BREAKPOINT {{ SOLVE binding METHOD sparse  drug = after  ik = 1e-9 * free * (v - ek) }}
    KINETIC binding {{ ~ {order}free <-> bound (back * drug, back) }}
    """)
    values = {"before": before, "after": drug, "back": draw.decades(1e-4, 100)}
    channel = {"type": "nmodl", "file": "a.mod", "initial": "file", "parameters": values}
    cell = {"volume_fraction": 0.4, "membrane_density": "1 /um", "capacitance": "1 uF/cm^2"}
    cell |= {"initial": {"K": "100 mM", "v_m": "-86 mV"}, "mechanisms": {"a": channel}}
    case = solutes({"K": 4}, 1e-6, ions__K__valence=1, cells={"cell": cell | {"transport": False}})
    found = edfem.simulate(case).probes["cell.a.free"][0].item()
    right = 1 / (1 + before) if order == 1 else np.roots([2 * before, 1, -1]).max()
    return Answer(found, right, 0.03, "under other conditions")
