"""The preconditioner's two blocks, and the change of variables around them (docs/method.md).

M is the mass matrix, K the stiffness matrix and N the Jacobian of the local terms. With ε = kλe and
a = k(λr − γ[u]×) + √(ε/α), a residual f of the field equation and g of the motion give

    z = (aM + εK)⁻¹ ((ε/α) a⁻¹f − g),    δu = (αK + N + a⁻¹M)⁻¹ (f + Mz),    δH = a⁻¹δu − z

which is a multiplicative fieldsplit in (z, δu). All of it is scaled to order one by a typical a and a typical mass.
"""

import abc
import pkgutil
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc, dot, grad, inner
from ufl.core.expr import Expr

from ...support.backends import FUSED_CYCLE
from ...support.coefficients import as_matrix, as_ufl
from ...support.internals import Assembler, interpolator
from ...support.sparse import Sum, for_each_component
from .shape import FIELD, MOTION, H, U
from .stage import Stage

#: With no damping, a is singular along u. So its isotropic part is kept above
#: k|γ| / (MAX_SKEWNESS + STIFFNESS_MARGIN k|γ|κ), which is too little for the stiff N to feel.
MAX_SKEWNESS = 1e3
STIFFNESS_MARGIN = 10


class BlockForms(NamedTuple):
    """The UFL of one kind of blocks. The last two are applied node by node."""

    #: aM + εK
    z_block: fd.Form
    #: αK + N + a⁻¹M
    u_block: fd.Form
    #: a⁻¹
    a_inverse: Expr
    #: ε/α
    epsilon_over_alpha: Expr


class Blocks(abc.ABC):
    """The matrix of the fieldsplit, and the change of variables. Every method is collective.

    Attributes:
        matrix: [[aM + εK, 0], [−M, αK + N + a⁻¹M]], as of the last `update`.
        k: The step that it was built for then.
        components: The number of components at a node in the assembled blocks, which is 1 in scalar ones.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.problem = stage.problem
        self.comm = stage.space.comm
        self._mass = stage.system.typical.mass
        self._a_scale = fd.Constant(1.0)
        self._mass_scale = fd.Constant(self._mass)
        self._alpha = self.problem.alpha
        self._epsilon = stage.k * as_matrix(self.problem.lambda_e)
        forms = self._forms()
        self.components = self.problem.components if forms.a_inverse.ufl_shape else 1

        self._z_assembler = Assembler(1 / self._mass_scale * (1 / self._a_scale * forms.z_block), mat_type="aij")
        self._u_assembler = Assembler(1 / self._mass_scale * (self._a_scale * forms.u_block), mat_type="aij")
        self._z_block = self._z_assembler.allocate()
        self._u_block = self._u_assembler.allocate()
        of_operators = self.problem.operators.matrix(self.components)
        self._operators = [of_operators] if of_operators else []
        self._u_block_with_operators = Sum(self._u_block.petscmat, self._operators)
        self.matrix = self._nest(self._z_block.petscmat, self._minus_mass(), self._u_block_with_operators.matrix)
        layout, _ = self.matrix.sizes
        self._right_hand_side = PETSc.Vec().createMPI(layout, comm=self.comm)
        self._solution = PETSc.Vec().createMPI(layout, comm=self.comm)

        # One interpolation gives both factors that are applied node by node.
        factors = self._a_scale * forms.a_inverse, forms.epsilon_over_alpha * forms.a_inverse / self._a_scale
        element = stage.space.scalar.ufl_element()
        pairs = fd.TensorFunctionSpace(stage.space.mesh, element, shape=(2, *forms.a_inverse.ufl_shape))
        self._factors_at_nodes = interpolator(fd.as_tensor(factors), fd.Function(pairs))
        self.update()

    def update(self) -> None:
        """Builds the blocks for the stage as it now is."""
        self.k = float(self.stage.k)
        self._a = self.stage.response
        self._a_scale.assign(self._a)
        self._row_scales = np.array([self._a, self.k]) / self._mass
        factors = self._factors_at_nodes().dat.data_ro
        #: a⁻¹ and (ε/α) a⁻¹ at each node, scaled.
        self._a_inverse, self._smoothing = np.ascontiguousarray(factors.swapaxes(0, 1))
        self._z_assembler.assemble(tensor=self._z_block)
        self._u_assembler.assemble(tensor=self._u_block)
        self._u_block_with_operators.update([self._a / self._mass] * len(self._operators))
        for block in (self._z_block.petscmat, self._u_block_with_operators.matrix):
            self.problem.pinned.decouple(block, self.components)
        # This tells PETSc to set the solvers of the blocks up again.
        self.matrix.assemble()

    def apply(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        """Sets the correction (δu, δH), by a `fieldsplit` that solves with `matrix`.

        Args:
            fieldsplit: The solver.
            scales: The factors that make f and g of the two halves of the residual.
            residual: As [half, node, component].
            correction: Likewise.
        """
        self._solve(fieldsplit, scales * self._row_scales, residual, correction)

    @abc.abstractmethod
    def _forms(self) -> BlockForms:
        """Returns the UFL of the blocks, before it is scaled."""

    @abc.abstractmethod
    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        """Does what `apply` does, with the scales that bring the residual to order one."""

    def _nest(self, z_block: PETSc.Mat, coupling: PETSc.Mat, u_block: PETSc.Mat) -> PETSc.Mat:
        return PETSc.Mat().createNest([[z_block, None], [coupling, u_block]], comm=self.comm)

    def _minus_mass(self) -> PETSc.Mat:
        space = self.stage.space
        v = fd.TrialFunction(space.scalar)
        phi = fd.TestFunction(space.scalar)
        scalar_matrix = fd.assemble(-self.problem.weight / self._mass_scale * v * phi * space.dx).petscmat
        self.problem.pinned.decouple(scalar_matrix, components=1)
        return for_each_component(scalar_matrix, self.components)

    def _isotropic_damping(self) -> Expr:
        """Returns the isotropic part of kλr."""
        return self.stage.k * fd.tr(self.problem.mobility(self.stage.carrier)) / self.problem.components

    def _shift(self) -> Expr:
        """Returns the √(ε/α) in a, or more where a would otherwise be nearly singular."""
        root = fd.sqrt(fd.tr(self._epsilon) / self.problem.components / self._alpha)
        k = self.stage.k
        gamma = abs(self.problem.gamma)
        kappa = as_ufl(self.problem.model.kappa)
        least_a = k * gamma / (MAX_SKEWNESS + STIFFNESS_MARGIN * k * gamma * kappa)
        return fd.max_value(root, least_a - self._isotropic_damping())


class ScalarBlocks(Blocks):
    """Drops N and the gyroscopic part of a. One pair of scalar matrices then serves all components and all steps.

    The fieldsplit takes one component after the other.
    """

    def _forms(self) -> BlockForms:
        space = self.stage.space
        v = fd.TrialFunction(space.scalar)
        phi = fd.TestFunction(space.scalar)
        mass = self.problem.weight * v * phi
        stiffness = self.problem.weight * inner(grad(v), grad(phi))
        a = self._isotropic_damping() + self._shift()
        epsilon = fd.tr(self._epsilon) / self.problem.components
        return BlockForms(
            z_block=a * mass * space.dx + epsilon * stiffness * space.dx_gradient,
            u_block=self._alpha * stiffness * space.dx_gradient + mass / a * space.dx,
            a_inverse=1 / a,
            epsilon_over_alpha=epsilon / self._alpha,
        )

    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        for component in range(self.problem.components):
            for_z, for_u = self._right_hand_side.array_w.reshape(2, -1)
            np.multiply(scales[FIELD], residual[FIELD, :, component], out=for_u)
            for_z[:] = self._smoothing * for_u - scales[MOTION] * residual[MOTION, :, component]
            fieldsplit.apply(self._right_hand_side, self._solution)
            z, du = self._solution.array_r.reshape(2, -1)
            correction[U, :, component] = du
            correction[H, :, component] = (self._a_inverse * du - z) / self._a


class FusedBlocks(ScalarBlocks):
    """The scalar blocks, in the form in which the fused cycle takes all components at once."""

    def update(self) -> None:
        super().update()
        # NumPy is slow to broadcast along so short an axis.
        self._a_inverse = np.repeat(self._a_inverse[:, None], self.problem.components, axis=1)
        self._smoothing = np.repeat(self._smoothing[:, None], self.problem.components, axis=1)

    def _nest(self, z_block: PETSc.Mat, coupling: PETSc.Mat, u_block: PETSc.Mat) -> PETSc.Mat:
        # The cycle is found by its name, as PETSc finds it, so nothing else here needs the compiled backend.
        cycle = pkgutil.resolve_name(FUSED_CYCLE)
        components = self.problem.components
        comm = self.comm
        u_grids = self.stage.prolongations(1)
        # Without exchange damping the z block is a mass matrix, which needs no coarse grids.
        z_grids = u_grids if self.problem.has_lambda_e else None
        return super()._nest(
            cycle.matrix(z_block, components, comm, z_grids),
            cycle.matrix(coupling, components, comm),
            cycle.matrix(u_block, components, comm, u_grids),
        )

    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        # All is done in place, since each new array would cost as much as a sweep.
        for_z, for_u = self._right_hand_side.array_w.reshape(residual.shape)
        np.multiply(scales[FIELD], residual[FIELD], out=for_u)
        scaled_motion = np.multiply(scales[MOTION], residual[MOTION], out=correction[U])
        np.multiply(self._smoothing, for_u, out=for_z)
        for_z -= scaled_motion

        fieldsplit.apply(self._right_hand_side, self._solution)

        z, du = self._solution.array_r.reshape(residual.shape)
        correction[U] = du
        dH = np.multiply(self._a_inverse, du, out=correction[H])
        dH -= z
        dH *= 1 / self._a


class CoupledBlocks(Blocks):
    """The blocks that couple the components, for weak damping and stiff materials."""

    def _forms(self) -> BlockForms:
        stage = self.stage
        problem = self.problem
        phi, v = stage.hessian.arguments()
        chi = fd.TestFunction(stage.space.V)
        z = fd.TrialFunction(stage.space.V)
        precession = problem.inner(-problem.gamma * fd.cross(stage.carrier, z), chi)
        motion_by_H = problem.relaxation(stage.carrier, z, chi) + precession
        shift = self._shift()
        a_inverse = fd.inv(stage.k * problem.mobility(stage.carrier) + shift * fd.Identity(problem.components))
        return BlockForms(
            z_block=stage.k * motion_by_H + problem.inner(shift * z, chi),
            u_block=stage.hessian + problem.inner(dot(a_inverse, v), phi),
            a_inverse=a_inverse,
            epsilon_over_alpha=self._epsilon / self._alpha,
        )

    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        for_z, for_u = self._right_hand_side.array_w.reshape(residual.shape)
        np.multiply(scales[FIELD], residual[FIELD], out=for_u)
        for_z[:] = _at_each_node(self._smoothing, for_u) - scales[MOTION] * residual[MOTION]
        fieldsplit.apply(self._right_hand_side, self._solution)
        z, du = self._solution.array_r.reshape(residual.shape)
        correction[U] = du
        correction[H] = (_at_each_node(self._a_inverse, du) - z) / self._a


def _at_each_node(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Returns the product of each node's matrix with its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)
