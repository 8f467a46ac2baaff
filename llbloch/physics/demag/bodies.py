"""Finds the separate bodies of a magnet, and colours them so that close ones differ.

The field of a body is needed only near it. So all bodies of one colour are the source of one field, and the cost of
the set-up grows with the number of colours, not with that of the bodies.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...meshing.cells import cell_numbers, subdomains
from ...space import Space
from ...support.simplices import kd_tree
from .sites import Sites, sum_by

#: Bodies are close within so many of the grid's largest spacing. Beyond, what the grid misses falls as 1/distance⁵.
#: The first reach is taken that needs no more than `COLOURS`, or else the last.
REACHES = 12, 9, 6
#: The number of colours that the set-up can afford, by dimension.
COLOURS = {2: 30, 3: 12}
#: Up to this many bodies each get a colour, even if none is close to another, and an exact field at each site.
FEW = 6
#: Distances between bodies are measured between the centres of what they have in bins of this many spacings.
BIN = 3


class Parts(NamedTuple):
    """What each body has of each site, on one rank. A site has several parts only where two bodies are joined."""

    #: The parts [cell, site of the cell].
    of_cell: np.ndarray
    #: Each part's site, which may be in the halo, its body, and its Ms times its volume.
    sites: np.ndarray
    bodies: np.ndarray
    moments: np.ndarray


class Layout(NamedTuple):
    """The parts of all ranks, in an order that does not depend on the ranks. Those that ranks share come once."""

    #: The place here of each rank's parts, one rank after another.
    places: np.ndarray
    #: The rank that owns each part's site, and the site's number there.
    ranks: np.ndarray
    sites: np.ndarray
    bodies: np.ndarray
    moments: np.ndarray
    #: Coordinates and periods for `kd_tree`, in units of the grid's largest spacing.
    positions: np.ndarray
    boxsize: np.ndarray


class Bodies(NamedTuple):
    sites: Sites
    #: The body of each of this rank's own cells, and the colour of each body.
    of_cell: np.ndarray
    colours: np.ndarray
    #: Bodies of one colour are further apart than this, in the units of the layout.
    reach: float
    parts: Parts
    #: Only rank 0 has it.
    layout: Layout | None


def find_bodies(sites: Sites, spacing: np.ndarray) -> Bodies | None:
    """Returns None if there is one body, or if there are many and none is close to another."""
    of_cell, count = _label_cells(sites.space)
    if count == 1:
        return None
    keys, of_site = np.unique(sites.of_cell.astype(np.int64) * count + of_cell[:, None], return_inverse=True)
    of_site = of_site.reshape(sites.of_cell.shape)
    moments = sum_by(of_site, sites.moments[..., None], len(keys))[:, 0]
    parts = Parts(of_site, keys // count, keys % count, moments)
    layout = _gather(sites, parts, count, spacing.max())
    colours, reach = sites.space.comm.bcast(_colour(layout, count) if layout else None)
    return Bodies(sites, of_cell, colours, reach, parts, layout) if colours.any() else None


def _label_cells(space: Space) -> tuple[np.ndarray, int]:
    """The body of each of this rank's own cells, and the number of bodies.

    A body is a connected piece. But if a piece lies on both sides of a cut, each of its subdomains is one.
    """
    pieces, count = space.pieces
    of_cell = space.with_halo(pieces[:, None])[space.cells[:, 0], 0].astype(np.int64)
    if len(numbers := subdomains(space.mesh)) < 2:
        return of_cell, count
    gathered = space.comm.gather(np.column_stack([space.rounded(space.nodes[: len(pieces)]), pieces]))
    cut_pieces = None
    if gathered:
        nodes = np.concatenate(gathered)
        nodes = nodes[np.lexsort(nodes.T)]
        is_copy = (nodes[1:] == nodes[:-1]).all(axis=1)
        cut_pieces = np.unique(nodes[1:][is_copy, -1])
    is_split = np.isin(of_cell, space.comm.bcast(cut_pieces))
    keys = of_cell * (numbers[-1] + 1) + is_split * cell_numbers(space.mesh)
    known = np.unique(np.concatenate(space.comm.allgather(np.unique(keys))))
    return np.searchsorted(known, keys), len(known)


def _gather(sites: Sites, parts: Parts, count: int, unit: float) -> Layout | None:
    space = sites.space
    owned = len(sites.positions)
    table = np.column_stack([np.full(owned, space.comm.rank), np.arange(owned), sites.positions])
    gathered = space.comm.gather(np.column_stack([parts.bodies, parts.moments, sites.with_halo(table)[parts.sites]]))
    if not gathered:
        return None
    rows = np.concatenate(gathered)
    bodies, ranks, numbers = rows[:, [0, 2, 3]].T.astype(np.int64)
    _, first, places = np.unique(
        (numbers * space.comm.size + ranks) * count + bodies, return_index=True, return_inverse=True
    )
    moments = np.bincount(places, rows[:, 1])
    # Ties go by the order in space, so that the ranks do not matter.
    rounded = space.rounded(rows[first, 4:])
    body_places = np.lexsort(sum_by(bodies[first], rounded, count).T).argsort()
    order = np.lexsort([*rounded.T, body_places[bodies[first]]])
    kept = first[order]
    positions, boxsize = space.box.tree(rows[kept, 4:])
    return Layout(
        places=order.argsort()[places],
        ranks=ranks[kept],
        sites=numbers[kept],
        bodies=bodies[kept],
        moments=moments[order],
        positions=positions / unit,
        boxsize=boxsize / unit,
    )


def _colour(layout: Layout, count: int) -> tuple[np.ndarray, float]:
    """Returns the colour of each body, and the reach within which no two have the same."""
    in_turn = layout.bodies[np.sort(np.unique(layout.bodies, return_index=True)[1])]
    affordable = COLOURS[layout.positions.shape[1]]
    bodies, centres = _binned(layout)
    tree = kd_tree(centres, boxsize=layout.boxsize)
    for reach in REACHES:
        first, second = bodies[tree.query_pairs(reach * (1 + 1e-6), output_type="ndarray")].T
        if count <= FEW or (count <= affordable and (first != second).any()):
            return in_turn.argsort(), np.inf
        close = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
        colours = _greedy_colours(close + close.T, in_turn)
        if colours.max() < affordable:
            break
    return colours, reach


def _binned(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Returns few points that stand for the bodies: the body of each, and its position."""
    # The shift keeps the points of a lattice off the borders of the bins, where rounding would decide.
    bins = np.floor(layout.positions / BIN + 1 / np.pi).astype(np.int64)
    labels, which, sizes = np.unique(
        np.column_stack([layout.bodies, bins]), return_inverse=True, return_counts=True, axis=0
    )
    return labels[:, 0], sum_by(which, layout.positions, len(labels)) / sizes[:, None]


def _greedy_colours(close: scipy.sparse.csr_array, in_turn: np.ndarray) -> np.ndarray:
    """Gives each body in turn the lowest colour that no close body has."""
    colours = np.full(len(in_turn), -1)
    for body in in_turn:
        taken = set(colours[close.indices[close.indptr[body] : close.indptr[body + 1]]].tolist())
        colours[body] = min(set(range(len(taken) + 1)) - taken)
    return colours
