"""The picture of a 1D run: maps of u and of the temperatures over depth and time."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import plots
from .panels import (
    COMPONENTS,
    ELECTRONS,
    HEAT_COLOURS,
    LATTICE,
    LEAST_MOMENT,
    U_COLOURS,
    mark_boundaries,
    name_parts,
    shown_vectors,
    temperature_profile,
    temperature_range,
)
from .pictures import grid_of_axes, spread
from .rulers import Ruler
from .sections import Section

#: With fewer frames than this, a map shows no more than the snapshots do.
LEAST_TIMES = 3
#: A map has about this many pixels across, so more frames would not show.
MAX_TIMES = 1000
#: A component of u gets a map if it reaches this fraction of the greatest |u|. So does |u| if it varies by as much.
LEAST_OF_INTEREST = 0.01
#: A scale of u spans at least this fraction of the greatest |u|, so that it does not magnify rounding errors.
LEAST_SPAN = 1e-4
#: A column has at most this many maps, which is as many as one sublattice can have.
MAX_ROWS = 6
#: The colours of a quantity that keeps its sign.
ONE_SIGN_COLOURS = "viridis"
#: Where a layer has no u, or no electrons.
BLANK = "0.88"


class Map(NamedTuple):
    """One quantity as [time, pixel], with the colours and the range in which it is drawn."""

    label: str
    values: np.ndarray
    colours: str
    limits: tuple[float, float]


def plot_depth_map(results: plots.StoredRun) -> Figure:
    """Returns maps of a 1D run, with time to the right and x downwards. Each frame fills the times that are nearest."""
    (section,) = plots.sections(results, heat=True)
    # Of two frames at one time, around a relaxation, the first fills the times before and the second those after.
    numbers = list(spread(len(results.times), MAX_TIMES))
    vectors = shown_vectors(results.frame(0))
    frames = map(results.frame, numbers)
    samples = np.array([[section.sample(frame, vector) for vector in vectors] for frame in frames])
    maps = []
    for label, u in zip(vectors.values(), samples.swapaxes(0, 1)):
        maps += _maps_of_u(u, label)
    if plots.has_heat(results):
        maps += _maps_of_heat(results, section, numbers)

    clock = plots.time_ruler(results)
    (depth,) = section.rulers
    # The edges lie halfway between the frames as the axis shows them.
    places = clock.place(np.array(results.times)[numbers])
    t = clock.value([places[0], *(places[1:] + places[:-1]) / 2, places[-1]]) / clock.unit.size
    x = depth.value(np.linspace(0, 1, len(section.pixels[0]) + 1)) / depth.unit.size

    figure, columns = _lay_out(len(maps))
    panels = [axes for column in columns for axes in column]
    for axes, (label, values, colours, limits) in zip(panels, maps):
        image = axes.pcolormesh(t, x, values.T, cmap=colours, clim=limits, rasterized=True)
        axes.set_facecolor(BLANK)
        ruler = _cropped(section, values)
        ruler.apply(axes, "y")
        axes.invert_yaxis()
        mark_boundaries(axes, ruler, "y", "0.6")
        name_parts(axes, ruler, "y", section.layers)
        bar = figure.colorbar(image, ax=axes, label=label, pad=0.02, aspect=12)
        bar.ax.ticklabel_format(useOffset=False)
    for column in columns:
        plots.mark_stages(column, clock, results, "0.6")
    return figure


def _lay_out(count: int) -> tuple[Figure, list[list[Axes]]]:
    """Returns a figure, and so many panels in columns of about equal length."""
    column_count = math.ceil(count / MAX_ROWS)
    rows = math.ceil(count / column_count)
    figure, grid = grid_of_axes(rows, column_count, 7.5 if column_count == 1 else 6, 1.8 + 0.8 / rows, sharex="col")
    for unused in grid.T.ravel()[count:]:
        unused.remove()
    columns = [list(column[: count - rows * number]) for number, column in enumerate(grid.T)]
    columns[-1][-1].tick_params(labelbottom=True)
    return figure, columns


def _cropped(section: Section, values: np.ndarray) -> Ruler:
    """Returns the axis of depth without the layers at its ends in which a quantity [time, pixel] has no value."""
    (depth,) = section.rulers
    x = section.pixels[0][np.isfinite(values[0])]
    ends = depth.edges[depth.edges < x.min()].max(), depth.edges[depth.edges > x.max()].min()
    return Ruler(depth.quantity, depth.unit, ends, depth.boundaries.tolist(), depth.edges.tolist())


def _maps_of_u(u: np.ndarray, name: str) -> list[Map]:
    """Returns a map for each component that u [time, pixel, component] has, and for |u| if that adds to them.

    With two sublattices, `name` says in the labels which vector it is.
    """
    lengths = np.linalg.norm(u, axis=2)
    longest = np.nanmax(lengths, initial=0)
    if name and longest < LEAST_MOMENT:
        return (
            [Map(f"{name}\n$|u|$", lengths, ONE_SIGN_COLOURS, (0, LEAST_MOMENT))] if np.isfinite(lengths).any() else []
        )
    fields = {
        label: values
        for label, values in zip(COMPONENTS, np.moveaxis(u, 2, 0))
        if np.nanmax(np.abs(values)) >= LEAST_OF_INTEREST * longest
    }
    if len(fields) > 1 and longest - np.nanmin(lengths) > LEAST_OF_INTEREST * longest:
        fields["$|u|$"] = lengths

    maps = []
    for symbol, values in fields.items():
        label = f"{name}\n{symbol}".strip()
        low, high = np.nanmin(values), np.nanmax(values)
        if low < 0 < high:
            reach = max(-low, high)
            maps.append(Map(label, values, U_COLOURS, (-reach, reach)))
        else:
            maps.append(Map(label, values, ONE_SIGN_COLOURS, (low, max(high, low + LEAST_SPAN * longest))))
    return maps


def _maps_of_heat(results: plots.StoredRun, section: Section, numbers: list[int]) -> list[Map]:
    """Returns the maps of the electrons' and the lattice's temperature through all layers, or one if they are one."""
    frames = (results.frame(number, heat=True) for number in numbers)
    profiles = [[temperature_profile(section, frame, name) for name in (ELECTRONS, LATTICE)] for frame in frames]
    electrons, lattice = np.swapaxes(profiles, 0, 1)
    fields = {"$T$ (K)": lattice}
    if np.nan_to_num(electrons - lattice).any():
        fields = {"electrons, $T_e$ (K)": electrons, "lattice, $T_l$ (K)": lattice}
    return [Map(label, T, HEAT_COLOURS, temperature_range(np.nanmin(T), np.nanmax(T))) for label, T in fields.items()]
