"""The field of many dipoles at many points, by a tree code.

From afar, the dipoles in a box act as a few *proxies* at its Gauss points, which share out their moments by Lagrange
interpolation. In a film each dipole is a line across the thickness, for which no multipole library has the kernel.

Every vector has its axis first, so that NumPy works along contiguous rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

#: A point is far from a box if it is at least this many halves of the longest side away from it.
SEPARATION = 2.0
#: The error of interpolation at that distance. A smooth magnetisation gains much more, as Gauss's rule does.
TOLERANCE = 1e-4
#: Finding the proxies costs as much as summing the dipoles themselves at about this many points.
FEW_POINTS = 8
#: A box with fewer dipoles than this is summed as it is.
FEW_DIPOLES = 300
#: So many pairs of a point and a dipole are taken at once, which keeps the arrays in the processor's cache.
BATCH = 8192
#: Keeps a quotient finite on the axis of a line of dipoles, where the factor in front of it is zero.
TINY = 1e-200


class Dipoles(NamedTuple):
    """Dipoles in space, or lines of them that cross a film from z = 0 to its thickness."""

    #: The coordinates [axis, ..., dipole]. In a film there are two.
    positions: np.ndarray
    #: The moments [component, ..., dipole]. In a film they are per length of the line.
    moments: np.ndarray
    thickness: float | None

    def field(self, points: np.ndarray) -> np.ndarray:
        """Returns the sum H [component, point] at the points [axis, point].

        The arrays of the dipoles must have a middle axis, which is that of the points or has the length 1.
        """
        offsets = points[: len(self.positions), :, None] - self.positions
        if self.thickness is None:
            return _of_points(offsets, self.moments) / (4 * np.pi)
        return _of_lines(offsets, points[2, :, None], self.thickness, self.moments) / (4 * np.pi)

    def chosen(self, is_chosen: np.ndarray) -> "Dipoles":
        """Returns some of them."""
        return Dipoles(self.positions.compress(is_chosen, -1), self.moments.compress(is_chosen, -1), self.thickness)


class GaussGrid:
    """Gauss points in a box, enough to interpolate a field whose sources are some way off.

    Args:
        low, high: The corners of the box.
        separation: The distance to the sources, in halves of the box's longest side.

    Attributes:
        positions: The coordinates [axis, point of the grid].
    """

    def __init__(self, low: np.ndarray, high: np.ndarray, separation: float) -> None:
        longest = (high - low).max() / 2
        self._centre = (low + high)[:, None] / 2
        self._halves = np.maximum((high - low)[:, None] / 2, TOLERANCE * longest)
        # Each further node divides the error by the size of Bernstein's ellipse, whose logarithm is this.
        gains = np.arcsinh(separation * longest / self._halves.ravel())
        self._nodes = [_gauss_points(math.ceil(-np.log(TOLERANCE) / gain)) for gain in gains]
        in_box = np.reshape(np.meshgrid(*self._nodes, indexing="ij"), (len(low), -1))
        self.positions = self._centre + self._halves * in_box

    def shared_out(self, moments: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Returns the moments [component, point of the grid] that stand for those at some positions [axis, dipole]."""
        *bases, last_basis = self._bases(positions)
        for basis in bases:
            moments = (moments[:, None] * basis).reshape(-1, basis.shape[1])
        return (moments @ last_basis.T).reshape(3, -1)

    def interpolated(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Returns values [row, point of the grid] at some positions [axis, point], as [row, point]."""
        *bases, last_basis = self._bases(positions)
        values = values.reshape(-1, len(last_basis)) @ last_basis
        for basis in reversed(bases):
            values = np.einsum("rnp,np->rp", values.reshape(-1, *basis.shape), basis)
        return values

    def _bases(self, positions: np.ndarray) -> list[np.ndarray]:
        return list(map(_lagrange_basis, self._nodes, (positions - self._centre) / self._halves))


def proxies(dipoles: Dipoles, separation: float) -> Dipoles:
    """Returns fewer dipoles that have the same field from `separation` on, which is as a GaussGrid takes it."""
    count = dipoles.moments.shape[1]
    if count == 1:
        return dipoles
    grid = GaussGrid(dipoles.positions.min(axis=1), dipoles.positions.max(axis=1), separation)
    if grid.positions.shape[1] >= count:
        return dipoles
    moments = np.zeros((3, grid.positions.shape[1]))
    for first in range(0, count, BATCH):
        some = np.s_[:, first : first + BATCH]
        moments += grid.shared_out(dipoles.moments[some], dipoles.positions[some])
    return Dipoles(grid.positions, moments, dipoles.thickness)


def tree_sum(dipoles: Dipoles, points: np.ndarray) -> np.ndarray:
    """Returns H [component, point] of a list of dipoles, at the points [axis, point]."""
    if points.shape[1] <= FEW_POINTS or dipoles.moments.shape[1] <= FEW_DIPOLES:
        return _direct_sum(dipoles, points)
    low = dipoles.positions.min(axis=1)
    high = dipoles.positions.max(axis=1)
    centre = (low + high) / 2
    halves = (high - low) / 2
    gaps = np.maximum(np.abs(points[: len(centre)] - centre[:, None]) - halves[:, None], 0)
    squared_distances = _dot(gaps, gaps)
    if dipoles.thickness:
        squared_distances += heights_beyond(points[2], dipoles.thickness) ** 2
    is_far = squared_distances >= (SEPARATION * halves.max()) ** 2

    H = np.zeros(points.shape)
    if is_far.any():
        sources = proxies(dipoles, SEPARATION) if is_far.sum() > FEW_POINTS else dipoles
        H[:, is_far] = _direct_sum(sources, points.compress(is_far, 1))
    if not is_far.all():
        near = points.compress(~is_far, 1)
        axis = halves.argmax()
        is_low = dipoles.positions[axis] < centre[axis]
        H[:, ~is_far] = tree_sum(dipoles.chosen(is_low), near) + tree_sum(dipoles.chosen(~is_low), near)
    return H


def heights_beyond(z: np.ndarray, thickness: float) -> np.ndarray:
    """Returns how far each z is above or below a film, or 0 if it is level with it."""
    return np.maximum(np.abs(z - thickness / 2) - thickness / 2, 0)


def _direct_sum(dipoles: Dipoles, points: np.ndarray) -> np.ndarray:
    H = np.zeros(points.shape)
    for first in range(0, dipoles.moments.shape[1], BATCH):
        some = np.s_[:, None, first : first + BATCH]
        sources = Dipoles(dipoles.positions[some], dipoles.moments[some], dipoles.thickness)
        count = BATCH // sources.moments.shape[2]
        for start in range(0, points.shape[1], count):
            H[:, start : start + count] += sources.field(points[:, start : start + count])
    return H


@functools.cache
def _gauss_points(count: int) -> np.ndarray:
    return legendre.leggauss(count)[0]


def _lagrange_basis(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Returns the Lagrange polynomials [node, x] of a few nodes."""
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
    return coefficients.T @ np.polynomial.polynomial.polyvander(x, len(nodes) - 1).T


def _of_points(r: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Returns the sum of 3 (m·r) r/|r|⁵ − m/|r|³, over the last axis."""
    squares = _dot(r, r)
    inverse_cubes = 1 / (squares * np.sqrt(squares))
    return 3 * _summed(r, _dot(m, r) * inverse_cubes / squares) - _summed(m, inverse_cubes)


def _of_lines(rho: np.ndarray, z: np.ndarray, thickness: float, m: np.ndarray) -> np.ndarray:
    """Returns the sum of m·∇∇G over the last axis, with G = ∫ dz'/|r| across the film. ρ is r's part in the plane.

    The derivatives of G are ρ ρᵀ B − A in the plane, ρ C across it, and D along z. B follows from ΔG = 0.
    """
    squares = _dot(rho, rho)
    above_top = z - thickness
    to_bottom = np.sqrt(squares + z**2)
    to_top = np.sqrt(squares + above_top**2)
    product = to_bottom * to_top
    of_bottom = 1 / (to_bottom * to_bottom * to_bottom)
    of_top = 1 / (to_top * to_top * to_top)

    A = thickness * (to_bottom + to_top) / (product * (product + squares + z * above_top))
    C = of_top - of_bottom
    D = above_top * of_top - z * of_bottom
    along_rho = _dot(m[:2], rho)
    in_plane = _summed(rho, (2 * A - D) * (along_rho / (squares + TINY)) + C * m[2]) - _summed(m[:2], A)
    return np.vstack([in_plane, (C * along_rho + D * m[2]).sum(axis=-1)])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("a...,a...->...", a, b)


def _summed(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Returns the sum over the dipoles of vectors [axis, point, dipole] times factors [point, dipole]."""
    return np.einsum("apd,pd->ap", vectors, factors)
