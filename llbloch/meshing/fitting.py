"""Meshes a layout that no lattice can follow. A prism is meshed in the plane and extruded, and all else in space."""

import math
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import hat_slopes, kd_tree, volumes
from . import voronoi
from .box import Box
from .grain_mesher import GrainMesh
from .grains import CELLS_PER_GRAIN, CELLS_PER_PERIOD, GrainPattern, grains_in_box
from .lattices import extruded
from .layout import LEAST_ACROSS, Layout, Stretch
from .mending import mended
from .outline_mesher import SAME, SIZE, Fitted, Insert, mesh_outlines
from .outlines import Outline

#: A round outline has at least this many cells along it. A polygon with so many sides has 98.4% of a circle's area.
LEAST_SIDES = 20
#: A point that Gmsh has put on a side is closer to it than this many cells.
ON_SIDE = 10 * SAME
#: A warning says so if the cells miss more than this share of a round sample.
TOLERATED = 0.04
#: So does one of a cell that is thinner than this fraction of the finest spacing.
SLIVER = 0.01
#: In a mesh that is not extruded, planes divide a layer whose cells are thinner than this many of the others.
THINNER = 0.7


class Marked(NamedTuple):
    """Simplices, with what is known of each."""

    points: np.ndarray
    cells: np.ndarray
    #: The point at which each takes a condition: the centre of its lattice cell or its prism, or else its own.
    centres: np.ndarray
    #: Whether each is in a region's shape, by the region's name.
    is_inside: dict[str, np.ndarray]
    #: The grain of each, counted from 1, or None if there are no grains.
    grains: np.ndarray | None = None


def levels(stretches: list[Stretch]) -> np.ndarray:
    """Returns the coordinates between the cells along an axis, with both ends."""
    starts = [np.linspace(start, end, cells, endpoint=False) for start, end, cells in stretches]
    return np.append(np.concatenate(starts), stretches[-1].end)


def fitted(layout: Layout, pattern: GrainPattern | None) -> Marked:
    """Returns a mesh that follows the outlines of a 2D or 3D layout, its layers, and any grains."""
    is_extruded = layout.is_prism and (pattern is None or pattern.columns)
    dim = 2 if is_extruded else layout.dim
    frame = _Frame(layout, pattern, dim)
    grains = _Grains(frame, pattern) if pattern else None
    partitions = frame.planes() + (grains.boundaries() if grains else [])
    mesh = mesh_outlines(frame.sample, frame.inserts, partitions, frame.box.periodic)
    mesh = mesh._replace(points=frame.snapped(mesh.points))

    numbers = grains.at(mesh.points[mesh.cells].mean(axis=1)) if grains else np.ones(len(mesh.cells), dtype=int)
    mesh, numbers = _mended(mesh, numbers, frame)
    _warn_if_cut_short(frame.sample, mesh)
    _warn_of_slivers(frame, mesh)

    points = frame.low + mesh.points * frame.steps
    cells = mesh.cells
    centres = points[cells].mean(axis=1)
    below = np.arange(len(cells))
    if is_extruded:
        whole = Box(layout.outline.low, layout.outline.high, layout.is_periodic)
        points, cells = extruded(points, cells, whole, levels(layout.stretches(2)))
        below = np.resize(below, len(cells))
        heights = points[cells, 2]
        centres = np.column_stack([centres[below], (heights.min(axis=1) + heights.max(axis=1)) / 2])

    is_inside = {name: np.zeros(len(cells), dtype=bool) for name in layout.inserts}
    for (name, outline), in_section in zip(frame.sources, mesh.is_inside):
        is_between_ends = (outline.low < centres) & (centres < outline.high)
        is_inside[name] |= in_section[below] & is_between_ends[:, dim:].all(axis=1)
    return Marked(points, cells, centres, is_inside, numbers[below] if grains else None)


class _Frame:
    """A layout as Gmsh gets it: along its first `dim` axes, from its low corner, and in units of its cells.

    Attributes:
        low: The layout's low corner.
        steps: The size of the cells along each axis.
        sample: The outline of the whole.
        box: The box around that.
        inserts: The regions' shapes and their images.
        sources: For each of those, its region's name and its outline in the layout.
        finest: The size of the cells in the finest of them.
    """

    def __init__(self, layout: Layout, pattern: GrainPattern | None, dim: int) -> None:
        self.layout = layout
        self.dim = dim
        self.low = layout.outline.low[:dim]
        periodic = layout.is_periodic[:dim]
        longest = np.where(periodic, layout.outline.size[:dim] / CELLS_PER_PERIOD, np.inf)
        if pattern:
            longest = np.minimum(longest, pattern.size / CELLS_PER_GRAIN)
        self.steps = np.minimum(layout.steps[:dim], longest)
        self.steps *= _step_for_curves(self._seen(layout.outline))
        self.sample = self._seen(layout.outline)
        self.box = Box(self.sample.low, self.sample.high, periodic)

        self.sources = [(name, outline) for name, outlines in layout.inserts.items() for outline in outlines]
        self.inserts = []
        for name, outline in self.sources:
            seen = self._seen(outline)
            wanted = (layout.regions[name].spacing or np.inf) / self.steps.max()
            self.inserts.append(Insert(seen, min(wanted, _step_for_curves(seen))))
        self.finest = min([1.0, *(insert.step for insert in self.inserts)])

    def heights(self) -> np.ndarray:
        """Returns the z of the planes between and within the layers, unless extrusion makes those."""
        if self.dim == 2 or not self.layout.layers:
            return np.empty(0)
        layers = self.layout.even_stretches(2)
        divided = [layer if layer.step < THINNER * self.steps[2] else layer._replace(cells=1) for layer in layers]
        return levels(divided)[1:-1] / self.steps[2]

    def planes(self) -> list[np.ndarray]:
        """Returns the corners of those planes, which reach beyond the sample."""
        x, y = self.sample.high[:2] + 1
        return [np.array([[-1, -1, z], [x, -1, z], [x, y, z], [-1, y, z]]) for z in self.heights()]

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """Returns the points with those on the box exactly on it, and those on a seam exactly at their images."""
        for face in (self.box.low, self.box.high):
            points = np.where(np.abs(points - face) < ON_SIDE, face, points)
        if not self.box.periodic.any():
            return points
        on_seam = self.box.on_seam(points)
        originals = points[~on_seam.any(axis=1)]
        distances, nearest = kd_tree(originals).query(self.box.wrapped(points))
        if distances.max() > ON_SIDE:
            raise InputError("mesh.periodic: Gmsh could not match the two ends of a period; try another spacing")
        return np.where(on_seam, points, originals[nearest])

    def _seen(self, outline: Outline) -> Outline:
        return (outline.section() if self.dim == 2 else outline).seen_from(self.low, self.steps)


def _step_for_curves(outline: Outline) -> float:
    """Returns the size of the cells, at most 1, that puts enough of them round an outline."""
    if not outline.round_axes:
        return 1.0
    circumference = math.pi * outline.size[: outline.round_axes].mean()
    thickness = outline.size.min() if outline.form == "ellipsoid" else math.inf
    return min(circumference / LEAST_SIDES, thickness / LEAST_ACROSS, 1.0)


class _Grains:
    """The Voronoi grains in the box around a frame. They are those of a rectangle or a box of that size."""

    def __init__(self, frame: _Frame, pattern: GrainPattern) -> None:
        self._frame = frame
        self._dim = 2 if pattern.columns else frame.dim
        #: The size of a grain, in the frame's units along each axis.
        self._unit = pattern.size / frame.steps[: self._dim]
        size = frame.layout.outline.size[: self._dim] / pattern.size
        self._box = Box(np.zeros(self._dim), size, frame.box.periodic[: self._dim])
        self._walls = voronoi.box_walls(self._box)
        self._centres = voronoi.grain_centres(self._box, self._walls, round(grains_in_box(self._box)), pattern.seed)

    def boundaries(self) -> list[np.ndarray]:
        """Returns the corners of each line or face between two grains."""
        points, pieces = voronoi.tessellate(self._box, self._walls, self._centres)
        facets = [facet for piece in pieces for facet in piece.facets]
        uses = Counter(map(frozenset, facets))
        shared = {frozenset(facet): facet for facet in facets if uses[frozenset(facet)] > 1}
        boundaries = [points[facet] * self._unit for facet in shared.values()]
        if self._dim == self._frame.dim:
            return boundaries
        top = self._frame.sample.high[2]
        return [np.column_stack([line[[0, 1, 1, 0]], [0, 0, top, top]]) for line in boundaries]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Returns the grain at each point."""
        centres, boxsize = self._box.tree(self._centres)
        _, nearest = kd_tree(centres, boxsize=boxsize).query(points[:, : self._dim] / self._unit)
        return nearest + 1


def _mended(mesh: Fitted, grains: np.ndarray, frame: _Frame) -> tuple[Fitted, np.ndarray]:
    """Returns the mesh without its thin cells, and the grains of those that are left. Every outline stays."""
    outlines = [frame.sample, *(insert.outline for insert in frame.inserts)]
    is_on_side = [outline.distances(mesh.points) < ON_SIDE for outline in outlines]
    is_on_side.append(np.abs(mesh.points[:, -1:] - frame.heights()) < ON_SIDE)
    _, parts = np.unique(mesh.is_inside, axis=1, return_inverse=True)
    better, is_kept = mended(
        GrainMesh(mesh.points, mesh.cells, grains),
        np.hstack(is_on_side),
        frame.box,
        h=1.0,
        finest=SIZE[frame.dim] * frame.finest,
        parts=parts.ravel(),
    )
    return Fitted(mesh.points, better.cells, mesh.is_inside[:, is_kept]), better.grains


def _warn_if_cut_short(sample: Outline, mesh: Fitted) -> None:
    share = volumes(mesh.points[mesh.cells]).sum() / sample.volume
    if share < 1 - TOLERATED:
        warnings.warn(
            f"The cells fill only {share:.0%} of the round sample, since their sides are flat. Make them smaller.",
            AccuracyWarning,
            stacklevel=2,
        )


def _warn_of_slivers(frame: _Frame, mesh: Fitted) -> None:
    vertices = mesh.points[mesh.cells]
    thicknesses = 1 / np.linalg.norm(hat_slopes(vertices), axis=2).max(axis=1)
    if thicknesses.min() < SLIVER * frame.finest:
        place = frame.low + frame.steps * vertices[thicknesses.argmin()].mean(axis=0)
        warnings.warn(
            f"Outlines nearly touch near ({', '.join(f'{x:.3g}' for x in place)}), where a cell is only "
            f"{thicknesses.min():.1g} spacings thick. That can make a run slow, so move them together or apart, "
            "or give any grains another seed.",
            AccuracyWarning,
            stacklevel=2,
        )
