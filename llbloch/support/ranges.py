"""The ranges that a key may have. Each judges an array of samples, with one along each entry of the first axis."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

NO_DIRECTION = "has length zero; give a direction such as [0, 0, 1]"
#: The part of a matrix's largest entry by which rounding may make it unsymmetric.
ASYMMETRY = 1e-12
#: An eigenvalue below this part of the largest entry is a zero that rounding has blurred.
NEGLIGIBLE = 1e-14
#: Two axes are at right angles if their cosine is below this, which leaves room for entries with two digits.
RIGHT_COSINE = 0.02
#: They are parallel if it is above this.
PARALLEL_COSINE = 1 - 1e-9


class Range(NamedTuple):
    """The values that a key may have.

    Attributes:
        text: The range, as the reference page shows it.
        problem: Returns what is wrong with some samples, or None if all are in the range.
    """

    text: str
    problem: Callable[[np.ndarray], str | None]


def place(point: np.ndarray) -> str:
    """Returns the coordinates of a point as a message shows them."""
    return ", ".join(f"{axis} = {coordinate:.4g}" for axis, coordinate in zip("xyz", point))


def positive(remedy: str = "") -> Range:
    """Returns the range of numbers above 0 and of positive definite matrices. `remedy` ends its message."""
    return Range("> 0", partial(_too_low, allows_zero=False, demand=f"above 0{remedy}"))


def within(low: float, high: float, problem: str) -> Range:
    """Returns the range from `low` to `high`, with both ends. `problem` is its message."""

    def outside(values: np.ndarray) -> str | None:
        if low <= values.min() <= values.max() <= high:
            return None
        return problem

    return Range(f"{low:g} to {high:g}", outside)


def _too_low(values: np.ndarray, allows_zero: bool, demand: str) -> str | None:
    """Judges numbers by their sign, and matrices by the sign of their eigenvalues."""
    verb = "is"
    are_matrices = values.ndim == 3
    if are_matrices:
        size = np.abs(values).max()
        if np.abs(values - values.swapaxes(1, 2)).max() > ASYMMETRY * size:
            return "the matrix must be symmetric"
        verb = "has the eigenvalue"
        values = np.linalg.eigvalsh(values)
        values[np.abs(values) < NEGLIGIBLE * size] = 0
    lowest = values.min()
    if lowest < 0 or (lowest == 0 and not allows_zero):
        return f"{verb} {lowest:g}, but must be {demand}"
    return None


def _no_direction(vectors: np.ndarray) -> str | None:
    if np.linalg.norm(vectors, axis=-1).all():
        return None
    return NO_DIRECTION


def _no_right_angle(pairs: np.ndarray) -> str | None:
    if problem := _no_direction(pairs):
        return f"one of them {problem}"
    directions = pairs / np.linalg.norm(pairs, axis=-1, keepdims=True)
    cosine = np.abs((directions[:, 0] * directions[:, 1]).sum(axis=-1)).max()
    if cosine < RIGHT_COSINE:
        return None
    demand = "but must be at right angles, as in [[1, 1, 0], [-1, 1, 0]]"
    if cosine > PARALLEL_COSINE:
        return f"are parallel, {demand}"
    return f"are {np.degrees(np.arccos(cosine)):.3g}° apart, {demand}"


POSITIVE = positive()
NON_NEGATIVE = Range("≥ 0", partial(_too_low, allows_zero=True, demand="at least 0"))
#: For a vector.
DIRECTION = Range("not zero", _no_direction)
#: For a pair of vectors.
RIGHT_ANGLE = Range("at right angles", _no_right_angle)
