"""The semi-discrete scheme: the Galerkin equations, integrated in time with error control."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..physics.equation import Equation
from ..solvers.drive import Drive
from ..solvers.implicit.system import System
from ..solvers.nodal.noisy import NoisyStepper
from ..solvers.paths import Paths, wanted_path
from ..solvers.presets import Solver
from ..support.errors import AccuracyWarning, InputError
from .base import Level, require_positive

MANY_STEPS = 1e7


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

    def longest(self, equation: Equation, t: float, end: float) -> float:
        heat = equation.model.heat
        return min(self.max_step or end / 50, heat.longest(t) if heat else math.inf)

    def stepper(self, equation: Equation, solver: Solver, end: float) -> "AdaptiveStepper | Noisy":
        return (Noisy if equation.model.noise else AdaptiveStepper)(self, equation, solver)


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
        self.inputs = equation.inputs()

    def advance(self, level: Level, end: float, stop: float) -> Level:
        u, H = level.fields["u"].values, level.fields["H"].values
        if level.memory is not self.memory or end != self.paths.end:
            self.paths.start(level.t, u, level.step, level.memory, end)
        if self.inputs.have_changed():
            self.paths.catch_up()
        t, u, H, *found = self.paths.step(
            level.t, u, H, min(end, stop), self.scheme.longest(self.paths.equation, level.t, end)
        )
        self.memory = self.paths.memory()
        self.inputs.remember()
        return level.then(t, u, H, t, *found, self.memory)


class Noisy:
    def __init__(self, scheme: Adaptive, equation: Equation, solver: Solver) -> None:
        if wanted_path(solver) == "implicit":
            raise InputError(
                "noise: the implicit path cannot sample it; remove solver.preset and the options for PETSc"
            )
        assert equation.model.noise and equation.model.noise.seed is not None
        self.scheme, self.equation = scheme, equation
        self.stepper = NoisyStepper(equation, scheme.tolerance, equation.model.noise.seed)
        self.options, self.diagnostics = {"llbloch_path": "explicit"}, self.stepper.quiet
        self.memory: dict[str, Any] = {}
        self.inputs = equation.inputs()

    def advance(self, level: Level, end: float, stop: float) -> Level:
        if level.memory is not self.memory:
            self.drive = Drive.of(self.equation, end)
            self.drive.warn_if_incomplete()
            self.stepper.start(level.memory)
        if self.inputs.have_changed():
            self.drive = self.drive.replanned()
        window = self.drive.window(level.t, min(end, stop), self.scheme.longest(self.equation, level.t, end))
        t, u, H, *found = self.stepper.step(level.t, level.fields["u"].values, window, level.index)
        if level.index == 0 and end > MANY_STEPS * (k := min(self.stepper.memory[name] for name in ("mode", "local"))):
            warnings.warn(f"Noise needs steps of {k:.1e}, and so {end / k:.0e} of them. Larger cells help, and with "
                          "exchange damping a larger chi.", AccuracyWarning, stacklevel=2)  # fmt: skip
        self.memory = {name: value for name, value in self.stepper.memory.items() if value < math.inf}
        self.inputs.remember()
        return level.then(t, u, H, t, *found, self.memory)
