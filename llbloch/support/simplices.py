"""The geometry of intervals, triangles and tetrahedra."""

import math
from typing import Any

import numpy as np

#: How many pairs of a point and a cell are examined at once.
BATCH = 500_000


def extents(vertices: np.ndarray) -> np.ndarray:
    """Each cell's largest extent along an axis, from the coordinates [cell, vertex, axis]."""
    return np.ptp(vertices, axis=1).max(axis=1)


def volumes(vertices: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / math.factorial(vertices.shape[2])


def hat_slopes(vertices: np.ndarray) -> np.ndarray:
    """The gradients [cell, vertex, axis] of the barycentric coordinates."""
    slopes = np.linalg.inv(vertices[:, 1:] - vertices[:, :1]).swapaxes(1, 2)
    return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)


def barycentric(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The coordinates of points [..., axis] in cells [..., vertex, axis]."""
    edges = (vertices[..., 1:, :] - vertices[..., :1, :]).swapaxes(-1, -2)
    rest = np.linalg.solve(edges, (points - vertices[..., 0, :])[..., None])[..., 0]
    return np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)


def facet_keys(cells: np.ndarray, vertices: int) -> np.ndarray:
    """A key for the facet opposite each of `cells.ravel()`. It sorts far faster than the facet's vertices would."""
    keys = np.random.default_rng(0).integers(2**63, size=vertices, dtype=np.uint64)[cells]
    return (keys.sum(axis=1, keepdims=True) - keys).ravel()


def twins(keys: np.ndarray) -> np.ndarray:
    """The places [pair, 2] of the keys that come twice."""
    order = keys.argsort()
    (first,) = np.nonzero(keys[order[1:]] == keys[order[:-1]])
    return np.column_stack([order[first], order[first + 1]])


def components(groups: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """The connected components of a graph in which each row of `groups` is joined."""
    from scipy.sparse import coo_array, csgraph  # Here, since few runs need it.

    edges = np.repeat(groups[:, 0], groups.shape[1]), groups.ravel()
    return csgraph.connected_components(coo_array((np.ones(groups.size), edges), shape=(size, size)), directed=False)


def scatter(points: np.ndarray) -> np.ndarray:
    """Three numbers between -1 and 1 for each point of the unit box, which look random but are the same on any rank."""
    phase = points @ np.array([12.9898, 78.233, 37.719])[: points.shape[1]] + 1
    return 2 * (np.sin(phase[:, None] * [1, 2, 3]) * 43758.5453 % 1) - 1


def kd_tree(points: np.ndarray, boxsize: np.ndarray | None = None) -> Any:
    from scipy.spatial import KDTree  # Here, since most runs do not need it.

    # Firedrake's kernels switch denormal numbers off, and a balanced tree would then split at a median of 0 for ever.
    return KDTree(points, balanced_tree=False, boxsize=boxsize)


class Locator:
    """Finds points in cells, given as [cell, vertex, axis]."""

    def __init__(self, vertices: np.ndarray) -> None:
        self.vertices, self.centres = vertices, vertices.mean(axis=1)
        self.tree = kd_tree(self.centres)
        self.radius = np.linalg.norm(vertices - self.centres[:, None], axis=2).max(initial=0)

    def near(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest cells to each point, their distances, and its depth in each: its least barycentric coordinate."""
        distances, cells = self.tree.query(points, k=range(1, min(count, self.tree.n) + 1))
        return cells, distances, barycentric(points[:, None], self.vertices[cells]).min(axis=2)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best cell for each point, and the depth there, which is negative outside."""
        cells, depth = np.zeros(len(points), dtype=int), np.full(len(points), -np.inf)
        pending, count = np.arange(len(points) if self.tree.n else 0), 1
        while len(pending):
            unsure = []
            for batch in np.array_split(pending, len(pending) * min(count, self.tree.n) // BATCH + 1):
                near, distances, depths = self.near(points[batch], count)
                cells[batch], depth[batch] = near[np.arange(len(batch)), depths.argmax(axis=1)], depths.max(axis=1)
                unsure.append(batch[(depth[batch] < -1e-9) & (distances[:, -1] <= self.radius) & (count < self.tree.n)])
            pending, count = np.concatenate(unsure), 6 * count
        return cells, depth
