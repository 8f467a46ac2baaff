"""The picture of a case before it runs: its mesh and regions, beside its initial state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ..storage.layers import StoredLayer
from ..storage.snapshot import Snapshot
from .panels import Scales, draw_u, frame_section, name_parts, shown_vectors
from .pictures import STRIP_WIDTH, entitle, grid_of_axes, panel_size
from .rulers import Unit, plain
from .sections import FLAT, UPRIGHT, Plane, Section, borders, grain_boundaries, rulers_around, section_through

#: The width of a panel that is no strip, and the heights of the title, of a row of the legend and of a 1D mesh's panel.
WIDTH, TITLE_HEIGHT, LEGEND_ROW, BAR_HEIGHT = 5.4, 0.4, 0.25, 1.5
LEGEND_COLUMNS = 4
#: With two sublattices there are more panels, so each is only so wide, and those of a 1D mesh are only so high.
PAIR_WIDTH, PAIR_PROFILE_HEIGHT = 4.4, 2.2
#: The legend names at most this many regions.
MAX_NAMED = 24
#: A 3D sample gets at most this many flat sections, to show regions that the others miss.
MAX_FLAT_SECTIONS = 3
#: The edges of up to this many cells across a panel are drawn in full. More are fainter, or all would be black.
CLEAR_CELLS = 24

#: Matplotlib's properties of a line, a marker or a patch.
Style: TypeAlias = dict[str, Any]

MAGNET_COLOURS = [colormaps["Set3"](number) for number in (4, 5, 6, 3, 2, 11, 0, 7, 9, 10, 1)]
OTHER_COLOURS = ["0.93", "0.8", "#e8e0cf", "0.68", "#d3dde0"]
PINNED_HATCH = "..."
OUTLINE: Style = {"color": "0.1", "linewidth": 0.9}
INTERFACE: Style = {"color": "#c2185b", "linewidth": 2.2}
CONTACT: Style = {"color": "#e65100", "linewidth": 2.2, "linestyle": (0, (2, 1))}
GRAIN_BOUNDARY: Style = {"color": "#1a237e", "linewidth": 1.1}
PROBE: Style = {"marker": "o", "markersize": 6, "markerfacecolor": "w", "color": "k", "linestyle": "none"}
STRAY_PROBE: Style = PROBE | {"marker": "D", "markerfacecolor": "gold"}


class Region(NamedTuple):
    """The cells of a region that are magnetic, or those that are not. The cells of no region have the name ""."""

    name: str
    is_magnetic: bool
    is_pinned: bool

    @property
    def label(self) -> str:
        """What the legend calls it."""
        if not self.name:
            return "magnet" if self.is_magnetic else "not magnetic"
        if not self.is_magnetic:
            return f"{plain(self.name)} (not magnetic)"
        return plain(self.name) + (" (pinned)" if self.is_pinned else "")


class Interface(NamedTuple):
    """Two regions, by their names, between which u jumps or else only the temperature."""

    name: str
    between: list[str]
    cuts_u: bool


@dataclass(eq=False)
class Preview:
    """A case's whole mesh and what it holds, as plain arrays.

    Attributes:
        vertices: The coordinates [cell, vertex, axis] of all cells, magnetic or not.
        labels: Each cell's place in `regions`.
        initial: u on the magnet, and the grains if there are any.
        nodes: The number of nodes at which u is unknown.
        probes: Their points, by their names.
        stray_probes: The same for those of the stray field, without the coordinates that the mesh lacks.
        unit: That of the lengths in the picture.
    """

    vertices: np.ndarray
    labels: np.ndarray
    regions: list[Region]
    layers: list[StoredLayer]
    interfaces: list[Interface]
    initial: Snapshot
    nodes: int
    probes: dict[str, list[float]]
    stray_probes: dict[str, list[float]]
    unit: Unit

    @property
    def counts(self) -> str:
        """The numbers of cells and of nodes, in words."""
        cells = f"{len(self.vertices):,} cells"
        if len(self.initial.cells) < len(self.vertices):
            cells += f", of which {len(self.initial.cells):,} are magnetic,"
        return f"{cells} and {self.nodes:,} nodes of u"

    @cached_property
    def lines(self) -> list[tuple[str, Style, np.ndarray]]:
        """The label, the style and the facets of the outlines, of any grain boundaries, and of each interface."""
        facets, sides = borders(self.vertices, self.labels)
        lines = [("", OUTLINE, facets)]
        if "grain" in self.initial.fields:
            lines.append(("grain boundaries", GRAIN_BOUNDARY, grain_boundaries(self.initial)))
        # The outside has the label -1.
        names = np.array([region.name for region in self.regions] + [""])[sides]
        for name, between, cuts_u in self.interfaces:
            is_between = (np.sort(names, axis=1) == sorted(between)).all(axis=1)
            label = f"{plain(name)} ({'interface' if cuts_u else 'thermal contact'})"
            lines.append((label, INTERFACE if cuts_u else CONTACT, facets[is_between]))
        return lines


def plot_sample(sample: Preview, title: str, state_title: str) -> Figure:
    """Returns a picture of the mesh and its regions on each section, and of the initial u on the same sections."""
    sections = _sections(sample)
    fills = _fills(sample.regions)
    handles = _legend(sample, fills)
    vectors = shown_vectors(sample.initial)
    figure, panels = _lay_out(sections, len(vectors), legend_rows=-(-len(handles) // LEGEND_COLUMNS))
    for section, (of_mesh, *of_state) in zip(sections, panels):
        for axes, (vector, label) in zip(of_state, vectors.items()):
            draw_u(axes, section, sample.initial, Scales.of([sample.initial], vector))
            entitle(axes, section, label, state_title)
            if section.dim > 1:
                outlines, _ = section.cut(sample.lines[0][2])
                axes.add_collection(LineCollection(list(outlines), colors="0.3", linewidths=0.6))
        if section.dim == 1:
            _draw_bar(of_mesh, section, sample, fills)
        else:
            _draw_mesh(of_mesh, section, sample, fills)
        _draw_probes(of_mesh, section, sample.probes, PROBE)
        _draw_probes(of_mesh, section, sample.stray_probes, STRAY_PROBE)
        entitle(of_mesh, section, "mesh")
    figure.suptitle(f"{plain(title)}: {sample.counts}")
    figure.legend(handles=handles, loc="outside lower center", ncols=LEGEND_COLUMNS, frameon=False, fontsize=9)
    return figure


def _sections(sample: Preview) -> list[Section]:
    """Returns the sections. In 3D there are two upright ones, and flat ones until each region is in one."""
    dim = sample.vertices.shape[2]
    points = np.vstack([sample.vertices.reshape(-1, dim), *sample.probes.values(), *sample.stray_probes.values()])
    rulers = rulers_around(points, sample.unit, sample.layers)
    if dim < 3:
        return [Section(rulers, layers=sample.layers)]

    def through(vertices: np.ndarray, plane: Plane) -> Section:
        return section_through(vertices, rulers, plane, sample.layers, along_facets=True)

    flat: list[Section] = []
    shown: set[int] = set()
    # The upright sections show a layer that is not magnetic well enough.
    layers = {layer.name for layer in sample.layers}
    for label, region in sorted(enumerate(sample.regions), key=lambda pair: not pair[1].is_magnetic):
        is_wanted = region.is_magnetic or region.name not in layers
        if is_wanted and label not in shown and len(flat) < MAX_FLAT_SECTIONS:
            flat.append(through(sample.vertices[sample.labels == label], FLAT))
            _, cells = flat[-1].cut(sample.vertices)
            shown.update(sample.labels[cells].tolist())
    flat.sort(key=lambda section: -section.level)
    return flat + [through(sample.initial.vertices, plane) for plane in UPRIGHT]


def _lay_out(sections: list[Section], vectors: int, legend_rows: int) -> tuple[Figure, np.ndarray]:
    """Returns a figure, and its panels as [section, mesh or vector]."""
    first = sections[0]
    count = 1 + vectors
    columns = 1
    width, height = panel_size(first)
    if first.dim == 1:
        width = STRIP_WIDTH
        heights = [BAR_HEIGHT] + [height if vectors == 1 else PAIR_PROFILE_HEIGHT] * vectors
    elif first.dim == 2 and width == STRIP_WIDTH:
        heights = [height] * count
    else:
        columns = count if first.dim == 3 else min(count, 3)
        width = WIDTH if vectors == 1 else PAIR_WIDTH
        sections = sections * math.ceil(count / columns)
        heights = [panel_size(section, width)[1] for section in sections]
    total = sum(heights) + TITLE_HEIGHT + LEGEND_ROW * legend_rows
    # The ratios are those of the panels without their labels.
    ratios = [section.aspect for section in sections] if columns > 1 else [height - 0.85 for height in heights]
    figure, grid = grid_of_axes(len(heights), columns, width, total / len(heights), height_ratios=ratios)
    used, unused = np.split(grid.ravel(), [grid.size - grid.size % count])
    for axes in unused:
        axes.remove()
    return figure, used.reshape(-1, count)


def _fills(regions: list[Region]) -> list[Style]:
    """Returns the style of each region: a colour if it is magnetic, a grey if not, and hatching if it is pinned."""
    fills = []
    for place, region in enumerate(regions):
        colours = MAGNET_COLOURS if region.is_magnetic else OTHER_COLOURS
        earlier = sum(other.is_magnetic == region.is_magnetic for other in regions[:place])
        hatch = PINNED_HATCH if region.is_pinned else None
        fills.append({"facecolor": colours[earlier % len(colours)], "hatch": hatch, "edgecolor": "0.25"})
    return fills


def _legend(sample: Preview, fills: list[Style]) -> list[Artist]:
    named = list(zip(sample.regions, fills))[:MAX_NAMED]
    handles: list[Artist] = [Patch(label=region.label, lw=0.5, **fill) for region, fill in named]
    if len(sample.regions) > MAX_NAMED:
        handles.append(Patch(label=f"and {len(sample.regions) - MAX_NAMED} more regions", visible=False))
    handles += [Line2D([], [], label=label, **style) for label, style, _ in sample.lines if label]
    if sample.probes:
        is_projected = sample.vertices.shape[2] == 3
        handles.append(Line2D([], [], label="probe, projected" if is_projected else "probe", **PROBE))
    if sample.stray_probes:
        handles.append(Line2D([], [], label="stray probe, projected", **STRAY_PROBE))
    return handles


def _draw_mesh(axes: Axes, section: Section, sample: Preview, fills: list[Style]) -> None:
    """Draws the cells that a section of a 2D or 3D mesh meets."""
    polygons, cells = section.cut(sample.vertices)
    for label, fill in enumerate(fills):
        own = polygons[sample.labels[cells] == label]
        if len(own):
            axes.add_artist(PathPatch(_as_one_path(own), lw=0, **fill))
    strength = min(CLEAR_CELLS / np.sqrt(len(polygons) / 2), 1)
    edges: Style = {"fill": False, "edgecolor": "0.2", "lw": 0.3 * strength, "alpha": 0.7, "snap": False}
    axes.add_artist(PathPatch(_as_one_path(polygons), **edges))
    frame_section(axes, section, "none")
    for _, style, facets in sample.lines:
        lines, _ = section.cut(facets)
        axes.add_collection(LineCollection(list(lines), zorder=3, **style), autolim=False)
    if section.plane in UPRIGHT:
        name_parts(axes, section.rulers[section.plane.up], "y", sample.layers)


def _draw_bar(axes: Axes, section: Section, sample: Preview, fills: list[Style]) -> None:
    """Draws a 1D mesh as a bar, with a tick at each vertex."""
    (ruler,) = section.rulers
    ends, _ = section.cut(sample.vertices)
    rectangles = np.stack(np.broadcast_arrays(ends[:, [0, 1, 1, 0], 0], [0, 0, 1, 1]), axis=2)
    for label, fill in enumerate(fills):
        axes.add_artist(PathPatch(_as_one_path(rectangles[sample.labels == label]), lw=0, **fill))
    axes.vlines(np.unique(ends), 0, 0.25, color="0.2", lw=0.5 * min(8 * CLEAR_CELLS / len(ends), 1))
    for _, style, facets in sample.lines:
        points, _ = section.cut(facets)
        axes.vlines(points.ravel(), 0, 1, **style)
    axes.set(ylim=(0, 1), yticks=[])
    ruler.apply(axes, "x")
    name_parts(axes, ruler, "x", sample.layers)


def _draw_probes(axes: Axes, section: Section, probes: dict[str, list[float]], style: Style) -> None:
    for name, point in probes.items():
        shown = np.array(point)[section.axes] / section.unit.size
        place = (shown[0], shown[1] if section.dim > 1 else 0.5)
        axes.plot(*place, clip_on=False, zorder=4, **style)
        # The name stands on the side that faces the middle, so that it stays in the panel.
        is_right = section.rulers[section.axes[0]].place(point[section.axes[0]]) > 0.7
        box = {"boxstyle": "round,pad=0.15", "facecolor": "w", "alpha": 0.8, "lw": 0}
        side: Style = {"xytext": (-7, 0), "ha": "right"} if is_right else {"xytext": (7, 0), "ha": "left"}
        axes.annotate(
            plain(name), place, textcoords="offset points", va="center", fontsize=8, bbox=box, zorder=5, **side
        )


def _as_one_path(polygons: np.ndarray) -> Path:
    """Returns polygons [polygon, corner, axis] as one path, which is quick to draw and shows no seams between them."""
    x, y = polygons.T
    is_clockwise = (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) < 0
    return Path.make_compound_path_from_polys(np.where(is_clockwise[:, None, None], polygons[:, ::-1], polygons))
