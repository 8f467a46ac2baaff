"""Sets up a PETSc SNES for a System: its Jacobian, its preconditioner and its stopping test."""

from collections.abc import Callable

import numpy as np
from firedrake import PETSc

from .preconditioner import Preconditioner
from .system import System, U

Reason = PETSc.SNES.ConvergedReason
#: What PETSc gives a stopping test: the norms of the solution, of its last correction and of the residual.
Norms = tuple[float, float, float]
#: A residual this small counts as zero, well before the squares in its norm underflow.
NEGLIGIBLE = 1e-140


def reason_name(reasons: type, code: int) -> str:
    """Returns the name of a code in one of PETSc's classes `ConvergedReason`."""
    for name, value in vars(reasons).items():
        if value == code and name.isupper():
            return name
    return str(code)


class MatrixFree:
    """The context of a PETSc Python matrix, whose `action(x, y)` sets y to the product with x."""

    def __init__(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self.action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action(x, y)


class Newton:
    """Newton's method on a System. Create it, configure it and solve with the PETSc options inserted.

    Its owner gives PETSc the callbacks for the residual and the Jacobian, and then calls `configure`.

    Attributes:
        jacobian: The matrix of the linear systems.
        preconditioning_matrix: What PETSc builds a preconditioner of its own from. It never has a dense operator.
        preconditioner: The fieldsplit, or None if the options ask for another kind.
        u_start: u at the start of the step.
        nonlinear_iterations, linear_iterations: The counts since `begin_step`.
    """

    def __init__(self, system: System, snes: PETSc.SNES) -> None:
        self.system = system
        self.snes = snes
        self.preconditioner: Preconditioner | None = None
        if PETSc.Options().getString("pc_type", "") == "fieldsplit":
            self.preconditioner = Preconditioner(system)
            self.jacobian = self._matrix_free(self.preconditioner.apply_jacobian)
            self.preconditioning_matrix = self.jacobian
        elif system.problem.operators.dense:
            self.jacobian = self._matrix_free(system.apply_matrix_and_dense_operators)
            self.preconditioning_matrix = system.matrix
        else:
            self.jacobian = system.matrix
            self.preconditioning_matrix = system.matrix

        self.u_start = np.empty(0)
        self.nonlinear_iterations = 0
        self.linear_iterations = 0
        #: The norm of the right-hand side of the linear solve that comes next.
        self._residual = 0.0

    def configure(self, owner: PETSc.SNES | PETSc.TS) -> None:
        """Reads the options, once `owner`, which is the SNES or its TS, has the callbacks."""
        self.snes.setConvergenceTest(self.test)
        owner.setFromOptions()
        self.ksp = self.snes.getKSP()
        self._given_ksp_atol = self.ksp.atol if PETSc.Options().hasName("ksp_atol") else None
        self.ksp.setPostSolve(self._after_linear_solve)
        if self.preconditioner:
            self.ksp.setPC(PETSc.PC().createPython(self.preconditioner, comm=self.system.comm))
            self.ksp.setOperators(self.jacobian)

    def begin_step(self, u: np.ndarray, k: float) -> None:
        """Starts a step from u, whose rows it scales for the length k."""
        self.u_start = u
        self.nonlinear_iterations = 0
        self.linear_iterations = 0
        self.system.row_scales = self.system.scales_for(k)

    def linearise(self, x: PETSc.Vec) -> None:
        """Brings the Jacobian to x."""
        self.system.load(x, self.system.w)
        if self.preconditioner:
            self.preconditioner.refresh()
        else:
            self.system.assemble_matrix()

    def failure(self) -> str:
        """Returns PETSc's name for why the last solve stopped, and for why its linear solve did, if that failed."""
        code = self.snes.getConvergedReason()
        reason = reason_name(Reason, code)
        if code == Reason.DIVERGED_LINEAR_SOLVE:
            reason += f", {reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())}"
        return reason

    def test(self, snes: PETSc.SNES, iteration: int, norms: Norms, rounding: float = 0.0) -> int:
        """Returns the Reason to stop or to go on. It stops at a residual of snes_rtol |change of u| + snes_atol |u|.

        PETSc's own test is relative to the first residual, which a good guess makes too small to improve on and a
        stiff material makes too large to mean anything. Rounding may keep the residual up, so a small correction
        to u is enough too, with snes_stol in place of snes_rtol. A larger `rounding` stands in for snes_atol.
        """
        *_, residual = norms
        if not np.isfinite(residual):
            return Reason.DIVERGED_DTOL
        if residual <= NEGLIGIBLE:
            return Reason.CONVERGED_FNORM_ABS

        rtol, atol, stol, max_iterations = snes.getTolerances()
        u = self._u_of(snes.getSolution())
        change = self._norm(u - self.u_start)
        floor = max(atol, rounding) * self._norm(u)
        target = rtol * change + floor
        if iteration > 0:
            self.nonlinear_iterations += 1
            if residual <= target:
                return Reason.CONVERGED_FNORM_RELATIVE
            if snes.getType().startswith("newton"):
                correction = self._norm(self._u_of(snes.getSolutionUpdate()))
                if correction <= stol * change + floor:
                    return Reason.CONVERGED_SNORM_RELATIVE
        if iteration >= max_iterations:
            return Reason.DIVERGED_MAX_IT

        self._residual = residual
        # There is no gain in solving the linear system beyond the target.
        self.ksp.atol = min(target, residual) / 2 if self._given_ksp_atol is None else self._given_ksp_atol
        return Reason.CONVERGED_ITERATING

    def _after_linear_solve(self, ksp: PETSc.KSP, right_hand_side: PETSc.Vec, x: PETSc.Vec) -> None:
        self.linear_iterations += ksp.its
        if self.preconditioner and self._residual:
            self.preconditioner.observe(ksp.its, reduction=ksp.norm / self._residual)

    def _matrix_free(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> PETSc.Mat:
        sizes = self.system.layout.sizes
        return PETSc.Mat().createPython((sizes, sizes), MatrixFree(action), comm=self.system.comm).setUp()

    def _u_of(self, x: PETSc.Vec) -> np.ndarray:
        return self.system.halves(x.array_r)[U]

    def _norm(self, values: np.ndarray) -> float:
        return self.system.comm.allreduce(float(np.vdot(values, values))) ** 0.5
