"""Has Gmsh mesh a tessellation, with cells that match across the grains' boundaries and across the seams."""

import itertools
import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.simplices import kd_tree
from .box import Box
from .gmsh_session import AXES, gmsh_session, simplices_in
from .voronoi import SAME, Tessellation

#: Gmsh calls a surface an entity of this dimension.
SURFACE = 2
#: A line may be this fraction of a cell longer than a whole number of them before it gets one more.
STRETCH = 0.3
OPTIONS = {
    # The tessellation has merged its corners already.
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-12,
    # A short edge of a grain must not make the cells around it small.
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
}


class GrainMesh(NamedTuple):
    """Simplices that each lie in one grain."""

    #: The coordinates [point, axis].
    points: np.ndarray
    #: The points of each cell.
    cells: np.ndarray
    #: The grain of each cell.
    grains: np.ndarray


def mesh_grains(tessellation: Tessellation, box: Box, h: float) -> GrainMesh:
    """Returns a mesh with cells of size h, of a tessellation in a box whose low corner is the origin."""
    dim = len(box.low)
    with gmsh_session(OPTIONS | {"Mesh.MeshSizeMax": h}) as gmsh:
        geometry = _Geometry(gmsh, tessellation.points, h)
        bodies = [geometry.add_body(piece.facets) for piece in tessellation.pieces]
        gmsh.model.geo.synchronize()
        # In the plane, opposite sides match already, since every line is split into equal parts.
        if dim == 3:
            for axis in np.flatnonzero(box.periodic).tolist():
                geometry.match_opposite_faces(axis, box.periods[axis])
        gmsh.model.mesh.generate(dim)
        points, cells, cell_counts = simplices_in(gmsh, dim, bodies)

    if 0 in cell_counts:
        raise InputError("grains: Gmsh could not mesh one of them; try another seed")
    grains = np.repeat([piece.grain for piece in tessellation.pieces], cell_counts)
    return GrainMesh(points, cells, grains)


class _Geometry:
    """Builds Gmsh's model of the pieces, in which neighbours share their lines and faces.

    Gmsh knows each entity by a tag. That of a point is its index plus 1, and that of a reversed line is negative.
    """

    def __init__(self, gmsh: ModuleType, points: np.ndarray, h: float) -> None:
        self._geo = gmsh.model.geo
        self._mesh = gmsh.model.mesh
        self._points = points
        self._h = h
        #: The tags of the lines and of the faces so far, by their points.
        self._lines: dict[tuple[int, int], int] = {}
        self._faces: dict[frozenset[int], int] = {}
        missing_axes = [0] * (AXES - points.shape[1])
        for index, point in enumerate(points):
            self._geo.addPoint(*point, *missing_axes, tag=index + 1)

    def add_body(self, facets: list[list[int]]) -> int:
        """Adds the polygon or the polyhedron with these facets, and returns its tag."""
        if self._points.shape[1] == 2:
            lines = [self._line(start, end) for start, end in facets]
            outline = self._geo.addCurveLoop(lines, reorient=True)
            return self._geo.addPlaneSurface([outline])
        shell = self._geo.addSurfaceLoop([self._face(facet) for facet in facets])
        return self._geo.addVolume([shell])

    def match_opposite_faces(self, axis: int, period: float) -> None:
        """Makes the mesh of each face at the high end of an axis a copy of that of its image at the low end."""
        tags = np.array(list(self._faces.values()))
        centres = np.array([self._points[list(face)].mean(axis=0) for face in self._faces])
        shift = period * np.eye(AXES)[axis]
        high_faces = np.flatnonzero(centres[:, axis] > period - SAME)
        _, low_faces = kd_tree(centres).query(centres[high_faces] - shift)

        affine_map = np.eye(AXES + 1)
        affine_map[:AXES, AXES] = shift
        self._mesh.setPeriodic(
            SURFACE, tags[high_faces].tolist(), tags[low_faces].tolist(), affine_map.ravel().tolist()
        )

    def _line(self, start: int, end: int) -> int:
        """Returns the tag of the line between two points, which is added if it is new."""
        if start > end:
            return -self._line(end, start)
        if (start, end) not in self._lines:
            tag = self._geo.addLine(start + 1, end + 1)
            # It is split into equal parts, so that its images match it.
            length = math.dist(self._points[start], self._points[end])
            parts = max(math.ceil(length / self._h - STRETCH), 1)
            self._geo.mesh.setTransfiniteCurve(tag, parts + 1)
            self._lines[start, end] = tag
        return self._lines[start, end]

    def _face(self, corners: list[int]) -> int:
        """Returns the tag of the face with these corners, which is added if it is new."""
        key = frozenset(corners)
        if key not in self._faces:
            round_trip = [*corners, corners[0]]
            lines = [self._line(start, end) for start, end in itertools.pairwise(round_trip)]
            self._faces[key] = self._geo.addPlaneSurface([self._geo.addCurveLoop(lines)])
        return self._faces[key]
