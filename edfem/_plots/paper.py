"""The figures of Halnes et al. (2013), for any 1D case that is built like theirs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.patches import FancyArrow, Rectangle

from edfem._plots.episodes import draw_episodes, episodes_in, room_for
from edfem._plots.labels import place, pretty, symbol
from edfem._plots.scales import Look, measure, measure_time, measure_x
from edfem._plots.style import colour, grid, legend, letter, sheet
from edfem._results.result import Result, reader_of

_FLUX = "umol/m^2/s"
_VISIBLE = 0.08  # of the longest arrow: a shorter one is left out, with its label

type _Lines = list[tuple[str, Any, str, str]]  # each one's label, values, ion if any, and dashes


@dataclass
class Buffering:
    """The parts that the figures need, by their names in this case."""

    result: Result
    cell: str
    kir: str
    pump: str
    supply: str
    removal: str
    time: float  # the last output while the input is on
    look: Look

    @property
    def model(self) -> dict[str, Any]:
        return reader_of(self.result).model

    @cached_property
    def at_probe(self) -> Any:
        return self.look.within(self.result.probes.isel(probe=0))

    @cached_property
    def profile(self) -> Any:
        return self.result.fields.sel(time=self.time)

    def draw(
        self, panel: Any, data: Any, what: str, unit: str, lines: _Lines, name: str = ""
    ) -> float:
        """Over time at the probe, or along x. Returns the factor of the horizontal axis."""
        if "time" in data.dims:
            x = data.time.values
            stretch = measure_time(panel.xaxis, self.look, x)
        else:
            x = data.x.values
            stretch = measure_x(panel.xaxis, self.model, self.look, x)
        factor = measure(panel.yaxis, name, what, unit, self.look, *(line[1] for line in lines))
        for label, values, ion, dashes in lines:
            shade = colour(ion, self.model) if ion else "black"
            panel.plot(stretch * x, factor * np.asarray(values), dashes, color=shade, label=label)
        return stretch

    def by_ion(self, pattern: str, data: Any, factor: Any = 1.0) -> _Lines:
        ions = self.model["ions"]
        return [(symbol(k, self.model), factor * data[pattern.format(k=k)], k, "-") for k in ions]

    def sourced(self, data: Any, ion: str, *sources: str) -> Any:
        moved = self.model.get("sources", {})
        return sum(moved[s]["ions"].get(ion, 0) * data[f"sources.{s}.flux"] for s in sources)


def recognise(result: Result, look: Look) -> Buffering | None:
    model, times = reader_of(result).model, reader_of(result).times
    kinds = {kind: name for name, kind in model.get("mechanism_types", {}).items()}
    sources = {source["type"]: name for name, source in model.get("sources", {}).items()}
    if not (
        model["dimension"] == 1
        and len(model["compartments"])
        == len(model["conducting"])
        == len(model.get("sources", {}))
        == 2
        and {"kir", "na_k_pump"} <= set(kinds)
        and set(sources) == {"constant", "decay"}
        and all(s["per_area_of"] and "K" in s["ions"] for s in model.get("sources", {}).values())
        and model["probes"]
        and not model.get("supports")
        and all(len(own) == len(model["ions"]) for own in model["solutes"].values())
        and len(times) > 1
    ):
        return None
    flux = result.fields[f"sources.{sources['constant']}.flux"]
    windows = model["sources"][sources["constant"]]["during"] or [[0, np.inf]]
    on = times[(times > windows[0][0]) & (times <= windows[0][1])]
    if not len(on) or not flux.sel(time=on[-1]).values.any():
        return None
    parts = (kinds["kir"], kinds["na_k_pump"], sources["constant"], sources["decay"])
    return Buffering(result, model["compartments"][1], *parts, on[-1], look)


def dynamics(case: Buffering) -> Any:
    """Time courses at the first probe (A-E), and profiles at the end of the input (F-J)."""
    cell, episodes, paces = case.cell, episodes_in({"": case.model}), []
    figure, axes = grid(5, 2, case.model["title"], (4.3, 1.95), head=room_for(episodes))
    for column, data in zip(axes.T, (case.at_probe, case.profile), strict=True):
        flow, outside, inside, voltage, resistance = column
        given, taken = (case.sourced(data, "K", source) for source in (case.supply, case.removal))
        lines = [("input", given, "K", "-"), ("output", -taken, "K", "--")]
        paces.append(case.draw(flow, data, "K⁺ flux", _FLUX, lines))
        for panel, n in ((outside, "ecs"), (inside, cell)):
            case.draw(panel, data, "change", "mM", case.by_ion(n + ".{k}.deviation", data))
        v_m = f"{cell}.v_m"
        case.draw(voltage, data, "potential", "mV", [("", data[v_m], "", "-")], v_m)
        whole = case.result.fields if "x" in data.dims else case.result.probes.isel(probe=0)
        rest, lines = whole.isel(time=0), []
        for n, dashes in (("ecs", "-"), (cell, "--")):
            name = f"{n}.resistivity"
            text = f"{place(n)}, from {float(rest[name].mean()):.3g} Ω m"
            lines.append((text, data[name] / rest[name], "", dashes))
        case.draw(resistance, data, "relative to rest", "1", lines)
    for panel in axes[[0, 1, 2, 4], 1]:
        legend(panel, ncols=3 if len(panel.lines) > 2 else 1)
    titles = ["K⁺ into and out of the system", "Extracellular ions", f"Ions in {place(cell)}"]
    titles += ["Membrane potential", "Resistivities"]
    where = f", at x = {float(case.at_probe.x):g} µm", f", at t = {case.time:g} s"
    letter(axes.T.flat, [title + place for place in where for title in titles])
    draw_episodes(axes[0, 0], episodes, paces[0])
    return figure


def fluxes(case: Buffering) -> Any:
    """Flux densities at the end of the input (A-F), and the main routes (G)."""
    model, data, cell = case.model, case.profile, case.cell
    figure, places = sheet(5, 2, f"{model['title']}, t = {case.time:g} s", (4.3, 2.0))
    panels = {mark: figure.add_subplot(places[index]) for index, mark in enumerate("ABCDEF")}
    panels["G"] = figure.add_subplot(places[3:, :])
    routes = [(part, n) for part in ("field", "diffusive") for n in ("ecs", cell)]
    for mark, (part, n) in zip("ABCD", routes, strict=True):
        lines = case.by_ion(f"{n}.{{k}}.{part}_flux", data, data[f"{n}.volume_fraction"])
        case.draw(panels[mark], data, "per tissue area", _FLUX, lines)
    net = [("", case.sourced(data, k, case.supply, case.removal), k, "-") for k in model["ions"]]
    for mark, lines in (("E", net), ("F", case.by_ion(cell + ".{k}.membrane_flux", data))):
        case.draw(panels[mark], data, "per membrane area", _FLUX, lines)
    for mark in "ABCDEF":
        panels[mark].locator_params(nbins=5)
    legend(panels["B"], ncols=3)
    titles = [f"{part.capitalize()} flux, {place(n)}" for part, n in routes]
    titles += ["Input less output", "Membrane flux, outwards"]
    letter(panels.values(), [*titles, f"Main routes ({pretty(_FLUX)} of tissue cross-section)"])
    _flow_chart(panels["G"], case)
    return figure


def _flow_chart(panel: Any, case: Buffering) -> None:
    """Each arrow's length is in proportion to its total, which stands beside it."""
    data, cell = case.profile, case.cell
    x, supply = data.x.values, abs(data[f"sources.{case.supply}.flux"].values)
    zone = supply / supply.max()
    area = 1e-6 * data[f"{cell}.membrane_density"].values
    arrows = []  # ion, place, direction of a positive total, total
    for k, shift in (("K", -1), ("Na", 1)):
        sourced = case.sourced(data, k, case.supply, case.removal).values
        crossing = data[f"{cell}.{k}.membrane_flux"].values
        given = np.trapezoid(area * case.sourced(data, k, case.supply).values, x)
        in_zone = given + np.trapezoid(zone * area * case.sourced(data, k, case.removal).values, x)
        outwards = np.trapezoid(zone * area * crossing, x)
        rest_sourced = np.trapezoid(area * sourced, x) - in_zone
        rest_outwards = np.trapezoid(area * crossing, x) - outwards
        arrows += [
            (k, (2 + 0.7 * shift, 4.0), (0, -1), in_zone),
            (k, (8 + 0.7 * shift, 4.0), (0, -1), rest_sourced),
            (k, (2 + 0.7 * shift, 2.0), (0, 1), outwards),
            (k, (8 + 0.7 * shift, 2.0), (0, 1), rest_outwards),
            # At a steady state, what a zone gains in a compartment leaves it along x.
            (k, (4.5, 3 - 0.35 * shift), (1, 0), in_zone + outwards),
            (k, (4.5, 1 - 0.35 * shift), (1, 0), -outwards),
        ]
    largest = max(abs(total) for *_, total in arrows) or 1.0
    for bottom, name, shade in ((2, "extracellular space", "#F2F2F2"), (0, place(cell), "#FCEFD9")):
        panel.add_patch(Rectangle((0, bottom), 12, 2, facecolor=shade, edgecolor="grey"))
        panel.text(11.9, bottom + 1, name, ha="right", va="center", color="dimgrey")
    panel.plot([4.5, 4.5], [0, 4], ":", color="grey")
    panel.text(2, -0.35, "input zone", ha="center")
    panel.text(8, -0.35, "decay zone", ha="center")
    for k, spot, direction, total in arrows:
        if abs(total) < _VISIBLE * largest:
            continue
        step, shade = 1.7 * total / largest * np.array(direction), colour(k, case.model)
        head = min(0.25, float(np.hypot(*step)))
        style = {"width": 0.4 * head, "head_width": head, "head_length": head, "color": shade}
        panel.add_patch(FancyArrow(*(spot - step / 2), *step, length_includes_head=True, **style))
        text = f"{symbol(k, case.model)} {abs(total):.1f}"
        if direction[0]:
            panel.text(spot[0] + abs(step[0]) / 2 + 0.1, spot[1], text, color=shade, va="center")
        else:
            side = 1 if k == "Na" else -1
            alignment = "left" if side > 0 else "right"
            panel.text(spot[0] + 0.17 * side, spot[1] + 0.15, text, color=shade, ha=alignment)
    panel.set(xlim=(-0.2, 12.1), ylim=(-0.5, 5), aspect="equal")
    panel.axis("off")


def membrane(case: Buffering) -> Any:
    """v_M beside e_K, and the K+ that Kir lets out beside what the pump takes up."""
    v_m, episodes, paces = f"{case.cell}.v_m", episodes_in({"": case.model}), []
    figure, axes = grid(2, 2, case.model["title"], (4.3, 2.4), head=room_for(episodes))
    for (potentials, flows), data in zip(axes.T, (case.at_probe, case.profile), strict=True):
        lines = [("membrane potential", data[v_m], "", "-")]
        lines += [("K⁺ reversal potential", data[f"{case.cell}.E.K"], "K", "-")]
        paces.append(case.draw(potentials, data, "potential", "mV", lines, v_m))
        lines = [("out through Kir", data[f"{case.kir}.flux"], "K", "-")]
        lines += [("in through the pump", 2 * data[f"{case.pump}.flux"], "K", "--")]
        case.draw(flows, data, "K⁺ flux", _FLUX, lines)
    for panel in axes[:, 1]:
        legend(panel)
    letter(axes.flat, [f"x = {float(case.at_probe.x):g} µm", f"t = {case.time:g} s"] * 2)
    draw_episodes(axes[0, 0], episodes, paces[0])
    return figure
