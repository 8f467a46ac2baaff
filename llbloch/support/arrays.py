"""Small operations on arrays that have a row for each node and a column for each component."""

import functools

import numpy as np


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the scalar product at each node."""
    return np.einsum("na,na->n", a, b)


def largest_components(v: np.ndarray) -> np.ndarray:
    """Returns each node's largest magnitude of a component. It is a length that, unlike a norm, cannot underflow."""
    # Column by column is several times as fast as a reduction along the short axis.
    return functools.reduce(np.maximum, np.abs(v).T)


def frozen(array: np.ndarray) -> np.ndarray:
    """Makes a new array read-only, and returns it. A backend may then keep what it has evaluated at this array."""
    array.flags.writeable = False
    return array


def is_frozen(array: np.ndarray) -> bool:
    """Returns whether an array cannot change. A read-only view can, through the array that it is a view of."""
    return not array.flags.writeable and array.base is None
