"""Solves a step whose length is given, with ever safer methods until one converges."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from firedrake import PETSc

from ...support.errors import RunError
from ...support.limits import can_factorise
from ...support.petsc_options import expected_to_be_read, in_force, inserted, warn_of_unused_options
from ..presets import AROUND_LU, LINEAR, MUCH_PIVOTING, SAFE, Options, Solver
from .newton import Newton, Reason
from .options import direct_options, preset_options, tunes_iteration
from .shape import U
from .system import System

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

    A scheme whose shape does not suit the fieldsplit gets LU from the start.

    Args:
        system: The equations.
        solver: The preset, and the user's options.
        defaults: The scheme's own options, which lie between those two.
    """

    def __init__(self, system: System, solver: Solver, defaults: Options) -> None:
        self.system = system
        self._solver = solver
        self._defaults = defaults
        self._unused = expected_to_be_read(solver.options)
        self._x = system.layout.duplicate()
        self._usual = self._configured(self._adapted(preset_options(system.problem, solver)) | dict(solver.options))
        #: Why each attempt at the present step has failed, and the iterations of all attempts at it.
        self._failures: list[str] = []
        self._nonlinear_iterations = 0
        self._linear_iterations = 0

    @property
    def options(self) -> Options:
        """The PETSc options in force in the first attempt."""
        return in_force(self._first().options)

    def solve(self, start: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, Work]:
        """Returns the step's solution and leaves it in the unknowns, or raises a RunError with the reasons why not.

        Args:
            start: The state at the start of the step, as this rank's share of one of the system's vectors.
            guess: A guess of the solution, likewise.
        """
        self._failures = []
        self._nonlinear_iterations = 0
        self._linear_iterations = 0
        first = self._first()
        solved = self._attempt(first, start, guess)
        if not solved:
            solved = self._solve_by_continuation(self._safe if first is self._usual else first, start)
        if not solved and self._factorising_may_help(first):
            solved = self._solve_by_continuation(self._direct, start)
        if not solved:
            distinct_failures = dict.fromkeys(self._failures)
            raise RunError(" or ".join(distinct_failures))
        work = Work(self._nonlinear_iterations, self._linear_iterations, retries=len(self._failures))
        return self._x.array_r.copy(), work

    def _first(self) -> ConfiguredNewton:
        if not self._usual.newton.preconditioner or self.system.splitting():
            return self._usual
        if self._solver.preset == "fieldsplit":
            warnings.warn(
                "The fieldsplit does not suit the shape of this scheme, so LU solves its steps.", stacklevel=1
            )
        return self._direct

    @functools.cached_property
    def _safe(self) -> ConfiguredNewton:
        safer = SAFE if self._usual.newton.preconditioner else {}
        return self._configured(self._usual.options | safer | dict(self._solver.options))

    @functools.cached_property
    def _direct(self) -> ConfiguredNewton:
        others = {name: value for name, value in self._solver.options.items() if not tunes_iteration(name)}
        return self._configured(self._adapted(direct_options(self.system.problem)) | others)

    def _adapted(self, preset: Options) -> Options:
        """Returns a preset's options with those that the scheme calls for."""
        if len(self.system.scalars) and preset.get("ksp_type") == "preonly":
            preset = preset | AROUND_LU
        if self.system.is_linear and preset.get("ksp_type") != "preonly":
            preset = preset | LINEAR
        if MUCH_PIVOTING.keys() <= preset.keys() and not self.system.splitting():
            preset = preset | MUCH_PIVOTING
        return preset | self._defaults

    def _configured(self, options: Options) -> ConfiguredNewton:
        """Returns a new solver with these options."""
        system = self.system
        with inserted(options, self._unused):
            snes = PETSc.SNES().create(system.comm)
            newton = Newton(system, snes)
            snes.setFunction(lambda _, x, f: system.residual(x, f), self._x.duplicate())
            snes.setJacobian(lambda _, x, J, P: newton.linearise(x), newton.jacobian, newton.preconditioning_matrix)
            newton.configure(snes)
        return ConfiguredNewton(newton, options)

    def _factorising_may_help(self, failed: ConfiguredNewton) -> bool:
        space = self.system.space
        if not failed.newton.preconditioner:
            return False
        if not any(failure.startswith("DIVERGED_LINEAR_SOLVE") for failure in self._failures):
            return False
        return can_factorise(space.dim, self.system.stages**2 * space.scalar.dim(), space.comm, space.sublattices)

    def _attempt(self, configured: ConfiguredNewton, start: np.ndarray, guess: np.ndarray) -> bool:
        """Runs Newton's method from the guess, leaves its result in the unknowns, and returns whether it converged."""
        system = self.system
        newton = configured.newton
        self._x.array_w[:] = guess
        system.load(self._x)
        newton.begin_step(system.parts(start)[U])
        with inserted(configured.options, self._unused):
            newton.snes.solve(None, self._x)
        # Until there has been a linear solve, PETSc has not come to read all options.
        if newton.nonlinear_iterations:
            warn_of_unused_options(self._unused)
        system.load(self._x)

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
                found = self._x.array_r.copy()
                self.system.parts(slope)[U::2] = self.system.parts(found - solution)[U::2] / advance
                solution = found
                reached = fraction
                stride *= STRIDE_GROWTH
            else:
                stride = STRIDE_SHRINKING * advance
            if reached == 1 or stride < MIN_STRIDE:
                break
        self.system.k.assign(k)
        return reached == 1
