"""The scales of axes and colours: their ends, and whether they are logarithmic or diverge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from edfem._plots.labels import fitting, words


@dataclass(frozen=True)
class Look:
    """What the user chose. The limits are in the units of results."""

    names: Sequence[str] = ()
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    log: bool = False


def scalar(values: Any) -> Any:
    """A vector's size, or else the quantity itself."""
    if "axis" not in values.dims:
        return values
    return np.sqrt((values**2).sum("axis", skipna=False)).assign_attrs(values.attrs)


def positive_range(values: np.ndarray) -> tuple[float, float] | None:
    """For a logarithmic scale: at most six decades, or None if the values are signed."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    return (max(low, 1e-6 * high), high) if high > 0 and low > -0.02 * high else None


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which is switched off."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")

    def minor(value: float, _: int) -> str:
        return f"{value:g}" if f"{value:e}"[0] in "25" else ""

    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(5))
    axis.set_minor_formatter(FuncFormatter(minor) if 5 <= high / low < 50 else NullFormatter())


class Shading:
    """A colour scale that spans the values: diverging about zero if the quantity has a sign."""

    def __init__(
        self, name: str, unit: str, values: Any, model: dict[str, Any], look: Look
    ) -> None:
        finite = np.asarray(values)[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        is_solute = name.partition(".")[2] in model["ions"]
        signed = any(word in name for word in ("ecs.potential", "deviation")) or low < 0 < high
        signed &= not is_solute and not name.endswith("v_m")
        positive = positive_range(finite) if look.log and not signed and finite.size else None
        reach = max(-low, high, 1e-9)
        low, high = (
            look.limits.get(name) or positive or ((-reach, reach) if signed else (low, high))
        )
        self.factor, self.label = fitting(words(name, model), unit, low, high)
        self._log = bool(positive and low > 0)
        margin = max(1e-6 * abs(high), 1e-12) * (high - low < 1e-9 * abs(high) or high == low)
        ends = self.factor * (low - margin), self.factor * (high + margin)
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
            plain_numbers(bar.ax.yaxis)


def keep_readable(axes: Any) -> None:
    """Widen an axis whose whole range is rounding noise."""
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < (least := max(1e-6 * abs(middle), 1e-9)):
        axes.set_ylim(middle - 500 * least, middle + 500 * least)
