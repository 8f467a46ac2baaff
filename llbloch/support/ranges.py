"""The ranges that a key may have."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NO_DIRECTION = "has length zero; give a direction such as [0, 0, 1]"


def place(point: np.ndarray) -> str:
    """Returns the coordinates of a point as a message shows them."""
    return ", ".join(f"{axis} = {coordinate:.4g}" for axis, coordinate in zip("xyz", point))


class Range(NamedTuple):
    #: As the reference page shows it.
    text: str
    #: Says what is wrong with samples of a value, one along each entry of the first axis.
    problem: Callable[[np.ndarray], str | None]


def _bounded_below(strict: bool, remedy: str) -> Range:
    def problem(values: np.ndarray) -> str | None:
        what = "is"
        if values.ndim == 3:
            size = np.abs(values).max()
            if np.abs(values - values.swapaxes(1, 2)).max() > 1e-12 * size:
                return "the matrix must be symmetric"
            values, what = np.linalg.eigvalsh(values), "has the eigenvalue"
            values[np.abs(values) < 1e-14 * size] = 0
        if (lowest := values.min()) < 0 or (strict and lowest == 0):
            return f"{what} {lowest:g}, but must be {'above' if strict else 'at least'} 0{remedy}"
        return None

    return Range("> 0" if strict else "≥ 0", problem)


def positive(remedy: str = "") -> Range:
    return _bounded_below(True, remedy)


def within(low: float, high: float, problem: str) -> Range:
    return Range(
        f"{low:g} to {high:g}", lambda values: None if low <= values.min() <= values.max() <= high else problem
    )


def _no_direction(values: np.ndarray) -> str | None:
    return None if np.linalg.norm(values, axis=-1).all() else NO_DIRECTION


def _no_right_angle(values: np.ndarray) -> str | None:
    if problem := _no_direction(values):
        return f"one of them {problem}"
    first, second = (values / np.linalg.norm(values, axis=-1, keepdims=True)).swapaxes(0, 1)
    if (cosine := np.abs((first * second).sum(axis=-1)).max()) < 0.02:  # Room for rounded entries.
        return None
    what = "are parallel" if cosine > 1 - 1e-9 else f"are {np.degrees(np.arccos(cosine)):.3g}° apart"
    return f"{what}, but must be at right angles, as in [[1, 1, 0], [-1, 1, 0]]"


RIGHT_ANGLE = Range("at right angles", _no_right_angle)
POSITIVE, NON_NEGATIVE, DIRECTION = positive(), _bounded_below(False, ""), Range("not zero", _no_direction)
