"""The potential of one charged facet: a triangle in 3D, or a side wall of a film in 2D.

Every potential here is 4π times the true one, for a charge or a density of 1. Points have three coordinates, of which
the last is 0 in a film.
"""

from typing import Protocol

import numpy as np

#: A point is on an edge if the way from one end to the other through it is longer by less than this fraction.
ON_EDGE = 1e-14
#: Keeps a quotient finite at a distance of zero, where the factor in front of it is zero. Its square is still a number.
TINY = 1e-150


class Kernel(Protocol):
    """Some facets of one kind, and the formulas for their potential."""

    #: Each facet's area or length.
    sizes: np.ndarray
    #: A rule of three points on a facet: their barycentric coordinates, and weights that add up to 1.
    rule_points: np.ndarray
    rule_weights: np.ndarray

    def of_point(self, squares: np.ndarray) -> np.ndarray:
        """Returns the potential of a point charge at these squared distances, which it may overwrite."""

    def of_facets(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns the exact potential of each of these facets at its own one of the points [axis, facet]."""


class Triangles:
    """The kernel 1/r, on triangles with the coordinates `corners` [facet, vertex, axis]."""

    rule_points = np.eye(3) / 2 + 1 / 6
    rule_weights = np.full(3, 1 / 3)

    def __init__(self, corners: np.ndarray) -> None:
        # The edge v runs from the vertex v to the next.
        edges = np.roll(corners, -1, axis=1) - corners
        lengths = np.linalg.norm(edges, axis=2)
        area_vectors = np.cross(edges[:, 0], edges[:, 1]) / 2
        self.sizes = np.linalg.norm(area_vectors, axis=1)
        normals = area_vectors / self.sizes[:, None]
        edge_normals = np.cross(edges, normals[:, None]) / lengths[..., None]
        # With the facet as the last axis, NumPy works along contiguous rows.
        self._corners = np.moveaxis(corners, 0, -1).copy()
        self._lengths = lengths.T.copy()
        self._normals = normals.T.copy()
        self._edge_normals = np.moveaxis(edge_normals, 0, -1).copy()

    def of_point(self, squares: np.ndarray) -> np.ndarray:
        distances = np.sqrt(squares, out=squares)
        return np.divide(1, distances, out=distances)

    def of_facets(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns the integral of 1/r, which is Σ p ln((r₁ + r₂ + l) / (r₁ + r₂ − l)) − h Ω (Wilton et al., 1984).

        The sum is over the edges. One has the length l, its ends are r₁ and r₂ from the point, and its line lies p
        beyond the point's foot in the plane. h is the point's height, and Ω the solid angle under which it sees the
        triangle.
        """
        to_corners = self._corners.take(facets, axis=-1) - points
        r = np.sqrt(np.einsum("van,van->vn", to_corners, to_corners))

        lengths = self._lengths.take(facets, axis=-1)
        p = np.einsum("van,van->vn", to_corners, self._edge_normals.take(facets, axis=-1))
        detours = r + r[[1, 2, 0]] - lengths
        # On an edge the logarithm is infinite, but p is zero, and so is their product.
        detours[detours <= ON_EDGE * lengths] = np.inf
        along_edges = np.einsum("vn,vn->n", p, np.log1p(2 * lengths / detours))

        a, b, c = to_corners
        heights = np.abs(_dot(a, self._normals.take(facets, axis=-1)))
        divisors = r[0] * r[1] * r[2] + _dot(a, b) * r[2] + _dot(b, c) * r[0] + _dot(c, a) * r[1]
        solid_angles = 2 * np.arctan2(2 * heights * self.sizes[facets], divisors)
        return along_edges - heights * solid_angles


class Walls:
    """The side walls of a film, with the potential averaged over its thickness t.

    A point charge is then a line across the film. At the distance r its kernel is

        1/t ∬ dz dz' / √(r² + (z − z')²) = 2 asinh(t/r) − 2t/(R + r),   with R = √(r² + t²).

    Args:
        corners: The coordinates [facet, end, axis] of the segments on which the walls stand.
        thickness: t.
    """

    # Gauss's rule.
    rule_points = 0.5 + 0.15**0.5 * np.array([[-1, 1], [0, 0], [1, -1]])
    rule_weights = np.array([5, 8, 5]) / 18

    def __init__(self, corners: np.ndarray, thickness: float) -> None:
        self._thickness = thickness
        edges = corners[:, 1] - corners[:, 0]
        self.sizes = np.linalg.norm(edges, axis=1)
        self._starts = corners[:, 0].T.copy()
        self._tangents = (edges / self.sizes[:, None]).T.copy()

    def of_point(self, squares: np.ndarray) -> np.ndarray:
        t = self._thickness
        r = np.sqrt(squares)
        tail = t / (np.sqrt(squares + t**2) + r)
        # This is asinh(t/r), from the roots that are at hand.
        return 2 * (np.log1p(t * (1 + tail) / r) - tail)

    def of_facets(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        to_start = self._starts.take(facets, axis=-1) - points
        tangents = self._tangents.take(facets, axis=-1)
        along = _dot(to_start, tangents)
        across = np.abs(to_start[0] * tangents[1] - to_start[1] * tangents[0])
        return self._antiderivative(along + self.sizes[facets], across) - self._antiderivative(along, across)

    def _antiderivative(self, s: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Returns the integral of the kernel from 0 to s, along a line that passes the point at the distance p."""
        t = self._thickness
        r = np.sqrt(s**2 + p**2) + TINY
        R = np.sqrt(r**2 + t**2)
        far_log = np.arcsinh(s / np.sqrt(p**2 + t**2))
        near_log = np.arcsinh(s / (p + TINY))
        leading = 2 * (s * np.arcsinh(t / r) - p * np.arctan2(s * t, p * R))
        return leading + t * far_log - s * t / (R + r) - p**2 / t * (far_log - near_log)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the scalar products of vectors [axis, facet]."""
    return np.einsum("an,an->n", a, b)
