"""The scales of axes and colours: their ends, and whether they are logarithmic or diverge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from edfem._plots.labels import axis_name, fitting, key_words, solute_of, words
from edfem._support.errors import warn


@dataclass(frozen=True)
class Look:
    """What the user chose. The limits are in the units of results."""

    names: Sequence[str] = ()
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    log: bool = False
    format: str | None = None
    logged: list[str] = field(default_factory=list)  # what has got a logarithmic scale so far
    drawn: dict[str, list[float]] = field(default_factory=dict)  # the extremes so far, by name

    def within(self, values: Any) -> Any:
        """The part of some data that the limits of time and x show, with a point beyond each."""
        for axis in (
            axis for axis in ("time", "x") if axis in self.limits and axis in values.coords
        ):
            if values[axis].ndim:
                first, last = np.searchsorted(values[axis].values, self.limits[axis])
                values = values.isel({values[axis].dims[0]: slice(max(first - 1, 0), last + 1)})
        return values

    def note(self, name: str, values: np.ndarray) -> None:
        if (finite := values[np.isfinite(values)]).size:
            self.drawn.setdefault(name, []).extend((finite.min(), finite.max()))

    def require_effect(self) -> None:
        for name, (low, high) in self.limits.items():
            if (own := self.drawn.get(name)) and (max(own) < low or min(own) > high):
                warn(
                    0,
                    f"limits of {name}: no value lies between {low:g} and {high:g}, since those "
                    f"drawn reach from {min(own):.4g} to {max(own):.4g}; give other limits",
                )
        if self.log and not self.logged:
            warn(0, "--log: it has no effect, since nothing that is drawn is positive throughout")


def scalar(values: Any) -> Any:
    """A vector's size, or else the quantity itself."""
    if "axis" not in values.dims:
        return values
    return np.sqrt((values**2).sum("axis", skipna=False)).assign_attrs(values.attrs)


def positive_range(values: np.ndarray, unit: str) -> tuple[float, float] | None:
    """For a logarithmic scale: at most six decades, or None if the values are signed."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    undershoot = 0.02 if unit == "mM" else 1e-9  # of a concentration on a coarse mesh
    return (max(low, 1e-6 * high), high) if high > 0 and low > -undershoot * high else None


def _plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which is switched off."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
    if high < 3 * low:
        axis.set_major_locator(MaxNLocator(5))
        axis.set_minor_locator(NullLocator())
    elif high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5)))


def measure(axis: Any, name: str, what: str, unit: str, look: Look, *values: Any) -> float:
    """Label and scale an axis for these values of `name`, which may have the user's limits.

    Returns the factor that the values must be drawn with.
    """
    everything = np.concatenate([np.ravel(part) for part in values])
    look.note(name, everything)
    ends = look.limits.get(name)
    is_key = axis.axis_name == "x" and name not in ("time", "x")  # which has no rounding noise
    factor, label = fitting(what, unit, ends or everything, noise=0 if is_key else 1e-9)
    axis.set_label_text(label)
    is_logged = look.log and name not in ("time", "x") and not (ends and ends[0] <= 0)
    if positive := positive_range(everything, unit) if is_logged else None:
        look.logged.append(name)
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        ends = ends or (positive[0] / 1.1, positive[1] * 1.1)
    if ends:
        axis.axes.set(**{f"{axis.axis_name}lim": factor * np.array(ends)})
    if positive:
        _plain_numbers(axis)
    return factor


def measure_quantity(
    axis: Any, name: str, unit: str, model: dict[str, Any], look: Look, *values: Any
) -> float:
    return measure(axis, name, words(name, model), unit, look, *values)


def measure_time(axis: Any, look: Look, *times: Any) -> float:
    return measure(axis, "time", "time", "s", look, *times)


def measure_x(axis: Any, model: dict[str, Any], look: Look, *places: Any) -> float:
    return measure(axis, "x", axis_name(0, model), "um", look, *places)


def measure_key(axis: Any, values: Any, model: dict[str, Any], look: Look) -> float:
    """For a coordinate with the values of a key. Over several decades it is logarithmic."""
    key, numbers = values.long_name, values.values
    is_wide = bool(numbers.min() > 0 and numbers.max() > 50 * numbers.min())
    own = replace(look, log=is_wide or (look.log and numbers.min() > 0))
    return measure(axis, key, key_words(key, model), values.units, own, numbers)


class Shading:
    """A colour scale that spans the values: diverging about zero if the quantity has a sign."""

    def __init__(
        self, name: str, unit: str, values: Any, model: dict[str, Any], look: Look, what: str = ""
    ) -> None:
        finite = np.asarray(values)[np.isfinite(values)]
        look.note(name, finite)
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        potentials = ["v_m", *(f"{n}.v_m" for n in model.get("compartments", ()))]
        is_solute = bool(solute_of(name, model))
        signed = any(word in name for word in ("ecs.potential", "deviation")) or low < 0 < high
        signed &= not is_solute and name not in potentials
        positive = positive_range(finite, unit) if look.log and not signed and finite.size else None
        reach = max(-low, high, 1e-9)
        low, high = (
            look.limits.get(name) or positive or ((-reach, reach) if signed else (low, high))
        )
        self.factor, self.label = fitting(what or words(name, model), unit, low, high)
        self._log = bool(positive and low > 0)
        look.logged.extend([name] * self._log)
        if high - low < (noise := max(1e-6 * abs(high), 1e-12)):  # mere rounding gets one colour
            low, high = max(low - 500 * noise, 0 if low >= 0 else -np.inf), high + 500 * noise
        ends = self.factor * low, self.factor * high
        signed &= low < 0 < high
        self.style = {
            "norm": LogNorm(*ends, clip=True) if self._log else Normalize(*ends),
            "cmap": "RdBu_r" if signed else "YlOrRd" if is_solute else "viridis",
        }
        if signed and -low != high:
            self.style["norm"] = matplotlib.colors.TwoSlopeNorm(0, *ends)

    def bar(self, panel: Any, image: Any) -> None:
        bar = panel.figure.colorbar(
            image, ax=panel, label=self.label, fraction=0.06, pad=0.07, shrink=0.85
        )
        if self._log:
            _plain_numbers(bar.ax.yaxis)


def keep_readable(axes: Any) -> None:
    """Widen an axis whose whole range is rounding noise."""
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < (least := max(1e-6 * abs(middle), 1e-9)):
        axes.set_ylim(middle - 500 * least, middle + 500 * least)
