"""The box around a mesh, and the axes along which it repeats."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..support.internals import cell_nodes, local_nodes, plex_of

#: Under this name a periodic mesh's DMPlex keeps its box, which a sample with gaps need not fill.
ATTRIBUTE = "llbloch_box"


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    #: Whether each axis is periodic.
    periodic: np.ndarray

    @property
    def periods(self) -> np.ndarray:
        """Zero along an open axis."""
        return (self.high - self.low) * self.periodic

    def on_seam(self, points: np.ndarray) -> np.ndarray:
        """Which coordinates lie on the high face of a periodic axis."""
        return self.periodic & (points > self.high - 1e-9 * (self.high - self.low))

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.on_seam(points), self.low, points)

    def keys(self, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Numbers that tell a node's images apart."""
        return 8 * nodes.astype(np.int64) + self.on_seam(positions) @ 2 ** np.arange(len(self.low))

    def opened(self, nodes: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gives a node one point on each face that it lies on: their nodes, their positions, and each cell's points.

        `nodes` are [cell, node of the cell], and `positions` have the axis too.
        """
        _, first, cells = np.unique(self.keys(nodes, positions), return_index=True, return_inverse=True)
        return nodes.ravel()[first], positions.reshape(-1, len(self.low))[first], cells.reshape(nodes.shape)

    def tree(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and a `boxsize` with which `kd_tree` finds neighbours across the seams."""
        size = np.where(self.periodic, 1, 1e3) * (self.high - self.low)
        return np.maximum(self.wrapped(points) - self.low, 0), size


def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates [cell, vertex, axis] of this rank's cells, those in the halo last."""
    x = mesh.coordinates
    return x.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[cell_nodes(x.function_space())]


def box_of(mesh: fd.MeshGeometry) -> Box:
    comm, dim = mesh.comm, mesh.geometric_dimension
    points = mesh.coordinates.dat.data_ro.reshape(-1, dim)
    low = comm.allreduce(points.min(axis=0, initial=np.inf), op=np.minimum)
    high = comm.allreduce(points.max(axis=0, initial=-np.inf), op=np.maximum)
    if mesh.coordinates.ufl_element().family() != "Discontinuous Lagrange":
        return Box(low, high, np.zeros(dim, dtype=bool))
    if known := plex_of(mesh).getAttr(ATTRIBUTE):
        return Box(np.where(known.periodic, known.low, low), np.where(known.periodic, known.high, high), known.periodic)
    # One of Firedrake's: the cells around a vertex on a seam disagree about where it is.
    V, vertices = fd.FunctionSpace(mesh, "CG", 1), corners(mesh)
    somewhere = np.empty((local_nodes(V), dim))
    somewhere[cell_nodes(V)] = vertices
    spread = np.abs(somewhere[cell_nodes(V)] - vertices).max(axis=(0, 1), initial=0)
    return Box(low, high, comm.allreduce(spread, op=np.maximum) > (high - low) / 2)
