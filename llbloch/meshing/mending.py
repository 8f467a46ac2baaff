"""Takes the thin cells out of a mesh that Gmsh has made, where the shortest edges would set the time step.

An edge *collapses* when one of its ends moves onto the other. The cells on the edge vanish, and the others around the
end that moved stretch to fill their place. A cell's *thickness* is its least height.
"""

import itertools

import numpy as np

from ..support.simplices import kd_tree, volumes
from .box import Box
from .grain_mesher import GrainMesh
from .voronoi import SAME, image_shifts

#: A cell is thin if its thickness is below this many mesh sizes, by dimension.
THIN = {2: 0.45, 3: 0.3}
#: A boundary between grains may move by this many mesh sizes.
LARGEST_SHIFT = 0.6
#: Next to a point that moves along a curved wall, the volume on either side may change by this fraction.
LARGEST_CHANGE = 0.08
#: No edge may grow beyond this many mesh sizes.
LONGEST_EDGE = 2.0
#: A collapse must make the thinnest cell around it thicker by this factor, so that rounding decides none.
LEAST_GAIN = 1.01
#: One collapse may allow another, so the thin cells are gone through so many times.
ROUNDS = 3
#: A flat cell counts as this thick, so that the gain from removing it is finite.
FLAT = 1e-12


def mended(
    mesh: GrainMesh, is_on_wall: np.ndarray, box: Box, h: float, finest: float = 1.0, parts: np.ndarray | None = None
) -> tuple[GrainMesh, np.ndarray]:
    """Returns the mesh after the best edge of each thin cell has collapsed, where that helps, and which cells are left.

    Args:
        mesh: What Gmsh has made. Its points are all kept, though some fall out of use.
        is_on_wall: [point, wall], for the smooth sides of the outlines that are to stay.
        box: Says which axes are periodic. The images of an edge collapse with it.
        h: The mesh size.
        finest: The size of the cells in the finest region, as a fraction of that.
        parts: A number for each cell, if some walls are curved. The parts with those numbers keep their volumes, which
            a collapse along such a wall would cut into.
    """
    editable = _EditableMesh(mesh, is_on_wall, box, h, parts)
    least_thickness = THIN[mesh.points.shape[1]] * h * finest
    for _ in range(ROUNDS):
        thicknesses = np.where(editable.is_kept, _thicknesses(mesh.points[editable.cells]), np.inf)
        thin_count = np.count_nonzero(thicknesses < least_thickness)
        thinnest_first = np.argsort(thicknesses, kind="stable")
        for cell in thinnest_first[:thin_count]:
            # An earlier collapse may have removed the cell, or mended it.
            if editable.is_kept[cell] and editable.thickness(cell) < least_thickness:
                editable.collapse_best_edge(cell)
    kept = editable.is_kept
    return GrainMesh(mesh.points, editable.cells[kept], mesh.grains[kept]), kept


def _thicknesses(vertices: np.ndarray) -> np.ndarray:
    """Returns the least height of each of the cells [cell, vertex, axis], which is negative if it is inside out.

    That is the determinant of its edges, over the longest side of a triangle or twice a tetrahedron's largest face.
    """
    edges = np.moveaxis(vertices[:, 1:] - vertices[:, :1], 1, 0)
    if len(edges) == 2:
        a, b = edges
        determinant = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        facets = [a, b, a - b]
    else:
        a, b, c = edges
        normals = np.cross([a, b, c], [b, c, a])
        determinant = (normals[0] * c).sum(axis=1)
        # The normals of a closed surface, weighted with their areas, add up to zero. That gives the fourth face's.
        facets = [*normals, normals.sum(axis=0)]
    return determinant / np.linalg.norm(facets, axis=2).max(axis=0)


class _EditableMesh:
    """A mesh whose edges can collapse. The arguments are those of `mended`.

    Attributes:
        cells: The present points of each cell, in an order that makes its thickness positive.
        is_kept: Whether each cell is still there.
    """

    def __init__(self, mesh: GrainMesh, is_on_wall: np.ndarray, box: Box, h: float, parts: np.ndarray | None) -> None:
        self.cells = mesh.cells.astype(int)
        is_inside_out = _thicknesses(mesh.points[self.cells]) < 0
        self.cells[is_inside_out, :2] = self.cells[is_inside_out, 1::-1]
        self.is_kept = np.ones(len(self.cells), dtype=bool)

        self._points = mesh.points
        self._grains = mesh.grains
        self._parts = parts
        self._h = h
        self._is_on_wall = is_on_wall
        self._shifts = image_shifts(box, [0, -1, 1])
        self._tree = kd_tree(mesh.points)
        #: The cells at each point.
        self._cells_at: list[set[int]] = [set() for _ in mesh.points]
        for cell, vertices in enumerate(self.cells.tolist()):
            for vertex in vertices:
                self._cells_at[vertex].add(cell)

    def thickness(self, cell: int) -> float:
        """Returns the present thickness of one cell."""
        return _thicknesses(self._points[self.cells[[cell]]])[0]

    def collapse_best_edge(self, cell: int) -> None:
        """Collapses that edge of a cell, in that direction, which gains most, if any gains enough."""
        edges = itertools.permutations(self.cells[cell], 2)
        gain, best = max((self._gain(*edge), edge) for edge in edges)
        if gain > LEAST_GAIN:
            for source, target in self._with_images(*best):
                self._collapse(source, target)

    def _gain(self, source: int, target: int) -> float:
        """Returns how many times thicker the thinnest cell gets if `source` moves onto `target`. 0 forbids it."""
        leaves_a_wall = self._is_on_wall[source] & ~self._is_on_wall[target]
        if leaves_a_wall.any():
            return 0.0
        thinnest_before = np.inf
        thinnest_after = np.inf
        for moved, fixed in self._with_images(source, target):
            if self._shifts_a_boundary_too_far(moved, fixed):
                return 0.0
            before = self.cells[list(self._cells_at[moved])]
            survivors = before[(before != fixed).all(axis=1)]
            if not len(survivors):
                return 0.0
            vertices_after = self._points[np.where(survivors == moved, fixed, survivors)]
            longest_edge = np.linalg.norm(vertices_after - self._points[fixed], axis=2).max()
            if longest_edge > LONGEST_EDGE * self._h:
                return 0.0
            if self._parts is not None and self._changes_a_part(self._parts, moved, fixed):
                return 0.0
            thinnest_before = min(thinnest_before, _thicknesses(self._points[before]).min())
            thinnest_after = min(thinnest_after, _thicknesses(vertices_after).min())
        return thinnest_after / max(thinnest_before, FLAT)

    def _shifts_a_boundary_too_far(self, source: int, target: int) -> bool:
        """Returns whether a collapse would carry a grain to a point that it does not touch, and that is far away."""
        if self._grains_at(source) <= self._grains_at(target):
            return False
        distance = np.linalg.norm(self._points[source] - self._points[target])
        return bool(distance > LARGEST_SHIFT * self._h)

    def _changes_a_part(self, parts: np.ndarray, source: int, target: int) -> bool:
        """Returns whether a collapse would noticeably change the volume that any part has around `source`."""
        if not self._is_on_wall[source].any():
            return False
        around = list(self._cells_at[source])
        cells = self.cells[around]
        before = np.bincount(parts[around], volumes(self._points[cells]))
        after = np.bincount(parts[around], volumes(self._points[np.where(cells == source, target, cells)]))
        return bool((np.abs(after - before) > LARGEST_CHANGE * before).any())

    def _grains_at(self, point: int) -> set[int]:
        return set(self._grains[list(self._cells_at[point])])

    def _collapse(self, source: int, target: int) -> None:
        for cell in list(self._cells_at[source]):
            vertices = self.cells[cell]
            if cell in self._cells_at[target]:
                self.is_kept[cell] = False
                for vertex in vertices:
                    self._cells_at[vertex].discard(cell)
            else:
                vertices[vertices == source] = target
                self._cells_at[target].add(cell)
        self._cells_at[source].clear()

    def _with_images(self, source: int, target: int) -> list[list[int]]:
        """Returns the two ends of an edge, and those of its images on other periodic faces."""
        is_periodic = len(self._shifts) > 1
        if not is_periodic or not self._is_on_wall[source].any():
            return [[source, target]]
        shifted_ends = self._points[[source, target]] + self._shifts[:, None]
        distances, nearest = self._tree.query(shifted_ends)
        is_image = distances[:, 0] < SAME / 2
        return nearest[is_image].tolist()
