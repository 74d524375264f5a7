"""One quantity over time, as a GIF or as an MP4 for a talk."""

import subprocess
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FFMpegWriter, PillowWriter

from edfem._plots import scales
from edfem._plots.curves import along_x
from edfem._plots.labels import fitting, place
from edfem._plots.maps import planes_of
from edfem._plots.saving import fit_texts
from edfem._plots.style import colour, grid, mapped
from edfem._results.result import Result, nodal, reader_of
from edfem._support.errors import CaseError, RunError

_SECONDS = 10
_INCHES = 6.4, 3.6  # at 300 dots an inch that is 1920 by 1080, with text that a hall can read
_KINDS = {".gif": (100, 100), ".mp4": (250, 300)}  # the most frames, and dots an inch


def require_ffmpeg() -> None:
    if not FFMpegWriter.isAvailable():
        raise CaseError(
            "format: an MP4 needs the program ffmpeg; install it (apt install ffmpeg, or conda "
            "install ffmpeg), or use --animate for a GIF"
        )


def _writer(path: Path, frames: int) -> Any:
    rate = max(round(frames / _SECONDS), 2)
    if path.suffix == ".gif":
        return PillowWriter(rate)
    # Slide programs play only this coding of colours, and want a usual number of frames a second.
    plain = ["-pix_fmt", "yuv420p", "-r", "25", "-crf", "20", "-preset", "fast"]
    return FFMpegWriter(rate, "h264", extra_args=[*plain, "-movflags", "+faststart"])


def animate(result: Result, focus: np.ndarray, ion: str, path: Path, look: scales.Look) -> None:
    model, times = reader_of(result).model, reader_of(result).times
    name, (most, dots) = look.names[0] if look.names else mapped(ion, model), _KINDS[path.suffix]
    first, last = np.searchsorted(times, look.limits.get("time", times[[0, -1]]))
    frames = np.unique(np.linspace(first, last, most).round().astype(int).clip(0, len(times) - 1))
    field = (along_x(result, focus)[0] if len(focus) == 1 else result.fields)[name]
    shown = (scales.scalar(nodal(result, name, index)) for index in frames)
    extremes = np.array([(own.min(), own.max()) for own in shown])
    size = _INCHES[0], _INCHES[1] - 0.3 * bool(model["title"])
    figure, ((panel,),) = grid(1, 1, model["title"], size, bars=len(focus) > 1)
    figure.set_size_inches(_INCHES)
    if len(focus) == 1:
        stretch = scales.measure_x(panel.xaxis, model, look, field.x)
        factor = scales.measure_quantity(panel.yaxis, name, field.units, model, look, extremes)
        (line,) = panel.plot(stretch * field.x, factor * field[0], color=colour(ion, model))
        panel.update_datalim([(stretch * field.x[0], factor * end) for end in extremes.ravel()])
        panel.autoscale_view()
        panel.set_title(place(name))
        scales.keep_readable(panel)
    else:
        shading = scales.Shading(name, field.units, extremes, model, look)
        plane = next(planes_of(result, focus, name, frames[len(frames) // 2], look))
        image = plane.draw(panel, name, 0, shading)
    fit_texts(figure)
    pace, unit = fitting("", "s", times[frames])
    clock, writer = figure.text(0.02, 0.03, ""), _writer(path, len(frames))
    draft = path.with_stem(f".{uuid.uuid4().hex}")
    try:
        with writer.saving(figure, draft.absolute(), dots):  # so no name is taken for an option
            for index in frames:
                if len(focus) == 1:
                    line.set_ydata(factor * field[index])
                else:
                    image.set_data(shading.factor * plane.values(name, index))
                clock.set_text(f"t = {pace * times[index]:.6g} {unit.strip(' ()')}")
                writer.grab_frame()
        # On a full disk, ffmpeg may leave a file with no index, and report no failure.
        if path.suffix == ".mp4" and b"moov" not in draft.read_bytes()[:1000]:
            raise RunError(f"ffmpeg could not finish {path}; check the free space")
        draft.replace(path)
    except subprocess.CalledProcessError as error:
        raise RunError(f"ffmpeg could not write {path}: {error.stderr.strip()[-300:]}") from None
    finally:
        draft.unlink(missing_ok=True)
