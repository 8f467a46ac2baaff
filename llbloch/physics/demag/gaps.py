"""Mends the coupling between bodies that lie closer than the grid resolves, such as the layers of a spin valve.

They share points of the grid. The tensor C, which acts on a site's own u, then stands in for a field that comes from
the other body, and couples the two as exchange would. That part is moved onto the other body's nearest site, so that
every state that is uniform in each body has its exact energy.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ...space import Space
from ...support.simplices import kd_tree
from ...support.sparse import Product, from_entries
from .newell import PAIRS

#: Sites are close within this many of the grid's spacings.
CLOSE = 3


def neighbours(
    space: Space, positions: np.ndarray, spacing: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A colour for each piece, which close pieces do not share, and [site, colour] the nearest close site, or -1.

    Sites are numbered through the ranks.
    """
    comm, (positions, boxsize) = space.comm, (lengths / spacing for lengths in space.box.tree(positions))
    parts, colours, nearest = comm.gather((np.floor(positions * 2**16 + 0.3), pieces)), None, None
    if parts:
        positions, pieces = map(np.concatenate, zip(*parts))
        # Ties go by the order in space, so that the ranks do not matter.
        place = np.lexsort([np.bincount(pieces, column) for column in positions.T]).argsort()
        order = np.lexsort([place[pieces], *positions.T])
        colours, found = _coloured(positions[order] / 2**16 % boxsize, boxsize, place[pieces[order]])
        colours, found = colours[place], np.append(order, -1)[found][order.argsort()]
        nearest = np.split(found, np.cumsum([len(part[1]) for part in parts])[:-1])
    return comm.bcast(colours), comm.scatter(nearest)


def _coloured(positions: np.ndarray, boxsize: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    close = np.sort(pieces[kd_tree(positions, boxsize=boxsize).query_pairs(CLOSE, output_type="ndarray")])
    close, colours = np.unique(close[close[:, 0] != close[:, 1]], axis=0), np.zeros(pieces.max() + 1, int)
    for piece in np.unique(close[:, 1]):
        colours[piece] = min(set(range(64)) - set(colours[close[close[:, 1] == piece, 0]]), default=0)
    columns = []
    for colour in range(colours.max() + 1):
        (sites,) = np.nonzero(colours[pieces] == colour)
        found = kd_tree(positions[sites], boxsize=boxsize).query(positions, distance_upper_bound=CLOSE)[1]
        columns.append(np.where(colours[pieces] == colour, -1, np.append(sites, -1)[found]))
    return colours, np.column_stack(columns)


def across_gaps(comm: MPI.Intracomm, nearest: np.ndarray, missing: Sequence[np.ndarray]) -> Product:
    """`missing` has, by colour, the loads at each site that the grid misses of that colour's uniform states."""
    sites, colour = np.nonzero(nearest >= 0)
    weights, own, other = np.empty((len(sites), 3, 3)), sites + (comm.exscan(len(nearest)) or 0), nearest[sites, colour]
    # The other body's sites bring the other half.
    for (a, b), values in zip(PAIRS, np.array(missing)[colour, sites].T / 2):
        weights[:, a, b] = weights[:, b, a] = values
    both, values = (
        (3 * np.column_stack([own, other])[..., None] + range(3)).reshape(-1, 6),
        np.kron([[-1, 1], [1, -1]], weights),
    )
    return Product(from_entries(comm, 3 * len(nearest), both[..., None], both[:, None], values, block=3))
