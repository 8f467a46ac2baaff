"""Hands a System to PETSc's TS, and holds all that depends on how TS works inside.

A method with an explicit first stage, such as `arkimex`, needs ∂t u to begin with. TS finds it in two moves.
Neither suits a System as it is:

1. It evaluates the residual at the step's start, to find the rows with no time derivative. It takes the unknowns in the
   places of those rows for algebraic ones, so the rows must then be in the order of the unknowns.
2. It has the SNES solve for ∂t w. That passes the wrong time, and would need an assembled Jacobian.
"""

from collections.abc import Callable

import firedrake as fd
from firedrake import PETSc

from .newton import Newton, Reason
from .system import System, halves, load


class Stages:
    """Create it with the options inserted."""

    def __init__(self, system: System, w_dot: fd.Function, ts: PETSc.TS, test: Callable[..., int]) -> None:
        """`test` is the stopping test of a stage's solve."""
        self.system, self.w_dot, self.stage_test = system, w_dot, test
        self.newton, self.solves_for_rate = Newton(system, ts.getSNES()), False
        ts.setIFunction(self._residual, system.layout.duplicate())
        ts.setIJacobian(self._jacobian, self.newton.J, self.newton.P)
        self.newton.configure(ts)
        self.newton.snes.setConvergenceTest(self._test)

    def begin_step(self, t: float, clamp: Callable[[float], float]) -> None:
        """`clamp` maps a time to the one at which the coefficients are taken."""
        self.t, self.clamp = t, clamp
        self.system.problem.set_time(clamp(t))

    def _residual(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, f: PETSc.Vec) -> None:
        finds_rows = t == self.t and ts.getType() in ("arkimex", "dirk")
        self.solves_for_rate = x_dot == self.newton.snes.getSolution()
        self.system.problem.set_time(self.clamp(self.t if self.solves_for_rate else t))
        load(x_dot, self.w_dot)
        self.system.residual(x, f)
        if finds_rows or self.solves_for_rate:
            halves(f.array)[:] = halves(f.array_r)[::-1].copy()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if not self.solves_for_rate:
            return self.stage_test(snes, iteration, norms)
        defect = halves(snes.getFunction()[0].array_r)[0] / self.system.row_scales[1]
        halves(snes.getSolution().array)[0] += self.system.problem.solve_mass(defect)
        return Reason.CONVERGED_ITS

    def _jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        self.system.k.assign(1 / shift)
        if self.newton.preconditioner and self.newton.ksp.getConvergedReason() < 0:
            self.newton.preconditioner.give_up_scalar()
        self.newton.linearise(x)
