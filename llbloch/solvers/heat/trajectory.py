"""The steps of a heat equation, which are taken when a time is asked for, and of which only the last few are kept."""

import bisect
import contextlib
import functools
import math
from collections.abc import Iterator, Mapping

import firedrake as fd
import numpy as np

from ...physics.heat import LATTICE, HeatEquation
from ..planning.plan import StepPlan
from .stepper import HeatLevel, HeatStep, HeatStepper

#: A step of the spins spans at most this many of the heat's, which are dense wherever anything happens.
SPAN = 12
#: This many steps are kept before the last. Going back further starts again from t = 0.
KEPT = 3 * SPAN
#: The first step that is tried, as a fraction of the run.
FIRST_STEP = 1e-6
#: No run has fewer steps than this.
FEWEST_STEPS = 10


class Trajectory:
    """The temperatures [node, temperature] at this rank's own nodes, at any time. Every method is collective.

    `restart` must come before any other use.

    Args:
        equation: The heat equation.
        options: PETSc's options for its steps.

    Attributes:
        end: The time up to which steps are planned. While it is 0, the temperatures are the initial ones.
        step_plan: That plan.
        volumes: The volume [node, temperature] around each node that has each temperature.
    """

    step_plan: StepPlan
    volumes: np.ndarray
    #: The level of the declared initial temperature.
    _declared: HeatLevel

    def __init__(self, equation: HeatEquation, options: Mapping[str, object]) -> None:
        self.equation = equation
        self.end = 0.0
        self._options = options
        self._steps: list[HeatStep] = []
        #: Where the solution stood when a program last changed a coefficient in the middle of a run.
        self._at_change: HeatLevel | None = None
        #: The level that an earlier run has stored, or that an earlier stage has left at t = 0.
        self._origin: HeatLevel | None = None
        #: Whether the steps go back to that level.
        self._follows_origin = False

    @property
    def initial(self) -> HeatLevel:
        """The level at t = 0."""
        return self._origin if self._origin and self._origin.t == 0 else self._declared

    def plan(self, end: float) -> None:
        """Plans the steps up to the time `end`, unless they are planned that far."""
        if end <= self.end:
            return
        equation = self.equation
        self.step_plan = StepPlan(equation, equation.space, lambda u: equation.coefficients, end)
        self.end = end
        self.step_plan.warn_if_incomplete()

    def restart(self, t: float) -> None:
        """Takes up the present coefficients from the time t on. Up to then, the old ones stay in force."""
        if t > 0 and self._steps:
            step = self.step_at(t)
            length = step.end.t - step.start.t
            self._at_change = HeatLevel(t, self.at(t), length, step.end.rise, self.absorbed(t))
        # The steps ahead were taken with the old coefficients.
        self._steps = []
        if self.equation.light:
            self.equation.light.catch_up()
        self._assemble_initial()
        if self.end > 0:
            self.step_plan = self.step_plan.replanned()

    def resume(self, level: HeatLevel | None) -> None:
        """Forgets every step, and goes on from a level, or with None from the declared initial temperature."""
        self._steps = []
        self._at_change = None
        self._origin = level

    def begin_with(self, T: np.ndarray, absorbed: float) -> None:
        """Forgets every step, and starts at t = 0 from these temperatures, and with this energy of the light."""
        own_rise = np.abs(T - self._declared.T).max(initial=0)
        rise = self.equation.space.comm.allreduce(float(own_rise), op=max)
        self.resume(HeatLevel(0.0, T, 0.0, rise, absorbed))

    def at(self, t: float) -> np.ndarray:
        """Returns the temperatures at the time t."""
        if self._at_change and t < self._at_change.t:
            # This is a new run, which has the new coefficients from its start.
            self._at_change = None
            self._steps = []
        if t <= 0 or self.end == 0:
            return self.initial.T
        if self._at_change and t == self._at_change.t:
            return self._at_change.T
        return self.step_at(t).at(t)

    def absorbed(self, t: float) -> float:
        """Returns the energy that the light has brought up to the time t."""
        if t <= 0 or self.end == 0:
            return self.initial.absorbed
        if self._at_change and t == self._at_change.t:
            return self._at_change.absorbed
        start, _, end = self.step_at(t)
        if t >= end.t or not self.equation.light:
            return end.absorbed
        return start.absorbed + self.equation.light.energy(start.t, t)

    def step_at(self, t: float) -> HeatStep:
        """Returns the step that holds the time t, or the last one if t is past the end."""
        # Steps from before the origin must not replace it: they know nothing of an earlier stage.
        has_lost_origin = self._origin and self._origin.t <= t and not self._follows_origin
        if not self._steps or t < self._steps[0].start.t or has_lost_origin:
            self._start_again(t)
        t = min(t, self.end)
        while self._reached.t < t:
            self._advance(self._reached)
        return self._steps[bisect.bisect_left(self._steps, t, key=_end_time)]

    def longest(self, t: float) -> float:
        """Returns the time from t to the end of the next SPAN steps, or infinity if fewer are left."""
        self.step_at(t)
        while self._count_after(t) < SPAN and self._reached.t < self.end:
            self._advance(self._reached)
        ahead = [step for step in self._steps if step.end.t > t]
        return ahead[SPAN - 1].end.t - t if len(ahead) >= SPAN else math.inf

    @property
    def _reached(self) -> HeatLevel:
        return self._steps[-1].end

    def _count_after(self, t: float) -> int:
        return len(self._steps) - bisect.bisect_right(self._steps, t, key=_end_time)

    def _start_again(self, t: float) -> None:
        """Takes a first step towards t, from the last change of a coefficient, the origin, or t = 0."""
        self._steps = []
        self._follows_origin = bool(self._origin and self._origin.t <= t)
        if self._at_change and self._at_change.t <= t and self._at_change.t < self.end:
            self._advance(self._at_change)
            return
        self._at_change = None
        if self._origin and 0 < self._origin.t <= t:
            self._advance(self._origin)
        else:
            self._advance(self.initial._replace(proposal=FIRST_STEP * self.end))

    def _advance(self, start: HeatLevel) -> None:
        window = self.step_plan.window(start.t, stop=self.end, max_step=self.end / FEWEST_STEPS)
        with self._keeping_the_time():
            step = self._stepper.step(start, window, self._declared.T)
        self._steps = [*self._steps[-KEPT:], step]

    def _assemble_initial(self) -> None:
        """Finds the volumes, and the initial temperature as its mean around each node."""
        width = self.equation.width
        with self._keeping_the_time():
            self.equation.set_time(0.0)
            integrals = fd.assemble(self.equation.initial).dat.data_ro.reshape(-1, width)
        self.volumes = fd.assemble(self.equation.volume).dat.data_ro.reshape(-1, width)
        T = integrals / self.volumes[:, [LATTICE]]
        self._declared = HeatLevel(t=0.0, T=T, proposal=0.0, rise=0.0)

    @contextlib.contextmanager
    def _keeping_the_time(self) -> Iterator[None]:
        """Puts the equation's time back afterwards, since the spins' coefficients share that Constant."""
        now = float(self.equation.time)
        try:
            yield
        finally:
            self.equation.time.assign(now)

    @functools.cached_property
    def _stepper(self) -> HeatStepper:
        return HeatStepper(self.equation, self._options)


def _end_time(step: HeatStep) -> float:
    return step.end.t
