"""What all figures share: fonts, a colour for each ion, and readable units."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

_SETTINGS = {
    "text.parse_math": False,  # users' names are text, dollar signs and all
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.xmargin": 0,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.5,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_USUAL = {"K": "#D55E00", "Na": "#0072B2", "Cl": "#009E73", "Ca": "#CC79A7"}
_SPARE = ("#E69F00", "#56B4E9", "#7F3C8D", "#8C6D31", "#999999")
DASHES = ("-", "--", ":", "-.")
X_LABEL, TIME_LABEL = "x (µm)", "time (s)"


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def grid(rows: int, columns: int, title: str, size: tuple[float, float] = (3.4, 2.3)) -> Any:
    """A figure and its 2D array of axes."""
    figure = Figure((max(columns * size[0], 5), rows * size[1] + 0.4), layout="constrained")
    figure.suptitle(short(title, int(figure.get_figwidth() * 12)), fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False)


def short(text: str, length: int = 30) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def legend(axes: Any, **options: Any) -> None:
    # Given explicitly, since a label that starts with _ would be left out.
    lines = [line for line in axes.lines if not line.get_label().startswith("_child")]
    axes.legend(lines, [line.get_label() for line in lines], **options)


def colour(ion: str, model: dict[str, Any]) -> str:
    others = [name for name in model["ions"] if name not in _USUAL]
    return _USUAL.get(ion) or _SPARE[others.index(ion) % len(_SPARE)]


def symbol(ion: str, model: dict[str, Any]) -> str:
    valence = model["ions"][ion][0]
    count = str(abs(valence)).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return ion + ("" if abs(valence) < 2 else count) + ("", "⁺", "⁻")[int(np.sign(valence))]


def mapped(ion: str, model: dict[str, Any]) -> str:
    """The concentration that maps show: the ion's, in the first compartment where it moves."""
    places = [*model["conducting"], *model["compartments"]]
    return next(f"{n}.{ion}" for n in places if ion in model["solutes"][n])


def pretty(unit: str) -> str:
    return unit.replace("^2", "²").replace("^3", "³").replace("um", "µm").replace("uF", "µF")


def keep_readable(axes: Any) -> None:
    """Widen an axis whose whole range is rounding noise."""
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < (least := max(1e-6 * abs(middle), 1e-9)):
        axes.set_ylim(middle - 500 * least, middle + 500 * least)
