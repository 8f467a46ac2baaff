"""The preconditioner's two blocks, and the change of variables around them (docs/method.md).

M is the mass matrix, K the stiffness matrix and N the Jacobian of the local terms. With ε = kλe and
a = k(λr − γ[u]×) + √(ε/α), a residual f of the field equation and g of the motion give

    z = (aM + εK)⁻¹ ((ε/α) a⁻¹f − g),    δu = (αK + N + a⁻¹M)⁻¹ (f + Mz),    δH = a⁻¹δu − z

which is a multiplicative fieldsplit in (z, δu). All of it is scaled to order one by a typical a and a typical mass.
With two sublattices a is 6×6, and M, K, α and ε are each sublattice's own.
"""

import abc
import functools
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc, dot, grad, inner
from ufl.core.expr import Expr

from ...problem.sublattice import Sublattice
from ...space import COMPONENTS
from ...support.backends import FUSED_CYCLE
from ...support.coefficients import as_matrix, as_ufl
from ...support.decoupling import decouple
from ...support.internals import Assembler, interpolator
from ...support.sparse import Sum, for_each_component
from .shape import FIELD, MOTION, H, U
from .spins import NodalMeans, by_sublattice, own_trace, repeated, space_of_spins
from .stage import Stage

#: With no damping, a is singular along u. So its isotropic part is kept above
#: k|γ| / (MAX_SKEWNESS + STIFFNESS_MARGIN k|γ|κ), which is too little for the stiff N to feel.
MAX_SKEWNESS = 1e3
STIFFNESS_MARGIN = 10
#: The diagonal of the scaled blocks where a sublattice is absent. It is too large to pass for a zero pivot, and too
#: small to hold back the coarse grids at the sublattice's edge, which is free.
ABSENT_DIAGONAL = 1e-8


class BlockForms(NamedTuple):
    """The UFL of one kind of blocks, and what evaluates the factors that are applied node by node."""

    #: aM + εK
    z_block: fd.Form
    #: αK + N + a⁻¹M
    u_block: fd.Form
    #: Returns a⁻¹ and (ε/α) a⁻¹ at each node, scaled. It is called before the forms are assembled.
    factors: Callable[[], tuple[np.ndarray, np.ndarray]]


class Blocks(abc.ABC):
    """The matrix of the fieldsplit, and the change of variables. Every method is collective.

    Attributes:
        matrix: [[aM + εK, 0], [−M, αK + N + a⁻¹M]], as of the last `update`.
        k: The step that it was built for then.
        components: The number of components at a node in the assembled blocks, which is one per spin in scalar ones.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.problem = stage.problem
        self.comm = stage.space.comm
        self._mass = stage.system.typical.mass
        self._a_scale = fd.Constant(1.0)
        self._mass_scale = fd.Constant(self._mass)
        forms = self._forms()
        test_function, _ = forms.z_block.arguments()
        self.components: int = test_function.function_space().value_size
        self._factors = forms.factors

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
        self.update()

    def update(self) -> None:
        """Builds the blocks for the stage as it now is."""
        self.k = float(self.stage.k)
        self._a = self.stage.response
        self._a_scale.assign(self._a)
        self._row_scales = np.array([self._a, self.k]) / self._mass
        self._a_inverse, self._smoothing = self._factors()
        self._z_assembler.assemble(tensor=self._z_block)
        self._u_assembler.assemble(tensor=self._u_block)
        self._u_block_with_operators.update([self._a / self._mass] * len(self._operators))
        for block in (self._z_block.petscmat, self._u_block_with_operators.matrix):
            self._decouple_pinned(block)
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

    def _decouple_pinned(self, block: PETSc.Mat) -> None:
        pinned = self.problem.pinned
        pinned.decouple(block, self.components)
        if any(each.presence is not None for each in self.problem.sublattices):
            decouple(block, np.repeat(pinned.is_absent, self._per_spin), ABSENT_DIAGONAL)

    @property
    def _per_spin(self) -> int:
        return self.components // len(self.problem.sublattices)

    def _arguments_on_spins(self) -> list[tuple[Sublattice, Expr, Expr]]:
        """Returns each sublattice with a scalar trial function and a scalar test function."""
        spins = space_of_spins(self.stage.space)
        trials = by_sublattice(fd.TrialFunction(spins))
        tests = by_sublattice(fd.TestFunction(spins))
        return list(zip(self.problem.sublattices, trials, tests))

    def _minus_mass(self) -> PETSc.Mat:
        dx = self.stage.space.dx
        form = sum(-each.weight / self._mass_scale * v * phi * dx for each, v, phi in self._arguments_on_spins())
        on_spins = fd.assemble(form, mat_type="aij").petscmat
        self.problem.pinned.decouple(on_spins, components=len(self.problem.sublattices))
        return for_each_component(on_spins, self._per_spin)

    def _interpolated(self, a_inverse: Expr, smoothing: Expr) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """Returns the `BlockForms.factors` for these expressions of a⁻¹ and (ε/α) a⁻¹. One interpolation gives both."""
        space = self.stage.space
        pairs = fd.TensorFunctionSpace(space.mesh, space.scalar.ufl_element(), shape=(2, *a_inverse.ufl_shape))
        scaled = fd.as_tensor([self._a_scale * a_inverse, smoothing / self._a_scale])
        at_nodes = interpolator(scaled, fd.Function(pairs))

        def factors() -> tuple[np.ndarray, np.ndarray]:
            first, second = np.ascontiguousarray(at_nodes().dat.data_ro.swapaxes(0, 1))
            return first, second

        return factors

    def _epsilon(self, sublattice: Sublattice) -> Expr:
        """Returns ε as a 3×3 matrix."""
        return self.stage.k * as_matrix(sublattice.lambda_e)

    def _isotropic_damping(self, sublattice: Sublattice) -> Expr:
        """Returns the isotropic part of kλr."""
        return self.stage.k * own_trace(self.problem.mobility(self.stage.carrier), sublattice) / COMPONENTS

    def _shift(self, sublattice: Sublattice) -> Expr:
        """Returns the √(ε/α) in a, or more where a would otherwise be nearly singular."""
        root = fd.sqrt(fd.tr(self._epsilon(sublattice)) / COMPONENTS / sublattice.alpha)
        k = self.stage.k
        gamma = abs(sublattice.gamma)
        kappa = as_ufl(sublattice.model.kappa)
        least_a = k * gamma / (MAX_SKEWNESS + STIFFNESS_MARGIN * k * gamma * kappa)
        damping = self._isotropic_damping(sublattice)
        if self.problem.exchange_dampings is not None:
            # Exchange relaxation is singular by itself, so it does not count.
            number = sublattice.place.number
            damping -= k * self.problem.exchange_dampings[number, number]
        return fd.max_value(root, least_a - damping)


class ScalarBlocks(Blocks):
    """Drops N and all of a but each spin's isotropic part. One pair of matrices then serves all components and steps.

    The matrices have a row for each spin, and the fieldsplit takes one component after the other.
    """

    def _forms(self) -> BlockForms:
        space = self.stage.space
        z_block = u_block = 0
        a_inverse = []
        smoothing = []
        for each, v, phi in self._arguments_on_spins():
            mass = each.weight * v * phi
            stiffness = each.weight * inner(grad(v), grad(phi))
            a = self._isotropic_damping(each) + self._shift(each)
            epsilon = fd.tr(self._epsilon(each)) / COMPONENTS
            z_block += a * mass * space.dx + epsilon * stiffness * space.dx_gradient
            u_block += each.alpha * stiffness * space.dx_gradient + mass / a * space.dx
            a_inverse.append(1 / a)
            smoothing.append(epsilon / each.alpha * (1 / a))
        return BlockForms(z_block, u_block, self._interpolated(fd.as_vector(a_inverse), fd.as_vector(smoothing)))

    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        residual, correction = _by_spin(residual), _by_spin(correction)
        for component in range(COMPONENTS):
            for_z, for_u = self._right_hand_side.array_w.reshape(2, -1)
            np.multiply(scales[FIELD], residual[FIELD, :, component], out=for_u)
            for_z[:] = self._smoothing.ravel() * for_u - scales[MOTION] * residual[MOTION, :, component]
            fieldsplit.apply(self._right_hand_side, self._solution)
            z, du = self._solution.array_r.reshape(2, -1)
            correction[U, :, component] = du
            correction[H, :, component] = (self._a_inverse.ravel() * du - z) / self._a


class FusedBlocks(ScalarBlocks):
    """The scalar blocks, in the form in which the fused cycle takes all components at once."""

    def update(self) -> None:
        super().update()
        # NumPy is slow to broadcast along so short an axis.
        self._a_inverse = np.repeat(self._a_inverse, COMPONENTS, axis=1)
        self._smoothing = np.repeat(self._smoothing, COMPONENTS, axis=1)

    def _nest(self, z_block: PETSc.Mat, coupling: PETSc.Mat, u_block: PETSc.Mat) -> PETSc.Mat:
        # The cycle is found by its name, as PETSc finds it, so nothing else here needs the compiled backend.
        cycle = pkgutil.resolve_name(FUSED_CYCLE)
        comm = self.comm
        u_grids = self.stage.prolongations(self.components)
        # Without exchange damping the z block is a mass matrix, which needs no coarse grids.
        z_grids = u_grids if self.problem.has_lambda_e else None
        return super()._nest(
            cycle.matrix(z_block, COMPONENTS, comm, z_grids),
            cycle.matrix(coupling, COMPONENTS, comm),
            cycle.matrix(u_block, COMPONENTS, comm, u_grids),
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
        precession = problem.inner(problem.precession(stage.carrier) * z, chi)
        motion_by_H = problem.relaxation(stage.carrier, z, chi) + precession
        shift = fd.diag(repeated([self._shift(each) for each in problem.sublattices]))
        a_inverse, factors = self._inverse(stage.k * problem.mobility(stage.carrier) + shift)
        return BlockForms(
            z_block=stage.k * motion_by_H + problem.inner(shift * z, chi),
            u_block=stage.hessian + problem.inner(dot(a_inverse, v), phi),
            factors=factors,
        )

    def _inverse(self, a: Expr) -> tuple[Expr, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        """Returns a⁻¹ for the u block, and the `BlockForms.factors`."""
        sublattices = self.problem.sublattices
        if len(sublattices) == 1:
            (only,) = sublattices
            a_inverse = fd.inv(a)
            return a_inverse, self._interpolated(a_inverse, self._epsilon(only) / only.alpha * a_inverse)

        # UFL cannot invert a matrix this large, so NumPy does it at the nodes.
        space = self.stage.space
        at_nodes = fd.Function(fd.TensorFunctionSpace(space.mesh, space.scalar.ufl_element(), shape=a.ufl_shape))
        epsilon = repeated([fd.tr(self._epsilon(each)) / COMPONENTS for each in sublattices])
        alpha = repeated([each.alpha for each in sublattices])
        means = NodalMeans(self.problem, [[epsilon[i], alpha[i], *a[i, :]] for i in range(len(alpha))])
        return at_nodes, functools.partial(self._invert_at_nodes, means, at_nodes)

    def _invert_at_nodes(self, means: NodalMeans, at_nodes: fd.Function) -> tuple[np.ndarray, np.ndarray]:
        """Puts a⁻¹ into a Function, and returns the `BlockForms.factors`, from the means of ε, α and a."""
        weights, rows = means()
        epsilon, alpha, a = rows[:, :, 0], rows[:, :, 1], rows[:, :, 2:]
        a_inverse = np.linalg.inv(a)
        at_nodes.dat.data_wo[:] = a_inverse
        # f holds each sublattice's own weight and α, which must come off before a⁻¹ mixes the two.
        smoothing = (weights * epsilon)[:, :, None] * a_inverse / (weights * alpha)[:, None, :]
        return self._a * a_inverse, smoothing / self._a

    def _solve(self, fieldsplit: PETSc.PC, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        for_z, for_u = self._right_hand_side.array_w.reshape(residual.shape)
        np.multiply(scales[FIELD], residual[FIELD], out=for_u)
        for_z[:] = _at_each_node(self._smoothing, for_u) - scales[MOTION] * residual[MOTION]
        fieldsplit.apply(self._right_hand_side, self._solution)
        z, du = self._solution.array_r.reshape(residual.shape)
        correction[U] = du
        correction[H] = (_at_each_node(self._a_inverse, du) - z) / self._a


def _by_spin(halves: np.ndarray) -> np.ndarray:
    """Returns a view of an array [half, node, component] as [half, spin, component]."""
    return halves.reshape(2, -1, COMPONENTS)


def _at_each_node(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Returns the product of each node's matrix with its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)
