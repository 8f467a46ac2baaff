"""Sets up a PETSc SNES for a System: its Jacobian, its preconditioner and its stopping test."""

from collections.abc import Callable

import numpy as np
from firedrake import PETSc

from .options import names_our_fieldsplit, refuse_firedrakes_preconditioners
from .preconditioner import Preconditioner
from .scalars import Bordered
from .shape import U
from .system import System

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
        preconditioner: Our fieldsplit, or None if the options ask for another kind.
        u_start: u at the start of the step.
        nonlinear_iterations, linear_iterations: The counts since `begin_step`.
    """

    def __init__(self, system: System, snes: PETSc.SNES) -> None:
        self.system = system
        self.snes = snes
        self.preconditioner: Preconditioner | None = None
        self._bordered: Bordered | None = None
        # Users of Firedrake habitually name the kind of matrix. We choose that ourselves, from the preconditioner.
        PETSc.Options().hasName("mat_type")
        options = PETSc.Options().getAll()
        refuse_firedrakes_preconditioners(options)
        if names_our_fieldsplit(options):
            self.preconditioner = Preconditioner(system)
        if system.is_all_in_matrix and not self.preconditioner:
            self.jacobian = system.assembled.matrix
        else:
            self.jacobian = self._matrix_free(system.apply_jacobian)
        # The matrix lacks the rows of any scalars, so with those it belongs to the preconditioner inside theirs.
        is_python = self.preconditioner or len(system.scalars)
        self.preconditioning_matrix = self.jacobian if is_python else system.assembled.matrix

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
        system = self.system
        pc = self.ksp.pc
        if self.preconditioner:
            pc = PETSc.PC().createPython(self.preconditioner, comm=system.comm)
        elif pc.getType() == "fieldsplit":
            system.assembled.split_by_parts(pc)
        if len(system.scalars):
            pc.setOperators(self._of_fields())
            self._bordered = Bordered(system.scalars, pc, self.jacobian.mult)
            pc = PETSc.PC().createPython(self._bordered, comm=system.comm)
        if self.preconditioner or self._bordered:
            self.ksp.setPC(pc)
            self.ksp.setOperators(self.jacobian)

    def begin_step(self, u: np.ndarray) -> None:
        """Starts a step from u, and scales the rows for the system's present k."""
        self.u_start = u
        self.nonlinear_iterations = 0
        self.linear_iterations = 0
        self.system.rescale()

    def linearise(self, x: PETSc.Vec) -> None:
        """Brings the Jacobian to x."""
        system = self.system
        system.load(x)
        if self.preconditioner:
            self.preconditioner.refresh()
        else:
            system.assembled.assemble(system.row_scales)
        if self._bordered:
            self._bordered.refresh(system.layout)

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
        self.system.clear_pinned(x)  # Multigrid leaves something there, which the Jacobian does not see.
        self.nonlinear_iterations += 1
        self.linear_iterations += ksp.its
        if self.preconditioner and self._residual:
            self.preconditioner.observe(ksp.its, reduction=ksp.norm / self._residual)

    def _matrix_free(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> PETSc.Mat:
        sizes = self.system.layout.sizes
        return PETSc.Mat().createPython((sizes, sizes), MatrixFree(action), comm=self.system.comm).setUp()

    def _of_fields(self) -> PETSc.Mat:
        """Returns the matrix of the preconditioner that takes the fields alone. Ours reads only its sizes."""
        if not self.preconditioner:
            return self.system.assembled.matrix
        sizes = self.system.parts(self.system.layout.array_r).size, None
        return PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, comm=self.system.comm)

    def _u_of(self, x: PETSc.Vec) -> np.ndarray:
        """Returns the u of each stage."""
        return self.system.parts(x.array_r)[U::2]

    def _norm(self, values: np.ndarray) -> float:
        return self.system.comm.allreduce(float(np.vdot(values, values))) ** 0.5
