"""Sets up a PETSc SNES for a System: its options, operators, preconditioner and stopping test."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import PETSc

from ...problem.problem import Problem
from ...space import Space
from ..presets import AROUND_LU, DIRECT_BELOW, FACTORISATIONS, OWN_LU, PRESETS, REPEATED_LU, Solver, block_options
from .preconditioner import Preconditioner
from .system import System, halves, load, norm

Reason = PETSc.SNES.ConvergedReason
has_package = PETSc.Sys.hasExternalPackage
#: A residual this small counts as zero, well before the squares in its norm underflow.
NEGLIGIBLE = 1e-140
#: Options that suit a direct solver as well as an iterative one.
NEUTRAL = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "pc_factor_")


def choose_preset(space: Space, solver: Solver) -> str:
    if solver.preset:
        return solver.preset
    # Someone who tunes the iteration expects to get it.
    tuned = any(name.startswith(("ksp_", "pc_", "fieldsplit_", "llbloch_blocks")) and not name.startswith(NEUTRAL)
                for name in {**solver.options, **PETSc.Options().getAll()})  # fmt: skip
    small = space.scalar.dim() < DIRECT_BELOW[space.dim]
    return "direct" if small and not tuned else "fieldsplit"


def preset_options(problem: Problem, preset: str) -> dict[str, Any]:
    options = dict(PRESETS[preset])
    if preset == "fieldsplit":
        options |= block_options(problem.has_lambda_e, problem.space.quadrature)
    if preset == "direct":
        options |= factorisation(problem.space.comm.size) | (AROUND_LU if problem.operators.dense else {})
    return options


def factorisation(ranks: int) -> dict[str, Any]:
    usable = (name for name in FACTORISATIONS if has_package(name) and (ranks == 1 or name != "suitesparse"))
    return FACTORISATIONS.get(next(usable, ""), OWN_LU if ranks == 1 else REPEATED_LU)


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


class Newton:
    """Create it, and solve, with the options inserted."""

    def __init__(self, system: System, snes: PETSc.SNES) -> None:
        self.system, self.snes = system, snes
        split = PETSc.Options().getString("pc_type", "") == "fieldsplit"
        self.preconditioner = Preconditioner(system) if split else None
        #: The Jacobian, and what the preconditioner is built from, which never holds a dense operator.
        self.J = self.P = self._shell(self.preconditioner.mult) if self.preconditioner else system.assembled.matrix
        if system.problem.operators.dense and not self.preconditioner:
            self.J = self._shell(self._with_operators)
        self.u_start, self.residual = np.empty(0), 0.0
        self.iterations = np.zeros(2, dtype=int)

    def _shell(self, mult: Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]) -> PETSc.Mat:
        sizes = (self.system.layout.sizes,) * 2
        return PETSc.Mat().createPython(sizes, types.SimpleNamespace(mult=mult), comm=self.system.comm).setUp()

    def _with_operators(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.P.mult(x, y)
        self.system.add_operators(x, y, sparse=False)

    def configure(self, owner: PETSc.SNES | PETSc.TS) -> None:
        """Reads the options, once `owner`, which is the SNES or its TS, has the callbacks."""
        self.snes.setConvergenceTest(self.test)
        owner.setFromOptions()
        self.ksp = self.snes.getKSP()
        self.ksp_atol = self.ksp.atol if PETSc.Options().hasName("ksp_atol") else None
        self.ksp.setPostSolve(self._count)
        if self.preconditioner:
            self.ksp.setPC(PETSc.PC().createPython(self.preconditioner, comm=self.system.comm))
            self.ksp.setOperators(self.J)

    def begin_step(self, u: np.ndarray, k: float) -> None:
        self.u_start = u
        self.iterations[:] = 0
        self.system.scale_rows(k)

    def linearise(self, x: PETSc.Vec) -> None:
        load(x, self.system.w)
        if self.preconditioner:
            self.preconditioner.refresh()
        else:
            self.system.assemble_matrix()

    def _count(self, ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.iterations[1] += ksp.its
        if self.preconditioner and self.residual:
            self.preconditioner.observe(ksp.its, ksp.norm / self.residual)

    def failure(self) -> str:
        reason = reason_name(Reason, self.snes.getConvergedReason())
        if self.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE:
            reason += f", {reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())}"
        return reason

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float], noise: float = 0.0) -> int:
        """Stops at a residual of snes_rtol times the step's change of u, plus snes_atol times u.

        PETSc's own test is relative to the first residual, which a good guess makes too small to improve on and a
        stiff material makes too large to mean anything. Rounding may keep the residual up, so a small correction
        to u is enough too, with snes_stol in place of snes_rtol. A larger `noise` stands in for snes_atol.
        """
        residual, comm = norms[2], self.system.comm
        rtol, atol, stol, max_it = snes.getTolerances()
        if not np.isfinite(residual):
            return Reason.DIVERGED_DTOL
        u = halves(snes.getSolution().array_r)[0]
        change, floor = norm(u - self.u_start, comm), max(atol, noise) * norm(u, comm)
        target = rtol * change + floor
        if residual <= NEGLIGIBLE:
            return Reason.CONVERGED_FNORM_ABS
        if iteration > 0:
            self.iterations[0] += 1
            if residual <= target:
                return Reason.CONVERGED_FNORM_RELATIVE
            is_newton = snes.getType().startswith("newton")
            if is_newton and norm(halves(snes.getSolutionUpdate().array_r)[0], comm) <= stol * change + floor:
                return Reason.CONVERGED_SNORM_RELATIVE
        if iteration >= max_it:
            return Reason.DIVERGED_MAX_IT
        # There is no gain in solving the linear system beyond the target.
        self.residual = residual
        self.ksp.atol = min(target, residual) / 2 if self.ksp_atol is None else self.ksp_atol
        return Reason.CONVERGED_ITERATING
