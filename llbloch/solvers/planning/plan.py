"""Plans steps from how the coefficients vary in time, since no error estimate sees a pulse between its stages.

A plan holds two things. Its *breakpoints* are the jumps of formulas and the corners of tables, on which steps land.
Its *variation* grows by 1 while any part of a formula passes through its whole range, and a step may cover only so
much of it.
"""

import bisect
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...physics.lookups import Schedule
from ...problem.pointwise.graph import Clocked, Graph
from ...problem.problem import Problem
from ...space import Space
from ...support.changes import Dependencies
from ...support.errors import AccuracyWarning
from .formulas import formula_spans, formulas_in_time
from .spans import PARTS, Spans, joined, shortest_split
from .tables import table_spans

#: Within one step no part of a formula changes by more than this fraction of its range.
STRIDE = 0.5
#: A change by this fraction of its range in no time is a jump.
JUMP = 1e-3
#: A step that falls short of a stop by this fraction of itself lands on it.
LANDING_SLACK = 1e-9
#: Fixed steps are too long if FEW_STEPS of them hold a change by this many times the range. A whole pulse is a change
#: by twice the range, and so is a period.
FEW_STEPS = 3
MAX_SWING = 1.5


class StepWindow(NamedTuple):
    """What the next step may cover."""

    #: It must not pass this time, and lands on it if it can.
    stop: float
    #: It must be no longer than this.
    longest: float
    #: Coefficients are taken between these times, and so on the right side of a jump at either end.
    earliest: float
    latest: float

    def clamp(self, t: float) -> float:
        """Returns the time at which a stage at t takes its coefficients."""
        return min(max(t, self.earliest), self.latest)

    def fit(self, t: float, k: float) -> tuple[float, bool]:
        """Returns the step from t that is closest to k, and whether it lands on the stop."""
        k = min(k, self.longest)
        left = self.stop - t
        if left <= k * (1 + LANDING_SLACK):
            return left, True
        # Two equal steps are better than a full one and a sliver.
        return min(k, left / 2), False


class StepPlan:
    """Says how far each step of a run may go, so that it misses no pulse. Making it is collective.

    Args:
        model: Has the Constant that is the time, and the tables that follow it.
        space: That of u.
        pieces: Maps u to expressions that between them hold every coefficient.
        end: The end of the run, which starts at t = 0.

    Attributes:
        breakpoints: The times on which steps land, in order.
    """

    def __init__(self, model: Clocked, space: Space, pieces: Callable[[Expr], list[Expr]], end: float) -> None:
        self.end = end
        self._model = model
        self._space = space
        self._pieces = pieces

        graph = Graph(model, space.mesh)
        u = fd.Coefficient(space.V)
        scalars = [node for piece in pieces(u) for node in graph.scalars(piece, {u: "u"})]
        formulas = formulas_in_time(scalars)
        sources = {source for formula in formulas for source in formula.sources}
        self._dependencies = Dependencies(sources, space.comm)

        of_tables = [table_spans(update, end) for update in model.updates if isinstance(update, Schedule)]
        of_formulas = formula_spans(formulas, space, end)
        self._parts = of_tables + of_formulas

        spans = joined(of_formulas)
        is_sudden = spans.end - spans.start <= shortest_split(spans.start, end)
        jumps = spans.start[is_sudden & (spans.change > JUMP)]
        corners = joined(of_tables).end
        self.breakpoints: list[float] = np.union1d(jumps, corners).tolist()
        self._times, self._variation = _variation(spans.select(~is_sudden), end)

    @classmethod
    def of(cls, problem: Problem, end: float) -> "StepPlan":
        """Returns the plan for a run of a Problem up to the time `end`."""
        return cls(problem.model, problem.space, problem.expressions, end)

    def replanned(self) -> "StepPlan":
        """Returns this plan, or a new one if a Constant or a Function in its formulas has changed. It is collective."""
        if not self._dependencies.have_changed():
            return self
        return StepPlan(self._model, self._space, self._pieces, self.end)

    def window(self, t: float, stop: float, max_step: float) -> StepWindow:
        """Returns what a step from t may cover, if it must not pass the time `stop` nor be longer than `max_step`.

        A breakpoint that only rounding tells from t or from `stop` counts as at that time.
        """
        longest = min(max_step, self._longest_for_formulas(t))
        earliest = -math.inf
        latest = math.inf
        if not self.breakpoints:
            return StepWindow(stop, longest, earliest, latest)

        blur = self._blur(t)
        passed = bisect.bisect(self.breakpoints, t + blur)
        if passed > 0 and self.breakpoints[passed - 1] >= t - blur:
            earliest = self.breakpoints[passed - 1] + blur
        if passed < len(self.breakpoints):
            upcoming = self.breakpoints[passed]
            blur_of_stop = self._blur(stop)
            if upcoming <= stop + blur_of_stop:
                latest = upcoming - self._blur(upcoming)
            if upcoming < stop - blur_of_stop:
                stop = upcoming
        return StepWindow(stop, longest, earliest, latest)

    def warn_if_incomplete(self) -> None:
        """Warns if the formulas have too many features for all of them to be found."""
        if not all(part.complete for part in self._parts):
            warnings.warn(
                "The coefficients vary too often in time to plan every step from them. "
                "Unless time.max_step is below the shortest pulse, one may be missed.",
                AccuracyWarning,
                stacklevel=2,
            )

    def warn_of_long_steps(self, step: float | Callable[[float], float]) -> None:
        """Warns if fixed steps, which do not follow the plan, are too long to resolve the coefficients.

        Args:
            step: Their length, or a function of time that gives it.
        """
        for part in self._parts:
            spans = part.select(np.lexsort((part.start, part.point)))
            if callable(step):
                steps = np.array([step(t) for t in spans.start.tolist()])
            else:
                steps = np.full(len(spans.start), step)
            swings = _swings(spans, FEW_STEPS * steps, self.end)
            is_unresolved = (swings > MAX_SWING) & (spans.change > 0)
            if is_unresolved.any():
                worst = np.argmax(is_unresolved * spans.change)
                warnings.warn(
                    f"A step of {steps[worst]:.3g} cannot resolve how the coefficients vary near "
                    f"t = {spans.end[worst]:.3g}, and may miss a pulse. Shorten it, or use the adaptive scheme.",
                    AccuracyWarning,
                    stacklevel=2,
                )
                return

    def _longest_for_formulas(self, t: float) -> float:
        """Returns the step from t over which the variation grows by STRIDE, or infinity if it never does."""
        total = self._variation[-1]
        if total <= STRIDE:
            return math.inf
        allowed = np.interp(t, self._times, self._variation) + STRIDE
        if allowed >= total:
            return math.inf
        reached_at = float(np.interp(allowed, self._variation, self._times))
        return max(reached_at - t, self._blur(t))

    def _blur(self, t: float) -> float:
        """Returns how far from its breakpoint a jump near t may be, with room to spare."""
        return 2 * float(shortest_split(t, self.end))


def _variation(spans: Spans, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns times, and the integral up to each of them of the fastest change at any point."""
    times = np.unique(np.concatenate([[0, end], spans.start, spans.end]))
    speeds = np.zeros(len(times) - 1)
    # A span's generation is the number of splits that led to it.
    generations = np.round(np.log(end / (spans.end - spans.start)) / np.log(PARTS))
    for generation in np.unique(generations):
        alike = spans.select(generations == generation)
        speeds = np.maximum(speeds, _fastest_change(alike, times[:-1]))
    return times, np.concatenate([[0], np.cumsum(speeds * np.diff(times))])


def _fastest_change(spans: Spans, times: np.ndarray) -> np.ndarray:
    """Returns the fastest change just after each time, among spans of one length, which coincide or do not overlap."""
    starts, first_of_each, which = np.unique(spans.start, return_index=True, return_inverse=True)
    ends = spans.end[first_of_each]
    fastest = np.zeros(len(starts))
    np.maximum.at(fastest, which, spans.change / (spans.end - spans.start))

    last_begun = np.searchsorted(starts, times, side="right") - 1
    is_covered = (last_begun >= 0) & (times < ends[last_begun])
    return np.where(is_covered, fastest[last_begun], 0)


def _swings(spans: Spans, durations: np.ndarray, end: float) -> np.ndarray:
    """Returns the summed change within a duration from the start of each span. They are sorted by point and time."""
    # The points' histories are laid end to end, so that one interpolation serves them all.
    offsets = 2 * end * spans.point
    up_to_end = np.cumsum(spans.change)
    up_to_start = up_to_end - spans.change
    later = np.minimum(spans.start + durations, end)
    return np.interp(later + offsets, spans.end + offsets, up_to_end) - up_to_start
