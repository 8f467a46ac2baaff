"""The machinery that the schemes with given steps share. Each of them adds only its variational form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..problem.problem import Problem
from ..solvers.implicit.fallback import FallbackSolver
from ..solvers.implicit.guess import Predictor
from ..solvers.implicit.system import System
from ..solvers.planning.plan import StepPlan
from ..solvers.presets import Solver
from ..solvers.step import StepResult
from ..support.errors import InputError, RunError
from ..support.multiples import SLACK, reached
from .level import Level, require_positive


class Past(NamedTuple):
    """What a step's form knows of the levels before it."""

    #: uⁿ
    old: fd.Function
    #: uⁿ⁻¹
    older: fd.Function
    #: This step.
    k: fd.Constant
    #: This step over the last one, or 0 in the first step.
    ratio: fd.Constant


@dataclass(frozen=True)
class FixedStepScheme:
    """A scheme that solves one nonlinear system for uⁿ⁺¹ and H in each step. A subclass states that system."""

    #: The step, or a function from the time to the step that starts then.
    step: float | Callable[[float], float]
    #: H, the operators and the coefficients are taken at tⁿ + theta k.
    theta: ClassVar[float]

    def __post_init__(self) -> None:
        if not callable(self.step):
            require_positive("step", self.step)

    def carrier(self, u: Expr, past: Past) -> Expr:
        """Returns the u of u×H, of the sources and of λr(u), where u is uⁿ⁺¹."""
        raise NotImplementedError

    def form(self, problem: Problem, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> fd.Form:
        """Returns the residual of uⁿ⁺¹ = u and H: the field equation tested with phi, and the motion with chi."""
        raise NotImplementedError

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

    def stepper(self, problem: Problem, solver: Solver, end: float) -> "FixedStepper":
        if problem.model.noise:
            raise InputError('noise: a fixed step of this scheme would not sample it rightly; use scheme = "adaptive"')
        if end:
            StepPlan.of(problem, end).warn_of_long_steps(self.step)
            if problem.model.heat:
                problem.model.heat.step_plan.warn_of_long_steps(self.step)
        return FixedStepper(self, problem, solver)


class FixedStepper:
    """A FixedStepScheme that is set up for one Problem."""

    def __init__(self, scheme: FixedStepScheme, problem: Problem, solver: Solver) -> None:
        self.scheme = scheme
        self.problem = problem
        V = problem.space.V
        self.w = fd.Function(V * V)
        self.past = Past(old=fd.Function(V), older=fd.Function(V), k=fd.Constant(1.0), ratio=fd.Constant(0.0))
        u, H = fd.split(self.w)
        phi, chi = fd.TestFunctions(V * V)

        residual = scheme.form(problem, u, H, phi, chi, self.past)
        jacobian = fd.derivative(residual, self.w)
        carrier = scheme.carrier(u, self.past)
        system = System(problem, self.w, residual, jacobian, self.past.k, carrier, scheme.theta, self.past.old)
        self.solver = FallbackSolver(system, solver)
        self.options = self.solver.options
        self.predictor = Predictor(V.comm)
        self.dissipation = problem.backend.functionals([problem.relaxation(carrier, H, H)])

    def advance(self, level: Level, end: float, stop: float) -> Level:
        t = self.scheme.next_time(level.t, end)
        k = t - level.t
        H_time = level.t + self.scheme.theta * k
        self.problem.set_time(H_time)
        self.past.old.dat.data_wo[:] = level.fields["u"].values
        self.past.older.dat.data_wo[:] = level.fields["previous"].values
        self.past.k.assign(k)
        self.past.ratio.assign(k / level.step if level.step else 0)

        start = np.stack([level.fields["u"].values, level.fields["H"].values])
        try:
            nonlinear, linear, retries = self.solver.solve(start, self.predictor.guess(start, level.t, k))
        except RunError as error:
            raise RunError(
                f"The step from t = {level.t:g} to {t:g} did not converge ({error}). "
                'Try a shorter time.step, or scheme = "adaptive".'
            ) from None
        u, H = (part.data_ro.copy() for part in self.w.dat)
        step = StepResult(t, u, H, self.dissipation().item(), nonlinear, linear, retries, H_time)
        self.problem.set_time(t)
        return level.after(step)
