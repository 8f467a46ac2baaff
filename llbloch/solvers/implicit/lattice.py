"""Geometric multigrid for meshes whose vertices form a lattice, as those of intervals, rectangles and boxes do.

The coarse grids are sublattices, so any number of cells will do and no mesh hierarchy is built.
"""

import itertools
import math
from typing import TypeAlias

import numpy as np
import scipy.sparse
from firedrake import PETSc
from mpi4py import MPI

from ...space import Space
from ...support.sparse import from_own_rows

#: A lattice, as its sorted coordinates along each axis. It has a point at every combination of them.
Axes: TypeAlias = list[np.ndarray]

#: A lattice with at most this many points is the coarsest.
COARSEST = 150
#: An axis is coarsened only if its spacing is below this multiple of the finest.
MAX_ASPECT_RATIO = 1.5
#: A point within this fraction of a spacing from a lattice plane lies on it.
ROUNDING = 1e-7


def lattice_axes(space: Space) -> Axes | None:
    """Returns the lattice that the mesh's vertices form, or None if they form none. It is collective."""
    if space.box.periodic.any():
        return None
    coordinates = space.mesh.coordinates
    vertices = coordinates.function_space().dim() // space.dim
    own_vertices = coordinates.dat.data_ro.reshape(-1, space.dim)
    own_axes = [np.unique(column) for column in own_vertices.T]
    # On an unstructured mesh this spares the ranks from gathering all coordinates.
    if space.comm.allreduce(_size(own_axes) > vertices, op=MPI.LOR):
        return None
    axes = [space.comm.allreduce(axis, op=np.union1d) for axis in own_axes]
    return axes if _size(axes) == vertices else None


def lattice_prolongations(space: Space, axes: Axes) -> list[PETSc.Mat]:
    """Returns the multilinear interpolation from each grid to the next finer one, the finest last. It is collective."""
    # At a higher degree, the vertices are the first coarse grid.
    coarse_grids = [axes] if space.degree > 1 else []
    while _size(axes) > COARSEST:
        axes = _coarsened(axes)
        coarse_grids.append(axes)

    points = space.nodes[: space.owned]
    matrices = []
    for grid in coarse_grids:
        position = _position(points, grid)
        matrices.append(_interpolation(position, _shape(grid), space.comm))
        # A coarse point stays on the rank that owns it on the fine grid, which keeps messages between neighbours.
        points = points[_is_on_lattice(position)]
    return matrices[::-1]


def _shape(axes: Axes) -> tuple[int, ...]:
    return tuple(len(axis) for axis in axes)


def _size(axes: Axes) -> int:
    return math.prod(_shape(axes))


def _coarsened(axes: Axes) -> Axes:
    """Returns the sublattice with every second coordinate, and the last.

    Long cells are coarsened only across, until they are square: smoothing does nothing along them.
    """
    spacings = [np.ptp(axis) / (len(axis) - 1) if len(axis) > 2 else math.inf for axis in axes]
    limit = MAX_ASPECT_RATIO * min(spacings)
    return [np.union1d(axis[::2], axis[-1:]) if spacing < limit else axis for axis, spacing in zip(axes, spacings)]


def _position(points: np.ndarray, axes: Axes) -> np.ndarray:
    """Returns the points' fractional indices in the lattice as [axis, point], with rounding errors removed."""
    position = np.array([np.interp(column, axis, np.arange(len(axis))) for column, axis in zip(points.T, axes)])
    nearest = position.round()
    return np.where(np.abs(position - nearest) < ROUNDING, nearest, position)


def _is_on_lattice(position: np.ndarray) -> np.ndarray:
    return (position == position.round()).all(axis=0)


def _interpolation(position: np.ndarray, shape: tuple[int, ...], comm: MPI.Intracomm) -> PETSc.Mat:
    """Returns the matrix that interpolates from a lattice of this shape to this rank's points at these positions."""
    dim, points = position.shape
    own_lattice_points = position[:, _is_on_lattice(position)].astype(int)
    numbers = _numbers(own_lattice_points, shape, comm)

    lowest_corner = position.astype(int)
    rows = []
    columns = []
    weights = []
    for offset in itertools.product((0, 1), repeat=dim):
        corner = lowest_corner + np.array(offset)[:, None]
        weight = (1 - np.abs(position - corner)).prod(axis=0)
        # A corner beyond the lattice's end has no weight, so it is never looked up.
        used = np.flatnonzero(weight)
        rows.append(used)
        columns.append(numbers[tuple(corner[:, used])])
        weights.append(weight[used])

    places = np.concatenate(rows), np.concatenate(columns)
    matrix = scipy.sparse.csr_array((np.concatenate(weights), places), shape=(points, numbers.size))
    return from_own_rows(comm, matrix, owned_columns=own_lattice_points.shape[1])


def _numbers(own_points: np.ndarray, shape: tuple[int, ...], comm: MPI.Intracomm) -> np.ndarray:
    """Returns the number through all ranks of each point of a lattice, from the indices [axis, point] of its own."""
    owned = own_points.shape[1]
    first = comm.exscan(owned) or 0
    numbers = np.zeros(shape, dtype=PETSc.IntType)
    numbers[tuple(own_points)] = first + np.arange(owned)
    comm.Allreduce(MPI.IN_PLACE, numbers)
    return numbers
