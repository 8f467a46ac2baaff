"""The cells around the nodes that a rank owns, and the exchange of their other nodes' values.

Firedrake's halo need not hold all of those cells, so each rank sends its own cells to the owners of their vertices.
"""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ....physics.cuts.facets import CutFacets, nodes_on_facets
from ....space import Space
from ....support.halo import HaloExchange
from ....support.internals import global_numbers
from ....support.simplices import hat_slopes, volumes
from ...pointwise.values import at_points

#: The kernel takes this many nodes at a time.
BLOCK = 32


class Patch:
    """Nodes are numbered: those that this rank owns, padding up to a whole block, and then those of other ranks.

    Args:
        space: A space of degree 1.
        cuts: For each sublattice, any facets across which the patch holds the nodes on the other side too.

    Attributes:
        owned, padded, size: The number of nodes at the end of each of those three parts.
        nodes: Those [cell, vertex] of each cell.
        is_owned: Whether this rank owns each of these.
        across: For each sublattice, the node [cell, facet, vertex] across each facet, which is the vertex's own unless
            the facet is cut. Without `cuts` it has no facets.
        volume: Each cell's.
        slopes: The derivatives [direction, vertex, cell] of the hat functions.
    """

    def __init__(self, space: Space, cuts: Sequence[CutFacets | None]) -> None:
        self.comm = space.comm
        self.dim = space.dim
        self.owned = space.owned
        self.padded = BLOCK * math.ceil(self.owned / BLOCK)

        first_of_rank = np.cumsum([0, *self.comm.allgather(self.owned)])
        of_own_cells = global_numbers(space.scalar)[space.cells]
        owners = np.searchsorted(first_of_rank, of_own_cells, side="right") - 1
        #: For each rank, those of this rank's own cells that it needs.
        self._wanted = [np.flatnonzero((owners == rank).any(axis=1)) for rank in range(self.comm.size)]

        sides = [of_own_cells[:, None], *(_other_sides(space, of_own_cells, facets) for facets in cuts)]
        numbers = self._share(np.concatenate(sides, axis=1))
        local = (numbers - first_of_rank[self.comm.rank]).astype(np.int32)
        is_ghost = (local < 0) | (local >= self.owned)
        ghosts, place = np.unique(numbers[is_ghost], return_inverse=True)
        local[is_ghost] = self.padded + place
        self.size = self.padded + len(ghosts)
        self._exchange = HaloExchange(self.comm, self.owned, ghosts)
        self.nodes = np.ascontiguousarray(local[:, 0])
        self.is_owned = ~is_ghost[:, 0]
        _, *self.across = np.split(local, np.cumsum([each.shape[1] for each in sides[:-1]]), axis=1)

        vertices = self.at_vertices(space.mesh.coordinates)
        self.volume = volumes(vertices)
        self.slopes = np.ascontiguousarray(hat_slopes(vertices).T)

    def at_vertices(self, function: fd.Function) -> np.ndarray:
        """Returns a Function's values [cell, vertex, component]. It is collective."""
        return self._share(at_points(function, np.eye(self.dim + 1)))

    def at_centres(self, function: fd.Function) -> np.ndarray:
        """Returns a Function's values [cell, component]. It is collective."""
        centre = np.full((1, self.dim + 1), 1 / (self.dim + 1))
        return self._share(at_points(function, centre)[:, 0])

    def exchange(self, arrays: Sequence[np.ndarray]) -> None:
        """Fills in the rows of other ranks' nodes in each array. It is collective."""
        if self.comm.size > 1:
            for values in arrays:
                self._exchange.fetch(values[: self.owned], values[self.padded :])

    def _share(self, of_own_cells: np.ndarray) -> np.ndarray:
        """Returns an array for the patch's cells, from each rank's array for its own cells."""
        if self.comm.size == 1:
            return of_own_cells
        return np.concatenate(self.comm.alltoall([of_own_cells[cells] for cells in self._wanted]))


def _other_sides(space: Space, nodes: np.ndarray, cuts: CutFacets | None) -> np.ndarray:
    """Returns [cell, facet, vertex], which are the cell's own `nodes` but on a cut. With None it has no facets."""
    if cuts is None:
        return nodes[:, None][:, :0]
    sides = np.repeat(nodes[:, None], space.dim + 1, axis=1)
    vertices_on_cut = nodes_on_facets(space)[cuts.opposite]
    sides[cuts.cell[:, None], cuts.opposite[:, None], vertices_on_cut] = cuts.across
    return sides
