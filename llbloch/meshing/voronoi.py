"""Voronoi grains in an outline, as convex pieces with shared corners. Lengths are in units of a grain's size.

A half space is a row [normal, offset], and holds the points x with normal·x + offset < 0. Its normal is a unit vector.
The *walls* are the half spaces whose intersection is the sample.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..support.simplices import components, kd_tree
from .box import Box

#: So many rounds of Lloyd's method even out the grains to a spread of about 15% in the diameter, as in recording media.
LLOYD_ROUNDS = 3
#: A grain's centroid is estimated from about so many random points. The spare ones serve a disk of very few grains.
SAMPLES_PER_GRAIN, SPARE_SAMPLES = 60, 100
#: So many neighbours are enough to bound a grain, by dimension.
NEIGHBOURS = {2: 30, 3: 80}
#: A grain whose centre is further than this beyond a wall does not reach into the sample.
REACH = 2
#: Points closer than this are one.
SAME = 1e-6
#: Merging them may move a corner off its wall, but by less than this.
ON_WALL = 2 * SAME
#: A corner is on a plane if it is closer than this, which can only be rounding.
ON_PLANE = 1e-9
#: Qhull needs a point that is clearly inside a piece. A grain's centre serves if it is this far from every plane.
CLEARLY_INSIDE = 0.01


class Piece(NamedTuple):
    """A convex part of a grain. It is the whole grain, unless a seam splits that."""

    #: The grain's number, counted from 1.
    grain: int
    #: The points of each facet, in their order round it.
    facets: list[list[int]]


class Tessellation(NamedTuple):
    """Pieces that fill the sample, and the coordinates [point, axis] of the corners that they share."""

    points: np.ndarray
    pieces: list[Piece]


class _Polytope(NamedTuple):
    """A piece as the intersection of its half spaces, with corners [corner, axis] of its own."""

    grain: int
    planes: np.ndarray
    corners: np.ndarray


def box_walls(box: Box) -> np.ndarray:
    """Returns the walls of a box."""
    axes = np.eye(len(box.low))
    low_faces = np.column_stack([-axes, box.low])
    high_faces = np.column_stack([axes, -box.high])
    return np.vstack([low_faces, high_faces])


def polygon_walls(square: Box, sides: int) -> np.ndarray:
    """Returns the walls of the regular polygon whose corners are on the largest circle in a square."""
    angles = 2 * np.pi * (np.arange(sides) + 0.5) / sides
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    centre = (square.low + square.high) / 2
    radius = square.size[0] / 2
    apothem = radius * np.cos(np.pi / sides)
    return np.column_stack([normals, -normals @ centre - apothem])


def heights(planes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Returns the signed distances [point, plane] from the planes of some half spaces, which are negative inside."""
    normals = planes[:, :-1]
    offsets = planes[:, -1]
    return points @ normals.T + offsets


def image_shifts(box: Box, multiples: list[int]) -> np.ndarray:
    """Returns every shift [shift, axis] by one of these multiples of the period along each periodic axis."""
    along_each_axis = []
    for period in box.periods:
        along_each_axis.append([multiple * period for multiple in multiples] if period else [0])
    return np.array(list(itertools.product(*along_each_axis)))


def grain_centres(box: Box, walls: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Returns `count` random points within the walls, which Lloyd's method has spread out.

    Each round moves a point to the centroid of its Voronoi cell, taken as the mean of the random samples nearest to it.
    """
    random = np.random.Generator(np.random.Philox(seed))
    fractions = random.random((SAMPLES_PER_GRAIN * count + SPARE_SAMPLES, len(box.low)))
    samples = box.low + box.size * fractions
    samples = samples[heights(walls, samples).max(axis=1) < 0]

    centres = samples[:count]
    for _ in range(LLOYD_ROUNDS):
        points, boxsize = box.tree(centres)
        _, nearest = kd_tree(points, boxsize=boxsize).query(samples - box.low)
        offsets = samples - centres[nearest]
        offsets -= box.periods * np.round(offsets / box.size)  # The way across a seam may be shorter.
        sums = np.column_stack([np.bincount(nearest, along_axis, count) for along_axis in offsets.T])
        sample_counts = np.bincount(nearest, minlength=count).clip(min=1)
        centroids = centres + sums / sample_counts[:, None]
        centres = box.low + (centroids - box.low) % box.size
    return centres


def tessellate(box: Box, walls: np.ndarray, centres: np.ndarray) -> Tessellation:
    """Returns the Voronoi cells of the centres and of their periodic images, cut off at the walls."""
    polytopes = _polytopes(box, walls, centres)

    # Each polytope has computed its own corners, which agree with its neighbours' only to rounding.
    corners = np.concatenate([polytope.corners for polytope in polytopes])
    close_pairs = kd_tree(corners).query_pairs(SAME, output_type="ndarray")
    _, point_of_corner = components(close_pairs, len(corners))
    _, first_corner = np.unique(point_of_corner, return_index=True)
    points = corners[first_corner]

    ends = np.cumsum([len(polytope.corners) for polytope in polytopes])
    pieces = []
    for polytope, own_points in zip(polytopes, np.split(point_of_corner, ends[:-1])):
        pieces.append(Piece(polytope.grain, _facets(polytope, own_points, points)))
    return Tessellation(points, pieces)


def _polytopes(box: Box, walls: np.ndarray, centres: np.ndarray) -> list[_Polytope]:
    """Returns the part within the walls of each Voronoi cell that has one."""
    from scipy.spatial import HalfspaceIntersection  # Here, since it is slow to import.

    shifts = image_shifts(box, [0, -2, -1, 1, 2])
    images = np.concatenate(centres + shifts[:, None])
    tree = kd_tree(images)
    nearest_ranks = range(1, min(NEIGHBOURS[len(box.low)], len(images)) + 1)

    polytopes = []
    for image in np.flatnonzero(heights(walls, images).max(axis=1) < REACH):
        centre = images[image]
        _, nearest = tree.query(centre, nearest_ranks)
        neighbours = images[nearest[1:]]  # The nearest of all is the centre itself.
        planes = np.vstack([_bisectors(centre, neighbours), walls])
        inside = _interior_point(planes, guess=centre)
        if inside is not None:
            grain = int(image) % len(centres) + 1
            polytopes.append(_Polytope(grain, planes, HalfspaceIntersection(planes, inside).intersections))
    return polytopes


def _bisectors(centre: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Returns, for each neighbour, the half space of the points that are nearer to the centre."""
    towards = neighbours - centre
    normals = towards / np.linalg.norm(towards, axis=1, keepdims=True)
    midpoints = (neighbours + centre) / 2
    return np.column_stack([normals, -(normals * midpoints).sum(axis=1)])


def _interior_point(planes: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """Returns a point well within all half spaces, or None if they have next to nothing in common."""
    from scipy.optimize import linprog  # Here, since it is slow to import.

    if heights(planes, guess).max() < -CLEARLY_INSIDE:
        return guess
    # The centre x of the largest ball inside maximises its radius r, subject to normal·x + r ≤ −offset.
    minus_radius = [0] * len(guess) + [-1]
    constraints = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    ball = linprog(minus_radius, constraints, -planes[:, -1], bounds=(None, None)).x
    radius = ball[-1]
    return ball[:-1] if radius > SAME / 10 else None


def _facets(polytope: _Polytope, own_points: np.ndarray, points: np.ndarray) -> list[list[int]]:
    """Returns the points of each of a polytope's facets, where `own_points` says which point each corner has become."""
    dim = points.shape[1]
    is_on_plane = np.abs(heights(polytope.planes, polytope.corners).T) < ON_PLANE
    facets = {}
    for plane, is_on in zip(polytope.planes, is_on_plane):
        facet = np.unique(own_points[is_on])
        if len(facet) < dim:
            continue  # The plane misses the polytope, or only grazes it.
        if dim == 3:
            facet = facet[_order_round(points[facet], normal=plane[:-1])]
        # A bisector may coincide with a wall, and their facet must count once.
        facets[frozenset(facet)] = facet.tolist()
    return list(facets.values())


def _order_round(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Returns the order in which the corners of a convex polygon in space go round its normal."""
    spokes = corners - corners.mean(axis=0)
    sines = np.cross(spokes[0], spokes) @ normal
    cosines = spokes @ spokes[0]
    return np.arctan2(sines, cosines).argsort()
