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

from .newton import Newton, Norms, Reason
from .shape import MOTION, U
from .system import System

#: The types of TS that make the first move.
FIND_ALGEBRAIC_ROWS = "arkimex", "dirk"


class Callbacks:
    """The callbacks by which a TS solves the stages of a step. Create it with the PETSc options inserted.

    Args:
        system: The equations, in w and `w_dot`.
        w_dot: The Function that stands for ∂t w in them.
        ts: The integrator, which gets the callbacks and then reads its options.
        test: The stopping test of a stage's solve.

    Attributes:
        newton: What solves the stages.
    """

    def __init__(
        self, system: System, w_dot: fd.Function, ts: PETSc.TS, test: Callable[[PETSc.SNES, int, Norms], int]
    ) -> None:
        self.system = system
        self.w_dot = w_dot
        self.newton = Newton(system, ts.getSNES())
        self._stage_test = test
        #: Whether the last residual belonged to the second move.
        self._solves_for_rate = False
        ts.setIFunction(self._residual, system.layout.duplicate())
        ts.setIJacobian(self._jacobian, self.newton.jacobian, self.newton.preconditioning_matrix)
        self.newton.configure(ts)
        self.newton.snes.setConvergenceTest(self._test)

    def begin_step(self, t: float, clamp: Callable[[float], float]) -> None:
        """Starts a step at t. `clamp` maps a time within it to the one at which the coefficients are taken."""
        self._start_time = t
        self._clamp = clamp
        self.system.problem.set_time(clamp(t))

    def _residual(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, f: PETSc.Vec) -> None:
        system = self.system
        finds_algebraic_rows = t == self._start_time and ts.getType() in FIND_ALGEBRAIC_ROWS
        self._solves_for_rate = x_dot == self.newton.snes.getSolution()
        if self._solves_for_rate:
            t = self._start_time
        system.problem.set_time(self._clamp(t))
        system.load_fields(x_dot, self.w_dot)
        system.residual(x, f)
        if finds_algebraic_rows or self._solves_for_rate:
            # The motion goes into the place of u, and the field equation into that of H.
            system.parts(f.array)[:] = system.parts(f.array_r)[::-1].copy()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: Norms) -> int:
        """Tests a stage's solve. In the second move it finds ∂t u itself, by a solve with the mass matrix."""
        if not self._solves_for_rate:
            return self._stage_test(snes, iteration, norms)
        system = self.system
        residual, _ = snes.getFunction()
        motion = system.parts(residual.array_r)[U] / system.row_scales[MOTION]
        system.parts(snes.getSolution().array)[U] += system.problem.solve_mass(motion)
        return Reason.CONVERGED_ITS

    def _jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        self.system.k.assign(1 / shift)
        if self.newton.preconditioner and self.newton.ksp.getConvergedReason() < 0:
            self.newton.preconditioner.give_up_scalar_blocks()
        self.newton.linearise(x)
