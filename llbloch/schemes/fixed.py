"""The machinery that the schemes with given steps share. Each of them adds only its variational form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..physics.equation import Equation
from ..solvers.diagnostics import AssembledDiagnostics
from ..solvers.drive import Drive
from ..solvers.implicit.fallback import FallbackSolver
from ..solvers.implicit.guess import Predictor
from ..solvers.implicit.system import System
from ..solvers.pointwise.integrals import functionals
from ..solvers.presets import Solver
from ..support.errors import InputError, RunError
from ..support.multiples import SLACK, reached
from .base import Level, require_positive


class Past(NamedTuple):
    old: fd.Function  #: uⁿ
    older: fd.Function  #: uⁿ⁻¹
    k: fd.Constant  #: This step.
    ratio: fd.Constant  #: This step over the last one, or 0 in the first step.


@dataclass(frozen=True)
class FixedStepScheme:
    #: The step, or a function from the time to the step that starts then.
    step: float | Callable[[float], float]
    #: H and time-dependent data are taken at tⁿ + theta k.
    theta: ClassVar[float]

    def __post_init__(self) -> None:
        if not callable(self.step):
            require_positive("step", self.step)

    def carrier(self, u: Expr, past: Past) -> Expr:
        """The u of u×H, of the torque and of λr(u)."""
        raise NotImplementedError

    def form(self, equation: Equation, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> fd.Form:
        """The residual of uⁿ⁺¹ = u and the field H: the field equation tested with phi, the motion with chi."""
        raise NotImplementedError

    def next_time(self, t: float, end: float) -> float:
        if callable(self.step):
            require_positive("step", k := self.step(t))
            after = t + k
        else:
            # Multiples of the step do not drift, and a resumed run finds the same ones.
            k = self.step
            after = (reached(t, k) + 1) * k
        return end if after > end - SLACK * k else after

    def stepper(self, equation: Equation, solver: Solver, end: float) -> "FixedStepper":
        if equation.model.noise:
            raise InputError('noise: a fixed step of this scheme would not sample it rightly; use scheme = "adaptive"')
        if end:
            for drive in (Drive.of(equation, end), *([equation.model.heat.drive] if equation.model.heat else [])):
                drive.warn_of_long_steps(self.step)
        return FixedStepper(self, equation, solver)


class FixedStepper:
    def __init__(self, scheme: FixedStepScheme, equation: Equation, solver: Solver) -> None:
        self.scheme, self.model = scheme, equation.model
        V = equation.space.V
        self.w = fd.Function(V * V)
        self.past = Past(fd.Function(V), fd.Function(V), fd.Constant(1.0), fd.Constant(0.0))
        (u, H), (phi, chi) = fd.split(self.w), fd.TestFunctions(V * V)
        F = scheme.form(equation, u, H, phi, chi, self.past)
        carrier = scheme.carrier(u, self.past)
        system = System(
            equation, self.w, F, fd.derivative(F, self.w), self.past.k, carrier, scheme.theta, self.past.old
        )
        self.solver, self.predictor = FallbackSolver(system, solver), Predictor(V.comm)
        self.options, self.diagnostics = self.solver.options, AssembledDiagnostics(equation)
        self.dissipation = functionals([equation.relaxation(carrier, H, H)], equation.space)

    def advance(self, level: Level, end: float, stop: float) -> Level:
        t = self.scheme.next_time(level.t, end)
        k = t - level.t
        H_time = level.t + self.scheme.theta * k
        self.model.set_time(H_time)
        old, H, older = (level.fields[name].values for name in ("u", "H", "previous"))
        self.past.old.dat.data_wo[:], self.past.older.dat.data_wo[:] = old, older
        self.past.k.assign(k)
        self.past.ratio.assign(k / level.step if level.step else 0)
        start = np.stack([old, H])
        try:
            work = self.solver.solve(start, self.predictor.guess(start, level.t, k))
        except RunError as error:
            raise RunError(f"The step from t = {level.t:g} to {t:g} did not converge ({error}). "
                           'Try a shorter time.step, or scheme = "adaptive".') from None  # fmt: skip
        u, H = (part.data_ro.copy() for part in self.w.dat)
        return level.then(t, u, H, H_time, self.dissipation().item(), *work)
