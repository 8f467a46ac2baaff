"""Finds the boundaries between a frame's grains, as lines to draw."""

import numpy as np

from ..storage.snapshot import Snapshot
from ..support.simplices import facet_keys, twins

#: Nodes are at one place if their coordinates, as fractions of the mesh's extent, agree to so many decimals.
DECIMALS = 8
#: Where a 3D mesh is cut, as a fraction of its extent. It is just off the middle, where a regular mesh has nodes.
CUT = 0.500001


def grain_boundaries(frame: Snapshot, normal: int = 2) -> np.ndarray:
    """Returns the boundaries as [line, end, axis]. In 3D they lie in the middle plane across the `normal` axis."""
    facets = _facets_between_grains(frame)
    if frame.points.shape[1] == 2:
        return facets
    along_normal = frame.points[:, normal]
    return _cut(facets, normal, along_normal.min() + CUT * np.ptp(along_normal))


def _facets_between_grains(frame: Snapshot) -> np.ndarray:
    """Returns the facets whose two cells lie in different grains, as [facet, vertex, axis]."""
    cells = frame.cells[:, frame.corners]
    corners = cells.shape[1]
    # Each grain has nodes of its own, so cells are neighbours by the places of their nodes.
    fractions = (frame.points - frame.points.min(axis=0)) / np.ptp(frame.points, axis=0)
    _, places = np.unique(fractions.round(DECIMALS), axis=0, return_inverse=True)
    shared_facets = twins(facet_keys(places.ravel()[cells], len(places)))
    # Both are [facet, side]: the cell on that side, and its corner that is not on the facet.
    neighbours, opposite = np.divmod(shared_facets, corners)

    grains = frame.fields["grain"][cells[neighbours, 0]]
    is_boundary = np.ptp(grains, axis=1) > 0.5
    on_facet = (opposite[is_boundary, :1] + np.arange(1, corners)) % corners
    return frame.points[cells[neighbours[is_boundary, :1], on_facet]]


def _cut(triangles: np.ndarray, normal: int, level: float) -> np.ndarray:
    """Returns the lines in which triangles meet the plane where the coordinate `normal` equals `level`."""
    heights = triangles[..., normal] - level
    is_above = heights > 0
    # Each triangle has two edges that cross the plane, or none.
    triangle, start = np.nonzero(is_above != np.roll(is_above, -1, axis=1))
    end = (start + 1) % triangles.shape[1]
    share = heights[triangle, start] / (heights[triangle, start] - heights[triangle, end])
    edges = triangles[triangle, end] - triangles[triangle, start]
    crossings = triangles[triangle, start] + share[:, None] * edges
    return crossings.reshape(-1, 2, triangles.shape[2])
