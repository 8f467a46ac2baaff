"""How large a step's error may be, on both paths of the adaptive scheme (docs/method.md).

An absolute bound would lose a seed near u = 0, and any wave smaller than itself. So the error is also held to each
spin's own length, and to the motion in the step. A *spin* is one sublattice's vector at one node, and its length is
here always its largest component.
"""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..problem.pinning import PinnedNodes
from ..problem.problem import Problem
from ..space import COMPONENTS, Space
from ..support.arrays import dots, largest_components
from ..support.errors import AccuracyWarning

#: The spacing of floating-point numbers near 1.
EPSILON = 2.0**-52
#: A magnet that decays to this length is held there, since it could never regrow once it had underflowed.
TINY = 1e-120
#: A spin may need holding from this length on, and a piece of the mesh has left it from the second on.
NEARLY_TINY, REGROWN = 1e3 * TINY, 1e20 * TINY
#: No step multiplies u by more than this. A piece that grows faster has been lifted by a field, which is right.
MAX_GROWTH = 1e9
#: The bound relative to the motion, in units of the tolerance to the power order/(order + 1).
MOTION = 0.15
#: The rounding of a change of length turns u by about this fraction of that change.
TURN_BY_ROUNDING = 1e-7
#: Rounding gathers by this many last digits for each radian that the fastest mode turns, up to MAX_ROUNDING of u.
ROUNDING_PER_RADIAN, MAX_ROUNDING = 0.02, 1e-9
#: The bounds stop shrinking with the step once that is this fraction of the fastest mode's time.
SHORTEST_STEP = 1e-3
#: The size of the disturbances that measure the rates, relative to u, and the least length that u counts as for it.
PROBE, LEAST_LENGTH = 1e-7, 1e-3


class Method(NamedTuple):
    """What the bounds must know about a method of stepping."""

    #: The order of its error estimate.
    order: int
    #: A spin below this fraction of the longest one in its piece of the mesh counts as that long.
    faint: float
    #: The estimate's own rounding, in units of the last digit.
    rounding: float


class FastestRates(NamedTuple):
    """Estimates of the fastest rate at which a disturbance of u changes."""

    of_any: float = 0.0
    #: That of a disturbance which only turns u.
    of_turn: float = 0.0


class Sizes(NamedTuple):
    """The largest of each over all spins, in a step."""

    longest: float
    #: Minus the shortest length that is not pinned, so that one maximum over the ranks finds all four.
    minus_shortest: float
    motion: float
    #: The part of the motion across u.
    turn: float


class Limits(NamedTuple):
    """The bounds on every spin's error."""

    per_length: float
    absolute: float
    #: The absolute bound on the part of the error across u.
    across: float


def fastest_rates(problem: Problem, u: np.ndarray, t: float) -> FastestRates:
    """Returns the rates at u, from the response of ∂t u to disturbances that are random from node to node."""
    comm = problem.space.comm

    def largest(v: np.ndarray) -> float:
        return comm.allreduce(np.abs(v).max(initial=0), op=MPI.MAX)

    def rate_of(disturbance: np.ndarray) -> float:
        response = largest(problem.rate(u + disturbance, t) - undisturbed)
        size = largest(disturbance)
        if not (size and 0 < response < math.inf):
            return 0.0
        # A power of two, so that rounding on other ranks does not change the steps.
        return 2.0 ** round(math.log2(response / size))

    random = np.hstack([problem.space.scatter(each.place.number) for each in problem.sublattices])
    length = max(largest(u) or 1.0, LEAST_LENGTH)
    undisturbed = problem.rate(u, t)
    of_any = rate_of(PROBE * length * random)
    turn = np.cross(problem.spins(u), problem.spins(random))
    of_turn = rate_of(PROBE * turn.reshape(u.shape))
    return FastestRates(max(of_any, of_turn), of_turn)


class ErrorControl:
    """The bounds on the error of one method's steps.

    Each sublattice of each connected part of the mesh is a *piece*, which may decay or grow by itself. A pinned spin
    has no error, so it is never faint, even where its sublattice is absent and it is zero.

    Attributes:
        rates: The result of `fastest_rates` at the start of the run.
        has_held: Whether some piece of the mesh has been held at the length TINY, and has not yet regrown.
    """

    def __init__(self, space: Space, tolerance: float, method: Method, pinned: PinnedNodes) -> None:
        self.space = space
        self._pinned = np.flatnonzero(~pinned.is_free)
        self.tolerance = tolerance
        self.method = method
        self.rates = FastestRates()
        self.has_held = False
        # A wave of any amplitude then gets the steps that the tolerance gives to one of amplitude 1.
        self._per_motion = MOTION * tolerance ** (method.order / (method.order + 1))

    def rounding(self, k: float) -> float:
        """Returns the error that rounding alone may cause in a step k, relative to u."""
        last_digits = self.method.rounding + ROUNDING_PER_RADIAN * k * self.rates.of_turn
        return min(EPSILON * last_digits, MAX_ROUNDING)

    def measure(self, old: np.ndarray, new: np.ndarray) -> Sizes:
        """Returns the sizes of a step from `old` to `new`. It is collective."""
        old, new = old.reshape(-1, COMPONENTS), new.reshape(-1, COMPONENTS)
        length = np.maximum(largest_components(old), largest_components(new))
        minus_length = -length
        minus_length[self._pinned] = -np.inf
        change = new - old
        outward = dots(change, new) / np.maximum(dots(new, new), np.finfo(float).tiny)
        turn = change - outward[:, None] * new
        by_spin = length, minus_length, largest_components(change), largest_components(turn)
        on_rank = np.array([values.max(initial=-np.inf) for values in by_spin])
        return Sizes(*self.space.comm.allreduce(on_rank, op=np.maximum))

    def limits(self, k: float, sizes: Sizes, instant: float = 0.0) -> Limits:
        """Returns the bounds on the error of a step k. They are enough unless the step `is_faint`.

        Across a jump that was not planned for, the error stays in proportion to the motion however short the step.
        So the bounds stop shrinking once the step is an `instant`, or far shorter than anything that u can do.
        """
        boost = max(1.0, instant / k)
        if self.rates.of_any:
            boost = max(boost, SHORTEST_STEP / (k * self.rates.of_any))
        floor = self.rounding(k) * sizes.longest + EPSILON * TINY
        ceiling = 2 * self.tolerance * max(sizes.longest, 1.0)
        # The turn has a bound of its own, since a change of length must not hide a weak wave.
        turn = min(sizes.turn + TURN_BY_ROUNDING * sizes.motion, sizes.motion)
        return Limits(
            per_length=2 * boost * self.tolerance,
            absolute=min(boost * self._per_motion * sizes.motion + floor, ceiling),
            across=min(boost * self._per_motion * turn + floor, ceiling),
        )

    def is_faint(self, sizes: Sizes) -> bool:
        """Returns whether some spin is so short that each needs its own `bounds`."""
        shortest = -sizes.minus_shortest
        return self.has_held or shortest <= max(self.method.faint * sizes.longest, NEARLY_TINY)

    def bounds(
        self,
        k: float,
        old: np.ndarray,
        new: np.ndarray,
        sizes: Sizes,
        growth: np.ndarray | None = None,
        instant: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the bounds on each spin's error in a step k from `old` to `new`. It is collective.

        Args:
            k, sizes, instant: As for `limits`.
            old, new: u at the two ends of the step, with a row for each node or for each spin.
            growth: Positive at the spins that are growing. An L-stable step must be told, since it damps growth too.

        Returns:
            For each spin its bound and its bound across u. Then which spins must keep their old value, or None if no
            spin on any rank must.
        """
        limits = self.limits(k, sizes, instant)
        absolute = limits.absolute, limits.across
        old_length = largest_components(old.reshape(-1, COMPONENTS))
        new_length = largest_components(new.reshape(-1, COMPONENTS))
        length = np.maximum(old_length, new_length)
        length[self._pinned] = 1
        if not self.is_faint(sizes):
            return np.minimum(limits.per_length * length[:, None], absolute), None

        piece, _ = self._pieces
        was = self._by_piece(old_length, np.maximum)
        now = self._by_piece(new_length, np.maximum)
        is_held = (was > 0) & (was <= TINY) & (now <= was)
        if growth is not None:
            is_held &= self._by_piece(growth, np.add) <= 0
        self._warn_of_regrowth(was, now)

        length += self.method.faint * np.maximum(was, now)[piece]
        bounds = np.minimum(limits.per_length * length[:, None] + EPSILON * TINY, absolute)
        if not is_held.any():
            return bounds, None
        self.has_held = True
        return np.where(is_held[piece, None], 1.0, bounds), is_held[piece]

    def _warn_of_regrowth(self, was: np.ndarray, now: np.ndarray) -> None:
        """Warns if a piece that was held has grown back by itself. The arguments are each piece's longest spin."""
        was_low = (was > 0) & (was < REGROWN)
        has_regrown = was_low & (now > REGROWN) & (now < MAX_GROWTH * was)
        if self.has_held and has_regrown.any():
            warnings.warn(
                f"u had decayed to {TINY:g} and was held there, so it regrows sooner than the equation says. In a real "
                "magnet noise or a stray field sets the seed: add a small applied_field.",
                AccuracyWarning,
                stacklevel=2,
            )
            self.has_held = False
        if not was_low.any():
            self.has_held = False

    def _by_piece(self, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Returns the values combined over each piece."""
        piece, count = self._pieces
        result = np.zeros(count)
        combine.at(result, piece, values)
        return self.space.comm.allreduce(result, op=combine)

    @functools.cached_property
    def _pieces(self) -> tuple[np.ndarray, int]:
        """The piece of each spin, and the number of pieces."""
        of_node, count = self.space.pieces
        sublattices = self.space.sublattices
        return (sublattices * of_node[:, None] + np.arange(sublattices)).ravel(), sublattices * count
