"""The loops around the transforms, in NumPy and SciPy. problem/compiled/demag.py has their faster twins in C."""

import itertools

import numpy as np
import scipy.sparse

from .tensors import PLACES


class Loops:
    """What each evaluation of the field does besides its FFTs. Arrays [site, 3] and [point, 3] may have any strides."""

    def spread(self, shares: scipy.sparse.csr_array, u: np.ndarray, at_points: np.ndarray) -> None:
        """Sets `at_points` to the sums of u at the sites, with the weights `shares` [site, point]."""
        at_points[:] = shares.T @ u

    def gather(self, shares: scipy.sparse.csr_array, at_points: np.ndarray) -> np.ndarray:
        """Returns the sums [site, 3] of the vectors at the points, with the weights `shares` [site, point]."""
        return shares @ at_points

    def add_local(self, tensors: np.ndarray, u: np.ndarray, loads: np.ndarray) -> None:
        """Adds to each site's load its symmetric tensor [site, 6] times its u."""
        for a, b in itertools.product(range(3), repeat=2):
            loads[:, a] += tensors[:, PLACES[a, b]] * u[:, b]

    # A step that fails may bring numbers that are not finite. Its stepper sees them in the result.
    @np.errstate(over="ignore", invalid="ignore")
    def multiply(self, tensors: np.ndarray, waves: np.ndarray) -> None:
        """Multiplies the complex vectors `waves` [3, ...] by real symmetric tensors [6, ...], in place."""
        before = waves.copy()
        waves *= tensors[:3]
        for a, b in itertools.permutations(range(3), 2):
            waves[a] += tensors[PLACES[a, b]] * before[b]


PLAIN_LOOPS = Loops()
