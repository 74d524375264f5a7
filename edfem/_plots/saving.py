"""Fit a figure's texts to the room that they have, and write its file."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, offset_copy

_SMALLEST = 6.5  # points


def _fit(text: Any, room: float, may_wrap: bool = False) -> None:
    """Wrap a text once, or shrink it, until it is at most `room` pixels long."""

    def length() -> float:
        box = text.get_window_extent()
        return box.height if text.get_rotation() else box.width

    words = text.get_text()
    if len(words) * text.get_fontsize() * text.figure.dpi / 72 <= room:
        return  # it is certain to fit, and measuring is slow
    if may_wrap and length() > room:
        wrapped = (textwrap.wrap(words, width) for width in range(len(words) // 2, len(words) + 1))
        text.set_text("\n".join(next(lines for lines in wrapped if len(lines) < 3)))
    if (excess := length() / room) > 1:
        text.set_fontsize(max(text.get_fontsize() / excess, _SMALLEST))
    while length() > 1.02 * room and len(words := text.get_text()) > 2:
        text.set_text(f"{words[:-2]}…")


def _place_labels(panel: Any) -> None:
    # Counting the ticks' digits is much quicker than having Matplotlib measure them.
    ticks = panel.yaxis.get_major_formatter().format_ticks(list(panel.get_yticks()))
    panel.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of the title
    left = 9 + 5.5 * max([4, *map(len, ticks)])
    for axis, spot, shift in (
        (panel.xaxis, (0.5, 0), (0, -19)),
        (panel.yaxis, (0, 0.5), (-left, 0)),
    ):
        axis.set_label_coords(*spot, offset_copy(panel.transAxes, panel.figure, *shift, "points"))


def fit_texts(figure: Figure) -> Bbox:
    """Returns the part of the plane to save, in inches: the figure and all that juts out of it."""
    inch, outer = figure.dpi, [*figure.legends, *figure.texts]
    for text in figure.texts:
        _fit(text, figure.bbox.width - 0.2 * inch)
    for panel in figure.axes:
        panel.apply_aspect()
    for panel in figure.axes:
        box = panel.bbox
        if panel.get_label() == "<colorbar>":
            _fit(panel.yaxis.label, box.height + 0.7 * inch, may_wrap=True)
            outer += [panel] * bool(box.x1 > figure.bbox.x1 - 1.5 * inch)
            continue
        _place_labels(panel)
        _fit(panel.yaxis.label, box.height + 0.4 * inch, may_wrap=True)
        _fit(panel.xaxis.label, box.width + 0.5 * inch)
        starts = [other.bbox.x0 for other in figure.axes if other.get_title("left")]
        beside = min((x - 0.1 * inch for x in starts if x > box.x1), default=figure.bbox.x1)
        _fit(panel._left_title, beside - box.x0)  # noqa: SLF001 (it has no public name)
        outer += [panel.yaxis.label] * bool(box.x0 < 1.5 * inch and panel.axison)
    boxes = [part.get_tightbbox() for part in outer]
    whole = Bbox.union([figure.bbox, *(box.padded(3) for box in boxes if box and box.width > 0)])
    return whole.transformed(figure.dpi_scale_trans.inverted())


def save(figure: Figure, path: Path) -> None:
    own = {"pil_kwargs": {"compress_level": 1}} if path.suffix == ".png" else {"dpi": 300}
    figure.savefig(path, bbox_inches=fit_texts(figure), **own)
