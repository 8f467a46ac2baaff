"""The semi-discrete scheme: the Galerkin equations as a DAE, which PETSc's TS integrates with error control."""

from dataclasses import dataclass

import firedrake as fd
from firedrake.assemble import get_assembler

from ..physics.equation import Equation
from ..solvers.integrator import Integrator
from ..solvers.presets import Solver
from ..solvers.system import System, copies
from .base import Level, require_positive


@dataclass(frozen=True)
class Adaptive:
    #: Absolute and relative, on the local error of u at the nodes.
    tolerance: float = 1e-5
    #: Keeps a pulse after a quiet stretch from being stepped over. By default a fiftieth of the end time.
    max_step: float | None = None

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        if self.max_step is not None:
            require_positive("max_step", self.max_step)

    def stepper(self, equation: Equation, solver: Solver) -> "AdaptiveStepper":
        return AdaptiveStepper(self, equation, solver)


class AdaptiveStepper:
    def __init__(self, scheme: Adaptive, equation: Equation, solver: Solver) -> None:
        self.scheme, self.model = scheme, equation.model
        W = equation.space.V * equation.space.V
        self.w, w_dot, k = fd.Function(W), fd.Function(W), fd.Constant(1.0)
        (u, H), (u_dot, _), (phi, chi) = fd.split(self.w), fd.split(w_dot), fd.TestFunctions(W)

        motion = equation.rate(u, H, chi) - equation.inner(u_dot, chi)
        field = equation.inner(H, phi) + equation.variation(u, phi)

        F = motion + field
        J = fd.derivative(F, self.w) + 1 / k * fd.derivative(-equation.inner(u_dot, chi), w_dot)
        system = System(equation, self.w, F, J, k, u, 1.0)
        self.integrator = Integrator(system, w_dot, solver, scheme.tolerance)
        self.options = self.integrator.options
        self.rate = get_assembler(equation.relaxation(u, H, H))

    def advance(self, level: Level, end: float, stop: float) -> Level:
        max_step = self.scheme.max_step or end / 50
        t, *work = self.integrator.step(level.t, level.u, level.H, level.step, min(end, stop), max_step)
        k = t - level.t
        u, H = copies(self.w, level.u.function_space())
        # The mean over the step by Radau's rule, which leaves out the start, where stiff data have a spike.
        dissipation = at_end = self._rate(t)
        if self.integrator.interpolate(level.t + k / 3):
            dissipation = (3 * self._rate(level.t + k / 3) + at_end) / 4
        return Level(level.index + 1, t, u, H, t, k, level.u, dissipation, *work)

    def _rate(self, t: float) -> float:
        self.model.set_time(t)
        return float(self.rate.assemble())
