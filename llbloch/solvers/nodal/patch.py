"""The cells around the nodes that a rank owns, and the exchange of their other nodes' values.

Firedrake's halo need not hold all of those cells, so each rank sends its own cells to the owners of their vertices.
"""

import firedrake as fd
import numpy as np

from ...space import Space
from ...support.exchange import Exchange
from ...support.simplices import hat_slopes, volumes
from ..pointwise.values import at_points

#: The kernel takes this many nodes at a time.
BLOCK = 32


class Patch:
    """Nodes are numbered: those that this rank owns, padding up to a whole block, and then those of other ranks."""

    def __init__(self, space: Space) -> None:
        V, self.comm, self.dim = space.scalar, space.comm, space.dim
        self.owned = V.node_set.size
        self.padded = -(-self.owned // BLOCK) * BLOCK
        starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        numbers = V.dof_dset.lgmap.indices[V.cell_node_list[: space.mesh.cell_set.size]]
        owners = np.searchsorted(starts, numbers, side="right") - 1
        self._wanted = [np.flatnonzero((owners == rank).any(axis=1)) for rank in range(self.comm.size)]
        numbers = self._share(numbers)
        #: Each cell's nodes, and which of them this rank owns.
        self.nodes = (numbers - starts[self.comm.rank]).astype(np.int32)
        self.is_owned = (self.nodes >= 0) & (self.nodes < self.owned)
        ghosts, position = np.unique(numbers[~self.is_owned], return_inverse=True)
        self.nodes[~self.is_owned], self.size = self.padded + position, self.padded + len(ghosts)
        self._exchange = Exchange(self.comm, self.owned, ghosts)

        vertices = self.at_vertices(space.mesh.coordinates)
        self.volume = volumes(vertices)
        #: The derivatives [direction, vertex, cell] of the hat functions.
        self.slopes = np.ascontiguousarray(hat_slopes(vertices).T)

    def at_vertices(self, function: fd.Function) -> np.ndarray:
        """The values [cell, vertex, component]."""
        return self._share(at_points(function, np.eye(self.dim + 1)))

    def at_centres(self, function: fd.Function) -> np.ndarray:
        """The values [cell, component]."""
        return self._share(at_points(function, np.full((1, self.dim + 1), 1 / (self.dim + 1)))[:, 0])

    def exchange(self, values: np.ndarray) -> None:
        """Fills in the rows of other ranks' nodes."""
        if self.comm.size > 1:
            self._exchange.fetch(values[: self.owned], values[self.padded :])

    def _share(self, by_cell: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return by_cell
        return np.concatenate(self.comm.alltoall([by_cell[cells] for cells in self._wanted]))
