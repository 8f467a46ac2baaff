"""The semi-discrete scheme: the Galerkin equations, integrated in time with error control."""

import functools
from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..physics.equation import Equation
from ..solvers.implicit.system import System
from ..solvers.paths import Paths
from ..solvers.presets import Solver
from .base import Level, require_positive


@dataclass(frozen=True)
class Adaptive:
    #: On the local error of u at the nodes, relative to their lengths and to the size of the motion.
    tolerance: float = 1e-5
    #: By default a fiftieth of the end time. Pulses need none: the steps are planned from the coefficients.
    max_step: float | None = None

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        if self.max_step is not None:
            require_positive("max_step", self.max_step)

    def stepper(self, equation: Equation, solver: Solver, end: float) -> "AdaptiveStepper":
        return AdaptiveStepper(self, equation, solver)


def dae(equation: Equation) -> tuple[System, fd.Function]:
    """The equations for w = (u, H), and the Function that stands for ∂t w in them."""
    W = equation.space.V * equation.space.V
    w, w_dot, k = fd.Function(W), fd.Function(W), fd.Constant(1.0)
    (u, H), (u_dot, _), (phi, chi) = fd.split(w), fd.split(w_dot), fd.TestFunctions(W)

    motion = equation.rate(u, H, chi) - equation.inner(u_dot, chi)
    field = equation.inner(H, phi) + equation.variation(u, phi)

    F = motion + field
    J = fd.derivative(F, w) + 1 / k * fd.derivative(-equation.inner(u_dot, chi), w_dot)
    return System(equation, w, F, J, k, u, 1.0), w_dot


class AdaptiveStepper:
    def __init__(self, scheme: Adaptive, equation: Equation, solver: Solver) -> None:
        self.scheme = scheme
        self.paths = Paths(equation, functools.partial(dae, equation), solver, scheme.tolerance)
        self.options, self.diagnostics = self.paths.options, self.paths.diagnostics
        self.memory: dict[str, Any] = {}

    def advance(self, level: Level, end: float, stop: float) -> Level:
        u, H = level.fields["u"].values, level.fields["H"].values
        if level.memory is not self.memory or end != self.paths.end:
            self.paths.start(level.t, u, level.step, level.memory, end)
        t, u, H, *found = self.paths.step(level.t, u, H, min(end, stop), self.scheme.max_step or end / 50)
        self.memory = self.paths.memory()
        return level.then(t, u, H, t, *found, self.memory)
