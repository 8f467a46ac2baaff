"""The geometry of intervals, triangles and tetrahedra.

`vertices` are the coordinates [cell, vertex, axis] of some cells, and `points` are coordinates [point, axis].
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: How many pairs of a point and a cell are examined at once.
BATCH = 500_000
#: A point whose depth in a cell is above minus this is in it.
DEPTH_SLACK = 1e-9
#: A point that is in none of its nearest cells is looked for in this many times as many.
WIDENING = 6
#: The numbers of a hash that is common in computer graphics: the fraction of GAIN · sin(WAVE · x).
HASH_WAVE = np.array([12.9898, 78.233, 37.719])
HASH_GAIN = 43758.5453


def extents(vertices: np.ndarray) -> np.ndarray:
    """Returns each cell's largest extent along an axis."""
    return np.ptp(vertices, axis=1).max(axis=1)


def volumes(vertices: np.ndarray) -> np.ndarray:
    """Returns each cell's length, area or volume."""
    dim = vertices.shape[2]
    return np.abs(np.linalg.det(_edges(vertices))) / math.factorial(dim)


def hat_slopes(vertices: np.ndarray) -> np.ndarray:
    """Returns the gradients [cell, vertex, axis] of the barycentric coordinates."""
    of_others = np.linalg.inv(_edges(vertices)).swapaxes(1, 2)
    of_first = -of_others.sum(axis=1, keepdims=True)
    return np.concatenate([of_first, of_others], axis=1)


def barycentric(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Returns the barycentric coordinates [..., vertex] of points [..., axis] in cells [..., vertex, axis]."""
    offsets = points - vertices[..., 0, :]
    others = np.linalg.solve(_edges(vertices).swapaxes(-1, -2), offsets[..., None])[..., 0]
    first = 1 - others.sum(axis=-1, keepdims=True)
    return np.concatenate([first, others], axis=-1)


def _edges(vertices: np.ndarray) -> np.ndarray:
    """Returns the vectors [..., edge, axis] from each cell's first vertex to its others."""
    return vertices[..., 1:, :] - vertices[..., :1, :]


def facet_keys(cells: np.ndarray, vertices: int) -> np.ndarray:
    """Returns a key for the facet opposite each of `cells.ravel()`, which the cells on its two sides share.

    It is the sum of random numbers for the facet's vertices, and sorts far faster than the vertices would.

    Args:
        cells: The numbers [cell, vertex] of the cells' vertices.
        vertices: How many vertices there are.
    """
    of_vertices = np.random.default_rng(0).integers(2**63, size=vertices, dtype=np.uint64)
    of_corners = of_vertices[cells]
    return (of_corners.sum(axis=1, keepdims=True) - of_corners).ravel()


def twins(keys: np.ndarray) -> np.ndarray:
    """Returns the places [pair, 2] of the keys that come twice."""
    order = keys.argsort()
    first = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    return np.column_stack([order[first], order[first + 1]])


def components(groups: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Returns the number of a graph's connected components, and the one to which each of its vertices belongs.

    Args:
        groups: Rows of vertices that are joined to each other.
        size: How many vertices there are.
    """
    from scipy.sparse import coo_array, csgraph  # Here, since few runs need it.

    leaders = np.repeat(groups[:, 0], groups.shape[1])
    graph = coo_array((np.ones(groups.size), (leaders, groups.ravel())), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)


def scatter(points: np.ndarray) -> np.ndarray:
    """Returns three numbers between -1 and 1 for each point of the unit box.

    They look random, but depend on the point alone, and so are the same on any rank.
    """
    dim = points.shape[1]
    phase = points @ HASH_WAVE[:dim] + 1
    harmonics = np.sin(phase[:, None] * [1, 2, 3])
    return 2 * (harmonics * HASH_GAIN % 1) - 1


def kd_tree(points: np.ndarray, boxsize: np.ndarray | None = None) -> "KDTree":
    """Returns SciPy's tree for finding the nearest of some points. With a `boxsize`, space is periodic."""
    from scipy.spatial import KDTree  # Here, since most runs do not need it.

    # Firedrake's kernels switch denormal numbers off, and a balanced tree would then split at a median of 0 for ever.
    return KDTree(points, balanced_tree=False, boxsize=boxsize)


class NearCells(NamedTuple):
    """Arrays [point, cell] on the cells whose centres are nearest to each point, the nearest first."""

    cells: np.ndarray
    distances: np.ndarray
    depths: np.ndarray


class Locator:
    """Finds the cells that hold points.

    A point's *depth* in a cell is its least barycentric coordinate, which is negative outside.

    Attributes:
        vertices: The coordinates [cell, vertex, axis].
        centres: The centre of each cell.
        tree: Finds the nearest centres.
        radius: The furthest that any cell reaches from its centre.
    """

    def __init__(self, vertices: np.ndarray) -> None:
        self.vertices = vertices
        self.centres = vertices.mean(axis=1)
        self.tree = kd_tree(self.centres)
        self.radius = np.linalg.norm(vertices - self.centres[:, None], axis=2).max(initial=0)

    def near(self, points: np.ndarray, count: int) -> NearCells:
        """Returns the `count` nearest cells to each point, or all if there are fewer."""
        count = min(count, self.tree.n)
        distances, cells = self.tree.query(points, k=range(1, count + 1))
        depths = barycentric(points[:, None], self.vertices[cells]).min(axis=2)
        return NearCells(cells, distances, depths)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the best cell for each point, and the point's depth in it."""
        cells = np.zeros(len(points), dtype=int)
        depths = np.full(len(points), -np.inf)
        if self.tree.n == 0:
            return cells, depths

        pending = np.arange(len(points))
        count = 1
        while len(pending):
            unsure = []
            pairs = len(pending) * min(count, self.tree.n)
            for batch in np.array_split(pending, pairs // BATCH + 1):
                near = self.near(points[batch], count)
                best = near.depths.argmax(axis=1)
                cells[batch] = near.cells[np.arange(len(batch)), best]
                depths[batch] = near.depths.max(axis=1)
                is_outside = depths[batch] < -DEPTH_SLACK
                others_may_reach = (near.distances[:, -1] <= self.radius) & (count < self.tree.n)
                unsure.append(batch[is_outside & others_may_reach])
            pending = np.concatenate(unsure)
            count *= WIDENING
        return cells, depths
