"""The demagnetising tensor between equal cuboids, after Newell, Williams and Dunlop (1993)."""

import itertools
from collections.abc import Sequence

import numpy as np

#: The order in which a symmetric tensor's components are stored.
PAIRS = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
#: Beyond this many of the cells' longest sides, the exact formula cancels more digits than averaged dipoles miss.
NEAR = 12


def as_symmetric(matrices: np.ndarray) -> np.ndarray:
    """Returns the symmetric parts of matrices [..., 3, 3], as their components [..., 6] in the order of `PAIRS`."""
    rows, columns = np.transpose(PAIRS)
    return (matrices[..., rows, columns] + matrices[..., columns, rows]) / 2


def tensor(offsets: Sequence[np.ndarray], sides: np.ndarray) -> np.ndarray:
    """[component, x, y, z], for runs of consecutive offsets, from 0 up, along the three axes. The self term is 0."""
    h = sides / sides.max()
    with np.errstate(all="ignore"):
        result = _dipoles(offsets, h)
    near = [run[run * side <= NEAR] for run, side in zip(offsets, h)]
    if all(map(len, near)):
        result[(slice(None), *(slice(len(run)) for run in near))] = _exact(near, h.astype(np.longdouble))
        if not any(run[0] for run in near):
            result[:, 0, 0, 0] = 0
    return result


def _dipoles(offsets: Sequence[np.ndarray], h: np.ndarray) -> np.ndarray:
    """Two points along each axis have the spread of the distance between points of two cells."""
    result = np.zeros((6, *map(len, offsets)))
    for signs in itertools.product((-1, 1), repeat=3):
        x = np.ix_(*((run + sign / 6**0.5) * side for run, sign, side in zip(offsets, signs, h)))
        square = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
        scale = h.prod() / (32 * np.pi) / (square * square * np.sqrt(square))
        for c, (a, b) in enumerate(PAIRS):
            result[c] += scale * ((a == b) * square - 3 * x[a] * x[b])
    return result


def _exact(offsets: Sequence[np.ndarray], h: np.ndarray) -> np.ndarray:
    x = np.ix_(*(np.arange(run[0] - 1, run[-1] + 2) * side for run, side in zip(offsets, h)))
    parts = []
    for a, b in PAIRS:
        values = _diagonal(x[a], x[a - 1], x[a - 2]) if a == b else _off_diagonal(x[a], x[b], x[3 - a - b])
        for axis in range(3):
            values = -np.diff(values, 2, axis)
        parts.append(values / (4 * np.pi * h.prod()))
    return np.array(parts)


def _asinh(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.arcsinh(a / (np.hypot(b, c) + 1e-300))


def _diagonal(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Their f."""
    x, y, z = abs(x), abs(y), abs(z)
    r = np.sqrt(x**2 + y**2 + z**2)
    logs = y * (z**2 - x**2) * _asinh(y, x, z) + z * (y**2 - x**2) * _asinh(z, x, y)
    return logs / 2 - x * y * z * np.arctan2(y * z, x * r) + (2 * x**2 - y**2 - z**2) * r / 6


def _off_diagonal(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Their g."""
    sign, x, y, z = np.sign(x * y), abs(x), abs(y), abs(z)
    r = np.sqrt(x**2 + y**2 + z**2)
    logs = y * (3 * z**2 - y**2) * _asinh(x, y, z) + x * (3 * z**2 - x**2) * _asinh(y, x, z)
    angles = z**2 / 3 * np.arctan2(x * y, z * r) + y**2 * np.arctan2(x * z, y * r) + x**2 * np.arctan2(y * z, x * r)
    return sign * (x * y * z * _asinh(z, x, y) + logs / 6 - z * angles / 2 - x * y * r / 3)
