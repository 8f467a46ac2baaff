"""The topological charge of u on a 2D mesh."""

import numpy as np
import scipy.sparse

from ..space import Space
from ..support.internals import fiat_element
from ..support.simplices import components
from ..support.sparse import Product, from_entries
from .cuts.facets import CutFacets

#: Triangles are taken this many at a time, so that the intermediate arrays stay in the processor's cache.
BATCH = 6000
#: Added to |u|², so that a u of zero has a direction of zero, which spans no angle.
TINY = 1e-300


class Charge:
    """The solid angle that u spans, over 4π. It is exact at degree 1. At higher degrees the nodes divide each cell.

    Args:
        space: A space on a 2D mesh.
        cuts: Facets whose jumps count. The nodes on either side of them all take their common mean direction, so the
            cells along a cut span its jump too.
    """

    def __init__(self, space: Space, cuts: CutFacets | None = None) -> None:
        self._space = space
        triangles = _anticlockwise_triangles(space)
        batches = np.array_split(triangles, len(triangles) // BATCH + 1)
        #: The nodes [corner, triangle] of each batch.
        self._batches = [np.ascontiguousarray(batch.T, dtype=np.intp) for batch in batches]
        self._other_copies = None if cuts is None else _sum_of_other_copies(space, cuts)

    def __call__(self, u: np.ndarray) -> float:
        """Returns this rank's share, from u at its own nodes and in its halo. It is collective."""
        if self._other_copies:
            own = u[: self._space.owned]
            u = self._space.with_halo(own + self._other_copies(own))
        # NumPy is several times as fast along contiguous components as across rows of three.
        directions = u.T.copy()
        directions /= np.sqrt(np.einsum("an,an->n", directions, directions) + TINY)
        total = 0.0
        for nodes in self._batches:
            corners = directions.take(nodes, axis=1, mode="wrap")  # Nothing wraps, but this mode is the fastest.
            total += _solid_angle(corners[:, 0], corners[:, 1], corners[:, 2])
        return total / (4 * np.pi)


def _solid_angle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    """Returns the sum of the signed solid angles Ω of triangles whose corners are the unit vectors [axis, triangle].

    tan(Ω/2) = a·(b×c) / (1 + a·b + b·c + c·a), after Van Oosterom and Strackee (1983).
    """
    triple = a[0] * (b[1] * c[2] - b[2] * c[1])
    triple += a[1] * (b[2] * c[0] - b[0] * c[2])
    triple += a[2] * (b[0] * c[1] - b[1] * c[0])
    # For unit vectors this is the same divisor, in fewer passes.
    total = a + b
    total += c
    divisor = (np.einsum("an,an->n", total, total) - 1) / 2
    # Three vectors in one plane count as 0, since a hemisphere could have either sign.
    return 2 * float(np.arctan2(triple, divisor).sum(where=triple != 0))


def _anticlockwise_triangles(space: Space) -> np.ndarray:
    """Returns the nodes [triangle, corner] of triangles that fill this rank's own cells."""
    element = fiat_element(space.scalar)
    reference_nodes = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    if space.degree == 1:
        parts = np.array([[0, 1, 2]])
    else:
        from scipy.spatial import Delaunay  # Here, since it is slow to import.

        parts = Delaunay(reference_nodes).simplices
    triangles = space.cells[:, parts]
    is_clockwise = np.outer(_orientations(space.vertices), _orientations(reference_nodes[parts])) < 0
    triangles[is_clockwise] = triangles[is_clockwise][:, ::-1]
    return triangles.reshape(-1, 3)


def _orientations(triangles: np.ndarray) -> np.ndarray:
    """Returns 1 for each of the triangles [triangle, corner, axis] that turns anticlockwise, and −1 for the others."""
    return np.sign(np.linalg.det(triangles[:, 1:] - triangles[:, :1]))


def _sum_of_other_copies(space: Space, cuts: CutFacets) -> Product:
    """Returns what sums u, at each node, over the other nodes that the cuts have made of the same point."""
    pairs_by_rank = space.comm.gather(np.column_stack([cuts.nodes.ravel(), cuts.across.ravel()]))
    rows = columns = np.empty(0, dtype=int)
    if pairs_by_rank:
        # Where three grains meet, a point has three copies, and where four do, some copies share no facet.
        nodes, pairs = np.unique(np.concatenate(pairs_by_rank), return_inverse=True)
        point_count, points = components(pairs.reshape(-1, 2), len(nodes))
        entries = np.ones(len(nodes)), (points, np.arange(len(nodes)))
        copies = scipy.sparse.csr_array(entries, shape=(point_count, len(nodes)))
        first, second = (copies.T @ copies).nonzero()
        rows = nodes[first[first != second]]
        columns = nodes[second[first != second]]
    width = space.V.value_size
    rows = width * rows[:, None] + np.arange(width)
    columns = width * columns[:, None] + np.arange(width)
    return Product(from_entries(space.comm, width * space.owned, rows, columns, np.ones(1)))
