"""Figures from stored results. They use no global Matplotlib state, and so need no display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..storage.snapshot import Snapshot
from ..support.simplices import facet_keys, twins
from .results import Results, load

MAX_SNAPSHOTS = 6


def grid_of_axes(rows: int, columns: int, width: float = 3.6, height: float = 3.0, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), dpi=150, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def draw_vectors(axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, arrows: int = 16) -> None:
    """`values` is [x, y, component]: arrows for the first two components, and colour for the third."""
    size = np.nanmax(np.linalg.norm(np.nan_to_num(values), axis=2)) or 1.0
    image = axes.pcolormesh(x, y, values[..., 2].T, cmap="coolwarm", vmin=-size, vmax=size, shading="gouraud",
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


def plot_run(folder: Path) -> list[Path]:
    """Draws the energy, the means and snapshots into the run's folder."""
    results = load(folder)
    figures = {"energy": plot_energy(results), "means": plot_means(results)}
    if results.times:
        figures["snapshots"] = plot_snapshots(results)
    if results.times and "heat" in results.info["case"]:
        figures["temperatures"] = plot_snapshots(results, heat=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    return [folder / f"{name}.png" for name in figures]


def _units(results: Results) -> tuple[tuple[float, str], tuple[float, str]]:
    """The size and the label of the units of time and of length."""
    if "material" not in results.info["case"]:
        return (1.0, ""), (1.0, "")
    return (1e-12, "ps") if results.history.t.iloc[-1] < 2e-9 else (1e-9, "ns"), (1e-9, "nm")


def _label(symbol: str, unit: str) -> str:
    return f"{symbol} ({unit})" if unit else symbol


def plot_energy(results: Results) -> Figure:
    history, ((second, unit), _) = results.history, _units(results)
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    for name in history.filter(regex="^energy_(?!u[xyz]$)"):
        axes.plot(history.t / second, history[name], lw=1, label=name.removeprefix("energy_"))
    axes.plot(history.t / second, history.energy, "k", label="total")
    dim = results.frame(0).points.shape[1] if unit and results.times else 0
    dim = 3 if dim and {"thickness", "area"} & results.info["case"]["mesh"].keys() else dim
    axes.set(xlabel=_label("$t$", unit), ylabel=_label("energy", ["", "J/m²", "J/m", "J"][dim]))
    axes.legend()
    return figure


def plot_means(results: Results) -> Figure:
    history, ((second, unit), _) = results.history, _units(results)
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    for name, label in {"ux": "$u_x$", "uy": "$u_y$", "uz": "$u_z$", "u_length": "$|u|$"}.items():
        axes.plot(history.t / second, history[name], "--" if name == "u_length" else "-", label=label)
    axes.set(xlabel=_label("$t$", unit), ylabel="volume mean")
    if "temperature" in history:
        twin = axes.twinx()
        twin.plot(history.t / second, history.temperature, ":k", label="$T$")
        if "lattice_temperature" in history and (history.lattice_temperature != history.temperature).any():
            twin.plot(history.t / second, history.lattice_temperature, "-.k", lw=1, label="lattice")
        twin.set_ylabel("mean temperature (K)")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def plot_snapshots(results: Results, heat: bool = False) -> Figure:
    numbers = np.unique(np.linspace(0, len(results.times) - 1, MAX_SNAPSHOTS).round().astype(int))
    (second, time_unit), length = _units(results)
    extent = np.ptp(results.frame(0, heat).points, axis=0)
    # In 3D each time gets three slices through the middle. The last axis named is the normal.
    planes = [(0, 1, 2), (0, 2, 1), (1, 2, 0)] if len(extent) == 3 else [(0, 1, 2)]
    aspect = extent[1] / extent[0] if len(extent) > 1 else 0.7
    columns = 3 if len(extent) == 3 else 1 if aspect < 0.35 else min(3, len(numbers))
    width = 8 if columns == 1 and aspect < 0.35 else 3.8
    rows = -(-len(numbers) * len(planes) // columns)
    figure, grid = grid_of_axes(rows, columns, width, 0.7 + 0.62 * width * min(aspect, 1.5))
    panels = iter(grid.flat)
    for number in numbers:
        frame = results.frame(number, heat)
        for plane, axes in zip(planes, panels):
            _draw_profile(axes, frame, length, heat) if len(extent) == 1 else draw_slice(
                axes, frame, plane, length, heat
            )
            axes.set_title(f"$t$ = {frame.t / second:.4g} {time_unit}", fontsize=10)
    for axes in panels:
        axes.remove()
    return figure


def _draw_profile(axes: Any, frame: Snapshot, length: tuple[float, str], heat: bool) -> None:
    x = np.linspace(frame.points.min(), frame.points.max(), 1000)
    curves = (
        {"temperature": "$T$ (K)", "lattice_temperature": "lattice"} if heat else {"u": ["$u_x$", "$u_y$", "$u_z$"]}
    )
    for name, label in curves.items():
        axes.plot(x / length[0], frame.evaluate(x[:, None], name), label=label)
    axes.set_xlabel(_label("$x$", length[1]))
    axes.legend(fontsize=8)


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


def draw_slice(axes: Any, frame: Snapshot, plane: tuple[int, int, int], length: tuple[float, str], heat: bool) -> None:
    low, extent, (i, j, normal) = frame.points.min(axis=0), np.ptp(frame.points, axis=0), plane
    pixels = 600 if "grain" in frame.fields else 200
    counts = [max(round(pixels * extent[n] / extent[[i, j]].max()), 8) for n in (i, j)]
    x, y = (low[n] + extent[n] * (np.arange(count) + 0.5) / count for n, count in zip((i, j), counts))
    points = np.tile(low + extent / 2, (len(x), len(y), 1))
    points[..., i], points[..., j] = x[:, None], y
    values = frame.evaluate(points.reshape(-1, len(low)), "temperature" if heat else "u").reshape(len(x), len(y), -1)
    x, y = x / length[0], y / length[0]
    if heat:
        _finish(axes, axes.pcolormesh(x, y, values[..., 0].T, cmap="inferno", rasterized=True), x, y, "$T$ (K)")
    else:
        draw_vectors(axes, x, y, values[..., list(plane)], f"$u_{'xyz'[normal]}$", 40 if len(y) < 0.35 * pixels else 16)
    if "grain" in frame.fields:
        lines = grain_boundaries(frame, normal)[..., [i, j]] / length[0]
        axes.add_collection(LineCollection(list(lines), colors="0.15", linewidths=0.4))
    axes.set(xlabel=_label(f"${'xyz'[i]}$", length[1]), ylabel=_label(f"${'xyz'[j]}$", length[1]))
