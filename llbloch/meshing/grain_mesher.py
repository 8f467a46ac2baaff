"""Has Gmsh mesh a tessellation, with cells that match across the grains' boundaries and across the seams."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.simplices import kd_tree
from .box import Box
from .voronoi import SAME, Tessellation

#: Gmsh gives every point three coordinates, and calls a surface an entity of this dimension.
AXES, SURFACE = 3, 2
#: Gmsh's numbers for a triangle and a tetrahedron, by dimension.
ELEMENT_TYPES = {2: 2, 3: 4}
#: A line may be this fraction of a cell longer than a whole number of them before it gets one more.
STRETCH = 0.3
OPTIONS = {
    "General.Terminal": 0,
    # With more threads, the mesh could differ from run to run.
    "General.NumThreads": 1,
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
    with _gmsh_session(OPTIONS | {"Mesh.MeshSizeMax": h}) as gmsh:
        geometry = _Geometry(gmsh, tessellation.points, h)
        bodies = [geometry.add_body(piece.facets) for piece in tessellation.pieces]
        gmsh.model.geo.synchronize()
        # In the plane, opposite sides match already, since every line is split into equal parts.
        if dim == 3:
            for axis in np.flatnonzero(box.periodic).tolist():
                geometry.match_opposite_faces(axis, box.periods[axis])
        gmsh.model.mesh.generate(dim)

        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        cells_by_piece = []
        for body in bodies:
            _, vertex_tags = gmsh.model.mesh.getElementsByType(ELEMENT_TYPES[dim], body)
            cells_by_piece.append(vertex_tags.reshape(-1, dim + 1))

    cell_counts = [len(cells) for cells in cells_by_piece]
    if 0 in cell_counts:
        raise InputError("grains: Gmsh could not mesh one of them; try another seed")
    points_by_tag = np.zeros((int(tags.max()) + 1, dim))
    points_by_tag[tags] = coordinates.reshape(-1, AXES)[:, :dim]
    used_tags, cells = np.unique(np.concatenate(cells_by_piece), return_inverse=True)
    grains = np.repeat([piece.grain for piece in tessellation.pieces], cell_counts)
    return GrainMesh(points_by_tag[used_tags], cells.reshape(-1, dim + 1), grains)


@contextlib.contextmanager
def _gmsh_session(options: Mapping[str, float]) -> Iterator[ModuleType]:
    """Yields Gmsh with an empty model and these options. A session of the caller's own is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"grains: need Gmsh's Python package ({error}); run pip install gmsh, and see "
            "docs/install.md for the libraries that it needs"
        ) from None
    with contextlib.ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in options.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("llbloch")
        undo.callback(gmsh.model.remove)
        yield gmsh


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
