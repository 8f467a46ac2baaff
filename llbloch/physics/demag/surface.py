"""The facets of a magnet across which Ms jumps. They carry the charges of a uniform u.

A facet of a cell is known by its *place*: the number of the opposite corner, with the corners counted through all of
this rank's cells.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...space import Space
from ...support.internals import cell_nodes, global_numbers
from ...support.simplices import facet_keys, hat_slopes, kd_tree, twins
from .sites import sum_by

#: A charge below this fraction of the largest is rounding.
ROUNDING = 1e-9
#: Points coincide if they agree to this fraction of the sample's size.
RESOLUTION = 2.0**-32
#: A vertex is on an edge if the charges around it differ by more than this fraction of their size.
SHARP = 0.3
#: In a search for neighbours an open axis gets this period, in sample sizes, across which no distance reaches.
OPEN_PERIOD = 4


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

    def select(self, is_chosen: np.ndarray) -> "Facets":
        """Returns the chosen ones."""
        return Facets(*(array[is_chosen] for array in self))


class Charges(NamedTuple):
    """The charged facets of all ranks."""

    #: The coordinates [facet, vertex, axis].
    corners: np.ndarray
    #: The densities [facet, 3] for a u along x, y and z, which are the jump of Ms times the normal.
    densities: np.ndarray


class Surface:
    """Finds facets and charges in a mesh whose box is scaled to start at 0, and to have a longest side of 1.

    Args:
        space: The space of u.
        vertices: The scaled coordinates [cell, vertex, axis] of this rank's own cells.
        periods: The scaled period along each axis, or 0.
    """

    def __init__(self, space: Space, vertices: np.ndarray, periods: np.ndarray) -> None:
        self._comm = space.comm
        self._dim = space.dim
        self._corner_count = space.dim + 1
        self._vertices = vertices
        self._periods = periods
        V = fd.FunctionSpace(space.mesh, "CG", 1)
        vertex_numbers = global_numbers(V)[cell_nodes(V)[: len(vertices)]]
        self._keys = facet_keys(vertex_numbers, V.dim())
        #: The places [facet, 2] of the facets that two of this rank's cells share.
        self._inner = twins(self._keys)

    def borders(self, Ms: np.ndarray) -> np.ndarray:
        """Returns the places of the magnetic cells' facets with no neighbour of the same Ms. It is collective."""
        is_border = np.repeat(Ms != 0, self._corner_count)
        first_Ms, second_Ms = Ms[self._inner // self._corner_count].T
        is_border[self._inner[first_Ms == second_Ms]] = False
        places = np.flatnonzero(is_border)

        # The neighbour may be on another rank.
        by_rank = self._comm.allgather((self._keys[places], Ms[places // self._corner_count]))
        all_keys, all_Ms = map(np.concatenate, zip(*by_rank))
        first, second = twins(all_keys).T
        inner_keys = all_keys[first[all_Ms[first] == all_Ms[second]]]
        return places[~np.isin(self._keys[places], inner_keys)]

    def facets(self, places: np.ndarray) -> Facets:
        """Returns the facets at these places."""
        cells, opposite = np.divmod(places, self._corner_count)
        on_facet = (opposite[:, None] + np.arange(1, self._corner_count)) % self._corner_count
        corners = self._vertices[cells[:, None], on_facet]
        # The hat function of the opposite vertex rises from 0 on the facet to 1 at the cell's height.
        slopes = hat_slopes(self._vertices[cells])[np.arange(len(cells)), opposite]
        heights = 1 / np.linalg.norm(slopes, axis=1)
        return Facets(cells, opposite, corners, normals=-heights[:, None] * slopes, heights=heights)

    def charges(self, Ms: np.ndarray) -> Charges:
        """Returns the charges of a uniform u, for this Ms in each cell. It is collective."""
        facets = self.facets(self.borders(Ms))
        by_rank = self._comm.allgather((facets.corners, Ms[facets.cells, None] * facets.normals))
        corners, one_sided = map(np.concatenate, zip(*by_rank))
        one_sided = np.pad(one_sided, [(0, 0), (0, 3 - self._dim)])

        # The two sides of a facet are added up, even across a cut or a seam.
        corners = corners - self._seam_shifts(corners.min(axis=1))[:, None]
        labels = np.round(corners / RESOLUTION).sum(axis=1)
        _, distinct, which = np.unique(labels, return_index=True, return_inverse=True, axis=0)
        densities = sum_by(which, one_sided, len(distinct))

        densities[np.abs(densities) < ROUNDING * np.abs(one_sided).max(initial=0)] = 0
        is_charged = densities.any(axis=1)
        return Charges(corners[distinct[is_charged]], densities[is_charged])

    def distances_to_edges(self, charges: Charges, points: np.ndarray, limit: float) -> np.ndarray:
        """Returns each point's distance to the nearest vertex at which the charges jump, or infinity beyond `limit`."""
        corners = charges.corners.reshape(-1, self._dim)
        corners = np.maximum(corners - self._seam_shifts(corners), 0)
        labels = np.round(corners / RESOLUTION)
        _, distinct, vertex_of_corner = np.unique(labels, return_index=True, return_inverse=True, axis=0)

        densities = np.repeat(charges.densities, self._dim, axis=0)
        means = sum_by(vertex_of_corner, densities, len(distinct)) / np.bincount(vertex_of_corner)[:, None]
        # Two densities differ by twice as much as either differs from their mean.
        jumps = 2 * np.linalg.norm(densities - means[vertex_of_corner], axis=1)
        is_sharp = jumps > SHARP * np.linalg.norm(densities, axis=1)
        on_edges = corners[distinct[np.unique(vertex_of_corner[is_sharp])]]

        tree = kd_tree(on_edges, boxsize=np.where(self._periods > 0, self._periods, OPEN_PERIOD))
        distances, _ = tree.query(points, distance_upper_bound=limit)
        return distances

    def _seam_shifts(self, points: np.ndarray) -> np.ndarray:
        """Returns what must be subtracted to bring points on the high face of a periodic axis to the low one."""
        return self._periods * (points > self._periods - RESOLUTION)
