"""A mesh that follows the boundaries of Voronoi grains, by Gmsh."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.simplices import kd_tree
from . import voronoi
from .box import Box
from .cells import Cells
from .mending import mended

#: The side of the square or the cube that is as large as a grain of diameter 1.
PITCH = {2: (math.pi / 4) ** (1 / 2), 3: (math.pi / 6) ** (1 / 3)}


def granular(box: Box, is_disk: bool, spacing: np.ndarray, size: float, seed: int, columns: bool) -> Cells:
    """Its subdomains are the grains, counted from 1. `columns` run through a box along z."""
    dim = 2 if columns else len(box.low)
    # Gmsh's tolerances are absolute, so lengths are in units of a grain's size meanwhile.
    unit = Box(np.zeros(dim), (box.high - box.low)[:dim] / size, box.periodic[:dim])
    h = min(spacing[:dim].prod() ** (1 / dim) / size, 0.5, *(unit.periods[unit.periodic] / 4))
    walls = voronoi.outline(unit, max(math.ceil(math.pi * unit.high[0] / h), 12) if is_disk else 0)
    count = max(round(np.maximum(unit.high / PITCH[dim], 1).prod() * (math.pi / 4 if is_disk else 1)), 1)
    grains = voronoi.tessellate(unit, walls, voronoi.seeds(unit, walls, count, seed))
    points, cells, numbers = _meshed(grains, unit, h)
    cells, kept = mended(points, cells, numbers, walls, unit, h)
    numbers = np.unique(numbers[kept], return_inverse=True)[1] + 1  # A speck on the outline may have gone.
    for face in (unit.low, unit.high):
        points = np.where(np.abs(points - face) < 2 * voronoi.SAME, face, points)
    points = box.low[:dim] + points / unit.high * (box.high - box.low)[:dim]
    if columns:
        points, cells, numbers = _extruded(points, cells, numbers, box, round((box.high - box.low)[2] / spacing[2]))
    order = numbers.argsort(kind="stable")
    groups = dict(enumerate(np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1), 1))
    whole = Cells(points, cells, groups).select(np.ones(len(cells), dtype=bool))
    return whole.periodic(box) if box.periodic.any() else whole


@contextlib.contextmanager
def _gmsh(options: dict[str, float]) -> Iterator[Any]:
    """Leaves a session of the caller's own as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"grains: need Gmsh's Python package ({error}); run pip install gmsh, and see "
                         "docs/install.md for the libraries that it needs") from None  # fmt: skip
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
        yield gmsh.model


def _meshed(grains: voronoi.Tessellation, box: Box, h: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, the cells and each cell's grain."""
    dim = len(box.low)
    options = {"General.Terminal": 0, "General.NumThreads": 1, "Geometry.AutoCoherence": 0, "Geometry.Tolerance": 1e-12}
    options |= {"Mesh.MeshSizeMax": h, "Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}
    with _gmsh(options) as model:
        geometry = _Geometry(model.geo, grains.points, h)
        bodies = [geometry.body(facets) for _, facets in grains.pieces]
        model.geo.synchronize()
        for axis in np.flatnonzero(box.periodic).tolist() if dim == 3 else ():
            shift = np.eye(4)
            shift[axis, 3] = box.periods[axis]
            model.mesh.setPeriodic(2, *geometry.opposite(axis, box.periods[axis]), shift.ravel().tolist())
        model.mesh.generate(dim)
        tags, coordinates, _ = model.mesh.getNodes()
        cells = [model.mesh.getElementsByType(2 if dim == 2 else 4, body)[1].reshape(-1, dim + 1) for body in bodies]
    if not all(map(len, cells)):
        raise InputError("grains: Gmsh could not mesh one of them; try another seed")
    points = np.zeros((int(tags.max()) + 1, dim))
    points[tags] = coordinates.reshape(-1, 3)[:, :dim]
    numbers = np.repeat([number for number, _ in grains.pieces], list(map(len, cells)))
    used, joined = np.unique(np.concatenate(cells), return_inverse=True)
    return points[used], joined.reshape(-1, dim + 1), numbers


class _Geometry:
    """Gives Gmsh each line and each face once."""

    def __init__(self, geo: Any, points: np.ndarray, h: float) -> None:
        self.geo, self.points, self.h = geo, points, h
        self.lines, self.faces = dict[tuple[int, int], int](), dict[frozenset[int], int]()
        for tag, point in enumerate(points, 1):
            geo.addPoint(*[*point, 0][:3], tag=tag)

    def body(self, facets: list[list[int]]) -> int:
        if self.points.shape[1] == 2:
            return self.geo.addPlaneSurface([self.geo.addCurveLoop([self._line(*f) for f in facets], reorient=True)])
        return self.geo.addVolume([self.geo.addSurfaceLoop([self._face(facet) for facet in facets])])

    def opposite(self, axis: int, period: float) -> tuple[list[int], list[int]]:
        """The faces at the high end of an axis, and their images at the low end."""
        centres, tags = np.array([self.points[list(face)].mean(axis=0) for face in self.faces]), [*self.faces.values()]
        (high,) = np.nonzero(centres[:, axis] > period - voronoi.SAME)
        low = kd_tree(centres).query(centres[high] - period * np.eye(3)[axis])[1]
        return [tags[i] for i in high], [tags[i] for i in low]

    def _line(self, a: int, b: int) -> int:
        if a > b:
            return -self._line(b, a)
        if (a, b) not in self.lines:
            self.lines[a, b] = tag = self.geo.addLine(a + 1, b + 1)
            # Equal parts, so that the images of a line match.
            length = math.dist(self.points[a], self.points[b])
            self.geo.mesh.setTransfiniteCurve(tag, 1 + max(math.ceil(length / self.h - 0.3), 1))
        return self.lines[a, b]

    def _face(self, corners: list[int]) -> int:
        if (key := frozenset(corners)) not in self.faces:
            lines = [self._line(a, b) for a, b in zip(corners, [*corners[1:], corners[0]])]
            self.faces[key] = self.geo.addPlaneSurface([self.geo.addCurveLoop(lines)])
        return self.faces[key]


def _extruded(points: np.ndarray, cells: np.ndarray, numbers: np.ndarray, box: Box, layers: int) -> tuple:
    """Each prism becomes three tetrahedra. Its sides are split by the order of their vertices, which images share."""
    place = np.round(Box(*(part[:2] for part in box)).wrapped(points) / (box.high - box.low)[:2], 7)
    rank = np.unique(place, axis=0, return_inverse=True)[1].ravel()
    a, b, c = np.take_along_axis(cells, rank[cells].argsort(axis=1), axis=1).T
    n, heights = len(points), np.linspace(box.low[2], box.high[2], layers + 1)
    layer = np.concatenate(
        [np.column_stack(t) for t in ((a, b, c, c + n), (a, b, b + n, c + n), (a, a + n, b + n, c + n))]
    )
    points = np.column_stack([np.tile(points, (layers + 1, 1)), np.repeat(heights, n)])
    return points, np.concatenate([layer + i * n for i in range(layers)]), np.tile(numbers, 3 * layers)
