"""The topological charge of u on a 2D mesh."""

import numpy as np
import scipy.sparse
from ufl import atan2, conditional, cross, dot, eq, sqrt
from ufl.core.expr import Expr

from ..physics.cuts.crossing import interfaces_of
from ..physics.cuts.facets import CutFacets
from ..space import Space
from ..support.internals import fiat_element
from ..support.simplices import components
from ..support.sparse import Product, from_entries
from .problem import Problem

#: Added to |u|², so that a u of zero has a direction of zero, which spans no angle.
TINY = 1e-300
#: Below this tangent, four terms of the arctangent's series are exact to 1e-13.
SMALL_TANGENT = 0.03


class Charge:
    """The solid angle that u spans, over 4π. It is exact at degree 1. At higher degrees the nodes divide each cell.

    The jumps across a cut's aligned facets count too. The nodes on either side of those all take their common mean
    direction, so the cells along the cut span its jump.

    Args:
        problem: An equation on a 2D mesh.
    """

    def __init__(self, problem: Problem) -> None:
        self._space = space = problem.space
        self._directions = problem.backend.node_map(direction, [problem.components])
        self._total_angle = problem.backend.corner_sum(solid_angle, _anticlockwise_triangles(space))
        interfaces = interfaces_of(problem.model)
        cuts = interfaces.aligned_facets if interfaces else None
        self._other_copies = None if cuts is None else _sum_of_other_copies(space, cuts)

    def __call__(self, u: np.ndarray) -> float:
        """Returns this rank's share, from u at its own nodes. It is collective."""
        if self._other_copies:
            u = u + self._other_copies(u)
        return self._total_angle(self._space.with_halo(self._directions(u))) / (4 * np.pi)


def direction(u: Expr) -> Expr:
    """Returns u/|u|."""
    return 1 / sqrt(dot(u, u) + TINY) * u


def solid_angle(a: Expr, b: Expr, c: Expr) -> Expr:
    """Returns the signed solid angle Ω of a triangle whose corners are unit vectors.

    tan(Ω/2) = a·(b×c) / (1 + a·b + b·c + c·a), after Van Oosterom and Strackee (1983).
    """
    triple = dot(a, cross(b, c))
    divisor = 1 + dot(a, b) + dot(b, c) + dot(c, a)
    tangent = triple / divisor
    series = tangent * (1 - tangent**2 * (1 / 3 - tangent**2 * (1 / 5 - tangent**2 / 7)))
    # Three vectors in one plane count as 0, since a hemisphere could have either sign.
    large = conditional(eq(triple, 0), 0, atan2(triple, divisor))
    return 2 * conditional(abs(triple) < SMALL_TANGENT * divisor, series, large)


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
