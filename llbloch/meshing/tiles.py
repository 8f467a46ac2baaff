"""Tiles: the smallest parts of a mesh that a condition on the coordinates takes or leaves as a whole.

A rectangle or a box is a lattice, whose cells are split into simplices along one diagonal. An outline that ran between
those simplices would be smooth along the diagonal and jagged across it, and so give the sample a false easy axis. On a
lattice a tile is therefore a whole cell of the lattice. On any other mesh it is a simplex.
"""

import dataclasses
import itertools

import numpy as np
from mpi4py import MPI

from .cells import Cells

#: Coordinates that differ by less than this fraction of a cell differ only by rounding.
ROUNDING = 1e-6


class Tiles:
    """The tile around each of some simplices. Making it is collective.

    Args:
        vertices: The coordinates [cell, vertex, axis] of this rank's simplices.
        comm: The ranks that share the mesh.
    """

    def __init__(self, vertices: np.ndarray, comm: MPI.Comm) -> None:
        low = vertices.min(axis=1)
        high = vertices.max(axis=1)
        #: Each tile's extent along each axis.
        self.sizes = high - low
        fractions = (vertices - low[:, None]) / self.sizes[:, None]
        is_corner = np.abs(fractions - fractions.round()) < ROUNDING
        is_lattice = comm.allreduce(bool(is_corner.all()), op=MPI.LAND)
        #: The coordinates [corner, cell, axis] of each tile's corners.
        self.corners = vertices.swapaxes(0, 1)
        if is_lattice:
            ends = itertools.product((False, True), repeat=vertices.shape[2])
            self.corners = np.array([np.where(is_high, high, low) for is_high in ends])
        self.centres = self.corners.mean(axis=0)


def mirror_diagonals(lattice: Cells, kept: np.ndarray) -> Cells:
    """Returns a lattice whose diagonals are mirror images about the middle of the part that is kept.

    A corner of an outline has more of the lumped mass if a diagonal ends on it. With one direction for all diagonals,
    even an outline of whole tiles would prefer that direction. A part that is a plain box keeps its diagonals, since it
    is to equal the box of that size.

    Args:
        lattice: An interval, a rectangle or a box whose points form a lattice.
        kept: Whether each simplex belongs to the part.
    """
    finest = np.ptp(lattice.points[lattice.cells], axis=1).min(axis=0)
    indices = np.column_stack([_ranks(along_axis, step) for along_axis, step in zip(lattice.points.T, finest)])
    vertices = indices[lattice.cells]
    tiles = vertices.min(axis=1)
    first = tiles[kept].min(axis=0)
    last = tiles[kept].max(axis=0)
    if kept[((first <= tiles) & (tiles <= last)).all(axis=1)].all():
        return lattice

    # Whole slabs of tiles are reflected along their normal, so the facets of neighbours still match.
    is_reflected = 2 * tiles < first + last
    vertices = np.where(is_reflected[:, None], 2 * tiles[:, None] + 1 - vertices, vertices)
    point_at = np.empty(indices.max(axis=0) + 1, dtype=lattice.cells.dtype)
    point_at[tuple(indices.T)] = np.arange(len(indices))
    return dataclasses.replace(lattice, cells=point_at[tuple(np.moveaxis(vertices, 2, 0))])


def _ranks(coordinates: np.ndarray, finest: float) -> np.ndarray:
    """Returns the number of each coordinate's plane in a lattice, whose planes are at least `finest` apart."""
    ordered = np.sort(coordinates)
    starts = ordered[1:][np.diff(ordered) > finest / 2]
    return np.searchsorted(starts, coordinates, side="right")
