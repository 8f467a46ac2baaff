"""The box around a mesh, and the axes along which it repeats.

A periodic axis has a *seam*, where the box's high face meets its low one. A node on a seam has an *image* on each.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..support.internals import cell_nodes, local_nodes, plex_of

#: Under this name a periodic mesh's DMPlex keeps its box, which a sample with gaps need not fill.
ATTRIBUTE = "llbloch_box"
#: A point is on a face if it is closer than this fraction of the box, which can only be rounding.
ON_FACE = 1e-9
#: A node at a corner of a box that repeats along three axes has this many images.
MAX_IMAGES = 8
#: A periodic k-d tree wraps along every axis. Along an open one, a period of so many boxes keeps the images away.
OPEN_PERIOD = 1e3


class OpenedCells(NamedTuple):
    """The cells of a mesh that is cut open along its seams, so that each image of a node is a point of its own."""

    #: The node of each point.
    nodes: np.ndarray
    #: The coordinates [point, axis].
    points: np.ndarray
    #: The points of each cell.
    cells: np.ndarray


class Box(NamedTuple):
    """The bounding box of a mesh. Along a periodic axis it is one period long."""

    #: The corners with the least and the greatest coordinates.
    low: np.ndarray
    high: np.ndarray
    #: Whether each axis is periodic.
    periodic: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """The length along each axis."""
        return self.high - self.low

    @property
    def periods(self) -> np.ndarray:
        """The period along each axis, which is zero along an open one."""
        return self.size * self.periodic

    def on_seam(self, points: np.ndarray) -> np.ndarray:
        """Returns, for each coordinate of the points [..., axis], whether it is on the high face of a periodic axis."""
        return self.periodic & (points > self.high - ON_FACE * self.size)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Returns the points, with those on a seam moved to the low face."""
        return np.where(self.on_seam(points), self.low, points)

    def keys(self, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Returns a number for each node at a position, which differs between nodes and between a node's images."""
        bit_of_axis = 2 ** np.arange(len(self.low))
        image = self.on_seam(positions) @ bit_of_axis
        return MAX_IMAGES * nodes.astype(np.int64) + image

    def opened(self, nodes: np.ndarray, positions: np.ndarray) -> OpenedCells:
        """Returns some cells, cut open along the seams.

        Args:
            nodes: The nodes of each cell, as [cell, node of the cell].
            positions: Where each cell has them, as [cell, node of the cell, axis].
        """
        _, first, cells = np.unique(self.keys(nodes, positions), return_index=True, return_inverse=True)
        points = positions.reshape(-1, len(self.low))
        return OpenedCells(nodes.ravel()[first], points[first], cells.reshape(nodes.shape))

    def tree(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the points and the `boxsize` with which `kd_tree` finds neighbours across the seams."""
        from_low_corner = np.maximum(self.wrapped(points) - self.low, 0)
        boxsize = np.where(self.periodic, 1, OPEN_PERIOD) * self.size
        return from_low_corner, boxsize


def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Returns the coordinates [cell, vertex, axis] of this rank's cells, those in the halo last."""
    coordinates = mesh.coordinates
    points = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[cell_nodes(coordinates.function_space())]


def box_of(mesh: fd.MeshGeometry) -> Box:
    """Returns the box around the whole mesh, which may be one of Firedrake's periodic ones. It is collective."""
    dim = mesh.geometric_dimension
    points = mesh.coordinates.dat.data_ro.reshape(-1, dim)
    low = mesh.comm.allreduce(points.min(axis=0, initial=np.inf), op=np.minimum)
    high = mesh.comm.allreduce(points.max(axis=0, initial=-np.inf), op=np.maximum)

    # Only discontinuous coordinates can put one vertex on both sides of a seam.
    if mesh.coordinates.ufl_element().family() != "Discontinuous Lagrange":
        return Box(low, high, np.zeros(dim, dtype=bool))
    stored = plex_of(mesh).getAttr(ATTRIBUTE)
    if stored:
        low = np.where(stored.periodic, stored.low, low)
        high = np.where(stored.periodic, stored.high, high)
        return Box(low, high, stored.periodic)
    return Box(low, high, periodic=_largest_disagreement(mesh) > (high - low) / 2)


def _largest_disagreement(mesh: fd.MeshGeometry) -> np.ndarray:
    """Returns by how much two cells disagree about the place of a vertex: along each axis, a period or nothing."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    vertices = corners(mesh)
    by_any_cell = np.empty((local_nodes(V), mesh.geometric_dimension))
    by_any_cell[cell_nodes(V)] = vertices
    disagreements = np.abs(by_any_cell[cell_nodes(V)] - vertices)
    return mesh.comm.allreduce(disagreements.max(axis=(0, 1), initial=0), op=np.maximum)
