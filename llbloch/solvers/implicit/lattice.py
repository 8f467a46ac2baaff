"""Geometric multigrid for meshes whose vertices form a lattice, as those of intervals, rectangles and boxes do.

The coarse grids are sublattices, so any number of cells will do and no mesh hierarchy is built.
"""

import itertools
import math

import numpy as np
import scipy.sparse
from firedrake import PETSc
from mpi4py import MPI

from ...space import Space

COARSEST = 150


def lattice_axes(space: Space) -> list[np.ndarray] | None:
    """The vertices' coordinates along each axis, if the mesh has a vertex at every combination of them."""
    if space.box.periodic.any():
        return None
    vertices = space.mesh.coordinates.function_space().dim() // space.dim
    points = space.mesh.coordinates.dat.data_ro.reshape(-1, space.dim)
    local = [np.unique(column) for column in points.T]
    if space.comm.allreduce(math.prod(map(len, local)) > vertices, op=MPI.LOR):
        return None
    axes = [space.comm.allreduce(axis, op=np.union1d) for axis in local]
    return axes if math.prod(map(len, axes)) == vertices else None


def lattice_prolongations(space: Space, axes: list[np.ndarray]) -> list[PETSc.Mat]:
    """Multilinear interpolation from each grid to the next finer one, the finest last."""
    points, matrices = space.nodes[: space.owned], []
    if space.degree > 1:
        matrices.append(_interpolation(points, axes, space.comm))
        points = points[_on_lattice(points, axes)[0]]
    while math.prod(map(len, axes)) > COARSEST:
        # Long cells are coarsened only across, until they are square: smoothing does nothing along them.
        spacings = [np.ptp(axis) / (len(axis) - 1) if len(axis) > 2 else math.inf for axis in axes]
        axes = [np.union1d(a[::2], a[-1:]) if h < 1.5 * min(spacings) else a for a, h in zip(axes, spacings)]
        matrices.append(_interpolation(points, axes, space.comm))
        points = points[_on_lattice(points, axes)[0]]
    return matrices[::-1]


def _position(points: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Fractional lattice indices, with rounding errors removed."""
    position = np.array([np.interp(column, axis, np.arange(len(axis))) for column, axis in zip(points.T, axes)])
    return np.where(np.abs(position - position.round()) < 1e-7, position.round(), position)


def _on_lattice(points: np.ndarray, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Which points are lattice points, and the flat indices of those."""
    position = _position(points, axes)
    on = (position == position.round()).all(axis=0)
    return on, np.ravel_multi_index(tuple(position[:, on].astype(int)), tuple(map(len, axes)))


def _interpolation(points: np.ndarray, axes: list[np.ndarray], comm: MPI.Intracomm) -> PETSc.Mat:
    # A coarse point stays on the rank that owns it on the fine grid, which keeps messages between neighbours.
    shape, owned = tuple(map(len, axes)), _on_lattice(points, axes)[1]
    number = np.zeros(shape, dtype=PETSc.IntType)
    number.flat[owned] = (comm.exscan(len(owned)) or 0) + np.arange(len(owned))
    comm.Allreduce(MPI.IN_PLACE, number)
    position = _position(points, axes)
    low = position.astype(int)
    entries = []
    for corner in itertools.product((0, 1), repeat=len(axes)):
        index = low + np.array(corner)[:, None]
        weight = (1 - np.abs(position - index)).prod(axis=0)
        (rows,) = weight.nonzero()
        entries.append((weight[rows], rows, number[tuple(index[:, rows])]))
    weights, rows, columns = map(np.concatenate, zip(*entries))
    P = scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(points), number.size))
    csr = P.indptr.astype(PETSc.IntType), P.indices.astype(PETSc.IntType), P.data
    return PETSc.Mat().createAIJ(((len(points), None), (len(owned), None)), csr=csr, comm=comm)
