"""The preconditioner's two blocks and the change of variables around them (docs/method.md).

With ε = kλe and a = k(λr − γ[u]×) + √(ε/α), a residual (f, g) gives

    z = (aM + εK)⁻¹ ((ε/α) a⁻¹f − g),    δu = (αK + N + a⁻¹M)⁻¹ (f + Mz),    δH = a⁻¹δu − z

which is a multiplicative fieldsplit in (z, δu). All of it is scaled to order one by a typical `a` and mass.
"""

import firedrake as fd
import numpy as np
from firedrake import PETSc, dot, grad, inner
from ufl.core.expr import Expr

from ...problem.compiled.cycle import Cycle, Rows, load_library
from ...support.coefficients import as_matrix, as_ufl
from ...support.internals import Assembler, diagonal_block, interpolator
from ...support.sparse import Sum, for_each_component
from .system import System, halves


class Blocks:
    """`matrix` is [[aM + εK, 0], [−M, αK + N + a⁻¹M]], as of the last `update`."""

    def __init__(self, system: System) -> None:
        self.system, self.problem = system, system.problem
        self.a0, self.mass0 = fd.Constant(1.0), fd.Constant(system.typical[0])
        self.alpha = system.theta * self.problem.alpha
        self.epsilon = system.k * as_matrix(self.problem.lambda_e)
        self.root = fd.sqrt(fd.tr(self.epsilon) / 3 / self.alpha)
        # With no damping, `a` is singular along u. It gets a little, but too little for the stiff N to feel.
        gamma, stiffness = abs(self.problem.gamma), as_ufl(self.problem.model.kappa)
        least = system.k * gamma / (1e3 + 10 * system.k * gamma * stiffness)
        self.root = fd.max_value(self.root, least - system.k * fd.tr(self.problem.mobility(system.carrier)) / 3)
        z_block, u_block, a_inverse, smoothing = self.forms()
        self.assemblers = [
            Assembler(1 / self.mass0 * form, mat_type="aij") for form in (1 / self.a0 * z_block, self.a0 * u_block)
        ]
        self.diagonal = [assembler.allocate() for assembler in self.assemblers]
        v, phi = fd.TrialFunction(system.space.scalar), fd.TestFunction(system.space.scalar)
        mass = fd.assemble(-self.problem.weight / self.mass0 * v * phi * system.space.dx).petscmat
        coupling = for_each_component(mass, 3 if a_inverse.ufl_shape else 1)
        self.u_block = Sum(self.diagonal[1].petscmat, system.problem.operators.matrix(3 if a_inverse.ufl_shape else 1))
        rows = [[self.diagonal[0].petscmat, None], [coupling, self.u_block.matrix]]
        self.matrix = self.nest(rows)
        self.rhs, self.solution = (PETSc.Vec().createMPI(self.matrix.sizes[0], comm=system.comm) for _ in range(2))
        nodal = self.a0 * a_inverse, smoothing * a_inverse / self.a0
        element, mesh = system.space.scalar.ufl_element(), system.space.mesh
        T = fd.TensorFunctionSpace(mesh, element, shape=(2, *a_inverse.ufl_shape))
        self.nodal = interpolator(fd.as_tensor(nodal), fd.Function(T))
        self.update()

    def forms(self) -> tuple[fd.Form, fd.Form, Expr, Expr]:
        """aM + εK, αK + N + a⁻¹M, a⁻¹ and ε/α."""
        raise NotImplementedError

    def nest(self, rows: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
        return PETSc.Mat().createNest(rows, comm=self.system.comm)

    def update(self) -> None:
        self.k = float(self.system.k)
        self.a = self.system.response(self.k)
        self.a0.assign(self.a)
        self.a_inverse, self.smoothing = np.ascontiguousarray(self.nodal().dat.data_ro.swapaxes(0, 1))
        for assembler, matrix in zip(self.assemblers, self.diagonal):
            assembler.assemble(tensor=matrix)
        self.u_block.update(self.system.theta * self.a / self.system.typical[0])
        self.matrix.assemble()

    def apply(self, fieldsplit: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        scales = np.array([self.a, self.k]) / self.system.typical[0] / self.system.row_scales
        self.solve(fieldsplit, scales, halves(x.array_r), halves(y.array_w))

    def solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, change: np.ndarray) -> None:
        raise NotImplementedError


class ScalarBlocks(Blocks):
    """Drops N and the gyroscopic part of a. One pair of scalar matrices then serves all components and all steps."""

    def forms(self) -> tuple[fd.Form, fd.Form, Expr, Expr]:
        space, weight = self.system.space, self.problem.weight
        v, phi = fd.TrialFunction(space.scalar), fd.TestFunction(space.scalar)
        a = self.system.k * fd.tr(self.problem.mobility(self.system.carrier)) / 3 + self.root
        epsilon = fd.tr(self.epsilon) / 3
        mass, stiffness = weight * v * phi, weight * inner(grad(v), grad(phi))
        z_block = a * mass * space.dx + epsilon * stiffness * space.dx_gradient
        u_block = self.alpha * stiffness * space.dx_gradient + mass / a * space.dx
        return z_block, u_block, 1 / a, epsilon / self.alpha

    def solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, change: np.ndarray) -> None:
        for i in range(3):
            rhs = self.rhs.array_w.reshape(2, -1)
            np.multiply(scales[0], residual[0, :, i], out=rhs[1])
            rhs[0] = self.smoothing * rhs[1] - scales[1] * residual[1, :, i]
            fieldsplit.apply(self.rhs, self.solution)
            z, du = self.solution.array_r.reshape(2, -1)
            change[0, :, i] = du
            change[1, :, i] = (self.a_inverse * du - z) / self.a


class FusedBlocks(ScalarBlocks):
    """The same, for all components at once. Its `cycles` solve the two blocks."""

    def nest(self, rows: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
        (z_block, _), (coupling, u_block) = rows
        self.scalars, self.cycles, self.library = (z_block, u_block), list[Cycle](), load_library(self.system.comm)
        sizes = ((3 * self.system.space.owned, None),) * 2
        # The cycles hold the diagonal blocks, so the fieldsplit needs only their sizes.
        z_block, coupling, u_block = (
            PETSc.Mat().createPython(sizes, context, comm=self.system.comm).setUp()
            for context in (object(), Rows(coupling, self.library), object())
        )
        return super().nest([[z_block, None], [coupling, u_block]])

    def update(self) -> None:
        super().update()
        self.a_inverse, self.smoothing = (np.repeat(a[:, None], 3, axis=1) for a in (self.a_inverse, self.smoothing))
        for cycle in self.cycles:
            cycle.update()

    def solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, change: np.ndarray) -> None:
        # In place, since each new array would cost as much as a sweep.
        rhs = halves(self.rhs.array_w)
        np.multiply(scales[:, None, None], residual, out=rhs[::-1])
        np.subtract(np.multiply(self.smoothing, rhs[1], out=change[0]), rhs[0], out=rhs[0])
        fieldsplit.apply(self.rhs, self.solution)
        z, change[0] = halves(self.solution.array_r)
        np.subtract(np.multiply(self.a_inverse, change[0], out=change[1]), z, out=change[1])
        change[1] *= 1 / self.a


class CoupledBlocks(Blocks):
    """The full 3×3 blocks, cut from the scheme's own Jacobian, for weak damping and stiff materials."""

    def forms(self) -> tuple[fd.Form, fd.Form, Expr, Expr]:
        system, inner = self.system, self.problem.inner
        J_uu, J_HH = (diagonal_block(system.jacobian_form, i) for i in range(2))
        a_inverse = fd.inv(system.k * self.problem.mobility(system.carrier) + self.root * fd.Identity(3))
        chi, z = J_HH.arguments()
        phi, v = J_uu.arguments()
        z_block = system.k * J_HH + inner(self.root * z, chi)
        return z_block, J_uu + inner(dot(a_inverse, v), phi), a_inverse, self.epsilon / self.alpha

    def solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, change: np.ndarray) -> None:
        rhs = halves(self.rhs.array_w)
        np.multiply(scales[0], residual[0], out=rhs[1])
        rhs[0] = np.einsum("nij,nj->ni", self.smoothing, rhs[1]) - scales[1] * residual[1]
        fieldsplit.apply(self.rhs, self.solution)
        z, du = halves(self.solution.array_r)
        change[0] = du
        change[1] = (np.einsum("nij,nj->ni", self.a_inverse, du) - z) / self.a
