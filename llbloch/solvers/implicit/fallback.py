"""Solves a step whose length is given, with ever safer methods until one converges."""

import functools
from typing import NamedTuple

import numpy as np
from firedrake import PETSc

from ...support.errors import RunError
from ...support.limits import can_factorise
from ...support.petsc_options import in_force, inserted, warn_of_unused_options
from ..presets import SAFE, Options, Solver
from .newton import Newton, Reason
from .options import direct_options, preset_options
from .system import System, U

#: Continuation gives up after this many solves, or once its stride is this fraction of the step.
MAX_SOLVES = 80
MIN_STRIDE = 1e-3
#: The factors by which its stride changes after a solve that converges, and after one that fails.
STRIDE_GROWTH = 2
STRIDE_SHRINKING = 0.25


class Work(NamedTuple):
    """What a step has cost, over all attempts at it."""

    nonlinear_iterations: int
    linear_iterations: int
    retries: int


class ConfiguredNewton(NamedTuple):
    """A Newton solver, with the options that must be inserted while it runs."""

    newton: Newton
    options: Options


class FallbackSolver:
    """Solves the system of each step. Every method is collective. It tries these in turn:

    1. The preset, from the guess.
    2. Continuation, with the safest form of the preset.
    3. Continuation with LU, if a linear solve of the fieldsplit has failed and the factors fit in memory.

    Attributes:
        options: The PETSc options in force for the first of those.
    """

    def __init__(self, system: System, solver: Solver) -> None:
        self.system = system
        self._users_options = dict(solver.options)
        self._unused = set(solver.options)
        self._x = system.layout.duplicate()
        self._usual = self._configured(preset_options(system.problem, solver))
        self.options = in_force(self._usual.options)
        #: Why each attempt at the present step has failed, and the iterations of all attempts at it.
        self._failures: list[str] = []
        self._nonlinear_iterations = 0
        self._linear_iterations = 0

    def solve(self, start: np.ndarray, guess: np.ndarray) -> Work:
        """Leaves the solution of the step in `system.w`, or raises a RunError with the reasons why it found none.

        Args:
            start: (u, H) at the start of the step, with the indices [half, node, component].
            guess: A guess of the same at its end.
        """
        self._failures = []
        self._nonlinear_iterations = 0
        self._linear_iterations = 0
        solved = self._attempt(self._usual, start, guess)
        if not solved:
            solved = self._solve_by_continuation(self._safe, start)
        if not solved and self._factorising_may_help():
            solved = self._solve_by_continuation(self._direct, start)
        if not solved:
            distinct_failures = dict.fromkeys(self._failures)
            raise RunError(" or ".join(distinct_failures))
        return Work(self._nonlinear_iterations, self._linear_iterations, retries=len(self._failures))

    @functools.cached_property
    def _safe(self) -> ConfiguredNewton:
        if self._usual.newton.preconditioner:
            return self._configured(self._usual.options | SAFE)
        return self._configured(self._usual.options)

    @functools.cached_property
    def _direct(self) -> ConfiguredNewton:
        return self._configured(direct_options(self.system.problem))

    def _configured(self, preset: Options) -> ConfiguredNewton:
        """Returns a new solver with these options, and the user's on top of them."""
        system = self.system
        options = preset | self._users_options
        with inserted(options, self._unused):
            snes = PETSc.SNES().create(system.comm)
            newton = Newton(system, snes)
            snes.setFunction(lambda _, x, f: system.residual(x, f), self._x.duplicate())
            snes.setJacobian(lambda _, x, J, P: newton.linearise(x), newton.jacobian, newton.preconditioning_matrix)
            newton.configure(snes)
        return ConfiguredNewton(newton, options)

    def _factorising_may_help(self) -> bool:
        space = self.system.space
        if not self._usual.newton.preconditioner:
            return False
        if not any(failure.startswith("DIVERGED_LINEAR_SOLVE") for failure in self._failures):
            return False
        return can_factorise(space.dim, space.scalar.dim(), space.comm)

    def _attempt(self, configured: ConfiguredNewton, start: np.ndarray, guess: np.ndarray) -> bool:
        """Runs Newton's method from the guess, leaves its result in `system.w`, and returns whether it converged."""
        system = self.system
        newton = configured.newton
        system.halves(self._x.array_w)[:] = guess
        system.load(self._x, system.w)
        newton.begin_step(start[U], float(system.k))
        with inserted(configured.options, self._unused):
            newton.snes.solve(None, self._x)
        # Until there has been a linear solve, PETSc has not come to read all options.
        if newton.nonlinear_iterations:
            warn_of_unused_options(self._unused)
        system.load(self._x, system.w)

        self._nonlinear_iterations += newton.nonlinear_iterations
        self._linear_iterations += newton.linear_iterations
        reason = newton.snes.getConvergedReason()
        if reason < 0:
            self._failures.append(newton.failure())
        if reason == Reason.DIVERGED_LINEAR_SOLVE and newton.preconditioner:
            newton.preconditioner.give_up_scalar_blocks()
        return reason > 0

    def _solve_by_continuation(self, configured: ConfiguredNewton, start: np.ndarray) -> bool:
        """Solves the step for a growing fraction of k, each time from the last solution. Returns whether it got to k.

        The final system is the same. A line search would not do: it stalls in the curved valley |u|² = μ.
        """
        k = float(self.system.k)
        reached = 0.0
        stride = 1.0
        solution = start
        # The guess follows the slope of u against the fraction, and keeps H as it is.
        slope = np.zeros_like(start)
        for _ in range(MAX_SOLVES):
            fraction = min(reached + stride, 1.0)
            advance = fraction - reached
            self.system.k.assign(k * fraction)
            if self._attempt(configured, start, solution + advance * slope):
                found = self.system.halves(self._x.array_r).copy()
                slope[U] = (found[U] - solution[U]) / advance
                solution = found
                reached = fraction
                stride *= STRIDE_GROWTH
            else:
                stride = STRIDE_SHRINKING * advance
            if reached == 1 or stride < MIN_STRIDE:
                break
        self.system.k.assign(k)
        return reached == 1
