"""Meshes that are made by arithmetic alone: lattices, extrusions, and uniform refinements."""

import itertools

import numpy as np

from .box import Box
from .cells import Cells

#: A point and its image agree to so many decimals, as fractions of the box.
DECIMALS = 7
#: The children of a simplex, by dimension. "02" is the middle between its vertices 0 and 2, and "00" is its vertex 0.
#: They are in the order of Bey (1995), in which the children of a lattice's simplices are those of the finer lattice.
CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: ["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"]
    + ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
}
#: The inner children of a tetrahedron share the diagonal from "02" to "13". Each order of vertices gives another.
ORDERS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
#: Another diagonal must be shorter than the first by this factor, so that rounding decides none.
CLEARLY_SHORTER = 0.99


def lattice(levels: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the points and the simplices of the lattice with these coordinates along each axis.

    Each simplex is a way along the edges of a lattice cell, from its lowest corner to its highest.
    """
    dim = len(levels)
    points = np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape([len(along_axis) for along_axis in levels])
    lowest_corners = numbers[(slice(-1),) * dim].ravel()
    strides = np.array(numbers.strides) // numbers.itemsize
    ways = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations(strides)])
    return points, (lowest_corners[:, None, None] + ways).reshape(-1, dim + 1)


def extruded(points: np.ndarray, triangles: np.ndarray, box: Box, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the points and the tetrahedra of a plane mesh that is extruded through these levels of z.

    Each prism has three tetrahedra, and the n-th tetrahedron stands on the triangle n modulo their number. The sides of
    a prism are split by the order of their vertices in space. Its neighbour then splits them alike, even across a seam
    of the box, since a point and its image have one place in that order.
    """
    base = Box(box.low[:2], box.high[:2], box.periodic[:2])
    fractions = np.round(base.wrapped(points) / base.size, DECIMALS)
    _, place_in_order = np.unique(fractions, axis=0, return_inverse=True)
    by_place = place_in_order.ravel()[triangles].argsort(axis=1)

    # The prism has the vertices a, b and c below, and A, B and C above them.
    below = np.take_along_axis(triangles, by_place, axis=1).T
    a, b, c = below
    A, B, C = below + len(points)
    tetrahedra = [(a, b, c, C), (a, b, B, C), (a, A, B, C)]
    lowest_layer = np.concatenate([np.column_stack(vertices) for vertices in tetrahedra])

    xy = np.tile(points, (len(levels), 1))
    z = np.repeat(levels, len(points))
    layers = [lowest_layer + layer * len(points) for layer in range(len(levels) - 1)]
    return np.column_stack([xy, z]), np.concatenate(layers)


def refined(coarse: Cells) -> Cells:
    """Returns a mesh that has no cuts with every edge halved. The children of each cell follow each other."""
    dim = coarse.points.shape[1]
    cells = coarse.cells.astype(np.int64)
    if dim == 3:
        cells = _with_shortest_diagonals(coarse.points, cells)
    pattern = np.array([[list(map(int, pair)) for pair in child.split()] for child in CHILDREN[dim]])
    ends = np.sort(cells[:, pattern], axis=-1)
    edges, children = np.unique(ends @ [len(coarse.points), 1], return_inverse=True)
    first, second = np.divmod(edges, len(coarse.points))
    points = (coarse.points[first] + coarse.points[second]) / 2

    count = len(pattern)
    groups = {
        number: (count * members[:, None] + np.arange(count)).ravel() for number, members in coarse.groups.items()
    }
    fine = Cells(points, children.reshape(-1, dim + 1), groups)
    return fine.periodic(coarse.box) if coarse.box else fine


def _with_shortest_diagonals(points: np.ndarray, tetrahedra: np.ndarray) -> np.ndarray:
    """Returns the tetrahedra with their vertices in the order that gives them the best children."""
    lengths = np.column_stack(
        [np.linalg.norm([1, -1, 1, -1] @ points[tetrahedra[:, order]], axis=1) for order in ORDERS]
    )
    lengths[:, 0] *= CLEARLY_SHORTER
    return np.take_along_axis(tetrahedra, ORDERS[lengths.argmin(axis=1)], axis=1)
