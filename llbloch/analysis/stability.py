"""Notices when long steps follow an equilibrium that has become unstable, as in a slow sweep along an easy axis.

No error estimate sees that: whatever would grow has long decayed, and an L-stable step damps it further. So a monitor
checks the stability from time to time. When that is lost, it has the step taken again by halves until the time of the
loss is known, and then tips u along the mode that grows.
"""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from ..problem.problem import Problem
from ..support.errors import AccuracyWarning
from .arrays import AXES, by_node
from .bonds import coupling_coefficient
from .chart import Chart
from .curvature import Curvature
from .growth import is_damped, pumping
from .landscape import Landscape

#: Stability is checked this often in a run, or more often as it wanes.
CHECKS = 100
#: Its loss is located to this fraction of the run.
PRECISION = 1e-4
#: A step that was asked to be that short may come out longer by this factor.
PRECISION_SLACK = 1.01
#: A step is long if u could turn this many radians in it.
LONG_TURN = 10
#: The small rotation that finds how fast u can turn. It is about no axis of symmetry.
PROBE_ANGLE = 1e-7
PROBE_AXIS = (0.6, -0.5, 0.4)
#: How far an unstable u is tipped, relative to its length.
TIP = 1e-3
#: A mode breaks a symmetry if, in the components that u has used, it has less than this fraction of its size.
LEAST_USED_PART = 0.1
#: Keeps a quotient finite at a node where u is zero.
SMALLEST = 1e-300


class Reserve(NamedTuple):
    """A quantity that is positive for as long as u is stable, and the time at which it had this value."""

    t: float
    value: float


class StabilityMonitor:
    """Checks the stability of u after long steps, and tips it over where that is lost. Its checks are collective.

    Args:
        problem: The equation.
        t: The time at which the run starts or resumes.
        u: The state then, with a row for each of this rank's own nodes.
        end: The time at which the run ends.

    Attributes:
        used: Whether each component of u has ever been other than zero. One that has not is never tipped, unless
            two sublattices are coupled.
    """

    def __init__(self, problem: Problem, t: float, u: np.ndarray, end: float) -> None:
        self.problem = problem
        self.comm = problem.space.comm
        self.used = self._nonzero_components(u)
        self._has_torques = any(each.model.torques for each in problem.sublattices)
        self._is_coupled = coupling_coefficient(problem) is not None
        self._interval = end / CHECKS
        self._precision = PRECISION * end
        self._next_check = t + self._interval
        #: The earliest time at which u has been found unstable, while the loss is being located.
        self._unstable_at = math.inf
        #: Whether the present instability has been dealt with, by a tip or a warning.
        self._is_dealt_with = False
        #: The last reserve against each way of losing stability.
        self._reserves: dict[str, Reserve] = {}
        #: The last mode of lowest curvature, as a step in its chart.
        self._lowest_step: np.ndarray | None = None

    @property
    def is_closing_in(self) -> bool:
        """Whether a loss of stability has been found, and its time is being located."""
        return self._unstable_at < math.inf

    @property
    def needs_every_step(self) -> bool:
        """Whether it must also review steps that seem to resolve the motion.

        While coupled sublattices are collinear, only their lengths move, and explicit steps outgrow any precession.
        """
        return self.is_closing_in or self._is_coupled

    def longest(self, t: float) -> float:
        """Returns the longest step from t, which is half of the way to a known loss of stability."""
        return max((self._unstable_at - t) / 2, self._precision)

    def review(self, start: float, t: float, u: np.ndarray) -> np.ndarray | None:
        """Judges a step from the time `start` that has reached u at the time t.

        Returns:
            The array u itself if the run can go on from it, a new one if u has been tipped, or None if the step must be
            taken again, no longer than `longest` now says.
        """
        if t < self._next_check and not self.is_closing_in:
            return u
        self._next_check = t + self._interval
        self.used = self.used | self._nonzero_components(u)

        k = t - start
        mode = None
        if self.is_closing_in or self._is_long(k, t, u):
            mode = self._growing_mode(t, u)
        if mode is None:
            if t >= self._unstable_at:  # The shorter steps have passed that time, and stayed stable.
                self._unstable_at = math.inf
            return u

        if k > PRECISION_SLACK * self._precision:
            self._unstable_at = t
            return None
        self._unstable_at = math.inf
        self._is_dealt_with = True
        return self._tipped(t, u, mode)

    @functools.cached_property
    def _landscape(self) -> Landscape:
        """It is made at the first check, which most runs never come to."""
        return Landscape(self.problem)

    def _is_long(self, k: float, t: float, u: np.ndarray) -> bool:
        """Returns whether a step k is far longer than a precession, judged by a turn that exchange does not resist."""
        turn = PROBE_ANGLE * np.cross(PROBE_AXIS, self.problem.spins(u)).reshape(u.shape)
        speed = self._speed(t, u, turn)
        if self._is_coupled:
            # An antiferromagnet resonates at the geometric mean of the speeds of a joint turn and of a canting.
            turn[:, AXES:] *= -1
            speed = max(speed, math.sqrt(speed * self._speed(t, u, turn)))
        return k * speed > LONG_TURN

    def _speed(self, t: float, u: np.ndarray, turn: np.ndarray) -> float:
        """Returns by how much ∂t u differs between u ± turn, over the size of the turn."""
        response = self.problem.rate(u + turn, t) - self.problem.rate(u - turn, t)
        own_largest = np.array([np.abs(response).max(initial=0), np.abs(turn).max(initial=0)])
        largest_response, largest_turn = self.comm.allreduce(own_largest, op=np.maximum)
        return float(largest_response / largest_turn) if largest_turn else 0.0

    def _growing_mode(self, t: float, u: np.ndarray) -> np.ndarray | None:
        """Returns a disturbance of u that would grow, or None if there is none or it has been dealt with."""
        chart = Chart(self._landscape, t, u)
        curvature = Curvature(chart, chart.origin)
        direction, is_minimum = curvature.soft_direction()
        self._foresee("curvature", Reserve(t, curvature.along(direction)))

        mode = None
        if self._has_torques:
            mode = self._lowest_mode(curvature, guess=self._lowest_step if is_minimum else direction)
            pumped = pumping(chart, mode)
            if pumped.decay_rate is not None:
                self._foresee("damping", Reserve(t, pumped.decay_rate))
            if pumped.grows:
                return None if self._is_dealt_with else mode

        if is_minimum:
            self._is_dealt_with = False
            return None
        if self._is_dealt_with:
            return None
        if mode is None:
            mode = self._lowest_mode(curvature, guess=direction)
        return mode if is_damped(chart, mode) else None

    def _lowest_mode(self, curvature: Curvature, guess: np.ndarray | None) -> np.ndarray:
        """Returns the mode of lowest curvature as a change of u, with a row for each node and a largest entry of 1."""
        self._lowest_step = curvature.lowest_mode(guess)
        change = curvature.chart.displacement(curvature.point, self._lowest_step)
        return by_node(change, self.problem.components) / self._landscape.largest(change)

    def _foresee(self, name: str, reserve: Reserve) -> None:
        """Brings the next check forward to halfway to where a falling reserve would run out.

        Only the latest step can be taken again, so a loss within steps that were not checked would be found late.
        """
        last = self._reserves.get(name, reserve)
        self._reserves[name] = reserve
        if last.t < reserve.t and 0 < reserve.value < last.value:
            time_left = (reserve.t - last.t) * reserve.value / (last.value - reserve.value)
            halfway = reserve.t + max(time_left / 2, self._precision)
            self._next_check = min(self._next_check, halfway)

    def _tipped(self, t: float, u: np.ndarray, mode: np.ndarray) -> np.ndarray:
        """Returns u tipped along a mode, or u itself if that would break an exact symmetry. It warns either way."""
        # A spin flop starts from a collinear state, which has used only one axis.
        may_change = self.used | (self._is_coupled and self.used.any())
        if self._landscape.largest(mode[:, may_change]) < LEAST_USED_PART:
            warnings.warn(
                f"u is on an unstable equilibrium from t = {t:.4g}, and stays there only because it is exactly "
                "symmetric. A real magnet would leave it: tilt the field or the initial u a little.",
                AccuracyWarning,
                stacklevel=2,
            )
            return u

        warnings.warn(
            f"u lost its stability at t = {t:.4g}, with next to nothing to tip it over. "
            f"It was tipped by {TIP:g}, as noise would do in a real magnet.",
            AccuracyWarning,
            stacklevel=2,
        )
        spins = self.problem.spins(u)
        # The spins of a node share one factor, or the tip would cant them.
        lengths = np.linalg.norm(spins, axis=1).reshape(-1, len(self.problem.sublattices)).max(axis=1, keepdims=True)
        tipped = self.problem.spins(u + TIP * lengths * mode * may_change)
        # Each spin keeps its length, which may be very stiff.
        old_squares = (spins * spins).sum(axis=1)
        new_squares = np.maximum((tipped * tipped).sum(axis=1), SMALLEST)
        return (tipped * np.sqrt(old_squares / new_squares)[:, None]).reshape(u.shape)

    def _nonzero_components(self, u: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(u.any(axis=0), op=np.logical_or)
