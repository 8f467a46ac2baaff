"""The points at which the magnet's moments are taken to sit."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from FIAT import FiniteElement, create_quadrature
from mpi4py import MPI

from ...space import Space
from ...support.constants import MU_0
from ...support.internals import fiat_element
from ...support.parallel import everywhere
from ...support.simplices import barycentric, volumes

#: The exact field of a uniform u is a polynomial in each cell, of at most this many degrees more than u.
MOST_EXTRA_DEGREES = 3


class MomentSites:
    """The sites of the moments. At degree 1 in 2D and 3D they are the nodes.

    Otherwise they are quadrature points, since a node's volume need not be positive. Each site has a weight function w
    in each of its cells. Its moment is ∫ Ms w, and it feels the mean of the field with that weight.

    Args:
        space: The space of u.
        Ms: The saturation magnetisation in each of this rank's own cells, in A/m.
        kinds: A whole number for each of those. Cells of different kinds share no site, and lie in different bodies.

    Attributes:
        energy_scale: Turns a moment times a field into an energy. It is μ0, times the thickness or the area.
        positions: The coordinates of this rank's own sites.
        count: The number of sites, with those in the halo.
        of_cell: The sites [cell, site of the cell], which may be in the halo.
        rule_points: The points of a rule in the reference cell that is fine enough for the exact field.
        rule_weights: Its weights times each w [site of a cell, point]. Together they add up to 1.
    """

    def __init__(self, space: Space, Ms: np.ndarray, kinds: np.ndarray | None = None) -> None:
        self.space = space
        self.Ms = Ms
        self.kinds = np.zeros(len(Ms), dtype=int) if kinds is None else kinds
        self.energy_scale = MU_0 * (space.section or 1)
        element = fiat_element(space.scalar)
        fine = _rule(element, space.full_degree + space.degree + MOST_EXTRA_DEGREES)
        self.rule_points = fine.points
        weighted_shapes = fine.shapes * fine.weights

        #: Gives u at the sites from u at the nodes with their halo, unless the sites are the nodes.
        self._evaluation: scipy.sparse.csr_array | None = None
        self._split: _SplitNodes | None = None
        if space.degree == 1 and space.dim > 1:
            self.positions = space.nodes[: space.owned]
            self.count = len(space.nodes)
            self.of_cell = space.cells
            self.rule_weights = weighted_shapes
            if _kinds_meet(space, self.kinds):
                self._split_nodes()
        else:
            own = _rule(element, 2 * space.full_degree)
            coordinates = barycentric(own.points, np.array(element.ref_el.vertices))
            self.positions = (coordinates @ space.vertices).reshape(-1, space.dim)
            self.count = len(self.positions)
            self.of_cell = np.arange(self.count).reshape(len(Ms), len(own.points))
            # A site feels the value, at its position, of the field's projection onto the cell's polynomials.
            mass = weighted_shapes @ fine.shapes.T
            projection = np.linalg.solve(mass, weighted_shapes)
            self.rule_weights = (own.shapes * own.weights).T @ projection
            rows, columns, values = np.broadcast_arrays(self.of_cell[:, None], space.cells[..., None], own.shapes)
            entries = values.ravel(), (rows.ravel(), columns.ravel())
            self._evaluation = scipy.sparse.csr_array(entries, shape=(self.count, len(space.nodes)))

    def _split_nodes(self) -> None:
        """Makes a site of each node for each kind of cell around it."""
        space = self.space
        self._split = _SplitNodes(space, self.kinds)
        nodes = self._split.nodes[: self._split.owned]
        self.positions = space.nodes[nodes]
        self.count = len(self._split.nodes)
        self.of_cell = self._split.of_cell
        entries = np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)
        self._evaluation = scipy.sparse.csr_array(entries, shape=(len(nodes), len(space.nodes)))

    @property
    def volume_shares(self) -> np.ndarray:
        """The fraction of a cell's volume that each of its sites has."""
        return self.rule_weights.sum(axis=1)

    @property
    def moments(self) -> np.ndarray:
        """Ms times the volume [cell, site of the cell] that each cell gives to its sites."""
        return np.outer(self.Ms * volumes(self.space.vertices), self.volume_shares)

    def moments_from(self, shares: np.ndarray) -> np.ndarray:
        """Returns the moment that each of this rank's own sites has from a share of each cell. It is collective."""
        with_halo = sum_by(self.of_cell, (shares[:, None] * self.moments)[..., None], self.count)
        return self.to_owners(with_halo)[:, 0]

    def from_nodes(self, u: np.ndarray) -> np.ndarray:
        """Returns u at this rank's own sites, from u at its own nodes."""
        if self._evaluation is None:
            return u
        return self._evaluation @ self.space.with_halo(u)

    def to_nodes(self, loads: np.ndarray) -> np.ndarray:
        """Returns the loads at this rank's own nodes, from those at its sites. It is the transpose of `from_nodes`."""
        if self._evaluation is None:
            return loads
        return self.space.to_owners(self._evaluation.T @ loads, MPI.SUM)

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Returns the rows of this rank's own sites with those of the halo after them. Only nodes have a halo."""
        if self._split:
            return self._split.with_halo(values)
        return self.space.with_halo(values) if self._evaluation is None else values

    def to_owners(self, values: np.ndarray) -> np.ndarray:
        """Returns the rows of this rank's own sites, with their copies in other ranks' halos added."""
        if self._split:
            return self._split.to_owners(values)
        return self.space.to_owners(values, MPI.SUM) if self._evaluation is None else values


class _SplitNodes:
    """A site for each node and each kind of cell around it, which the node's owner has. Making it is collective.

    Attributes:
        nodes: That of each site. Those in the halo come after the `owned` ones.
        of_cell: The sites [cell, node of the cell].
    """

    def __init__(self, space: Space, kinds: np.ndarray) -> None:
        self._space = space
        every_kind = np.unique(np.concatenate(space.comm.allgather(np.unique(kinds))))
        places = space.cells, np.searchsorted(every_kind, kinds)[:, None]
        has_kind = np.zeros((len(space.nodes), len(every_kind)))
        has_kind[places] = 1
        #: Whether there is a site [node, kind].
        self._exists = space.with_halo(space.to_owners(has_kind, MPI.MAX)) > 0
        self.nodes, _ = self._exists.nonzero()
        self.owned = np.count_nonzero(self._exists[: space.owned])
        self.of_cell = (self._exists.cumsum().reshape(has_kind.shape) - 1)[places]

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        by_node = self._space.with_halo(self._by_node(values, self._space.owned))
        return self._by_site(by_node, values.shape[1])

    def to_owners(self, values: np.ndarray) -> np.ndarray:
        by_node = self._space.to_owners(self._by_node(values, len(self._exists)), MPI.SUM)
        return self._by_site(by_node, values.shape[1])

    def _by_node(self, values: np.ndarray, nodes: int) -> np.ndarray:
        """Returns a row for each of so many nodes, with room for the values of every kind."""
        kinds, columns = self._exists.shape[1], values.shape[1]
        by_node = np.zeros((nodes, kinds, columns))
        by_node[self._exists[:nodes]] = values
        return by_node.reshape(nodes, kinds * columns)

    def _by_site(self, by_node: np.ndarray, columns: int) -> np.ndarray:
        exists = self._exists[: len(by_node)]
        return by_node.reshape(*exists.shape, columns)[exists]


def _kinds_meet(space: Space, kinds: np.ndarray) -> bool:
    """Returns whether any node lies in cells of two kinds. It is collective."""
    if everywhere(space.comm, not kinds.any()):
        return False
    highest = np.zeros((len(space.nodes), 1))
    np.maximum.at(highest[:, 0], space.cells, kinds[:, None])
    highest = space.with_halo(space.to_owners(highest, MPI.MAX))
    return not everywhere(space.comm, bool((highest[space.cells, 0] == kinds[:, None]).all()))


def sum_by(labels: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """Returns the sums [label, column] of the `values` [..., column] with each label, in at least `count` rows."""
    columns = [np.bincount(labels.ravel(), column.ravel(), count) for column in np.moveaxis(values, -1, 0)]
    return np.column_stack(columns).astype(float)


class _Rule(NamedTuple):
    """Points in the reference cell, weights that add up to 1, and the shape functions [node, point]."""

    points: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray


def _rule(element: FiniteElement, degree: int) -> _Rule:
    rule = create_quadrature(element.ref_el, degree)
    points = rule.get_points()
    no_derivative = (0,) * points.shape[1]
    shapes = element.tabulate(0, points)[no_derivative]
    return _Rule(points, rule.get_weights() / rule.get_weights().sum(), shapes)
