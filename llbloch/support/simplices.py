"""The geometry of cells, given as rows of indices into an array of points."""

import numpy as np


def extents(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's largest extent along an axis."""
    return np.ptp(points[cells], axis=1).max(axis=1)
