"""Pictures of frames. They use no global Matplotlib state, and so need no display. Sizes are in inches."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ..storage.snapshot import Snapshot
from .grain_lines import grain_boundaries

#: A sample whose height is below this fraction of its width is a strip, which gets a wide panel and more arrows.
STRIP_ASPECT = 0.35
#: The number of arrows along the longer side of a slice, and of a strip.
ARROWS, STRIP_ARROWS = 16, 40
#: The number of pixels along the longer side of a slice. With more, the edges of grains stay sharp.
PIXELS, GRAIN_PIXELS = 200, 600
#: The least number of pixels along the shorter side.
LEAST_PIXELS = 8
#: The number of points on a curve along a 1D mesh.
PROFILE_POINTS = 1000
#: The component across a slice has no arrows. So it gets the colour unless another varies this many times as much.
NORMAL_PREFERENCE = 4


class Unit(NamedTuple):
    """A unit on a picture's axis: its size in the case's own units, and its symbol."""

    size: float
    symbol: str


class Units(NamedTuple):
    """The units in which the pictures of a run give times and lengths."""

    time: Unit
    length: Unit


NO_UNIT = Unit(1.0, "")


class Plane(NamedTuple):
    """The axes of space that point to the right in a picture, upwards, and across it."""

    right: int
    up: int
    normal: int


PLANES = [Plane(0, 1, 2), Plane(0, 2, 1), Plane(1, 2, 0)]


class Slice(NamedTuple):
    """A field at the pixels of a plane through the middle of the mesh."""

    plane: Plane
    #: The coordinates of the pixels, to the right and upwards.
    x: np.ndarray
    y: np.ndarray
    #: The temperature as [x, y], or u as [x, y, component], with its components in the plane's order.
    values: np.ndarray


def grid_of_axes(
    rows: int, columns: int, width: float = 3.6, height: float = 3.0, **options: Any
) -> tuple[Figure, np.ndarray]:
    """Returns a new figure, and its panels as [row, column].

    Args:
        rows: The number of rows of panels.
        columns: The number of panels in a row.
        width: The width of one panel.
        height: Its height.
        options: Those of Matplotlib's `subplots`, such as `sharex`.
    """
    figure = Figure(figsize=(width * columns, height * rows), dpi=150, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def single_axes(width: float, height: float) -> tuple[Figure, Axes]:
    """Returns a new figure, and its one panel."""
    figure, grid = grid_of_axes(1, 1, width, height)
    return figure, grid[0, 0]


def with_unit(quantity: str, unit: str) -> str:
    """Returns an axis label such as "t (ps)", or the quantity alone if it has no unit."""
    return f"{quantity} ({unit})" if unit else quantity


def as_png(figure: Figure) -> bytes:
    """Returns the figure as a PNG file, at a size that suits a notebook."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def plot_frames(
    frames: Sequence[Snapshot], time_unit: tuple[float, str], length_unit: tuple[float, str], heat: bool = False
) -> Figure:
    """Returns a picture of each frame: curves in 1D, a map in 2D, and three slices through the middle in 3D.

    Args:
        frames: Frames on one mesh.
        time_unit: The size and the symbol of the unit in the titles, such as (1e-12, "ps").
        length_unit: Those of the unit on the axes.
        heat: Whether to show the temperature in the place of u.
    """
    units = Units(Unit(*time_unit), Unit(*length_unit))
    extent = np.ptp(frames[0].points, axis=0)
    dim = len(extent)
    planes = PLANES if dim == 3 else PLANES[:1]
    figure, panels = _lay_out(extent, len(frames), len(planes))

    for plane, column in zip(planes, panels.T):
        if dim == 1:
            for axes, frame in zip(column, frames):
                _draw_profile(axes, frame, units.length, heat)
        else:
            slices = [_slice(frame, plane, heat) for frame in frames]
            colour = None if heat else _most_varied([piece.values for piece in slices])
            for axes, frame, piece in zip(column, frames, slices):
                _draw_slice(axes, frame, piece, units.length, colour)
        for axes, frame in zip(column, frames):
            axes.set_title(f"$t$ = {frame.t / units.time.size:.4g} {units.time.symbol}", fontsize=10)
    return figure


def draw_vectors(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, arrows: int = ARROWS, colour: int = 2
) -> None:
    """Draws a vector field, with arrows for its first two components and a colour map for one.

    Args:
        axes: The panel to draw in.
        x: The equally spaced coordinates to the right.
        y: Those upwards.
        values: The vectors as [x, y, component], with NaN outside the sample.
        label: That of the colour bar.
        arrows: About how many arrows stand along the longer side.
        colour: The component that the colour shows.
    """
    longest = np.linalg.norm(np.nan_to_num(values), axis=2).max() or 1.0
    image = axes.pcolormesh(
        x, y, values[..., colour].T, cmap="coolwarm", vmin=-longest, vmax=longest, shading="gouraud", rasterized=True
    )
    spacing = max(np.ptp(x), np.ptp(y)) / arrows
    along_x = _thinned(x, spacing)
    along_y = _thinned(y, spacing)
    vectors = values[along_x, along_y]
    axes.quiver(
        x[along_x],
        y[along_y],
        vectors[..., 0].T,
        vectors[..., 1].T,
        pivot="mid",
        angles="xy",
        scale_units="xy",
        scale=longest / spacing,
        units="inches",
        width=0.011,
        color="0.1",
        minlength=0,
    )
    _finish_map(axes, image, x, y, label)


def _lay_out(extent: np.ndarray, frames: int, planes: int) -> tuple[Figure, np.ndarray]:
    """Returns a figure whose panels suit the shape of the mesh, and those panels as [frame, plane]."""
    aspect = extent[1] / extent[0] if len(extent) > 1 else 0.7
    width = 3.8
    if planes > 1:
        columns = planes
    elif aspect < STRIP_ASPECT:
        columns = 1
        width = 8
    else:
        columns = min(3, frames)
    # The title and the labels take a fixed height, and the colour bar and the labels a share of the width.
    height = 0.7 + 0.62 * width * min(aspect, 1.5)

    count = frames * planes
    figure, grid = grid_of_axes(math.ceil(count / columns), columns, width, height)
    panels = grid.ravel()
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count].reshape(frames, planes)


def _draw_profile(axes: Axes, frame: Snapshot, length: Unit, heat: bool) -> None:
    """Draws the temperatures or the components of u along a 1D mesh."""
    x = np.linspace(frame.points.min(), frame.points.max(), PROFILE_POINTS)

    def draw(field: str, label: str | list[str]) -> None:
        axes.plot(x / length.size, frame.evaluate(x[:, None], field), label=label)

    if heat:
        draw("temperature", "$T$ (K)")
        draw("lattice_temperature", "lattice")
    else:
        draw("u", ["$u_x$", "$u_y$", "$u_z$"])
    axes.set_xlabel(with_unit("$x$", length.symbol))
    axes.legend(fontsize=8)


def _slice(frame: Snapshot, plane: Plane, heat: bool) -> Slice:
    """Returns the temperature or u on a plane through the middle of the mesh."""
    low = frame.points.min(axis=0)
    extent = np.ptp(frame.points, axis=0)
    longer_side = max(extent[plane.right], extent[plane.up])
    pixels = GRAIN_PIXELS if "grain" in frame.fields and not heat else PIXELS

    def pixel_centres(axis: int) -> np.ndarray:
        count = max(round(pixels * extent[axis] / longer_side), LEAST_PIXELS)
        return low[axis] + extent[axis] * (np.arange(count) + 0.5) / count

    x = pixel_centres(plane.right)
    y = pixel_centres(plane.up)
    points = np.tile(low + extent / 2, (len(x), len(y), 1))
    points[..., plane.right] = x[:, None]
    points[..., plane.up] = y
    points = points.reshape(-1, len(extent))
    if heat:
        return Slice(plane, x, y, frame.evaluate(points, "temperature").reshape(len(x), len(y)))
    u = frame.evaluate(points, "u").reshape(len(x), len(y), -1)
    return Slice(plane, x, y, u[..., list(plane)])


def _most_varied(slices: Sequence[np.ndarray]) -> int:
    """Returns the component that is best shown in colour, of some vectors as [x, y, component] in a plane's order."""
    right, up, normal = range(3)
    spreads = [np.nanstd(values, axis=(0, 1)) for values in slices if np.isfinite(values).any()]
    if not spreads:
        return normal
    scores = np.nansum(spreads, axis=0)
    scores[normal] *= NORMAL_PREFERENCE
    # Rounding errors must not decide a tie, which goes to the first of these.
    scores = scores.round(9)
    return max((normal, right, up), key=lambda component: scores[component])


def _draw_slice(axes: Axes, frame: Snapshot, piece: Slice, length: Unit, colour: int | None) -> None:
    """Draws a slice of u with the component `colour` in colour, or with None a slice of the temperature."""
    plane = piece.plane
    x = piece.x / length.size
    y = piece.y / length.size
    if colour is None:
        image = axes.pcolormesh(x, y, piece.values.T, cmap="inferno", rasterized=True)
        _finish_map(axes, image, x, y, "$T$ (K)")
    else:
        arrows = STRIP_ARROWS if len(y) < STRIP_ASPECT * len(x) else ARROWS
        draw_vectors(axes, x, y, piece.values, f"$u_{'xyz'[plane[colour]]}$", arrows, colour)
    if "grain" in frame.fields:
        lines = grain_boundaries(frame, plane.normal)[..., [plane.right, plane.up]] / length.size
        axes.add_collection(LineCollection(list(lines), colors="0.15", linewidths=0.4))
    axes.set_xlabel(with_unit(f"${'xyz'[plane.right]}$", length.symbol))
    axes.set_ylabel(with_unit(f"${'xyz'[plane.up]}$", length.symbol))


def _thinned(coordinates: np.ndarray, spacing: float) -> slice:
    """Returns the slice that picks coordinates about `spacing` apart, and at least two where there are that many."""
    stride = round(spacing / (coordinates[1] - coordinates[0]))
    stride = max(min(stride, len(coordinates) // 2), 1)
    return slice(stride // 2, None, stride)


def _finish_map(axes: Axes, image: QuadMesh, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Gives a map its true proportions, and a colour bar of its own height."""
    axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    bar_width = 0.05 * min(np.ptp(y) / np.ptp(x), 1)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, bar_width, 1)))
    assert isinstance(bar.formatter, ScalarFormatter)
    bar.formatter.set_powerlimits((-2, 4))
    bar.formatter.set_useMathText(True)
    bar.ax.yaxis.set_offset_position("left")
    bar.set_label(label)
