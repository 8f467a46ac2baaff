"""The layout of the arrays in this package, which have a column for each of this rank's own nodes.

A *state*, a field or a load has a row for each component of u. That is the transpose of what a Problem takes, so that
a number for each node broadcasts along the rows. A chart's variables, steps and gradients have one more row: first come
those of the DIRECTION, and the last is that of the LENGTH.
"""

import numpy as np

from ..support.arrays import frozen

DIRECTION = slice(None, -1)
LENGTH = -1

#: The relative rounding of a floating-point number.
EPSILON = float(np.finfo(float).eps)


def column_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the scalar product at each node."""
    return np.einsum("in,in->n", a, b)


def column_norms(a: np.ndarray) -> np.ndarray:
    """Returns the length at each node."""
    return np.sqrt(column_dots(a, a))


def across(v: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Returns the part of v at right angles to a unit vector, at each node."""
    return v - column_dots(v, unit) * unit


def by_node(v: np.ndarray) -> np.ndarray:
    """Returns a copy of v with a row for each node, as a Problem takes it.

    The copy is frozen, so that the backend can serve `gradient` and `integrals` at it from one evaluation.
    """
    return frozen(v.T.copy())


def by_component(v: np.ndarray) -> np.ndarray:
    """Returns a copy of a Problem's array with a row for each component."""
    return v.T.copy()
