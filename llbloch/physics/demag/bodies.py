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
from .sites import MomentSites, sum_by

#: Bodies are close within so many of the grid's largest spacing. Beyond, what the grid misses falls as 1/distance⁵.
#: The first reach is taken that needs no more than `COLOURS`, or else the last.
REACHES = 12, 9, 6
#: A reach is longer by this factor, so that rounding does not decide for the points of a lattice.
REACH_MARGIN = 1 + 1e-6
#: The number of colours that the set-up can afford, by dimension.
COLOURS = {2: 30, 3: 12}
#: Up to this many bodies each get a colour, even if none is close to another, and an exact field at each site.
FEW = 6
#: Distances between bodies are measured between the centres of what they have in bins of this many spacings.
BIN = 3
#: The bins are shifted by this irrational fraction, which keeps the points of a lattice off their borders.
BIN_SHIFT = 1 / np.pi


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
    """The bodies of a magnet, with their colours and their parts."""

    sites: MomentSites
    #: The body of each of this rank's own cells, and the colour of each body.
    of_cell: np.ndarray
    colours: np.ndarray
    #: Bodies of one colour are further apart than this, in the units of the layout.
    reach: float
    parts: Parts
    #: Only rank 0 has it.
    layout: Layout | None

    @property
    def colour_count(self) -> int:
        """The number of colours, which are numbered from 0."""
        return int(self.colours.max()) + 1

    def has_colour(self, colour: int) -> np.ndarray:
        """Returns whether each of this rank's own cells is in a body of this colour."""
        return self.colours[self.of_cell] == colour


def find_bodies(sites: MomentSites, spacing: np.ndarray) -> Bodies | None:
    """Returns the bodies, or None if there is one, or there are many and none is close to another. It is collective.

    Args:
        sites: The sites of the moments.
        spacing: That of the grid, along each axis.
    """
    body_of_cell, body_count = _label_cells(sites.space, sites.kinds)
    if body_count == 1:
        return None
    parts = _parts(sites, body_of_cell, body_count)
    layout = _gather(sites, parts, body_count, unit=spacing.max())
    colours, reach = sites.space.comm.bcast(_colour(layout, body_count) if layout else None)
    if not colours.any():
        return None
    return Bodies(sites, body_of_cell, colours, reach, parts, layout)


def _label_cells(space: Space, kinds: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the body of each of this rank's own cells, and the number of bodies.

    A body is a connected piece. But if a piece lies on both sides of a cut, each of its subdomains is one. Cells of
    different `kinds` are in different bodies.
    """
    bodies, count = _label_pieces(space)
    highest = space.comm.allreduce(int(kinds.max(initial=0)), op=max)
    if highest == 0:
        return bodies, count
    return _renumbered(space, bodies * (highest + 1) + kinds)


def _label_pieces(space: Space) -> tuple[np.ndarray, int]:
    """Returns the same as if all cells were of one kind."""
    piece_of_node, piece_count = space.pieces
    first_nodes = space.cells[:, 0]
    piece_of_cell = space.with_halo(piece_of_node[:, None])[first_nodes, 0].astype(np.int64)
    numbers = subdomains(space.mesh)
    if len(numbers) < 2:
        return piece_of_cell, piece_count
    is_split = np.isin(piece_of_cell, _pieces_across_cuts(space, piece_of_node))
    return _renumbered(space, piece_of_cell * (numbers[-1] + 1) + is_split * cell_numbers(space.mesh))


def _renumbered(space: Space, keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns each key's place among the different keys of all ranks, and the number of those."""
    all_keys = np.unique(np.concatenate(space.comm.allgather(np.unique(keys))))
    return np.searchsorted(all_keys, keys), len(all_keys)


def _pieces_across_cuts(space: Space, piece_of_node: np.ndarray) -> np.ndarray:
    """Returns the pieces that lie on both sides of a cut, which are those with two nodes in one place."""
    places = space.rounded(space.nodes[: space.owned])
    rows_by_rank = space.comm.gather(np.column_stack([places, piece_of_node]))
    pieces = None
    if rows_by_rank:
        rows = np.concatenate(rows_by_rank)
        rows = rows[np.lexsort(rows.T)]
        is_repeated = (rows[1:] == rows[:-1]).all(axis=1)
        pieces = np.unique(rows[1:][is_repeated, -1])
    return space.comm.bcast(pieces)


def _parts(sites: MomentSites, body_of_cell: np.ndarray, body_count: int) -> Parts:
    keys = sites.of_cell.astype(np.int64) * body_count + body_of_cell[:, None]
    part_keys, of_cell = np.unique(keys, return_inverse=True)
    of_cell = of_cell.reshape(keys.shape)
    part_sites, part_bodies = np.divmod(part_keys, body_count)
    moments = sum_by(of_cell, sites.moments[..., None], len(part_keys))[:, 0]
    return Parts(of_cell, part_sites, part_bodies, moments)


def _gather(sites: MomentSites, parts: Parts, body_count: int, unit: float) -> Layout | None:
    """Returns the layout on rank 0, with its lengths in this unit, and None on the others."""
    space = sites.space
    owned = len(sites.positions)
    # Only a site's owner knows its number there and its position.
    of_own_sites = np.column_stack([np.full(owned, space.comm.rank), np.arange(owned), sites.positions])
    of_parts = sites.with_halo(of_own_sites)[parts.sites]
    by_rank = space.comm.gather((parts.bodies, parts.moments, of_parts))
    if not by_rank:
        return None
    bodies, moments, of_parts = map(np.concatenate, zip(*by_rank))
    ranks = of_parts[:, 0].astype(np.int64)
    numbers = of_parts[:, 1].astype(np.int64)
    positions = of_parts[:, 2:]

    keys = (numbers * space.comm.size + ranks) * body_count + bodies
    _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
    # Bodies, and the parts of each, are sorted by where they are in space, so that the ranks do not matter.
    rounded = space.rounded(positions[distinct])
    body_order = np.lexsort(sum_by(bodies[distinct], rounded, body_count).T)
    body_places = body_order.argsort()
    order = np.lexsort([*rounded.T, body_places[bodies[distinct]]])
    kept = distinct[order]

    tree_positions, boxsize = space.box.tree(positions[kept])
    return Layout(
        places=order.argsort()[which],
        ranks=ranks[kept],
        sites=numbers[kept],
        bodies=bodies[kept],
        moments=np.bincount(which, moments)[order],
        positions=tree_positions / unit,
        boxsize=boxsize / unit,
    )


def _colour(layout: Layout, body_count: int) -> tuple[np.ndarray, float]:
    """Returns the colour of each body, and the reach within which no two have the same."""
    _, first_parts = np.unique(layout.bodies, return_index=True)
    in_layout_order = first_parts.argsort()
    dim = layout.positions.shape[1]
    bin_bodies, bin_centres = _bins(layout)
    tree = kd_tree(bin_centres, boxsize=layout.boxsize)
    for reach in REACHES:
        close_bins = tree.query_pairs(reach * REACH_MARGIN, output_type="ndarray")
        first, second = bin_bodies[close_bins].T
        if body_count <= FEW or (body_count <= COLOURS[dim] and (first != second).any()):
            one_each = in_layout_order.argsort()
            return one_each, np.inf
        close = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), shape=(body_count, body_count))
        colours = _greedy_colours(close + close.T, in_layout_order)
        if colours.max() < COLOURS[dim]:
            break
    return colours, reach


def _bins(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Returns few points that stand for the bodies: the body of each, and its position."""
    indices = np.floor(layout.positions / BIN + BIN_SHIFT).astype(np.int64)
    labels = np.column_stack([layout.bodies, indices])
    bins, bin_of_part, sizes = np.unique(labels, return_inverse=True, return_counts=True, axis=0)
    centres = sum_by(bin_of_part, layout.positions, len(bins)) / sizes[:, None]
    return bins[:, 0], centres


def _greedy_colours(close: scipy.sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Returns the colours when each body in turn takes the lowest that no close body has."""
    colours = np.full(len(order), -1)
    for body in order:
        neighbours = close.indices[close.indptr[body] : close.indptr[body + 1]]
        taken = set(colours[neighbours].tolist())
        colours[body] = min(set(range(len(taken) + 1)) - taken)
    return colours
