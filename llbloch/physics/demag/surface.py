"""The facets of a magnet across which Ms jumps. They carry the charges of a uniform u."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...space import Space
from ...support.internals import cell_nodes, global_numbers
from ...support.simplices import facet_keys, hat_slopes, kd_tree, twins
from .sites import sum_by

#: A charge below this fraction of the largest is rounding.
ROUNDING = 1e-9
#: Points are in one place if they agree to this fraction of the sample's size.
RESOLUTION = 2.0**-32
#: A vertex is on an edge if the charges around it differ by more than this fraction of their size.
SHARP = 0.3


class Facets(NamedTuple):
    """Facets of this rank's own cells, each as one of its cells sees it."""

    cells: np.ndarray
    #: The cell's vertex that is not on the facet.
    opposite: np.ndarray
    #: The coordinates [facet, vertex, axis].
    corners: np.ndarray
    #: The outward normal, and the cell's height over the facet.
    normals: np.ndarray
    heights: np.ndarray

    def select(self, keep: np.ndarray) -> "Facets":
        return Facets(*(array[keep] for array in self))


class Charges(NamedTuple):
    """The charged facets of all ranks: their coordinates [facet, vertex, axis], and the jump of Ms times the normal."""

    corners: np.ndarray
    densities: np.ndarray


class Surface:
    """Finds facets and charges in a mesh whose box is scaled to start at 0, and to have a longest side of 1.

    Args:
        space: The space of u.
        vertices: The scaled coordinates [cell, vertex, axis] of this rank's own cells.
        periods: The scaled period along each axis, or 0.
    """

    def __init__(self, space: Space, vertices: np.ndarray, periods: np.ndarray) -> None:
        self.comm = space.comm
        self.vertices = vertices
        self.periods = periods
        V = fd.FunctionSpace(space.mesh, "CG", 1)
        self.keys = facet_keys(global_numbers(V)[cell_nodes(V)[: len(vertices)]], V.dim())
        #: The facets that two of this rank's cells share, by the places of their opposite corners.
        self.inner = twins(self.keys)

    def borders(self, Ms: np.ndarray) -> np.ndarray:
        """Returns the places of the magnetic cells' facets with no neighbour of the same Ms. It is collective."""
        width = self.vertices.shape[1]
        is_open = np.repeat(Ms != 0, width)
        inner_Ms = Ms[self.inner // width]
        is_open[self.inner[inner_Ms[:, 0] == inner_Ms[:, 1]]] = False
        (places,) = np.nonzero(is_open)
        # The neighbour may be on another rank.
        gathered = self.comm.allgather((self.keys[places], Ms[places // width]))
        keys, all_Ms = map(np.concatenate, zip(*gathered))
        first, second = twins(keys).T
        return places[~np.isin(self.keys[places], keys[first[all_Ms[first] == all_Ms[second]]])]

    def facets(self, places: np.ndarray) -> Facets:
        """Returns the facets opposite to some corners, which are numbered through the cells."""
        width = self.vertices.shape[1]
        cells, opposite = np.divmod(places, width)
        slopes = hat_slopes(self.vertices[cells])[np.arange(len(cells)), opposite]
        heights = 1 / np.linalg.norm(slopes, axis=1)
        corners = self.vertices[cells[:, None], (opposite[:, None] + np.arange(1, width)) % width]
        return Facets(cells, opposite, corners, -heights[:, None] * slopes, heights)

    def charges(self, Ms: np.ndarray) -> Charges:
        """Returns the charges of a uniform u. It is collective."""
        facets = self.facets(self.borders(Ms))
        gathered = self.comm.allgather((facets.corners, Ms[facets.cells, None] * facets.normals))
        corners, sides = map(np.concatenate, zip(*gathered))
        # The two sides of a facet are added up, even across a cut or a seam.
        corners = corners - self._seam_shifts(corners.min(axis=1))[:, None]
        places = np.round(corners / RESOLUTION).sum(axis=1)
        _, first, which = np.unique(places, return_index=True, return_inverse=True, axis=0)
        densities = sum_by(which, np.pad(sides, [(0, 0), (0, 3 - sides.shape[1])]), len(first))
        densities[np.abs(densities) < ROUNDING * np.abs(sides).max(initial=0)] = 0
        is_charged = densities.any(axis=1)
        return Charges(corners[first[is_charged]], densities[is_charged])

    def distances_to_edges(self, charges: Charges, points: np.ndarray, limit: float) -> np.ndarray:
        """Returns each point's distance to the nearest vertex at which the charges jump, or infinity beyond `limit`."""
        dim = len(self.periods)
        vertices = charges.corners.reshape(-1, dim)
        vertices = np.maximum(vertices - self._seam_shifts(vertices), 0)
        _, first, which = np.unique(np.round(vertices / RESOLUTION), return_index=True, return_inverse=True, axis=0)
        densities = np.repeat(charges.densities, dim, axis=0)
        means = sum_by(which, densities, len(first)) / np.bincount(which)[:, None]
        is_sharp = 2 * np.linalg.norm(densities - means[which], axis=1) > SHARP * np.linalg.norm(densities, axis=1)
        # An open axis gets a period that no distance reaches across.
        boxsize = np.where(self.periods > 0, self.periods, 4)
        tree = kd_tree(vertices[first[np.unique(which[is_sharp])]], boxsize=boxsize)
        return tree.query(points, distance_upper_bound=limit)[0]

    def _seam_shifts(self, points: np.ndarray) -> np.ndarray:
        """What brings points on the high face of a periodic axis to the low one."""
        return self.periods * (points > self.periods - RESOLUTION)
