"""A step's nonlinear system, as the vectors and matrices that PETSc asks for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import PETSc
from mpi4py import MPI
from ufl.core.expr import Expr

from ...problem.operators import Operators
from ...problem.problem import Problem
from ...problem.reference import LinearForm
from ...support.coefficients import as_matrix
from ...support.internals import Assembler, interpolator, layout_vector
from ...support.sparse import Sum


def halves(array: np.ndarray) -> np.ndarray:
    """Views a rank's share of a mixed vector as [u or H, node, component]."""
    return array.reshape(2, -1, 3)


def norm(array: np.ndarray, comm: MPI.Comm) -> float:
    return comm.allreduce(float(np.vdot(array, array))) ** 0.5


def load(x: PETSc.Vec, function: fd.Function) -> None:
    for part, values in zip(function.dat, halves(x.array_r)):
        part.data_wo[:] = values


@dataclass(eq=False)
class System:
    """Rows are the field equation and then the motion; columns are u and then H.

    Both kinds of row are scaled to the units of u, so that tolerances mean the same in any units.
    """

    problem: Problem
    w: fd.Function
    residual_form: fd.Form
    jacobian_form: fd.Form
    #: The Jacobian's time derivative is 1/k, the u of its u×H is `carrier`, and its exchange is theta α.
    k: fd.Constant
    carrier: Expr
    theta: float
    #: The operators act on theta u + (1 − theta) old, or on the mean of the two if they are not convex.
    old: fd.Function | None = None

    def __post_init__(self) -> None:
        self.space = self.problem.space
        self.comm = self.space.comm
        W = self.w.function_space()
        self._direction, self._residual = fd.Function(W), self.problem.backend.linear_form(self.residual_form)
        self.layout = layout_vector(W)
        self.row_scales = np.ones(2)
        self._actions: dict[bool, LinearForm] = {}

    @functools.cached_property
    def typical(self) -> tuple[float, float, float]:
        """The mass of a node, and the means of the mobility's size and of √(λe/θα), at the start."""
        problem, dx = self.problem, fd.dx(self.space.mesh, degree=1)
        mobility = problem.mobility(self.carrier)
        smoothing = fd.tr(as_matrix(problem.lambda_e)) / 3 / (self.theta * problem.alpha)
        # With no damping and u = 0 the mobility vanishes, and the rows still need a scale.
        size = fd.sqrt(fd.inner(mobility, mobility) / 3)
        densities = 1, fd.conditional(size > 0, size, abs(problem.gamma)), fd.sqrt(smoothing)
        mass, size, root = problem.backend.functionals([problem.weight * density * dx for density in densities])()
        return mass / self.space.scalar.dim(), size / mass, root / mass

    def response(self, k: float) -> float:
        """The typical change of u in a step k, per unit of H: the `a` of the preconditioner."""
        _, mobility, root = self.typical
        return k * mobility + k**0.5 * root

    def scale_rows(self, k: float) -> None:
        self.row_scales = np.array([self.response(k), k]) / self.typical[0]

    def residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        load(x, self.w)
        # The Jacobian leaves out how the jump depends on u. That can slow Newton, but leaves its solution alone.
        if self.problem.jump:
            self.problem.lift_jump(self._carrier().dat.data_ro)
        self._assemble(self._residual, f)
        if self.problem.operators:
            old = 0.0 if self.old is None else self.old.dat.data_ro
            self._add(self.problem.operators, x, old, f)

    def add_operators(self, x: PETSc.Vec, y: PETSc.Vec, sparse: bool = True) -> None:
        """Adds their part of the Jacobian's product with x, which no form can hold."""
        operators = self.problem.operators if sparse else self.problem.operators.dense
        if operators:
            self._add(operators, x, 0.0, y)

    def _add(self, operators: Operators, x: PETSc.Vec, old: np.ndarray | float, y: PETSc.Vec) -> None:
        u = halves(x.array_r)[0]
        gradient = operators.gradient(u) if self.old is None else operators.gradient_between(u, old, self.theta)
        halves(y.array)[0] += self.row_scales[0] * gradient

    @functools.cached_property
    def _carrier(self) -> Callable[[], fd.Function]:
        return interpolator(self.carrier, fd.Function(self.space.V))

    def apply_jacobian(self, x: PETSc.Vec, y: PETSc.Vec, rough: bool) -> None:
        """At `w`, and with no matrix, whose assembly would cost some thirty of these.

        `rough` integrates it less exactly, which costs Newton nothing while the nonlinear terms are mild.
        """
        load(x, self._direction)
        self._assemble(self._action(rough), y)
        self.add_operators(x, y)

    @functools.cached_property
    def matrix(self) -> fd.Matrix:
        return self._jacobian.allocate()

    @functools.cached_property
    def assembled(self) -> Sum:
        """The Jacobian, without those operators that are dense."""
        return Sum(self.matrix.petscmat, self.problem.operators.matrix(self.problem.components, fields=2))

    def assemble_matrix(self) -> None:
        self._jacobian.assemble(tensor=self.matrix)
        scales = self.layout.duplicate()
        halves(scales.array)[:] = self.row_scales[:, None, None]
        self.matrix.petscmat.diagonalScale(scales)
        scales.destroy()
        self.assembled.update(self.theta * self.row_scales[0])

    @functools.cached_property
    def _jacobian(self) -> Assembler:
        return Assembler(self.jacobian_form, mat_type="aij")

    def _action(self, rough: bool) -> LinearForm:
        rough = rough and self.space.quadrature == "exact"
        if rough not in self._actions:
            # The rule for the mass matrix has a third of the points.
            full, mass = self.space.dx.metadata(), {"quadrature_degree": 2 * self.space.degree}
            integrals = [
                integral.reconstruct(metadata=mass) if rough and integral.metadata() == full else integral
                for integral in fd.action(self.jacobian_form, self._direction).integrals()
            ]
            self._actions[rough] = self.problem.backend.linear_form(fd.Form(integrals))
        return self._actions[rough]

    def _assemble(self, assemble: LinearForm, y: PETSc.Vec) -> None:
        for rows, part, scale in zip(halves(y.array_w), assemble(), self.row_scales):
            np.multiply(part, scale, out=rows)
