"""The demagnetising field of two sublattices, from one convolution.

M = Ms_a u_a + Ms_b u_b is that of one magnet with Ms = Ms_a + Ms_b, whose u is the mean of the two with their shares of
Ms. Each sublattice gets the same share of the load. Where the shares jump, so does that mean, even if u_a and u_b do
not. The cells on the two sides are then taken as separate bodies, as if the mesh were cut there.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ...meshing.cells import cell_numbers
from ...space import COMPONENTS, Space
from ...support.coefficients import Coefficient
from .loops import Loops
from .operator import Demag, by_cell

#: Shares that agree to so many decimals are the same but for rounding.
DECIMALS = 9
#: More different shares than this come from a formula that varies smoothly, and are taken to jump only between regions.
MOST_SHARES = 12


class PairDemag(Demag):
    """The operator of the energy μ0/2 ∫ M·N[M], with M = Ms_a u_a + Ms_b u_b.

    Args:
        space: The space of u, with two sublattices.
        Ms: The saturation magnetisation of each, in A/m. It is 0 where that one is absent.
        A: The exchange stiffness of each, likewise, in J/m.
    """

    components = 2 * COMPONENTS

    def __init__(self, space: Space, Ms: Sequence[Coefficient], A: Sequence[Coefficient]) -> None:
        self.first_Ms = Ms[0]
        super().__init__(space.single, Ms[0] + Ms[1], A[0] + A[1])

    def _site_loads(self, u: np.ndarray, loops: Loops) -> np.ndarray:
        mean = self._mixing @ u.reshape(-1, COMPONENTS)
        return (self._sharing @ super()._site_loads(mean, loops)).reshape(u.shape)

    def _set_up(self) -> None:
        shares = by_cell(self.space, self.first_Ms) / by_cell(self.space, self.Ms)
        self._set_up_with(_kinds(self.space, shares))
        sites = self._sites
        first = sites.moments_from(shares) / sites.moments_from(np.ones(len(shares)))
        spins = 2 * len(first)
        entries = np.column_stack([first, 1 - first]).ravel(), np.arange(spins), np.arange(0, spins + 1, 2)
        #: Gives the mean at each site, from a row for each site and sublattice.
        self._mixing = scipy.sparse.csr_array(entries, shape=(len(first), spins))
        self._sharing = self._mixing.T.tocsr()


def _kinds(space: Space, shares: np.ndarray) -> np.ndarray:
    """Returns a number for each of this rank's own cells, which differs where the shares jump. It is collective."""
    shares = shares.round(DECIMALS)
    # One too many of each rank are enough to tell.
    distinct = np.unique(np.concatenate(space.comm.allgather(np.unique(shares)[: MOST_SHARES + 1])))
    if len(distinct) > MOST_SHARES:
        return cell_numbers(space.mesh)
    return np.searchsorted(distinct, shares)
