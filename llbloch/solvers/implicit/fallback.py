"""Solves a step whose length is given, with ever safer methods until one converges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from firedrake import PETSc

from ...support.errors import RunError
from ...support.limits import can_factorise
from ...support.petsc_options import in_force, inserted, warn_of_unused
from ..presets import SAFE, Solver
from .newton import Newton, Reason, choose_preset, preset_options
from .system import System, halves, load

#: Continuation gives up after this many solves, or at this fraction of the step.
MAX_SOLVES, MIN_FRACTION = 80, 1e-3


class FallbackSolver:
    """Tries the preset from the guess; then continuation, with the safest form of the preset; then with LU."""

    def __init__(self, system: System, solver: Solver) -> None:
        self.system, self.user = system, dict(solver.options)
        self.lent = preset_options(system.problem, choose_preset(system.space, solver)) | self.user
        self.options = in_force(self.lent)
        self.x = system.layout.duplicate()
        self.unused = set(self.user)
        self.fast = self._newton(self.lent)
        self.reserves: dict[str, Newton] = {}

    def solve(self, start: np.ndarray, guess: np.ndarray) -> tuple[int, int, int]:
        """Leaves the solution of the step from start = (u, H) in system.w. Returns the iterations and the retries."""
        self.failures: list[str] = []
        self.work = np.zeros(2, dtype=int)
        solved = self._attempt(self.fast, self.lent, start, guess)
        if not (solved or any(self._continue(*reserve, start) for reserve in self._safer())):
            raise RunError(" or ".join(dict.fromkeys(self.failures)))
        return int(self.work[0]), int(self.work[1]), len(self.failures)

    def _safer(self) -> Iterator[tuple[str, dict[str, Any]]]:
        space, iterative = self.system.space, self.fast.preconditioner is not None
        yield "safe", self.lent | (SAFE if iterative else {}) | self.user
        is_linear = any(failure.startswith("DIVERGED_LINEAR_SOLVE") for failure in self.failures)
        if iterative and is_linear and can_factorise(space.dim, space.scalar.dim(), space.comm):
            yield "direct", preset_options(self.system.problem, "direct") | self.user

    def _attempt(self, newton: Newton, options: dict[str, Any], start: np.ndarray, guess: np.ndarray) -> bool:
        halves(self.x.array_w)[:] = guess
        load(self.x, self.system.w)
        newton.begin_step(start[0], float(self.system.k))
        with inserted(options, self.unused):
            newton.snes.solve(None, self.x)
        if newton.iterations[0]:
            warn_of_unused(self.unused)
        load(self.x, self.system.w)
        self.work += newton.iterations
        reason = newton.snes.getConvergedReason()
        if reason < 0:
            self.failures.append(newton.failure())
        if reason == Reason.DIVERGED_LINEAR_SOLVE and newton.preconditioner:
            newton.preconditioner.give_up_scalar()
        return reason > 0

    def _continue(self, name: str, options: dict[str, Any], start: np.ndarray) -> bool:
        """Solves the step for a growing fraction of k, each time from the last solution.

        The final system is the same. A line search would not do: it stalls in the curved valley |u|² = μ.
        """
        if name not in self.reserves:
            self.reserves[name] = self._newton(options)
        newton, k = self.reserves[name], float(self.system.k)
        done, stride, solution, slope = 0.0, 1.0, start, np.zeros_like(start)
        for _ in range(MAX_SOLVES):
            fraction = min(done + stride, 1.0)
            self.system.k.assign(k * fraction)
            if self._attempt(newton, options, start, solution + (fraction - done) * slope):
                found = halves(self.x.array_r).copy()
                slope[0] = (found[0] - solution[0]) / (fraction - done)
                done, stride, solution = fraction, 2 * stride, found
            else:
                stride = (fraction - done) / 4
            if done == 1 or stride < MIN_FRACTION:
                break
        self.system.k.assign(k)
        return done == 1

    def _newton(self, options: dict[str, Any]) -> Newton:
        system = self.system
        with inserted(options, self.unused):
            newton = Newton(system, PETSc.SNES().create(system.comm))
            newton.snes.setFunction(lambda snes, x, f: system.residual(x, f), self.x.duplicate())
            newton.snes.setJacobian(lambda snes, x, J, P: newton.linearise(x), newton.J, newton.P)
            newton.configure(newton.snes)
        return newton
