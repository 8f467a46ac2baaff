"""A first guess for the solution of each step."""

import math

import numpy as np

from .shape import U
from .system import System

#: The number of earlier changes that the fit combines. With 0, each step starts from the last solution.
DEPTH = 3
#: A step continues the last one if it starts within this fraction of itself from that one's end, and if it is within
#: this factor of that one's length.
TIME_SLACK = 1e-6
STEP_RANGE = 1.25
#: The fit leaves out any direction whose singular value in the Gram matrix is below this fraction of the largest.
SINGULAR = 1e-12
#: A predicted change of u that is this many times as large as the last one is not trusted.
MAX_GROWTH = 2


class Predictor:
    """Fits the last change of u as a combination of the changes before it, and applies that once more.

    Unlike a polynomial, this also follows a fast decay and the ringing of Crank-Nicolson. A change leads from a step's
    start to its solution, and is this rank's share of one of the system's vectors.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        #: The changes in the last steps, the latest first.
        self._changes: list[np.ndarray] = []
        #: The start and the length of the last step.
        self._t = math.nan
        self._k = math.nan

    def guess(self, start: np.ndarray, t: float, k: float) -> np.ndarray:
        """Returns a guess of the solution of a step k from `start` at the time t. It is collective."""
        follows_last = abs(t - self._t - self._k) < TIME_SLACK * k
        is_as_long = 1 / STEP_RANGE < k / self._k < STEP_RANGE
        if not (follows_last and is_as_long):
            self._changes = []
        self._t = t
        self._k = k
        if len(self._changes) < 2:
            return start

        of_u = [np.ravel(self.system.parts(change)[U::2]) for change in self._changes]
        on_rank = np.array([[np.vdot(first, second) for first in of_u] for second in of_u])
        gram = self.system.comm.allreduce(on_rank)
        # The normal equations of the fit of change 0 by the changes 1, 2, ...
        weights, *_ = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=SINGULAR)
        # The same weights on the changes 0, 1, ... give the next one.
        predicted_square = weights @ gram[:-1, :-1] @ weights
        if not predicted_square < MAX_GROWTH**2 * gram[0, 0]:
            return start
        return sum((weight * change for weight, change in zip(weights, self._changes)), start)

    def record(self, change: np.ndarray) -> None:
        """Notes the change in the step of the last guess."""
        self._changes = [change, *self._changes[:DEPTH]]
