"""Notices when long steps follow an equilibrium that has become unstable, as in a slow sweep along an easy axis.

No error estimate sees that: whatever would grow has long decayed, and an L-stable step damps it further.
"""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np

from ..problem.problem import Problem
from ..support.errors import AccuracyWarning
from .curvature import Curvature
from .landscape import Chart, Landscape, by_node

#: Stability is checked this often in a run, or more as it wanes. Its loss is located to this fraction of the run.
CHECKS, PRECISION = 100, 1e-4
#: A step is long if u could turn this many radians in it.
LONG = 10
#: How far an unstable u is tipped, relative to its length.
TIP = 1e-3
#: A damping or a growth below this fraction of the motion may be rounding.
LEAST_DAMPING = 1e-5
#: The step of a derivative along a straight line, which must be too short to stretch a stiff length.
DIFFERENCE = 1e-7
Rate = Callable[[np.ndarray, float], np.ndarray]


def _across(v: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return v - np.sum(v * unit, axis=1, keepdims=True) * unit


class StabilityMonitor:
    """Checks the stability of u after long steps, and tips it over where that is lost."""

    def __init__(self, problem: Problem, t: float, u: np.ndarray, end: float) -> None:
        self.problem, self.space, self.end = problem, problem.space, end
        #: Under a torque, even a minimum of the energy can be unstable.
        self.is_driven = bool(problem.model.torques)
        #: When the next check is due, and the earliest time at which it has found u unstable.
        self.due, self.unstable_at = t + end / CHECKS, math.inf
        #: For each way of losing stability, the last time and value of a quantity that is positive until then.
        self.reserves: dict[str, tuple[float, float]] = {}
        #: The components that have ever been other than zero, and whether the present instability has been dealt with.
        self.used, self.is_known = self._nonzero(u), False
        #: The last mode of lowest curvature, as a step in its chart and as a change of u.
        self.lowest: np.ndarray | None = None
        self.mode: np.ndarray | None = None

    @functools.cached_property
    def landscape(self) -> Landscape:
        """It is made at the first check, which most runs never come to."""
        return Landscape(self.problem)

    @property
    def is_closing_in(self) -> bool:
        """Whether a loss of stability has been found, and its time is being located."""
        return self.unstable_at < math.inf

    def longest(self, t: float) -> float:
        """Steps close in on a loss of stability by halves."""
        return max((self.unstable_at - t) / 2, PRECISION * self.end)

    def review(self, start: float, t: float, u: np.ndarray) -> np.ndarray | None:
        """The state to go on from after a step, or None if it must be taken again, shorter."""
        is_closing_in = self.is_closing_in
        if not is_closing_in and t < self.due:
            return u
        self.due = t + self.end / CHECKS
        self.used = self.used | self._nonzero(u)
        if not ((is_closing_in or self._is_long(t - start, t, u)) and self._is_unstable(t, u)):
            self.unstable_at = self.unstable_at if t < self.unstable_at else math.inf
            return u
        if t - start > 1.01 * PRECISION * self.end:
            self.unstable_at = t
            return None
        self.unstable_at, self.is_known = math.inf, True
        return self._leave(t, u)

    def _is_long(self, k: float, t: float, u: np.ndarray) -> bool:
        """Judged by a uniform rotation, to which exchange adds nothing."""
        turn = 1e-7 * np.cross([0.6, -0.5, 0.4], u)
        local = np.array(
            [np.abs(a).max(initial=0) for a in (self.problem.rate(u + turn, t) - self.problem.rate(u - turn, t), turn)]
        )
        response, size = self.space.comm.allreduce(local, op=np.maximum)
        return bool(k * response > LONG * size)

    def _is_unstable(self, t: float, u: np.ndarray) -> bool:
        """Returns whether a disturbance of u would grow, unless that is known already. If so, it is in `mode`."""
        chart = Chart(self.landscape, t, u)
        curvature = Curvature(chart, chart.origin)
        direction, is_minimum = curvature.soft_direction()
        self._foresee("curvature", t, curvature.along(direction))
        if self.is_driven:
            self._find_mode(curvature, self.lowest if is_minimum else direction)
            if self._is_pumped(chart):
                return not self.is_known
        if is_minimum:
            self.is_known = False
            return False
        if self.is_known:
            return False
        if not self.is_driven:
            self._find_mode(curvature, direction)
        # Without damping, a maximum of the energy is as stable as a minimum.
        return self._is_damped(chart)

    def _foresee(self, name: str, t: float, reserve: float) -> None:
        """Brings the next check forward to halfway to where a falling reserve would run out.

        Only the latest step can be taken again, so a loss within steps that were not checked would be found late.
        """
        last_time, last_reserve = self.reserves.get(name, (t, reserve))
        self.reserves[name] = t, reserve
        if last_time < t and 0 < reserve < last_reserve:
            left = (t - last_time) * reserve / (last_reserve - reserve)
            self.due = min(self.due, t + max(left / 2, PRECISION * self.end))

    def _find_mode(self, curvature: Curvature, guess: np.ndarray | None) -> None:
        self.lowest = curvature.lowest_mode(guess)
        mode = curvature.chart.displacement(curvature.point, self.lowest)
        self.mode = by_node(mode) / self.landscape.largest(mode)

    def _is_damped(self, chart: Chart) -> bool:
        """Returns whether u moves along the field that the mode sets up, and not only around it."""
        assert self.mode is not None
        field = self._response(chart, self.problem.field, self.mode)
        motion = self._response(chart, self.problem.rate, self.mode)
        inner = self.landscape.inner
        return inner(field, motion) > LEAST_DAMPING * math.sqrt(inner(field, field) * inner(motion, motion))

    def _is_pumped(self, chart: Chart) -> bool:
        """Returns whether a torque outweighs the damping, over a turn of the lowest mode about u."""
        assert self.mode is not None
        unit = by_node(chart.polar * chart.origin.x[:3])
        local = np.zeros(3)
        for v in (_across(self.mode, unit), np.cross(unit, self.mode)):
            motion = _across(self._response(chart, self.problem.rate, v), unit)
            weighted = self.problem.mass(v)
            local += np.vdot(weighted, motion), np.vdot(weighted, v), np.vdot(self.problem.mass(motion), motion)
        growth, *squares = self.space.comm.allreduce(local)
        if squares[0] > 0:
            self._foresee("damping", chart.t, -growth / squares[0])
        return bool(growth > LEAST_DAMPING * math.sqrt(math.prod(squares)))

    def _response(self, chart: Chart, function: Rate, v: np.ndarray) -> np.ndarray:
        """Returns the derivative of a function of t and u along v."""
        u = chart.origin.u
        h = DIFFERENCE / (self.landscape.largest(v) or 1.0)
        ahead = function(u + h * v, chart.t)
        behind = function(u - h * v, chart.t)
        return (ahead - behind) / (2 * h)

    def _leave(self, t: float, u: np.ndarray) -> np.ndarray:
        assert self.mode is not None
        comm = self.space.comm
        if comm.allreduce(np.abs(self.mode[:, self.used]).max(initial=0), op=max) < 0.1:
            warnings.warn(f"u is on an unstable equilibrium from t = {t:.4g}, and stays there only because it is "
                          "exactly symmetric. A real magnet would leave it: tilt the field or the initial u a little.",
                          AccuracyWarning, stacklevel=2)  # fmt: skip
            return u
        warnings.warn(f"u lost its stability at t = {t:.4g}, with next to nothing to tip it over. It was tipped by "
                      f"{TIP:g}, as noise would do in a real magnet.", AccuracyWarning, stacklevel=2)  # fmt: skip
        new = u + TIP * np.linalg.norm(u, axis=1, keepdims=True) * self.mode * self.used
        return new * np.sqrt((u * u).sum(axis=1) / np.maximum((new * new).sum(axis=1), 1e-300))[:, None]

    def _nonzero(self, u: np.ndarray) -> np.ndarray:
        return self.space.comm.allreduce(u.any(axis=0), op=np.logical_or)
