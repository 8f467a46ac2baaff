"""Takes the thin cells out of a mesh of grains, where the shortest edges would set the time step of the whole run."""

import itertools

import numpy as np

from ..support.simplices import kd_tree
from .box import Box
from .voronoi import SAME, heights

#: A cell is thin if its least height is below this many mesh sizes, by dimension.
THIN = {2: 0.45, 3: 0.3}
#: A boundary between grains may move by this many mesh sizes, and no edge may grow beyond this many.
SHIFT, LONGEST = 0.6, 2.0
ROUNDS = 3


def _least_heights(vertices: np.ndarray) -> np.ndarray:
    """Negative for a cell that is inside out."""
    a, b, *c = np.moveaxis(vertices[:, 1:] - vertices[:, :1], 1, 0)
    if not c:
        return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / np.linalg.norm([a, b, a - b], axis=2).max(axis=0)
    normals = np.cross([a, b, c[0]], [b, c[0], a])
    return (normals[0] * c[0]).sum(axis=1) / np.linalg.norm([*normals, normals.sum(axis=0)], axis=2).max(axis=0)


def mended(
    points: np.ndarray, cells: np.ndarray, grains: np.ndarray, walls: np.ndarray, box: Box, h: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells after some edges have collapsed, and which of the given ones they were. The outline stays."""
    mesh, dim = _Mesh(points, cells, grains, walls, box, h), points.shape[1]
    for _ in range(ROUNDS):
        thickness = np.where(mesh.kept, _least_heights(points[mesh.cells]), np.inf)
        for cell in np.argsort(thickness, kind="stable")[: np.count_nonzero(thickness < THIN[dim] * h)]:
            if mesh.kept[cell] and _least_heights(points[mesh.cells[[cell]]])[0] < THIN[dim] * h:
                gain, edge = max((mesh.gain(*edge), edge) for edge in itertools.permutations(mesh.cells[cell], 2))
                if gain > 1.01:
                    mesh.collapse(*edge)
    return mesh.cells[mesh.kept], mesh.kept


class _Mesh:
    def __init__(
        self, points: np.ndarray, cells: np.ndarray, grains: np.ndarray, walls: np.ndarray, box: Box, h: float
    ) -> None:
        self.points, self.cells, self.grains, self.h = points, cells.astype(int), grains, h
        flipped = _least_heights(points[self.cells]) < 0
        self.cells[flipped, :2] = self.cells[flipped, 1::-1]
        self.kept, self.on_wall = np.ones(len(cells), dtype=bool), np.abs(heights(walls, points)) < 2 * SAME
        self.around = [set[int]() for _ in points]
        for cell, corners in enumerate(self.cells.tolist()):
            for corner in corners:
                self.around[corner].add(cell)
        self.shifts = np.array(list(itertools.product(*([0, -p, p] if p else [0] for p in box.periods))))
        self.tree = kd_tree(points)

    def gain(self, a: int, b: int) -> float:
        """The factor by which the thinnest cell around a gains, if a moves onto b."""
        if (self.on_wall[a] > self.on_wall[b]).any():
            return 0.0
        before, after = np.inf, np.inf
        for i, j in self._images(a, b):
            around = list(self.around[i])
            moves_grains = not set(self.grains[around]) <= set(self.grains[list(self.around[j])])
            old = self.cells[around]
            new = self.points[np.where(old == i, j, old)[(old != j).all(axis=1)]]
            if (moves_grains and np.linalg.norm(self.points[i] - self.points[j]) > SHIFT * self.h) or not len(new):
                return 0.0
            if np.linalg.norm(new - self.points[j], axis=2).max() > LONGEST * self.h:
                return 0.0
            before, after = min(before, _least_heights(self.points[old]).min()), min(after, _least_heights(new).min())
        return after / max(before, 1e-12)

    def collapse(self, a: int, b: int) -> None:
        for i, j in self._images(a, b):
            for cell in list(self.around[i]):
                if cell in self.around[j]:
                    self.kept[cell] = False
                    for corner in self.cells[cell]:
                        self.around[corner].discard(cell)
                else:
                    self.cells[cell, self.cells[cell] == i] = j
                    self.around[j].add(cell)
            self.around[i].clear()

    def _images(self, a: int, b: int) -> list:
        """The edge, and its images on other periodic faces."""
        if len(self.shifts) == 1 or not self.on_wall[a].any():
            return [(a, b)]
        distances, found = self.tree.query(self.points[[a, b]] + self.shifts[:, None])
        return found[distances[:, 0] < SAME / 2].tolist()
