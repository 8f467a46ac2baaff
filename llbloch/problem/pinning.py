"""The nodes at which u is held (docs/method.md).

∂t u, H and both test functions all vanish there. So each of the first two can still test the other's equation, which
is all that the energy laws need.
"""

from collections.abc import Collection, Sequence

import firedrake as fd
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

    A sublattice is pinned too, at zero, at the nodes that lie in no cell which has it.
    Arrays have a row for each of this rank's own nodes, or several such blocks, as in [part, node, component].

    Args:
        space: The space of u.
        numbers: Those of the subdomains.
        presence: For each sublattice, the `Sublattice.presence`.

    Attributes:
        is_free: Whether each *spin* is not pinned, which is each sublattice at each own node, in that order.
        is_absent: Whether each spin is pinned because its sublattice is not there.
    """

    def __init__(self, space: Space, numbers: Collection[int], presence: Sequence[fd.Function | None]) -> None:
        self._exist = len(numbers) > 0 or any(each is not None for each in presence)
        self._sublattices = len(presence)
        is_free = _free_nodes(space, numbers) if len(numbers) else np.ones(space.owned, dtype=bool)
        is_present = np.column_stack([_nodes_with(space, each) for each in presence])
        self.is_free = (is_free[:, None] & is_present).ravel()
        self.is_absent = ~is_present.ravel()
        #: The pinned nodes of each sublattice.
        self._nodes = [np.flatnonzero(~free) for free in self.is_free.reshape(-1, len(presence)).T]

    def __bool__(self) -> bool:
        return self._exist

    def clear(self, values: np.ndarray) -> None:
        """Sets an array to zero at the pinned nodes. Each sublattice has an equal part of its last axis."""
        if self:
            for nodes, part in zip(self._nodes, self._parts(values)):
                part[..., nodes, :] = 0

    def clear_spins(self, values: np.ndarray) -> None:
        """Does the same for an array that has a row for each spin."""
        if self:
            values[~self.is_free] = 0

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
            for nodes, part, old_part in zip(self._nodes, self._parts(u), self._parts(old)):
                part[nodes] = old_part[nodes]

    def decouple(self, matrix: PETSc.Mat, components: int, parts: int = 1, diagonal: float | None = None) -> None:
        """Leaves only the diagonal in the pinned nodes' rows and columns of a matrix. It is collective.

        Args:
            matrix: Its rows on each rank are in the order [part, node, component].
            components: The number of those at a node, of which each sublattice has an equal part.
            parts: The number of fields that it acts on.
            diagonal: What the diagonal is set to there. By default it stays.
        """
        if self:
            decouple(matrix, np.tile(np.repeat(~self.is_free, components // self._sublattices), parts), diagonal)

    def _parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Returns a view of each sublattice's part of the last axis."""
        return np.split(values, self._sublattices, axis=-1)


def _nodes_with(space: Space, presence: fd.Function | None) -> np.ndarray:
    """Returns whether each own node lies in a cell that has a sublattice."""
    if presence is None:
        return np.ones(space.owned, dtype=bool)
    has_it = np.zeros((len(space.nodes), 1))
    has_it[space.cells[presence.dat.data_ro[: len(space.cells)] > 0]] = 1
    return space.to_owners(has_it, MPI.MAX)[:, 0] > 0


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
