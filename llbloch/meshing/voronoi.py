"""Voronoi grains in an outline, as convex pieces with shared corners."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from ..support.simplices import components, kd_tree
from .box import Box

#: Lloyd's method evens out the grains, to a spread of about 15% in the diameter, as in recording media.
ROUNDS, SAMPLES = 3, 60
#: So many neighbours are enough to bound a grain, by dimension.
NEIGHBOURS = {2: 30, 3: 80}
#: Points closer than this are one, in units of a grain's size.
SAME = 1e-6


class Tessellation(NamedTuple):
    points: np.ndarray
    #: Each piece's grain, counted from 1, and its facets as their points in order. A seam splits a grain into pieces.
    pieces: list[tuple[int, list[list[int]]]]


def outline(box: Box, sides: int = 0) -> np.ndarray:
    """The half spaces [normal, offset] of a box, or of the polygon with so many `sides` in it."""
    if not sides:
        axes = np.eye(len(box.low))
        return np.block([[-axes, box.low[:, None]], [axes, -box.high[:, None]]])
    angles = 2 * np.pi * (np.arange(sides) + 0.5) / sides
    normals, radius = np.column_stack([np.cos(angles), np.sin(angles)]), (box.high - box.low)[0] / 2
    return np.column_stack([normals, -normals @ (box.low + box.high) / 2 - radius * np.cos(np.pi / sides)])


def heights(walls: np.ndarray, points: np.ndarray) -> np.ndarray:
    """[point, wall], negative inside."""
    return points @ walls[:, :-1].T + walls[:, -1]


def seeds(box: Box, walls: np.ndarray, count: int, seed: int) -> np.ndarray:
    random, size = np.random.Generator(np.random.Philox(seed)), box.high - box.low
    samples = box.low + size * random.random((SAMPLES * count + 100, len(size)))
    samples = samples[heights(walls, samples).max(axis=1) < 0]
    centres = samples[:count]
    for _ in range(ROUNDS):
        points, boxsize = box.tree(centres)
        nearest = kd_tree(points, boxsize=boxsize).query(samples - box.low)[1]
        offsets = samples - centres[nearest]
        offsets -= box.periods * np.round(offsets / size)
        shifts = np.column_stack([np.bincount(nearest, column, count) for column in offsets.T])
        centres = box.low + (centres + shifts / np.bincount(nearest, minlength=count).clip(1)[:, None] - box.low) % size
    return centres


def tessellate(box: Box, walls: np.ndarray, centres: np.ndarray) -> Tessellation:
    """Lengths are in units of a grain's size."""
    shifts = np.array(list(itertools.product(*([0, -2 * p, -p, p, 2 * p] if p else [0] for p in box.periods))))
    images, dim = np.concatenate(centres + shifts[:, None]), len(box.low)
    (near,) = np.nonzero(heights(walls, images).max(axis=1) < 2)
    tree, corners, pieces, start = kd_tree(images), [], [], 0
    for i in near:
        others = images[tree.query(images[i], range(1, min(NEIGHBOURS[dim], tree.n) + 1))[1][1:]]
        normals = (others - images[i]) / np.linalg.norm(others - images[i], axis=1, keepdims=True)
        planes = np.vstack([np.column_stack([normals, -(normals * (others + images[i]) / 2).sum(axis=1)]), walls])
        if (inside := _inside(planes, images[i])) is not None:
            corners.append(HalfspaceIntersection(planes, inside).intersections)
            pieces.append((int(i) % len(centres) + 1, planes, np.arange(start, start := start + len(corners[-1]))))
    points = np.concatenate(corners)
    number = components(kd_tree(points).query_pairs(SAME, output_type="ndarray"), len(points))[1]
    merged = points[np.unique(number, return_index=True)[1]]
    return Tessellation(merged, [(n, _facets(planes, points[own], number[own], merged)) for n, planes, own in pieces])


def _inside(planes: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """A point well within all half spaces, if there is one."""
    if heights(planes, guess).max() < -0.01:
        return guess
    rows = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    best = linprog([0] * len(guess) + [-1], rows, -planes[:, -1], bounds=(None, None)).x
    return best[:-1] if best[-1] > SAME / 10 else None


def _facets(planes: np.ndarray, corners: np.ndarray, numbers: np.ndarray, points: np.ndarray) -> list[list[int]]:
    facets = {}
    for plane, on in zip(planes, np.abs(heights(planes, corners).T) < 1e-9):
        if len(facet := np.unique(numbers[on])) < points.shape[1]:
            continue
        if points.shape[1] == 3:
            spokes = points[facet] - points[facet].mean(axis=0)
            facet = facet[np.arctan2(np.cross(spokes[0], spokes) @ plane[:3], spokes @ spokes[0]).argsort()]
        facets[frozenset(facet)] = facet.tolist()
    return list(facets.values())
