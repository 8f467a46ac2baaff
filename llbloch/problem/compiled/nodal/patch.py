"""The cells around the nodes that a rank owns, and the exchange of their other nodes' values.

Firedrake's halo need not hold all of those cells, so each rank sends its own cells to the owners of their vertices.
"""

import firedrake as fd
import numpy as np

from ....physics.cuts.facets import CutFacets, nodes_on_facets
from ....space import Space
from ....support.halo import HaloExchange
from ....support.internals import cell_nodes, global_numbers, owned_cells, owned_nodes
from ....support.simplices import hat_slopes, volumes
from ...pointwise.values import at_points

#: The kernel takes this many nodes at a time.
BLOCK = 32


def _with_other_sides(space: Space, nodes: np.ndarray, cuts: CutFacets | None) -> np.ndarray:
    """Returns [cell, side, vertex]. Side 0 is the cell's own `nodes`. With cuts, one side for each facet follows."""
    if cuts is None:
        return nodes[:, None]
    sides = np.repeat(nodes[:, None], space.dim + 2, axis=1)
    sides[cuts.cell[:, None], 1 + cuts.opposite[:, None], nodes_on_facets(space)[cuts.opposite]] = cuts.across
    return sides


class Patch:
    """Nodes are numbered: those that this rank owns, padding up to a whole block, and then those of other ranks.

    It also holds the nodes on the other side of `cuts`.
    """

    def __init__(self, space: Space, cuts: CutFacets | None = None) -> None:
        V, self.comm, self.dim = space.scalar, space.comm, space.dim
        self.owned = owned_nodes(V)
        self.padded = -(-self.owned // BLOCK) * BLOCK
        starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        numbers = global_numbers(V)[cell_nodes(V)[: owned_cells(space.mesh)]]
        owners = np.searchsorted(starts, numbers, side="right") - 1
        self._wanted = [np.flatnonzero((owners == rank).any(axis=1)) for rank in range(self.comm.size)]
        numbers = self._share(_with_other_sides(space, numbers, cuts))
        local = (numbers - starts[self.comm.rank]).astype(np.int32)
        is_ghost = (local < 0) | (local >= self.owned)
        ghosts, position = np.unique(numbers[is_ghost], return_inverse=True)
        local[is_ghost] = self.padded + position
        self.size = self.padded + len(ghosts)
        self._exchange = HaloExchange(self.comm, self.owned, ghosts)
        #: Each cell's nodes, and which of them this rank owns.
        self.nodes = np.ascontiguousarray(local[:, 0])
        self.is_owned = ~is_ghost[:, 0]
        #: [cell, facet, vertex]: the vertex's node across that facet, which is its own unless the facet is cut.
        self.across = local[:, 1:]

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
