"""Mends the coupling between bodies that lie closer than the grid resolves, such as the layers of a spin valve.

They share points of the grid. The tensor C, which acts on a site's own u, then stands in for a field that comes from
the other body, and couples the two as exchange would. That part is moved onto the other body's nearest site, so that
every state that is uniform in each body has its exact energy.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ...support.exchange import Exchange
from .newell import PAIRS

#: Sites are close within this many of the grid's spacings.
CLOSE = 3


def neighbours(comm: MPI.Comm, positions: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A colour for each piece, which close pieces do not share, and [site, colour] the nearest close site, or -1.

    `positions` are in units of the spacing. Sites are numbered through the ranks.
    """
    parts, colours, nearest = comm.gather((positions, pieces)), None, None
    if parts:
        from scipy.spatial import KDTree  # Here, since most samples are one body.

        positions, pieces = map(np.concatenate, zip(*parts))
        close = pieces[KDTree(positions).query_pairs(CLOSE, output_type="ndarray")]
        close, colours = np.unique(np.sort(close[close[:, 0] != close[:, 1]]), axis=0), np.zeros(pieces.max() + 1, int)
        for piece in np.unique(close[:, 1]):
            colours[piece] = min(
                set(range(len(close) + 1)[:64]) - set(colours[close[close[:, 1] == piece, 0]]), default=0
            )
        columns = []
        for colour in range(colours.max() + 1):
            (sites,) = np.nonzero(colours[pieces] == colour)
            found = np.append(sites, -1)[KDTree(positions[sites]).query(positions, distance_upper_bound=CLOSE)[1]]
            columns.append(np.where(colours[pieces] == colour, -1, found))
        nearest = np.split(np.column_stack(columns), np.cumsum([len(part[1]) for part in parts])[:-1])
    return comm.bcast(colours), comm.scatter(nearest)


class Gaps:
    """`missing` has, by colour, the loads at each site that the grid misses of that colour's uniform states."""

    def __init__(self, comm: MPI.Comm, nearest: np.ndarray, missing: Sequence[np.ndarray]) -> None:
        self.sites, colour = np.nonzero(nearest >= 0)
        self.exchange, self.weights = (
            Exchange(comm, len(nearest), nearest[self.sites, colour]),
            np.empty((len(colour), 3, 3)),
        )
        # The other body's sites bring the other half.
        for (a, b), values in zip(PAIRS, np.array(missing)[colour, self.sites].T / 2):
            self.weights[:, a, b] = self.weights[:, b, a] = values

    def add(self, u: np.ndarray, load: np.ndarray) -> None:
        others = np.empty((len(self.sites), 3))
        self.exchange.fetch(np.ascontiguousarray(u), others)
        pull = np.einsum("nab,nb->na", self.weights, others - u[self.sites])
        for a in range(3):
            load[:, a] += np.bincount(self.sites, pull[:, a], len(load))
        self.exchange.combine(-pull, load, MPI.SUM)
