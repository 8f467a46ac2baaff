"""Pictures of frames. They use no global Matplotlib state, and so need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..storage.snapshot import Snapshot
from ..support.simplices import facet_keys, twins

#: The size of a unit, and its name.
Unit = tuple[float, str]
#: The two axes of a slice, and its normal.
Plane = tuple[int, int, int]


def grid_of_axes(rows: int, columns: int, width: float = 3.6, height: float = 3.0, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), dpi=150, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def with_unit(symbol: str, unit: str) -> str:
    return f"{symbol} ({unit})" if unit else symbol


def most_varied(slices: Sequence[np.ndarray]) -> int:
    """Which component of some [x, y, component] to colour. The third has no arrows, so it needs to vary less."""
    spreads = np.nansum([np.nanstd(values, axis=(0, 1)) for values in slices if np.isfinite(values).any()], axis=0)
    return int(np.argmax((spreads * [1, 1, 4])[[2, 0, 1]].round(9)) + 2) % 3 if spreads.shape else 2


def draw_vectors(
    axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, arrows: int = 16, colour: int = 2
) -> None:
    """`values` is [x, y, component]: arrows for the first two components, and the `colour` for one."""
    size = np.nanmax(np.linalg.norm(np.nan_to_num(values), axis=2)) or 1.0
    image = axes.pcolormesh(x, y, values[..., colour].T, cmap="coolwarm", vmin=-size, vmax=size, shading="gouraud",
                            rasterized=True)  # fmt: skip
    pitch = max(np.ptp(x), np.ptp(y)) / arrows
    i, j = (slice((n := max(min(round(pitch / (c[1] - c[0])), len(c) // 2), 1)) // 2, None, n) for c in (x, y))
    axes.quiver(x[i], y[j], values[i, j, 0].T, values[i, j, 1].T, pivot="mid", angles="xy", scale_units="xy",
                scale=size / pitch, units="inches", width=0.011, color="0.1", minlength=0)  # fmt: skip
    _finish(axes, image, x, y, label)


def _finish(axes: Any, image: Any, x: np.ndarray, y: np.ndarray, label: str) -> None:
    axes.set(aspect="equal", xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    bar = axes.figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.05 * min(np.ptp(y) / np.ptp(x), 1), 1]))
    bar.formatter.set_powerlimits((-2, 4))
    bar.formatter.set_useMathText(True)
    bar.ax.yaxis.set_offset_position("left")
    bar.set_label(label)


def plot_frames(frames: Sequence[Snapshot], second: Unit, length: Unit, heat: bool = False) -> Figure:
    """In 3D each gets three slices through the middle."""
    extent = np.ptp(frames[0].points, axis=0)
    planes: list[Plane] = [(0, 1, 2), (0, 2, 1), (1, 2, 0)] if len(extent) == 3 else [(0, 1, 2)]
    aspect = extent[1] / extent[0] if len(extent) > 1 else 0.7
    columns = 3 if len(extent) == 3 else 1 if aspect < 0.35 else min(3, len(frames))
    width = 8 if columns == 1 and aspect < 0.35 else 3.8
    figure, grid = grid_of_axes(
        -(-len(frames) * len(planes) // columns), columns, width, 0.7 + 0.62 * width * min(aspect, 1.5)
    )
    for first, plane in enumerate(planes):
        panels = grid.ravel()[first :: len(planes)]
        slices = [_slice(frame, plane, heat) for frame in frames] if len(extent) > 1 else []
        colour = most_varied([values for *_, values in slices]) if slices and not heat else 2
        for i, (axes, frame) in enumerate(zip(panels, frames)):
            _draw_slice(axes, frame, plane, slices[i], length, colour) if slices else _draw_profile(
                axes, frame, length, heat
            )
            axes.set_title(f"$t$ = {frame.t / second[0]:.4g} {second[1]}", fontsize=10)
    for axes in grid.ravel()[len(frames) * len(planes) :]:
        axes.remove()
    return figure


def _draw_profile(axes: Any, frame: Snapshot, length: Unit, heat: bool) -> None:
    x = np.linspace(frame.points.min(), frame.points.max(), 1000)
    curves = (
        {"temperature": "$T$ (K)", "lattice_temperature": "lattice"} if heat else {"u": ["$u_x$", "$u_y$", "$u_z$"]}
    )
    for name, label in curves.items():
        axes.plot(x / length[0], frame.evaluate(x[:, None], name), label=label)
    axes.set_xlabel(with_unit("$x$", length[1]))
    axes.legend(fontsize=8)


def _slice(frame: Snapshot, plane: Plane, heat: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coordinates along its axes, and the temperature or the components of u in the plane's order."""
    low, extent, (i, j, _) = frame.points.min(axis=0), np.ptp(frame.points, axis=0), plane
    pixels = 600 if "grain" in frame.fields and not heat else 200
    counts = [max(round(pixels * extent[n] / extent[[i, j]].max()), 8) for n in (i, j)]
    x, y = (low[n] + extent[n] * (np.arange(count) + 0.5) / count for n, count in zip((i, j), counts))
    points = np.tile(low + extent / 2, (len(x), len(y), 1))
    points[..., i], points[..., j] = x[:, None], y
    values = frame.evaluate(points.reshape(-1, len(low)), "temperature" if heat else "u").reshape(len(x), len(y), -1)
    return x, y, values if heat else values[..., list(plane)]


def _draw_slice(axes: Any, frame: Snapshot, plane: Plane, found: tuple, length: Unit, colour: int) -> None:
    (i, j, normal), x, y, values = plane, found[0] / length[0], found[1] / length[0], found[2]
    if values.shape[2] == 1:
        _finish(axes, axes.pcolormesh(x, y, values[..., 0].T, cmap="inferno", rasterized=True), x, y, "$T$ (K)")
    else:
        draw_vectors(axes, x, y, values, f"$u_{'xyz'[plane[colour]]}$", 40 if len(y) < 0.35 * len(x) else 16, colour)
    if "grain" in frame.fields:
        lines = grain_boundaries(frame, normal)[..., [i, j]] / length[0]
        axes.add_collection(LineCollection(list(lines), colors="0.15", linewidths=0.4))
    axes.set(xlabel=with_unit(f"${'xyz'[i]}$", length[1]), ylabel=with_unit(f"${'xyz'[j]}$", length[1]))


def grain_boundaries(frame: Snapshot, normal: int = 2) -> np.ndarray:
    """[line, end, axis]. In 3D they are those in the middle plane across the `normal` axis."""
    cells, low, extent = frame.cells[:, frame.corners], frame.points.min(axis=0), np.ptp(frame.points, axis=0)
    places, width = np.unique(((frame.points - low) / extent).round(8), axis=0, return_inverse=True)[1], cells.shape[1]
    cell, opposite = np.divmod(twins(facet_keys(places.ravel()[cells], len(places))), width)
    differs = np.ptp(frame.fields["grain"][cells[cell, 0]], axis=1) > 0.5
    facets = frame.points[cells[cell[differs, :1], (opposite[differs, :1] + np.arange(1, width)) % width]]
    if width == 3:
        return facets
    heights = facets[..., normal] - (low + 0.500001 * extent)[normal]
    facet, a = np.nonzero((heights > 0) != np.roll(heights > 0, -1, axis=1))
    b = (a + 1) % 3
    share = heights[facet, a] / (heights[facet, a] - heights[facet, b])
    return (facets[facet, a] + share[:, None] * (facets[facet, b] - facets[facet, a])).reshape(-1, 2, 3)
