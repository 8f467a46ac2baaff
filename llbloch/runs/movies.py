"""An animation of stored frames, as a GIF."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..storage.series import Entry
from ..storage.snapshot import Snapshot
from .panels import Scales, Show, draw_temperature, draw_u, shown_vectors
from .pictures import STRIP_WIDTH, entitle, panel_size, spread
from .sections import Section

#: Pillow holds a whole GIF in memory, at a byte for each pixel. So a movie skips frames if there are more than this.
MAX_FRAMES = 200
DPI = 100
LAYOUT_ROUNDS = 3
#: A single row of more panels than this is broken into two.
MAX_COLUMNS = 3
#: The width of a panel that is no strip, and the height of the caption, in inches.
WIDTH, CAPTION_HEIGHT = 4.8, 0.4
CURVE_WIDTH, CURVE_HEIGHT = 4.2, 3.2
#: A movie lasts about this many milliseconds, unless a frame would then be shown for less or more than the others.
DURATION, SHORTEST_FRAME, LONGEST_FRAME = 8000, 50, 500
#: The last frame stays for so many milliseconds, so that the end can be told from the start.
PAUSE = 1500

#: Brings a part of the figure to the frame of this number.
ShowFrame: TypeAlias = Callable[[int], None]


class Curve(NamedTuple):
    """A curve with a point for each frame, along which a dot moves beside the frames."""

    x: np.ndarray
    y: np.ndarray
    x_label: str
    y_label: str


@dataclass
class Movie:
    """An animation of stored frames, on scales that hold them all. It reads one frame at a time.

    Attributes:
        entries: The frames. Of more than `MAX_FRAMES`, it takes so many from the first to the last.
        captions: What it says above each, such as its time.
        sections: What it shows of each.
        has_heat: Whether it shows the temperature beside u.
        curve: What it shows beside the frames, if anything.
    """

    entries: Sequence[Entry]
    captions: Sequence[str]
    sections: Sequence[Section]
    has_heat: bool = False
    curve: Curve | None = None

    def write(self, path: Path) -> None:
        """Writes the movie as a GIF."""
        numbers = spread(len(self.entries), MAX_FRAMES)
        figure, shows = self._draw(numbers)
        canvas = FigureCanvasAgg(figure)
        # Panels of fixed proportions take a few rounds to settle. After that they must not move with the caption.
        for _ in range(LAYOUT_ROUNDS):
            figure.draw_without_rendering()
        figure.set_layout_engine("none")

        def pictures() -> Iterator[Image.Image]:
            for number in numbers:
                for show in shows:
                    show(number)
                canvas.draw()
                picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
                yield picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)

        each = int(np.clip(DURATION / len(numbers), SHORTEST_FRAME, LONGEST_FRAME))
        durations = [each] * (len(numbers) - 1) + [PAUSE]
        others = pictures()
        next(others).save(path, "GIF", save_all=True, append_images=others, duration=durations, loop=0)

    def _draw(self, numbers: list[int]) -> tuple[Figure, list[ShowFrame]]:
        """Returns the figure for the frames of these numbers, and the functions that bring its parts to one of them."""
        vectors = shown_vectors(self.entries[0].snapshot())
        figure, panels, beside = _lay_out(self.sections, len(vectors) + self.has_heat, self.curve is not None)
        caption = figure.suptitle(self.captions[0], fontsize=13)
        shows: list[ShowFrame] = [lambda number: caption.set_text(self.captions[number])]
        shows.append(self._draw_fields(panels, draw_u, Entry.snapshot, numbers, vectors))
        if self.has_heat:
            shows.append(self._draw_fields(panels[-1:], draw_temperature, Entry.with_temperatures, numbers, {"u": ""}))
        if self.curve and beside:
            shows.append(_draw_curve(beside, self.curve))
        return figure, shows

    def _draw_fields(
        self,
        panels: np.ndarray,
        draw: Callable[..., Show],
        read: Callable[[Entry], Snapshot],
        numbers: list[int],
        labels: dict[str, str],
    ) -> ShowFrame:
        """Draws the vectors that have these labels, or the temperature, in panels [field, section], with `draw`."""
        every_scale = [Scales(vector) for vector in labels]
        for number in numbers:
            frame = read(self.entries[number])
            for scales in every_scale:
                scales.widen(frame)
        first = read(self.entries[0])
        shows = []
        for row, scales in zip(panels, every_scale):
            for axes, section in zip(row, self.sections):
                shows.append(draw(axes, section, first, scales))
                entitle(axes, section, labels[scales.vector])

        def show(number: int) -> None:
            frame = read(self.entries[number])
            for show_in_panel in shows:
                show_in_panel(frame)

        return show


def _draw_curve(axes: Axes, curve: Curve) -> ShowFrame:
    axes.plot(curve.x, curve.y, color="0.6")
    (dot,) = axes.plot(curve.x[:1], curve.y[:1], "o", color="tab:red")
    axes.set(xlabel=curve.x_label, ylabel=curve.y_label)
    return lambda number: dot.set_data([curve.x[number]], [curve.y[number]])


def _lay_out(sections: Sequence[Section], fields: int, has_curve: bool) -> tuple[Figure, np.ndarray, Axes | None]:
    """Returns a figure, its panels as [field, section], and that of any curve."""
    is_strip = len(sections) == 1 and panel_size(sections[0])[0] == STRIP_WIDTH
    width, height = max(panel_size(section, STRIP_WIDTH if is_strip else WIDTH) for section in sections)
    rows, columns = (fields, len(sections)) if is_strip or len(sections) > 1 else (1, fields)
    if rows == 1 and columns > MAX_COLUMNS:
        rows, columns = 2, math.ceil(columns / 2)

    widths = [width] * columns + [CURVE_WIDTH] * has_curve
    total_height = max(rows * height, CURVE_HEIGHT * has_curve) + CAPTION_HEIGHT
    figure = Figure(figsize=(sum(widths), total_height), dpi=DPI, layout="constrained")
    grid = figure.add_gridspec(rows, len(widths), width_ratios=widths)
    panels = [figure.add_subplot(grid[divmod(place, columns)]) for place in range(fields * len(sections))]
    beside = figure.add_subplot(grid[:, -1]) if has_curve else None
    return figure, np.reshape(np.array(panels), (fields, len(sections))), beside
