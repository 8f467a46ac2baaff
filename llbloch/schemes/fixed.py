"""The base class of the schemes whose steps are given. Each of them adds only its variational form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from ufl import Form

from ..problem.problem import Problem
from ..solvers.planning.plan import StepPlan
from ..solvers.presets import Options, Solver
from ..support.errors import InputError
from ..support.multiples import SLACK, reached
from .level import require_positive
from .step import Step
from .stepper import FixedStepper


@dataclass(frozen=True)
class Scheme:
    """A scheme that solves one system of equations in each step. A subclass states that system in `form`.

    This is the implicit midpoint rule, and docs/schemes.md explains it:

        class Midpoint(llbloch.Scheme):
            def form(self, step):
                u, H, phi, chi = step.stage()
                problem = step.at(0.5)
                middle = (u + step.old) / 2
                motion = problem.right_hand_side(middle, H, chi) - problem.inner((u - step.old) / step.k, chi)
                field = problem.inner(H, phi) + problem.variation(middle, phi)
                return motion + field

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    step: float | Callable[[float], float]
    #: How often a step may be halved if no solution of it is found. That suits only a scheme with no earlier levels.
    max_halvings: ClassVar[int] = 0

    def __post_init__(self) -> None:
        if not callable(self.step):
            require_positive("step", self.step)

    def form(self, step: Step) -> Form:
        """Returns the residual of a step: each stage's field equation tested with phi, and its motion with chi."""
        raise InputError(f"scheme: {type(self).__name__} must define the method form(self, step)")

    def solver_defaults(self) -> Options:
        """Returns PETSc options that override the preset's, such as a tighter tolerance. The user's override them."""
        return {}

    def next_time(self, t: float, end: float) -> float:
        """Returns the end of the step that starts at t. The last step is shortened to land on `end`."""
        if callable(self.step):
            k = self.step(t)
            require_positive("step", k)
            after = t + k
        else:
            # Multiples of the step do not drift, and a resumed run finds the same ones.
            k = self.step
            after = (reached(t, k) + 1) * k
        return end if after > end - SLACK * k else after

    def stepper(self, problem: Problem, solver: Solver, end: float) -> FixedStepper:
        """Returns the scheme, set up for a run of the problem from t = 0 to `end`."""
        if problem.model.noise:
            raise InputError('noise: a fixed step of this scheme would not sample it rightly; use scheme = "adaptive"')
        if end:
            StepPlan.of(problem, end).warn_of_long_steps(self.step)
            if problem.model.heat:
                problem.model.heat.step_plan.warn_of_long_steps(self.step)
        step = Step(problem)
        return FixedStepper(self, step, self.form(step), solver)
