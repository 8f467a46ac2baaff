"""The nodes at which u is held (docs/method.md).

∂t u, H and both test functions all vanish there. So each of the first two can still test the other's equation, which
is all that the energy laws need.
"""

from collections.abc import Collection

import numpy as np
from firedrake import PETSc
from mpi4py import MPI

from ..meshing.cells import cells_in, subdomains
from ..space import Space
from ..support.decoupling import decouple
from ..support.errors import InputError
from ..support.parallel import everywhere


class PinnedNodes:
    """All nodes of the cells of some subdomains. It is true if any rank has one. Making it is collective.

    Arrays have a row for each of this rank's own nodes, or several such blocks, as in [part, node, component].

    Args:
        space: The space of u.
        numbers: Those of the subdomains.

    Attributes:
        nodes: The pinned ones among this rank's own nodes.
        is_free: Whether each of its own nodes is not pinned.
    """

    def __init__(self, space: Space, numbers: Collection[int]) -> None:
        self._exist = len(numbers) > 0
        self.is_free = _free_nodes(space, numbers) if self._exist else np.ones(space.owned, dtype=bool)
        self.nodes = np.flatnonzero(~self.is_free)

    def __bool__(self) -> bool:
        return self._exist

    def clear(self, values: np.ndarray) -> None:
        """Sets an array to zero at the pinned nodes."""
        if self:
            values[..., self.nodes, :] = 0

    def cleared(self, values: np.ndarray) -> np.ndarray:
        """Returns the values with zeros at the pinned nodes, and leaves the given array alone."""
        if not self:
            return values
        result = values.copy()
        self.clear(result)
        return result

    def restore(self, u: np.ndarray, old: np.ndarray) -> None:
        """Gives u the values of `old` at the pinned nodes. They do not move, but a step's arithmetic rounds them."""
        if self:
            u[self.nodes] = old[self.nodes]

    def decouple(self, matrix: PETSc.Mat, components: int, parts: int = 1, diagonal: float | None = None) -> None:
        """Leaves only the diagonal in the pinned nodes' rows and columns of a matrix. It is collective.

        Args:
            matrix: Its rows on each rank are in the order [part, node, component].
            components: The number of those at a node.
            parts: The number of fields that it acts on.
            diagonal: What the diagonal is set to there. By default it stays.
        """
        if self:
            decouple(matrix, np.tile(np.repeat(~self.is_free, components), parts), diagonal)


def _free_nodes(space: Space, numbers: Collection[int]) -> np.ndarray:
    present = subdomains(space.mesh)
    is_pinned = np.zeros((len(space.nodes), 1))
    for number in numbers:
        if number not in present:
            raise InputError(f"pinned: the mesh has no cells in a subdomain {number}; its subdomains are {present}")
        is_pinned[space.cells[cells_in(space.mesh, number)]] = 1
    # A node's pinned cells may all be another rank's.
    is_free = space.to_owners(is_pinned, MPI.MAX)[:, 0] == 0
    if everywhere(space.comm, not is_free.any()):
        raise InputError(
            "pinned: every node lies in or on a pinned region, so nothing can move. Release a region, or give the rest "
            "of the sample more cells"
        )
    return is_free
