"""Takes steps of the explicit path with error control: it tries one, judges its error, and proposes the next.

PETSc's `arkimex` 4 is the same method. With callbacks that do nothing, its step takes 0.3 ms on 2,600 nodes. That is
about as long as the whole of this one, so it would halve the speed.
"""

import math
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...support.arrays import frozen
from ...support.errors import RunError
from ...support.parallel import gathered
from ..control import ErrorControl, Method, Sizes
from ..planning.plan import StepWindow
from ..step import StepResult
from .stages import stages_for
from .tableau import TIMES, WEIGHTS

METHOD = Method(order=3, faint=1e-9, rounding=0.5)
MAX_RETRIES = 60
#: The error that the length of u may have besides, as a fraction of the tolerance.
LENGTH_SLACK = 1e-3

#: The next step is SAFETY times as long as the error allows, and within these factors of the last one.
SAFETY, MAX_GROWTH, MAX_SHRINKING = 0.9, 5.0, 0.1
#: The exponents 0.7/4 and 0.4/4 of Gustafsson's PI controller (1991), for this error and for the last one. The second
#: keeps the step steady where stability limits it.
PRESENT_EXPONENT, PAST_EXPONENT = 0.175, 0.1
#: After a rejection the step shrinks a little faster than the order alone would ask.
REJECTED_EXPONENT = 0.3
#: The least that the present error and the last one count as, over their bounds.
LEAST_ERROR, LEAST_PAST_ERROR = 1e-10, 1e-4


class Extremes(NamedTuple):
    """The largest of each over the spins, in a step. The first four are the `Sizes` of the error control."""

    longest: float
    minus_shortest: float
    motion: float
    turn: float
    #: The error, its part in a polar spin's direction, and the error over its spin's length.
    error: float
    turning_error: float
    relative_error: float
    #: A sum that is finite if the new u and its errors are.
    checksum: float


class Attempt(NamedTuple):
    """A step that has not yet been judged, with this rank's extremes and its share of the mean dissipation."""

    u: np.ndarray
    extremes: Extremes
    dissipation: float


class ExplicitStepper:
    """Steps a Problem whose space `is_nodal_ode`. Every method is collective.

    Attributes:
        control: The bounds on the error.
        proposal: The next step to try.
        error: The last step's error over its bound.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        self.comm = problem.space.comm
        self.stages = stages_for(problem)
        self.control = ErrorControl(problem.space, tolerance, METHOD, problem.pinned)
        self.proposal = 0.0
        self.error = 1.0

    def step(self, t: float, u: np.ndarray, H: np.ndarray, window: StepWindow) -> StepResult:
        """Returns one step from u at the time t, within the window, that meets the tolerance. H is not needed."""
        for retries in range(MAX_RETRIES):
            k, end = self._next_step(t, window)
            attempt = self.attempt(t, end, k, u, window)
            extremes, dissipation = self._over_all_ranks(attempt)
            error = self._judge(k, u, attempt.u, extremes)
            if error <= 1:
                self._propose(k, error, may_grow=retries == 0)
                new = frozen(attempt.u)
                return StepResult(end, new, self.problem.field(new, end), dissipation, retries=retries)
            self.proposal = k * max(MAX_SHRINKING, SAFETY * error**-REJECTED_EXPONENT)
        raise RunError(
            f"No step from t = {t:g} met the tolerance, however short. Check that the coefficients are finite there, "
            "or try a larger time.tolerance."
        )

    def attempt(self, t: float, end: float, k: float, u: np.ndarray, window: StepWindow) -> Attempt:
        """Goes through the stages of a step k from u at the time t. `end` is t + k, or the stop that it lands on."""
        dissipation = WEIGHTS[0] * self.stages.begin(u, window.clamp(t))
        for stage in range(1, len(TIMES)):
            time = end if TIMES[stage] == 1 else t + TIMES[stage] * k
            dissipation += WEIGHTS[stage] * self.stages.stage(stage, window.clamp(time), k)
        new, extremes = self.stages.finish(k, LENGTH_SLACK * self.control.tolerance)
        self.problem.pinned.restore(new, u)
        return Attempt(new, Extremes(**extremes), dissipation)

    def _next_step(self, t: float, window: StepWindow) -> tuple[float, float]:
        """Returns the length and the end of the step to try."""
        k, lands = window.fit(t, self.proposal)
        # Late in a very long run a step may be shorter than t can resolve. The clock then runs a little fast.
        end = window.stop if lands else max(t + k, math.nextafter(t, math.inf))
        if end - t < 2 * k:
            k = end - t
        return k, end

    def _over_all_ranks(self, attempt: Attempt) -> tuple[Extremes, float]:
        """Returns the extremes and the dissipation of the whole mesh, by one message."""
        if self.comm.size == 1:
            return attempt.extremes, attempt.dissipation
        by_rank = gathered(self.comm, [*attempt.extremes, attempt.dissipation])
        return Extremes(*by_rank[:, :-1].max(axis=0).tolist()), float(by_rank[:, -1].sum())

    def _judge(self, k: float, old: np.ndarray, new: np.ndarray, extremes: Extremes) -> float:
        """Returns the largest error over its bound. Spins that are held get their old u back, in `new`."""
        if not math.isfinite(extremes.checksum):
            return math.inf
        sizes = Sizes(extremes.longest, extremes.minus_shortest, extremes.motion, extremes.turn)
        if self.control.is_faint(sizes):
            bounds, held = self.control.bounds(k, old, new, sizes)
            if held is not None:
                self.problem.spins(new)[held] = self.problem.spins(old)[held]
            error = gathered(self.comm, [np.max(self.stages.errors / bounds, initial=0)]).max()
        else:
            limits = self.control.limits(k, sizes)
            error = max(
                extremes.relative_error / limits.per_length,
                extremes.error / limits.absolute,
                extremes.turning_error / limits.across,
            )
        return max(float(error), LEAST_ERROR) if error < math.inf else math.inf

    def _propose(self, k: float, error: float, may_grow: bool) -> None:
        """Chooses the step after an accepted one."""
        factor = SAFETY * error**-PRESENT_EXPONENT * self.error**PAST_EXPONENT
        proposal = k * min(factor, MAX_GROWTH if may_grow else 1.0)
        # A step that the window has cut short says nothing against the one that was proposed.
        was_cut_short = k <= 0.99 * self.proposal
        if not was_cut_short or proposal > self.proposal:
            self.proposal = proposal
            self.error = max(error, LEAST_PAST_ERROR)
