"""Notices when long steps follow an equilibrium that has become unstable, as in a slow sweep along an easy axis.

No error estimate sees that: whatever would grow has long decayed, and an L-stable step damps it further.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ..space import Space
from ..support.errors import AccuracyWarning
from .curvature import Curvature
from .diagnostics import Diagnostics

#: Stability is checked this often in a run, and its loss is then located to this fraction of the run.
CHECKS, PRECISION = 100, 1e-4
#: A step is long if u could turn this many radians in it.
LONG = 10
TIP = 1e-3
Rate = Callable[[float, np.ndarray], np.ndarray]


class Watch:
    def __init__(
        self, space: Space, diagnostics: Diagnostics, t: float, u: np.ndarray, end: float, is_driven: bool
    ) -> None:
        """If it `is_driven` by a torque, even a minimum of the energy can be unstable."""
        self.space, self.diagnostics, self.end, self.is_driven = space, diagnostics, end, is_driven
        #: When it last checked, and the earliest time at which it has found u unstable.
        self.checked, self.unstable_at = t, math.inf
        #: The components that have ever been other than zero, and whether the present instability has been dealt with.
        self.used, self.is_known = self._nonzero(u), False
        self.mode: np.ndarray | None = None

    def longest(self, t: float) -> float:
        """Steps close in on a loss of stability by halves."""
        return max((self.unstable_at - t) / 2, PRECISION * self.end)

    def review(self, start: float, t: float, u: np.ndarray, rate: Rate) -> np.ndarray | None:
        """The state to go on from after a step, or None if it must be taken again, shorter."""
        is_closing_in = self.unstable_at < math.inf
        if not is_closing_in and t - self.checked < self.end / CHECKS:
            return u
        self.checked, self.used = t, self.used | self._nonzero(u)
        if not ((is_closing_in or self._is_long(t - start, t, u, rate)) and self._is_unstable(t, u, rate)):
            self.unstable_at = self.unstable_at if t < self.unstable_at else math.inf
            return u
        if t - start > 1.01 * PRECISION * self.end:
            self.unstable_at = t
            return None
        self.unstable_at, self.is_known = math.inf, True
        return self._leave(t, u)

    def _is_long(self, k: float, t: float, u: np.ndarray, rate: Rate) -> bool:
        """Judged by a uniform rotation, to which exchange adds nothing."""
        turn = 1e-7 * np.cross([0.6, -0.5, 0.4], u)
        local = np.array([np.abs(a).max(initial=0) for a in (rate(t, u + turn) - rate(t, u - turn), turn)])
        response, size = self.space.comm.allreduce(local, op=np.maximum)
        return bool(k * response > LONG * size)

    def _is_unstable(self, t: float, u: np.ndarray, rate: Rate) -> bool:
        curvature = Curvature(self.space, self.diagnostics, t, u)
        value, self.mode = curvature.lowest(self.mode, iterations=20)
        if self.is_driven and self._is_pumped(curvature, rate):
            return not self.is_known
        self.is_known &= value < curvature.threshold
        if value >= curvature.threshold or self.is_known:
            return False
        # Without damping, a maximum of the energy is as stable as a minimum.
        H, motion = (curvature.change(function, self.mode) for function in (self.diagnostics.field, rate))
        local = np.array([np.vdot(H, motion), np.vdot(H, H), np.vdot(motion, motion)])
        work, *squares = self.space.comm.allreduce(local)
        return bool(work > 1e-5 * math.sqrt(math.prod(squares)))

    def _is_pumped(self, curvature: Curvature, rate: Rate) -> bool:
        """Whether a torque outweighs the damping, over a turn of the lowest mode about u."""
        assert self.mode is not None
        local = np.zeros(3)
        for v in (curvature.across(self.mode), np.cross(curvature.unit, self.mode)):
            motion, weighted = curvature.across(curvature.change(rate, v)), self.diagnostics.mass(v)
            local += np.vdot(weighted, motion), np.vdot(weighted, v), np.vdot(self.diagnostics.mass(motion), motion)
        growth, *squares = self.space.comm.allreduce(local)
        return bool(growth > 1e-5 * math.sqrt(math.prod(squares)))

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
