"""The sections through a mesh that pictures show, and what they cut: cells, facets, and the fields at their pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..storage.layers import StoredLayer, boundaries
from ..storage.snapshot import ROUNDING, Snapshot
from ..support.simplices import barycentric, facet_keys, twins
from .rulers import Ruler, Unit

#: The least and the greatest ratio of a picture's height to its width. A slimmer section is stretched.
ASPECTS = (0.08, 3.0)
#: An upright section through a 3D mesh is stretched to the second ratio if it is below the first, to show its layers.
FLAT_ASPECT, STRETCHED_ASPECT = 0.25, 0.4
#: A section whose layers are not to scale has no true proportions, and is at most this tall.
TALLEST_NOT_TO_SCALE = 0.7
#: The number of pixels along the longer side of a section, and along a 1D mesh.
PIXELS, PROFILE_PIXELS = 400, 1000
#: A section keeps this fraction of a cell away from its lowest and its highest node.
LIFT = 1e-6
#: Nodes are at one place if their coordinates, as fractions of the mesh's extent, agree to so many decimals.
DECIMALS = 8
#: With its vertices sorted by height, these are the edges of a simplex that a plane cuts, in the order in which they
#: go round. They are listed by the number of its vertices, and of those below the plane.
CUT_EDGES = {
    3: [[(0, 1), (0, 2)], [(0, 2), (1, 2)]],
    4: [[(0, 1), (0, 2), (0, 3), (0, 3)], [(0, 2), (0, 3), (1, 3), (1, 2)], [(0, 3), (1, 3), (2, 3), (2, 3)]],
}


class Plane(NamedTuple):
    """The axes of space that point to the right in a picture, upwards, and across it."""

    right: int
    up: int
    normal: int


FLAT = Plane(0, 1, 2)
UPRIGHT = [Plane(0, 2, 1), Plane(1, 2, 0)]


@dataclass(eq=False)
class Section:
    """A plane through a 3D mesh, or the whole of a 1D or 2D mesh, as a picture shows it.

    Attributes:
        rulers: One for each axis of the mesh.
        plane: Its orientation.
        level: Its coordinate along the plane's normal, in 3D.
        layers: Those of the sample.
    """

    rulers: Sequence[Ruler]
    plane: Plane = FLAT
    level: float = 0.0
    layers: Sequence[StoredLayer] = ()

    def __post_init__(self) -> None:
        self.dim = len(self.rulers)
        #: The axes of space that the picture shows.
        self.axes = list(self.plane[: min(self.dim, 2)])
        self.unit: Unit = self.rulers[0].unit
        self._sampled: Snapshot | None = None

    @property
    def aspect(self) -> float:
        """The ratio of the picture's height to its width."""
        right, up = (self.rulers[axis] for axis in self.axes)
        true_aspect = up.length / right.length
        if not up.is_to_scale:
            return float(np.clip(true_aspect, STRETCHED_ASPECT, TALLEST_NOT_TO_SCALE))
        if self.plane in UPRIGHT and true_aspect < FLAT_ASPECT:
            return STRETCHED_ASPECT
        return float(np.clip(true_aspect, *ASPECTS))

    @cached_property
    def pixels(self) -> list[np.ndarray]:
        """The coordinates of the pixels' centres, to the right and upwards."""
        counts = [PROFILE_PIXELS]
        if self.dim > 1:
            across = PIXELS / max(self.aspect, 1)
            counts = [round(across), round(across * self.aspect)]
        return [self.rulers[axis].pixels(count) for axis, count in zip(self.axes, counts)]

    def sample(self, frame: Snapshot, field: str) -> np.ndarray:
        """Returns a field at the pixels as [x, y, ...], or in 1D as [x, ...]. It is NaN where the frame has none."""
        # A run that was resumed on other ranks numbers its nodes anew.
        if not (self._sampled and frame.has_mesh_of(self._sampled)):
            self._matrix, self._cells = self._interpolation(frame)
            self._sampled = frame
        summands = frame.summands(field).items()
        terms = [(factors[self._cells] * (self._matrix @ frame.fields[name]).T).T for name, factors in summands]
        values = np.sum(terms, axis=0)
        values[(self._cells < 0) | ~frame.cells_with(field)[self._cells]] = np.nan
        return values.reshape(*map(len, self.pixels), *values.shape[1:])

    def cut(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the polygons or lines in which the section meets some cells or facets, and which those are.

        Args:
            simplices: Their coordinates [simplex, vertex, axis]. The result is the same in the picture's axes and unit.
        """
        met = self._met(simplices)
        shapes = simplices[met]
        if self.dim == 3:
            shapes = self._crossings(shapes)
        return shapes[..., self.axes] / self.unit.size, met

    def _met(self, simplices: np.ndarray) -> np.ndarray:
        """Returns the numbers of the simplices that the section meets."""
        if self.dim < 3:
            return np.arange(len(simplices))
        is_below = simplices[..., self.plane.normal] < self.level
        return np.flatnonzero(is_below.any(axis=1) & ~is_below.all(axis=1))

    def _crossings(self, simplices: np.ndarray) -> np.ndarray:
        """Returns the points [simplex, corner, axis] at which the edges of some simplices cross the plane."""
        heights = simplices[..., self.plane.normal] - self.level
        below = (heights < 0).sum(axis=1)
        edges = np.array(CUT_EDGES[simplices.shape[1]])[below - 1]
        rows = np.arange(len(simplices))[:, None]
        by_height = heights.argsort(axis=1)
        lower = rows, by_height[rows, edges[..., 0]]
        upper = rows, by_height[rows, edges[..., 1]]
        shares = heights[lower] / (heights[lower] - heights[upper])
        return simplices[lower] + shares[..., None] * (simplices[upper] - simplices[lower])

    def _interpolation(self, frame: Snapshot) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Returns the matrix [pixel, node] of the shape functions, and each pixel's cell, or -1 outside the mesh."""
        vertices = frame.vertices
        met = self._met(vertices)
        cells, indices = self._pixels_in_boxes(vertices[met])
        cells = met[cells]
        points = np.full((len(cells), self.dim), self.level)
        for axis, centres, index in zip(self.axes, self.pixels, indices):
            points[:, axis] = centres[index]

        counts = [len(centres) for centres in self.pixels]
        inside = np.flatnonzero(barycentric(points, vertices[cells]).min(axis=1) >= -ROUNDING)
        pixels, first = np.unique(np.ravel_multi_index(indices, counts)[inside], return_index=True)
        chosen = inside[first]
        weights = frame.weights(points[chosen], cells[chosen])
        places = np.repeat(pixels, weights.shape[1]), frame.cells[cells[chosen]].ravel()
        matrix = scipy.sparse.csr_array((weights.ravel(), places), shape=(np.prod(counts), len(frame.points)))
        cell_of_pixel = np.full(np.prod(counts), -1)
        cell_of_pixel[pixels] = cells[chosen]
        return matrix, cell_of_pixel

    def _pixels_in_boxes(self, vertices: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Returns each pair of a cell and a pixel in its bounding box: the cells, and the pixels' indices by axis.

        Unlike a search for the nearest cells, this takes no longer if the cells are flat or of very different sizes.
        """
        cells = np.arange(len(vertices))
        indices: list[np.ndarray] = []
        for axis, centres in zip(self.axes, self.pixels):
            first = np.searchsorted(centres, vertices[..., axis].min(axis=1))[cells]
            counts = np.searchsorted(centres, vertices[..., axis].max(axis=1), side="right")[cells] - first
            within_box = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            indices = [np.repeat(index, counts) for index in indices]
            indices.append(np.repeat(first, counts) + within_box)
            cells = np.repeat(cells, counts)
        return cells, indices


def rulers_around(points: np.ndarray, unit: Unit, layers: Sequence[StoredLayer] = ()) -> list[Ruler]:
    """Returns a ruler for each axis of the box around some points. The last has the layers as its parts."""
    dim = points.shape[1]
    rulers = []
    for axis, ends in enumerate(zip(points.min(axis=0), points.max(axis=0))):
        parts = boundaries(layers) if axis == dim - 1 else []
        rulers.append(Ruler(f"${'xyz'[axis]}$", unit, ends, parts))
    return rulers


def section_through(
    vertices: np.ndarray,
    rulers: Sequence[Ruler],
    plane: Plane,
    layers: Sequence[StoredLayer],
    along_facets: bool = False,
) -> Section:
    """Returns the section of a 3D mesh that goes through some cells, as near to their middle as it can.

    Args:
        vertices: The coordinates [cell, vertex, axis] of those cells.
        rulers: One for each axis.
        plane: The section's orientation.
        layers: Those of the sample.
        along_facets: Whether it lies just above a node, where it cuts a regular mesh into the fewest pieces.
    """
    heights = vertices[..., plane.normal]
    lifts = LIFT * np.ptp(heights, axis=1)
    bottoms = heights.min(axis=1) + lifts
    tops = bottoms if along_facets else heights.max(axis=1) - lifts
    # Of two levels that are as near, it takes the upper, whatever the rounding.
    middle = (heights.min() + heights.max()) / 2 + lifts.max()
    levels = np.clip(middle, bottoms, tops)
    return Section(rulers, plane, levels[np.abs(levels - middle).argmin()], layers)


def borders(vertices: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the facets between cells of different labels as [facet, vertex, axis], and those labels as [facet, side].

    Cells are neighbours by the places of their vertices, since the two sides of a cut have nodes of their own. The
    outside of the mesh has the label -1.
    """
    _, corners, dim = vertices.shape
    points = vertices.reshape(-1, dim)
    fractions = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    _, places = np.unique(fractions.round(DECIMALS), axis=0, return_inverse=True)
    # A facet has the number of the corner that lies opposite it.
    first, second = twins(facet_keys(places.reshape(-1, corners), len(points))).T
    inside = np.repeat(labels, corners)
    beyond = np.full(len(points), -1)
    beyond[first] = inside[second]
    beyond[second] = inside[second]  # Such a facet is already counted from its other side.

    facets = np.flatnonzero(inside != beyond)
    cells, opposite = np.divmod(facets, corners)
    on_facet = (opposite[:, None] + np.arange(1, corners)) % corners
    return vertices[cells[:, None], on_facet], np.column_stack([inside[facets], beyond[facets]])


def grain_boundaries(frame: Snapshot) -> np.ndarray:
    """Returns the facets between a frame's grains, as [facet, vertex, axis]."""
    grains = frame.fields["grain"][frame.cells[:, 0]].round().astype(int)
    facets, sides = borders(frame.vertices, grains)
    return facets[sides.min(axis=1) >= 0]
