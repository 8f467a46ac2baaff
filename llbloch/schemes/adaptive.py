"""The semi-discrete scheme: the Galerkin equations, integrated in time with error control.

`AdaptiveStepper.advance` is the place to start reading. docs/architecture.md follows one step from there.
"""

import functools
import math
import warnings
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..analysis.stability import StabilityMonitor
from ..problem.instant import Instants
from ..problem.problem import Problem
from ..solvers.explicit.noisy import NoisyStepper
from ..solvers.implicit.system import System
from ..solvers.paths import Paths, wanted_path, warn_of_idle_options
from ..solvers.planning.plan import StepPlan
from ..solvers.presets import Solver
from ..solvers.step import Memory, StepResult
from ..support.errors import AccuracyWarning, InputError
from .level import Level, require_positive
from .registry import FEWEST_STEPS

#: A noisy run that needs more steps than this gets a warning.
MANY_STEPS = 1e7


@dataclass(frozen=True)
class Adaptive:
    """The scheme that chooses its own steps. It has order 4 on its explicit path, and 3 on its implicit one.

    Args:
        tolerance: The bound on the local error of u at the nodes, relative to their lengths and to the motion.
        max_step: The longest step, by default a fiftieth of the end time. Pulses need none, since the steps are planned
            from the coefficients.
    """

    tolerance: float = 1e-5
    max_step: float | None = None

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        if self.max_step is not None:
            require_positive("max_step", self.max_step)

    def longest(self, problem: Problem, t: float, end: float) -> float:
        """Returns the longest step from t that this scheme and any heat equation allow."""
        longest = self.max_step or end / FEWEST_STEPS
        if problem.model.heat:
            longest = min(longest, problem.model.heat.longest(t))
        return longest

    def stepper(self, problem: Problem, solver: Solver, end: float) -> "AdaptiveStepper | StepperWithNoise":
        if problem.hides_pulses() and not self.max_step:
            warnings.warn(
                "An operator reads the time, and the steps cannot be planned from what it does with it. Keep its "
                "strength as a UFL formula in an attribute, or give a max_step below its shortest pulse.",
                AccuracyWarning,
                stacklevel=3,
            )
        if problem.model.noise:
            return StepperWithNoise(self, problem, solver)
        return AdaptiveStepper(self, problem, solver)


def dae(problem: Problem) -> tuple[System, fd.Function]:
    """Returns the Galerkin equations for w = (u, H), and the Function that stands for ∂t w in them."""
    W = problem.space.V * problem.space.V
    w = fd.Function(W)
    w_dot = fd.Function(W)
    k = fd.Constant(1.0)
    u, H = fd.split(w)
    u_dot, _ = fd.split(w_dot)
    phi, chi = fd.TestFunctions(W)

    # TS brings the coefficients to the time of each stage, so one instant serves.
    instants = Instants(problem)
    now = instants.at(1)

    def form(rate: Expr) -> Form:
        motion = now.right_hand_side(u, H, chi) - now.inner(rate, chi)
        field = now.inner(H, phi) + now.variation(u, phi)
        return motion + field

    # Within a stage, a change of u changes ∂t u by that over k.
    return System(instants, w, form(u_dot), k, to_linearise=form(u / k)), w_dot


class AdaptiveStepper:
    """The adaptive scheme, set up for one Problem without noise.

    Attributes:
        plan: Says how far a step may go, so that it misses no pulse of a coefficient.
        paths: Takes a step that meets the tolerance, explicitly or implicitly.
        monitor: Checks that long steps do not follow an equilibrium which has become unstable.
    """

    plan: StepPlan
    monitor: StabilityMonitor

    def __init__(self, scheme: Adaptive, problem: Problem, solver: Solver) -> None:
        self.scheme = scheme
        self.problem = problem
        self.paths = Paths(problem, functools.partial(dae, problem), solver, scheme.tolerance)
        self.options = self.paths.options
        self._inputs = problem.inputs()
        #: That of the level which was returned last.
        self._memory: Memory | None = None

    def with_columns(self, level: Level) -> Level:
        return level

    def advance(self, level: Level, end: float, stop: float) -> Level:
        if level.memory is not self._memory or end != self.plan.end:
            self._start(level, end)
        if self._inputs.have_changed():  # A program has assigned to a Constant or a Function since the last step.
            self.plan = self.plan.replanned()
            self.paths.forget()

        longest = self.scheme.longest(self.problem, level.t, end)
        step = None
        while step is None:
            step = self._try_step(level, min(end, stop), longest)

        self._inputs.remember()
        self._memory = {**self.paths.memory(), "used": self.monitor.used.tolist()}
        return level.after(step, self._memory)

    def _start(self, level: Level, end: float) -> None:
        """Starts a run, or resumes it from a level other than where the last step ended."""
        u = level.fields["u"].values
        self.plan = StepPlan.of(self.problem, end)
        self.plan.warn_if_incomplete()
        self.paths.start(level.t, u, level.step, level.memory, end)
        self.monitor = StabilityMonitor(self.problem, level.t, u, end)
        self.monitor.used |= level.memory.get("used", False)

    def _try_step(self, level: Level, stop: float, longest: float) -> StepResult | None:
        """Returns a step, or None if u lost its stability within it. The monitor then asks for a shorter one."""
        t = level.t
        longest = min(longest, self.monitor.longest(t))
        self.paths.propose_first_step(min(longest, stop - t))
        window = self.plan.window(t, stop, longest)
        step = self.paths.step(t, level.fields["u"].values, level.fields["H"].values, window)
        if self.paths.resolves_motion and not self.monitor.needs_every_step:
            return step

        reviewed: np.ndarray | None = self.monitor.review(t, step.t, step.u)
        if reviewed is None:
            return None
        if reviewed is step.u:
            return step
        # The monitor has tipped u off an unstable equilibrium.
        return step._replace(u=reviewed, H=self.problem.field(reviewed, step.t))


class StepperWithNoise:
    """The adaptive scheme, set up for one Problem with noise. It stays on the explicit path."""

    def __init__(self, scheme: Adaptive, problem: Problem, solver: Solver) -> None:
        noise = problem.model.noise
        assert noise and noise.seed is not None
        if wanted_path(solver) == "implicit":
            raise InputError(
                "noise: the implicit path cannot sample it; remove solver.preset and the options for PETSc"
            )
        if not problem.space.is_nodal_ode:
            raise InputError(
                'noise: only the explicit path samples it rightly, and that needs degree 1 and quadrature = "nodal"'
            )
        self.scheme = scheme
        self.problem = problem
        self.stepper = NoisyStepper(problem, scheme.tolerance, noise.seed)
        self.options = {"llbloch_path": "explicit"}
        warn_of_idle_options(solver, "A run with noise solves no equations with PETSc.")
        self._inputs = problem.inputs()
        self._memory: Memory | None = None

    def with_columns(self, level: Level) -> Level:
        return level

    def advance(self, level: Level, end: float, stop: float) -> Level:
        if level.memory is not self._memory:
            self.plan = StepPlan.of(self.problem, end)
            self.plan.warn_if_incomplete()
            self.stepper.start(level.memory)
        if self._inputs.have_changed():
            self.plan = self.plan.replanned()

        window = self.plan.window(level.t, min(end, stop), self.scheme.longest(self.problem, level.t, end))
        step = self.stepper.step(level.t, level.fields["u"].values, window, level.index)
        if level.index == 0:
            self._warn_of_many_steps(end)

        self._inputs.remember()
        self._memory = self.stepper.memory()
        return level.after(step, self._memory)

    def _warn_of_many_steps(self, end: float) -> None:
        k = min(self.stepper.limits.mode, self.stepper.limits.local)
        if k < math.inf and end > MANY_STEPS * k:
            warnings.warn(
                f"Noise needs steps of {k:.1e}, and so {end / k:.0e} of them. Larger cells help, and with exchange "
                "damping or exchange relaxation a larger chi.",
                AccuracyWarning,
                stacklevel=2,
            )
