"""The demagnetising tensor between equal cuboids, after Newell, Williams and Dunlop (1993)."""

import itertools
from collections.abc import Sequence

import numpy as np

from .tensors import PAIRS

#: Beyond this many of the cells' longest sides, the exact formula cancels more digits than averaged dipoles miss.
NEAR = 12
#: Keeps a quotient finite on an axis, where the factor in front of it is zero.
TINY = 1e-300


def tensor(offsets: Sequence[np.ndarray], sides: np.ndarray) -> np.ndarray:
    """Returns the tensor N [component, x, y, z], by which a cell's M makes the mean field −N M in another.

    The self term is left out, so N is 0 at the offset 0.

    Args:
        offsets: For each of the three axes, a run of consecutive offsets, in cells. None is negative.
        sides: The three sides of a cell, in any unit.
    """
    h = sides / sides.max()
    with np.errstate(all="ignore"):
        result = _dipoles(offsets, h)
    near = [run[run * side <= NEAR] for run, side in zip(offsets, h)]
    nx, ny, nz = map(len, near)
    if nx and ny and nz:
        result[:, :nx, :ny, :nz] = _exact(near, h.astype(np.longdouble))
        if all(run[0] == 0 for run in near):
            result[:, 0, 0, 0] = 0
    return result


def _dipoles(offsets: Sequence[np.ndarray], h: np.ndarray) -> np.ndarray:
    """Returns the tensor of a point dipole, V (r² I − 3 x xᵀ) / (4π r⁵), averaged over eight points.

    Along each axis, the distance between a point of one cell and a point of another has the variance h²/6. Two points
    at ±h/√6 have the same.
    """
    result = np.zeros((len(PAIRS), *map(len, offsets)))
    volume_per_point = h.prod() / 8
    for signs in itertools.product((-1, 1), repeat=3):
        distances = [(run + sign / 6**0.5) * side for run, sign, side in zip(offsets, signs, h)]
        x = np.ix_(*distances)
        square = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
        scale = volume_per_point / (4 * np.pi) / (square * square * np.sqrt(square))
        for component, (a, b) in zip(result, PAIRS):
            component += scale * ((a == b) * square - 3 * x[a] * x[b])
    return result


def _exact(offsets: Sequence[np.ndarray], h: np.ndarray) -> np.ndarray:
    """Returns Newell's tensor, which is a second difference along each axis of their function f or g."""
    distances = [np.arange(run[0] - 1, run[-1] + 2) * side for run, side in zip(offsets, h)]
    x = np.ix_(*distances)
    components = []
    for a, b in PAIRS:
        values = antiderivative(x, a, b)
        for axis in range(3):
            values = -np.diff(values, 2, axis)
        components.append(values / (4 * np.pi * h.prod()))
    return np.array(components)


def antiderivative(x: Sequence[np.ndarray], a: int, b: int) -> np.ndarray:
    """Returns the function whose differences give the component (a, b), at the coordinates x along the three axes."""
    if a == b:
        return _f(x[a], x[a - 1], x[a - 2])
    third_axis = 3 - a - b
    return _g(x[a], x[b], x[third_axis])


def _f(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Returns Newell's f, which gives the component xx."""
    x, y, z = abs(x), abs(y), abs(z)
    r = np.sqrt(x**2 + y**2 + z**2)
    logs = y * (z**2 - x**2) * _asinh(y, x, z) + z * (y**2 - x**2) * _asinh(z, x, y)
    return logs / 2 - x * y * z * np.arctan2(y * z, x * r) + (2 * x**2 - y**2 - z**2) * r / 6


def _g(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Returns Newell's g, which gives the component xy."""
    sign = np.sign(x * y)
    x, y, z = abs(x), abs(y), abs(z)
    r = np.sqrt(x**2 + y**2 + z**2)
    logs = y * (3 * z**2 - y**2) * _asinh(x, y, z) + x * (3 * z**2 - x**2) * _asinh(y, x, z)
    angles = z**2 / 3 * np.arctan2(x * y, z * r) + y**2 * np.arctan2(x * z, y * r) + x**2 * np.arctan2(y * z, x * r)
    return sign * (x * y * z * _asinh(z, x, y) + logs / 6 - z * angles / 2 - x * y * r / 3)


def _asinh(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Returns asinh(a / √(b² + c²))."""
    return np.arcsinh(a / (np.hypot(b, c) + TINY))
