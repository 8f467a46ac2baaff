"""The topological charge of u on a 2D mesh."""

import ctypes
from importlib import resources

import numpy as np
import scipy.sparse

from ..space import Space
from ..support.internals import compile_c, fiat_element
from ..support.simplices import components
from ..support.sparse import Product, from_entries
from .cuts.facets import CutFacets


class Charge:
    """The solid angle that u spans, over 4π. It is exact at degree 1. At higher degrees the nodes divide each cell.

    Args:
        space: A space on a 2D mesh.
        cuts: Facets whose jumps count. The nodes on either side of them all take their common mean direction, so the
            cells along a cut span its jump too.
    """

    def __init__(self, space: Space, cuts: CutFacets | None = None) -> None:
        self.space = space
        self.triangles = _anticlockwise_triangles(space)
        self.other_copies = None if cuts is None else _sum_of_other_copies(space, cuts)
        self.unit = np.empty((len(space.nodes), 3))
        self.function = compile_c((resources.files(__package__) / "charge.c").read_text("utf-8"), space.comm).charge
        count, pointer = ctypes.c_int64, ctypes.c_void_p
        self.function.argtypes = count, pointer, pointer, count, pointer
        self.function.restype = ctypes.c_double
        self.arguments = self.unit.ctypes.data, len(self.triangles), self.triangles.ctypes.data

    def __call__(self, u: np.ndarray) -> float:
        """Returns this rank's share, from u at its own nodes. It is collective."""
        if self.other_copies:
            u = u + self.other_copies(u)
        u = self.space.with_halo(u)
        return self.function(len(u), u.ctypes.data, *self.arguments)


def _anticlockwise_triangles(space: Space) -> np.ndarray:
    """Returns the nodes [triangle, corner] of triangles that fill this rank's own cells."""
    element = fiat_element(space.scalar)
    points = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    parts = np.array([[0, 1, 2]])
    if len(points) > 3:
        from scipy.spatial import Delaunay  # Here, since it is slow to import.

        parts = Delaunay(points).simplices
    turns = [np.sign(np.linalg.det(x[:, 1:] - x[:, :1])) for x in (space.vertices, points[parts])]
    triangles = space.cells[:, parts].astype(np.int32)
    clockwise = np.outer(*turns) < 0
    triangles[clockwise] = triangles[clockwise][:, ::-1]
    return np.ascontiguousarray(triangles.reshape(-1, 3))


def _sum_of_other_copies(space: Space, cuts: CutFacets) -> Product:
    """Returns what sums u, at each node, over the other nodes that the cuts have made of the same point."""
    by_rank = space.comm.gather(np.column_stack([cuts.nodes.ravel(), cuts.across.ravel()]))
    rows = columns = np.empty(0, dtype=int)
    if by_rank:
        # Where three grains meet, a point has three copies, and where four do, some copies share no facet.
        nodes, pairs = np.unique(np.concatenate(by_rank), return_inverse=True)
        count, point = components(pairs.reshape(-1, 2), len(nodes))
        places = np.arange(len(nodes))
        copies = scipy.sparse.csr_array((np.ones(len(nodes)), (point, places)), shape=(count, len(nodes)))
        first, second = (copies.T @ copies).nonzero()
        rows = nodes[first[first != second]]
        columns = nodes[second[first != second]]
    entries = 3 * rows[:, None] + np.arange(3), 3 * columns[:, None] + np.arange(3), np.ones(1)
    return Product(from_entries(space.comm, 3 * space.owned, *entries))
