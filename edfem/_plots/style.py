"""What all figures share: fonts, layout and colours."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from string import ascii_uppercase
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from edfem._plots.labels import place, short, typeset
from edfem._plots.saving import fit_texts

_SETTINGS = {
    "text.parse_math": False,  # users' names are text, dollar signs and all
    "text.usetex": False,
    "text.hinting": "no_hinting",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or every drawing measures all the ticks to place the title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 5),
    "axes.xmargin": 0,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.5,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "svg.fonttype": "none",
}
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_USUAL = {"K": "#D55E00", "Na": "#0072B2", "Cl": "#009E73", "Ca": "#CC79A7"}
_SPARE = ("#E69F00", "#56B4E9", "#7F3C8D", "#8C6D31", "#999999")
_SERIES = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
DASHES = ("-", "--", ":", "-.")
# Inches around each panel. They are fixed, since a layout engine doubles the time of drawing.
_LEFT, _RIGHT, _ABOVE, _BELOW, _BAR, _HEADING = 0.88, 0.22, 0.3, 0.48, 0.65, 0.3


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Inline(Figure):
    """A notebook shows it, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        with styled(), io.BytesIO() as file:
            self.savefig(file, format="png", dpi=100, bbox_inches=fit_texts(self))
            return file.getvalue()


def sheet(
    rows: int,
    columns: int,
    title: str,
    size: tuple[float, float],
    bars: bool = False,
    foot: float = 0,
    head: float = 0,
) -> tuple[Figure, Any]:
    """A figure and its grid, with room for colour bars, and for more at the foot and the head."""
    heading, right = _HEADING * bool(title) + head, _RIGHT + _BAR * bars
    width, height = max(columns * size[0], 4.5), rows * size[1] + heading + foot
    figure = _Inline((width, height))
    FigureCanvasAgg(figure)  # which measures its texts
    figure.suptitle(short(typeset(title), int(width * 17)), fontsize=10, y=1 - 0.1 / height)
    return figure, figure.add_gridspec(
        rows,
        columns,
        left=_LEFT / width,
        right=1 - right / width,
        bottom=(_BELOW + foot) / height,
        top=1 - (_ABOVE + heading) / height,
        wspace=(_LEFT + right) / (width / columns - _LEFT - right),
        hspace=(_ABOVE + _BELOW) / (size[1] - _ABOVE - _BELOW),
    )


def grid(rows: int, columns: int, title: str, size: tuple[float, float], **room: Any) -> Any:
    """A figure and its 2D array of axes."""
    figure, places = sheet(rows, columns, title, size, **room)
    axes = places.subplots(squeeze=False)
    for panel in axes.flat:
        panel.locator_params(nbins=5)
    return figure, axes


def arranged(names: Sequence[str], title: str, size: tuple[float, float], **room: Any) -> Any:
    """A figure with a panel for each quantity. Among many, each compartment starts a row."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(place(name) if len(names) > 4 else "", []).append(name)
    longest = max(map(len, groups.values()))
    columns = -(-longest // -(-longest // 6))
    rows = [own[i : i + columns] for own in groups.values() for i in range(0, len(own), columns)]
    figure, places = sheet(len(rows), columns, title, size, **room)
    panels = {
        name: figure.add_subplot(places[i, j])
        for i, row in enumerate(rows)
        for j, name in enumerate(row)
    }
    for name, panel in panels.items():
        panel.locator_params(nbins=5)
        panel.set_title(place(name))
    letter(panels.values())
    return figure, panels


def letter(panels: Any, titles: Sequence[str] = ()) -> None:
    panels = list(panels)
    for index, panel in enumerate(panels):
        mark = ascii_uppercase[index % 26] * (1 + index // 26) if len(panels) > 1 else ""
        panel.set_title(f"{mark}   {titles[index] if titles else panel.get_title('left')}".strip())


def legend(axes: Any, **options: Any) -> None:
    # Given explicitly, since a label that starts with _ would be left out.
    lines = [line for line in axes.lines if not line.get_label().startswith("_child")]
    axes.legend(lines, [line.get_label() for line in lines], **options)


def foot_for(count: int) -> float:
    return 0.12 + 0.18 * -(-count // 3)


def legend_below(figure: Figure, panels: Any) -> None:
    lines = {line.get_label(): line for panel in panels for line in panel.lines}
    lines = {text: line for text, line in lines.items() if not text.startswith("_child")}
    columns = max(3, int(figure.get_figwidth() / 1.8))
    figure.legend(list(lines.values()), list(lines), loc="lower center", ncols=columns)


def series(index: int, variant: int = 0) -> dict[str, Any]:
    """The style of one among several curves."""
    turn, shade = divmod(index, len(_SERIES))
    return {"color": _SERIES[shade], "linestyle": DASHES[(turn + variant) % 4]}


def colour(ion: str, model: dict[str, Any]) -> str:
    others = [name for name in model["ions"] if name not in _USUAL]
    return _USUAL.get(ion) or _SPARE[others.index(ion) % len(_SPARE)]


def mapped(ion: str, model: dict[str, Any]) -> str:
    """The concentration that maps show: the ion's, in the first compartment where it moves."""
    places = [*model["conducting"], *model["compartments"]]
    return next(f"{n}.{ion}" for n in places if ion in model["solutes"][n])
