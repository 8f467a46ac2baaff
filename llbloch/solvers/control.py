"""How large a step's error may be, on both paths of the adaptive scheme (docs/method.md).

An absolute bound would lose a seed near u = 0 and any wave smaller than itself. So the error is also held to each
node's own length, and to the motion in the step.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..space import Space
from ..support.errors import AccuracyWarning

EPSILON = 2.0**-52
#: A magnet that decays to this length is held there, since it could never regrow once it had underflowed.
TINY = 1e-120
#: The bound relative to the motion, in units of the tolerance to the power order/(order + 1).
MOTION = 0.15
#: Rounding is taken to cause errors of at most this, relative to u.
MAX_NOISE = 1e-9


class Step(NamedTuple):
    """An accepted step: its end, u and H at this rank's nodes there, and what the history records."""

    t: float
    u: np.ndarray
    H: np.ndarray
    dissipation: float
    nonlinear_iterations: int = 0
    linear_iterations: int = 0
    retries: int = 0


class Method(NamedTuple):
    #: That of its error estimate.
    order: int
    #: A node below this fraction of the longest one in its piece of the mesh counts as that long.
    faint: float
    #: The estimate's noise, in units of the last digit.
    rounding: float


class Sizes(NamedTuple):
    """The largest over all nodes, in a step."""

    longest: float
    minus_shortest: float
    motion: float
    #: The part of the motion across u.
    turn: float


def lengths(u: np.ndarray) -> np.ndarray:
    """Each node's largest component, which unlike a sum of squares does not underflow."""
    size = np.abs(u)
    return np.maximum(np.maximum(size[:, 0], size[:, 1]), size[:, 2])


def same(a: np.ndarray, b: np.ndarray, comm: MPI.Comm) -> bool:
    return comm.allreduce(np.array_equal(a, b), op=MPI.LAND)


def fastest_rates(space: Space, u: np.ndarray, rate: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """Estimates of the fastest rate of any disturbance of u, and of one that only turns it."""
    comm, noise = space.comm, space.scatter()
    longest = comm.allreduce(lengths(u).max(initial=0), op=MPI.MAX) or 1.0
    base, found = rate(u), []
    for change in (1e-7 * max(longest, 1e-3) * noise, 1e-7 * np.cross(u, noise)):
        response, size = (
            comm.allreduce(np.abs(a).max(initial=0), op=MPI.MAX) for a in (rate(u + change) - base, change)
        )
        # A power of two, so that rounding on other ranks does not change the steps.
        found.append(2.0 ** round(math.log2(response / size)) if size and 0 < response < math.inf else 0.0)
    return max(found), found[1]


class Control:
    def __init__(self, space: Space, tolerance: float, method: Method) -> None:
        self.space, self.tolerance, self.method = space, tolerance, method
        # A wave of any amplitude then gets the steps that the tolerance gives to one of amplitude 1.
        self.per_motion = MOTION * tolerance ** (method.order / (method.order + 1))
        #: The results of `fastest_rates`.
        self.rates = 0.0, 0.0
        self.has_held = False

    def noise(self, k: float) -> float:
        """The error that rounding alone may cause in a step, relative to u."""
        return min(EPSILON * (self.method.rounding + 0.02 * k * self.rates[1]), MAX_NOISE)

    def limits(self, k: float, sizes: Sizes, instant: float = 0.0) -> tuple[float, float, float]:
        """The bounds on a node's error: relative to its length, absolute, and absolute across u.

        Across a jump that was not planned for, the error stays in proportion to the motion however short the step.
        So the bounds stop shrinking once it is an `instant`, or far shorter than anything that u can do.
        """
        boost = max(1.0, instant / k, 1e-3 / (k * self.rates[0]) if self.rates[0] else 0.0)
        floor, cap = self.noise(k) * sizes.longest + EPSILON * TINY, 2 * self.tolerance * max(sizes.longest, 1.0)
        # A change of length must not hide a weak wave. Its rounding does turn u a little.
        motions = sizes.motion, min(sizes.turn + 1e-7 * sizes.motion, sizes.motion)
        absolute, across = (min(boost * self.per_motion * motion + floor, cap) for motion in motions)
        return 2 * boost * self.tolerance, absolute, across

    def is_faint(self, sizes: Sizes) -> bool:
        """Whether `limits` are not enough, and `bounds` are needed."""
        return self.has_held or -sizes.minus_shortest <= max(self.method.faint * sizes.longest, 1e3 * TINY)

    def measure(self, old: np.ndarray, new: np.ndarray) -> Sizes:
        length, change = np.maximum(lengths(old), lengths(new)), new - old
        outward = np.einsum("ni,ni->n", change, new) / np.maximum(np.einsum("ni,ni->n", new, new), 1e-300)
        arrays = length, -length, lengths(change), lengths(change - outward[:, None] * new)
        return Sizes(*self.space.comm.allreduce(np.array([a.max(initial=-np.inf) for a in arrays]), op=np.maximum))

    def bounds(
        self, k: float, old: np.ndarray, new: np.ndarray, sizes: Sizes, growth: Any = None, instant: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Each node's bound and its bound across u, and which nodes must keep their old value, if any on any rank.

        `growth` is positive where u is growing. An L-stable step must be told, since it damps fast growth too.
        """
        before, after = lengths(old), lengths(new)
        length, (relative, *absolute) = np.maximum(before, after), self.limits(k, sizes, instant)
        if not self.is_faint(sizes):
            return np.minimum(relative * length[:, None], absolute), None
        piece, was, now = self.space.pieces[0], self._by_piece(before, np.maximum), self._by_piece(after, np.maximum)
        held = (was > 0) & (was <= TINY) & (now <= was)
        if growth is not None:
            held &= self._by_piece(growth, np.add) <= 0
        self._warn_of_regrowth(was, now)
        self.has_held |= bool(held.any())
        length += self.method.faint * np.maximum(was, now)[piece]
        bounds = np.minimum(relative * length[:, None] + EPSILON * TINY, absolute)
        return (np.where(held[piece, None], 1.0, bounds), held[piece]) if held.any() else (bounds, None)

    def _warn_of_regrowth(self, was: np.ndarray, now: np.ndarray) -> None:
        """A piece that a field has lifted from there, by far more than a step's growth, is right."""
        low = (was > 0) & (was < 1e20 * TINY)
        if self.has_held and (low & (now > 1e20 * TINY) & (now < 1e9 * was)).any():
            warnings.warn(f"u had decayed to {TINY:g} and was held there, so it regrows sooner than the equation "
                          "says. In a real magnet noise or a stray field sets the seed: add a small applied_field.",
                          AccuracyWarning, stacklevel=2)  # fmt: skip
            self.has_held = False
        self.has_held &= bool(low.any())

    def _by_piece(self, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        piece, count = self.space.pieces
        result = np.zeros(count)
        combine.at(result, piece, values)
        return self.space.comm.allreduce(result, op=combine)
