"""A first guess for each step."""

import math

import numpy as np
from mpi4py import MPI

DEPTH = 3


class Predictor:
    """Fits the last change of u as a combination of the changes before it, and applies that once more.

    Unlike a polynomial, this also follows a fast decay and the ringing of Crank-Nicolson.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.changes: list[np.ndarray] = []
        self.last = np.empty(0)
        self.t = self.k = math.nan

    def guess(self, now: np.ndarray, t: float, k: float) -> np.ndarray:
        """The (u, H) that a step k from `now` will reach."""
        follows = abs(t - self.t - self.k) < 1e-6 * k and 0.8 < k / self.k < 1.25
        self.changes = [now - self.last, *self.changes[:DEPTH]] if follows else []
        self.last, self.t, self.k = now, t, k
        if len(self.changes) < 2:
            return now
        gram = self.comm.allreduce(np.array([[np.vdot(a[0], b[0]) for a in self.changes] for b in self.changes]))
        weights = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=1e-12)[0]
        if not weights @ gram[:-1, :-1] @ weights < 4 * gram[0, 0]:
            return now
        return sum((weight * change for weight, change in zip(weights, self.changes)), now)
