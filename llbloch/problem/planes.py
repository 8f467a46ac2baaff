"""Triangles of a 3D mesh over which a sum is the mean of an integral over the x–y planes.

A plane cuts some edges. Moving each cut to the upper end of its edge turns the plane into a stepped surface of facets,
with the same topology. A cell gives that surface its upper facet if only its lowest vertex is below the plane, and
nothing otherwise. So the mean over all planes is a weighted sum over facets, and needs no interpolation. The same is
done with the lower ends, and the two are averaged. On a lattice that is the trapezoidal rule over its planes of nodes.
"""

import numpy as np

from ..physics.cuts.facets import nodes_on_facets
from ..space import Space

#: Weights are rounded to this many decimals, which drops the facets that only rounding has tilted.
DECIMALS = 14
#: The corners of an equilateral triangle, in which the nodes of a facet are joined to their nearest neighbours.
EQUILATERAL = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])


def plane_triangles(space: Space, is_counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the nodes [triangle, corner] and the weights of the triangles of some own cells. It is collective.

    A weight is negative if its triangle turns clockwise, as seen from above.
    """
    vertices = space.vertices[is_counted]
    order = vertices[..., 2].argsort(axis=1)
    z = np.take_along_axis(vertices[..., 2], order, axis=1)
    thickness = _covered_length(space, z[:, 0], z[:, -1])
    handedness = np.sign(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    # An upper facet counts as it faces out of its cell, and a lower one as it faces into it.
    opposite = np.concatenate([order[:, 0], order[:, 3]])
    weights = np.concatenate([z[:, 1] - z[:, 0], z[:, 2] - z[:, 3]]) * np.tile(handedness, 2) / (2 * thickness)
    cells = np.tile(np.flatnonzero(is_counted), 2)

    counts = weights.round(DECIMALS) != 0
    parts = _outward_triangles(space)[opposite[counts]]
    triangles = space.cells[cells[counts, None, None], parts]
    return _merged(triangles.reshape(-1, 3), weights[counts].repeat(parts.shape[1]))


def _covered_length(space: Space, lows: np.ndarray, highs: np.ndarray) -> float:
    """Returns the length of the union of all ranks' intervals, which leaves out the gaps between layers."""
    own = np.unique(lows + 1j * highs)  # Complex numbers sort by their real part first, and faster than rows do.
    intervals = np.sort(np.concatenate(space.comm.allgather(own)))
    reached = np.maximum.accumulate(intervals.imag)
    gaps = np.maximum(intervals.real[1:] - reached[:-1], 0)
    return float(reached[-1] - intervals.real[0] - gaps.sum())


def _outward_triangles(space: Space) -> np.ndarray:
    """Returns the nodes [opposite vertex, triangle, corner] that divide each facet of a right-handed cell."""
    by_facet = []
    for opposite, nodes in enumerate(nodes_on_facets(space)):
        points = np.delete(space.inside[nodes], opposite, axis=1) @ EQUILATERAL
        triangles = anticlockwise_parts(points)
        by_facet.append(nodes[triangles[:, ::-1] if opposite % 2 else triangles])
    return np.array(by_facet)


def anticlockwise_parts(points: np.ndarray) -> np.ndarray:
    """Returns the triangles [triangle, corner] into which the points [point, axis] of a triangle divide it."""
    if len(points) == 3:
        parts = np.array([[0, 1, 2]])
    else:
        from scipy.spatial import Delaunay  # Here, since it is slow to import.

        parts = Delaunay(points).simplices
    return np.where(is_clockwise(points[parts])[:, None], parts[:, ::-1], parts)


def is_clockwise(triangles: np.ndarray) -> np.ndarray:
    """Returns whether each of the triangles [triangle, corner, axis] in a plane turns clockwise."""
    return np.linalg.det(triangles[:, 1:] - triangles[:, :1]) < 0


def _merged(triangles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each triangle once, with its nodes in rising order, and with the sum of its weights."""
    a, b, c = triangles.T
    signed = weights * np.sign(b - a) * np.sign(c - a) * np.sign(c - b)
    distinct, places = np.unique(np.sort(triangles, axis=1), axis=0, return_inverse=True)
    return distinct, np.bincount(places, signed, len(distinct)).round(DECIMALS)
