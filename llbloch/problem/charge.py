"""The topological charge of u on a 2D mesh, and its mean over the x–y planes of a 3D one."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from ufl import atan2, conditional, cross, dot, eq, sqrt
from ufl.core.expr import Expr

from ..physics.cuts.crossing import interfaces_of
from ..physics.cuts.facets import CutFacets
from ..space import Space
from ..support.simplices import components
from ..support.sparse import Product, from_entries
from .planes import anticlockwise_parts, is_clockwise, plane_triangles
from .problem import Problem
from .sublattice import Sublattice

#: Added to |u|², so that a u of zero has a direction of zero, which spans no angle.
TINY = 1e-300
#: Below this tangent, four terms of the arctangent's series are exact to 1e-13.
SMALL_TANGENT = 0.03
#: A facet is level if its unit normal has less than this in the x–y plane.
LEVEL = 1e-6


class Charge:
    """The solid angle that u spans, over 4π. It is exact at degree 1. At higher degrees the nodes divide each cell.

    The jumps across a cut's aligned facets count too. The nodes on either side of those all take their common mean
    direction, so the cells along the cut span its jump.

    In 3D it is the mean over all x–y planes that meet the magnet. No such plane crosses a cut between two layers, so
    each layer keeps its own direction there.

    Args:
        problem: An equation on a 2D or a 3D mesh.
        sublattice: The one whose u is meant. Only the cells that have it count.
    """

    def __init__(self, problem: Problem, sublattice: Sublattice) -> None:
        self._space = space = problem.space
        place = sublattice.place
        cells = cells_with(sublattice, space)

        def own_angle(*corners: Expr) -> Expr:
            return solid_angle(*map(place.of, corners))

        self._directions = problem.backend.node_map(lambda u: place.alone(direction(place.of(u))), [problem.components])
        if space.dim == 2:
            self._total_angle = problem.backend.corner_sum(own_angle, _anticlockwise_triangles(space, cells))
        else:
            self._total_angle = _weighted_angles(problem, own_angle, cells)
        interfaces = interfaces_of(sublattice.model)
        cuts = interfaces.aligned_facets if interfaces else None
        self._other_copies = None
        if cuts is not None:
            is_level = np.linalg.norm(cuts.normal[:, :2], axis=1) < LEVEL
            self._other_copies = _sum_of_other_copies(space, cuts.select(~is_level))

    def __call__(self, u: np.ndarray) -> float:
        """Returns this rank's share, from u at its own nodes. It is collective."""
        if self._other_copies:
            u = u + self._other_copies(u)
        return self._total_angle(self._space.with_halo(self._directions(u))) / (4 * np.pi)


def cells_with(sublattice: Sublattice, space: Space) -> np.ndarray:
    """Returns whether each of this rank's own cells has a sublattice."""
    if sublattice.presence is None:
        return np.ones(len(space.cells), dtype=bool)
    return sublattice.presence.dat.data_ro[: len(space.cells)] > 0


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


def _anticlockwise_triangles(space: Space, cells: np.ndarray) -> np.ndarray:
    """Returns the nodes [triangle, corner] of triangles that fill some of this rank's own cells."""
    # In these coordinates the cell's own vertices turn anticlockwise.
    triangles = space.cells[:, anticlockwise_parts(space.inside[:, 1:])]
    is_mirrored = is_clockwise(space.vertices)
    triangles[is_mirrored] = triangles[is_mirrored][..., ::-1]
    return triangles[cells].reshape(-1, 3)


def _weighted_angles(problem: Problem, angle: Callable[..., Expr], cells: np.ndarray) -> Callable[[np.ndarray], float]:
    """Returns what maps the directions at the nodes of a 3D mesh to this rank's share of the planes' mean angle."""
    triangles, weights = plane_triangles(problem.space, cells)
    node_count = len(problem.space.nodes)
    # The weights follow the directions as further rows, and each triangle has its own among them as a fourth corner.
    distinct_weights, places = np.unique(weights, return_inverse=True)
    rows = np.zeros((node_count + len(distinct_weights), problem.components))
    rows[node_count:, 0] = distinct_weights
    corners = np.column_stack([triangles, node_count + places])
    total = problem.backend.corner_sum(lambda a, b, c, weight: weight[0] * angle(a, b, c), corners)

    def mean_angle(directions: np.ndarray) -> float:
        rows[:node_count] = directions
        return total(rows)

    return mean_angle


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
