"""Finds where each cell must read a formula, so that the whole cell lies on one side of the formula's jumps.

Read point by point, a jump would fall differently for each term: a node on it would take one side for all its cells,
while the exchange and the demagnetising field look at the cells' centres. Here a cell takes the side of its tile's
centre, as a region does. The formula itself is left alone, and the point at which it is read is moved:

    a cell away from the jumps      reads it at x;
    a cell that touches a jump      reads it a little further inside, which gives the limit from its own side;
    a cell that a jump crosses      reads it at its centre.

So no branch is read outside its condition, where it may be negative or have no value.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .tiles import ROUNDING, Tiles

#: A direction that no outline is likely to follow.
OBLIQUE = np.array([1.0, 0.6180, 0.4142])
#: A jump is closed in on by this many halvings of the way from a centre to a corner.
HALVINGS = 24
#: Branches join without a jump if those halvings shrink their difference below this fraction.
JOINED = 1e-3


class Reading(NamedTuple):
    """A formula at one point in each cell."""

    #: [cell, comparison]: whether the point is on the side to which a tie belongs, as x ≥ a is for both < and ≥.
    sides: np.ndarray
    #: [cell, component]
    values: np.ndarray


#: Reads a formula at the points [cell, axis]. It may be collective.
Reader = Callable[[np.ndarray], Reading]


class Sampling(NamedTuple):
    """A cell reads the formula at scale·x + offset."""

    scale: np.ndarray
    offset: np.ndarray

    def of(self, points: np.ndarray) -> np.ndarray:
        """Returns where the formula is read for the points [cell, point, axis]."""
        return self.scale[:, None, None] * points + self.offset[:, None]


def settled_centres(tiles: Tiles, read: Reader) -> np.ndarray:
    """Returns the tiles' centres, each moved a little so that rounding does not decide a comparison that is a tie."""
    dim = tiles.centres.shape[1]
    step = ROUNDING * OBLIQUE[:dim] * tiles.sizes
    best = tiles.centres.copy()
    best_count = np.full(len(best), -1)
    for signs in itertools.product((1, -1), repeat=dim):
        points = tiles.centres + step * signs
        count = read(points).sides.sum(axis=1)
        is_better = count > best_count
        best[is_better] = points[is_better]
        best_count[is_better] = count[is_better]
    return best


def find_sampling(
    tiles: Tiles, read: Reader, comm: MPI.Comm, is_stepped: bool, is_cut_out: bool = False, may_move: bool = False
) -> Sampling:
    """Returns where each cell reads a formula. It is collective.

    Args:
        tiles: Those of this rank's cells.
        read: Reads the formula.
        comm: The ranks that share the mesh.
        is_stepped: Whether the coordinates stand in comparisons alone, so that it is uniform between its jumps.
        is_cut_out: Whether the mesh was cut out by a formula, whose outside its corners then reach into.
        may_move: Whether a program may move the jumps, by changing a Constant.
    """
    centres = settled_centres(tiles, read)
    own = pieces(read(centres))

    def towards(corner: np.ndarray, fraction: float) -> np.ndarray:
        return tiles.centres + fraction * (corner - tiles.centres)

    resolved = [own]
    if is_cut_out:
        resolved += [pieces(read(towards(corner, 2))) for corner in tiles.corners]
    resolved_pieces = np.concatenate(comm.allgather(np.unique(resolved)))

    touches = np.zeros(len(centres), dtype=bool)
    is_crossed = np.zeros(len(centres), dtype=bool)
    has_sliver = np.zeros(len(centres), dtype=bool)
    for corner in tiles.corners:
        touches |= pieces(read(towards(corner, 1 + ROUNDING))) != own
        inside = towards(corner, 1 - ROUNDING)
        piece = pieces(read(inside))
        has_sliver |= ~np.isin(piece, resolved_pieces)
        differs = piece != own
        if not is_stepped and comm.allreduce(bool(differs.any()), op=MPI.LOR):
            differs &= jumps_between(centres, inside, read)
        is_crossed |= differs

    pull = np.where(touches, ROUNDING, 0.0)
    pull[is_crossed | is_stepped] = 1.0
    # A piece that is too thin to hold any centre would vanish. It keeps the nodes that lie in it.
    pull[has_sliver] = ROUNDING
    if is_stepped and not may_move:
        # The cells of a piece share one point, so that a solver sees that they have the same coefficient. A jump that
        # moved past that point would take the whole piece with it.
        _, first, which = np.unique(own, return_index=True, return_inverse=True)
        centres = np.where(has_sliver[:, None], centres, centres[first][which])
    return Sampling(1 - pull, pull[:, None] * centres)


def pieces(reading: Reading) -> np.ndarray:
    """Returns a number for each point, which those points share that agree on every comparison."""
    keys = np.random.default_rng(0).integers(2**63, size=reading.sides.shape[1], dtype=np.uint64)
    return reading.sides @ keys


def jumps_between(start: np.ndarray, end: np.ndarray, read: Reader) -> np.ndarray:
    """Returns whether the value jumps where the way from `start` to `end` leaves its first piece.

    A formula that is the same all along the way counts as jumping, since it may do so at a later time.
    """
    at_start = read(start)
    own = pieces(at_start)
    before = at_start.values
    after = read(end).values
    with np.errstate(invalid="ignore"):
        widest = np.abs(after - before)
        for _ in range(HALVINGS):
            middle = (start + end) / 2
            reading = read(middle)
            is_before = (pieces(reading) == own)[:, None]
            start = np.where(is_before, middle, start)
            end = np.where(is_before, end, middle)
            before = np.where(is_before, reading.values, before)
            after = np.where(is_before, after, reading.values)
            widest = np.maximum(widest, np.abs(after - before))
        is_joined = (np.abs(after - before) <= JOINED * widest).all(axis=1)
    return ~(is_joined & widest.any(axis=1))
