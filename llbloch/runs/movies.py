"""An animation of stored frames, as a GIF."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..storage.series import Entry
from .panels import Scales, draw_temperature, draw_u
from .pictures import STRIP_WIDTH, entitle, grid_of_axes, panel_size, spread
from .sections import Section

#: Pillow holds a whole GIF in memory, at a byte for each pixel. So a movie skips frames if there are more than this.
MAX_FRAMES = 200
DPI = 100
#: A single row of more panels than this is broken into two.
MAX_COLUMNS = 3
#: The width of a panel that is no strip, and the height of the caption, in inches.
WIDTH, CAPTION_HEIGHT = 4.8, 0.4
#: A movie lasts about this many milliseconds, unless a frame would then be shown for less or more than the others.
DURATION, SHORTEST_FRAME, LONGEST_FRAME = 8000, 50, 500
#: The last frame stays for so many milliseconds, so that the end can be told from the start.
PAUSE = 1500


class Shot(NamedTuple):
    """A stored frame, and what the movie says above it, such as its time."""

    entry: Entry
    caption: str


def write_movie(path: Path, shots: Sequence[Shot], sections: Sequence[Section], heat: bool) -> None:
    """Writes a GIF of some frames, on scales that hold them all. It reads one at a time.

    Args:
        path: The file to write.
        shots: The frames. Of more than `MAX_FRAMES`, it takes so many from the first to the last.
        sections: What to show of each.
        heat: Whether to show the temperature beside u.
    """
    shots = [shots[number] for number in spread(len(shots), MAX_FRAMES)]
    figure, show = _stage(shots, sections, heat)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    # The panels must not move with the width of the caption.
    figure.set_layout_engine("none")

    def pictures() -> Iterator[Image.Image]:
        for shot in shots:
            show(shot)
            canvas.draw()
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            yield picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)

    each = int(np.clip(DURATION / len(shots), SHORTEST_FRAME, LONGEST_FRAME))
    durations = [each] * (len(shots) - 1) + [PAUSE]
    others = pictures()
    next(others).save(path, "GIF", save_all=True, append_images=others, duration=durations, loop=0)


def _stage(shots: Sequence[Shot], sections: Sequence[Section], heat: bool) -> tuple[Figure, Callable[[Shot], None]]:
    """Returns the movie's figure, and a function that shows a shot in it."""
    scales = Scales()
    for entry, _ in shots:
        scales.widen(entry.snapshot())
        if heat:
            scales.widen(entry.with_temperatures())

    drawers = [(draw_u, Entry.snapshot), (draw_temperature, Entry.with_temperatures)][: 1 + heat]
    figure, panels = _lay_out(sections, len(drawers))
    shows = []
    for (draw, read), row in zip(drawers, panels):
        first = read(shots[0].entry)
        shows.append([draw(axes, section, first, scales) for axes, section in zip(row, sections)])
        for axes, section in zip(row, sections):
            entitle(axes, section)
    caption = figure.suptitle(shots[0].caption, fontsize=13)

    def show(shot: Shot) -> None:
        caption.set_text(shot.caption)
        for (_, read), row in zip(drawers, shows):
            frame = read(shot.entry)
            for show_in_panel in row:
                show_in_panel(frame)

    return figure, show


def _lay_out(sections: Sequence[Section], fields: int) -> tuple[Figure, np.ndarray]:
    """Returns a figure, and its panels as [field, section]. Two fields stand side by side if that leaves them room."""
    if len(sections) > 1:
        width, height = max(panel_size(section, WIDTH) for section in sections)
        is_stacked = True
    else:
        is_stacked = panel_size(sections[0])[0] == STRIP_WIDTH
        width, height = panel_size(sections[0], STRIP_WIDTH if is_stacked else WIDTH)
    rows, columns = (fields, len(sections)) if is_stacked else (1, fields)
    if rows == 1 and columns > MAX_COLUMNS:
        rows, columns = 2, math.ceil(columns / 2)
    figure, grid = grid_of_axes(rows, columns, width, height + CAPTION_HEIGHT / rows)
    figure.set_dpi(DPI)
    count = fields * len(sections)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, grid.ravel()[:count].reshape(fields, len(sections))
