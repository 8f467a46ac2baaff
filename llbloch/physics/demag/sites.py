"""The points at which the magnet's moments are taken to sit."""

import numpy as np
import scipy.sparse
from FIAT import FiniteElement, create_quadrature
from mpi4py import MPI

from ...space import Space
from ...support.constants import MU_0
from ...support.internals import fiat_element
from ...support.simplices import barycentric, volumes


class Sites:
    """At degree 1 they are the nodes. Otherwise they are quadrature points, since a node's volume need not be positive.

    Args:
        space: The space of u.
        Ms: The saturation magnetisation in each of this rank's own cells.
    """

    def __init__(self, space: Space, Ms: np.ndarray) -> None:
        self.space = space
        self.Ms = Ms
        #: Turns a moment times a field into an energy.
        self.energy_scale = MU_0 * (space.section or 1)
        element = fiat_element(space.scalar)
        #: A rule in the reference cell that is fine enough for the exact field, with weights [site of a cell, point].
        self.points, shapes, weights = _rule(element, space.full_degree + space.degree + 3)
        self.weights = shapes * weights
        #: Gives u at the sites from u at the nodes with their halo, unless the sites are the nodes.
        self._evaluation: scipy.sparse.csr_array | None = None
        if space.degree == 1 and space.dim > 1:
            #: The sites of each cell, which may be in the halo, and the number of sites with those in the halo.
            self.of_cell = space.cells
            self.count = len(space.nodes)
            #: The coordinates of this rank's own sites.
            self.positions = space.nodes[: space.owned]
        else:
            mass = self.weights @ shapes.T
            inside, shapes, shares = _rule(element, 2 * space.full_degree)
            self.weights = (shapes * shares).T @ np.linalg.solve(mass, self.weights)
            self.count = len(Ms) * len(shares)
            self.of_cell = np.arange(self.count).reshape(len(Ms), len(shares))
            coordinates = barycentric(inside, np.array(element.ref_el.vertices))
            self.positions = (coordinates @ space.vertices).reshape(-1, space.dim)
            rows, columns, values = np.broadcast_arrays(self.of_cell[:, None], space.cells[..., None], shapes)
            entries = values.ravel(), (rows.ravel(), columns.ravel())
            self._evaluation = scipy.sparse.csr_array(entries, shape=(self.count, len(space.nodes)))

    @property
    def moments(self) -> np.ndarray:
        """Ms times the volume [cell, site of the cell] that each cell gives to its sites."""
        return np.outer(self.Ms * volumes(self.space.vertices), self.weights.sum(axis=1))

    def from_nodes(self, u: np.ndarray) -> np.ndarray:
        """Returns u at this rank's own sites."""
        return u if self._evaluation is None else self._evaluation @ self.space.with_halo(u)

    def to_nodes(self, load: np.ndarray) -> np.ndarray:
        """The transpose of `from_nodes`."""
        return load if self._evaluation is None else self.space.to_owners(self._evaluation.T @ load, MPI.SUM)

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Adds rows for the halo to those of this rank's own sites."""
        return self.space.with_halo(values) if self._evaluation is None else values

    def to_owners(self, values: np.ndarray) -> np.ndarray:
        """Returns the rows of this rank's own sites, with their copies in other ranks' halos added."""
        return self.space.to_owners(values, MPI.SUM) if self._evaluation is None else values


def sum_by(labels: np.ndarray, values: np.ndarray, count: int = 0) -> np.ndarray:
    """Adds up the `values` [..., column] that have the same label, into at least `count` rows."""
    columns = [np.bincount(labels.ravel(), column.ravel(), count) for column in np.moveaxis(values, -1, 0)]
    return np.column_stack(columns).astype(float)


def _rule(element: FiniteElement, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in the reference cell, the shape functions [node, point] there, and weights that add up to 1."""
    rule = create_quadrature(element.ref_el, degree)
    points, weights = rule.get_points(), rule.get_weights()
    return points, element.tabulate(0, points)[(0,) * points.shape[1]], weights / weights.sum()
