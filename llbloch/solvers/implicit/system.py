"""A step's nonlinear system, as the vectors and matrices that PETSc asks for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl.core.expr import Expr

from ...problem.operators import Operators
from ...problem.problem import Problem
from ...problem.reference import LinearForm
from ...support.coefficients import as_matrix
from ...support.internals import Assembler, interpolator, layout_vector
from ...support.sparse import Sum

#: The two halves of a vector of unknowns.
U, H = 0, 1
#: The two halves of a residual: the field equation, which is tested with u's test function, and the motion.
FIELD, MOTION = 0, 1
#: Whether the Jacobian's action may use the rough quadrature. A benchmark sets it to False, to measure the gain.
USE_ROUGH_QUADRATURE = True


class Typical(NamedTuple):
    """Means over the mesh at the start of the run, by which the system and its preconditioner are scaled."""

    #: The weighted volume of a node.
    mass: float
    #: The size of the matrix λr − γ[u]×.
    mobility: float
    #: √(λe/θα), by which exchange damping adds to the response of u.
    smoothing: float


@dataclass(eq=False)
class System:
    """The equations of an implicit step for w = (u, H). Every method but `halves` and `load` is collective.

    Its rows are the field equation and then the motion. Both kinds are scaled to the units of u, so that tolerances
    mean the same in any units.

    Args:
        problem: The equation, whose operators are added to both forms.
        w: The unknown of the forms.
        residual_form: The step's residual.
        jacobian_form: Its derivative with respect to w.
        k: The Jacobian's time derivative is 1/k.
        carrier: The u of the Jacobian's u×H.
        theta: The Jacobian's exchange is theta α.
        old: u at the step's start, in a scheme with two time levels. The operators then act on
            theta u + (1 − theta) old, or on the mean of the two if they are not convex.

    Attributes:
        layout: A vector that is laid out as w is. Duplicate it before writing to it.
        row_scales: The factors of the rows of the FIELD equation and of the MOTION.
    """

    problem: Problem
    w: fd.Function
    residual_form: fd.Form
    jacobian_form: fd.Form
    k: fd.Constant
    carrier: Expr
    theta: float
    old: fd.Function | None = None

    def __post_init__(self) -> None:
        self.space = self.problem.space
        self.comm = self.space.comm
        W = self.w.function_space()
        self.layout = layout_vector(W)
        self.row_scales = np.ones(2)
        self._residual = self.problem.backend.linear_form(self.residual_form)
        #: What the Jacobian acts on, and its actions by whether they are rough.
        self._direction = fd.Function(W)
        self._actions: dict[bool, LinearForm] = {}

    def halves(self, array: np.ndarray) -> np.ndarray:
        """Returns a view of this rank's share of a vector, with the indices [half, node, component]."""
        return array.reshape(2, -1, self.problem.components)

    def load(self, x: PETSc.Vec, into: fd.Function) -> None:
        """Copies a vector into a Function of the space of w."""
        for part, values in zip(into.dat, self.halves(x.array_r)):
            part.data_wo[:] = values

    # The scales.

    @functools.cached_property
    def typical(self) -> Typical:
        """The typical sizes, which are measured at their first use."""
        problem = self.problem
        mobility = problem.mobility(self.carrier)
        size = fd.sqrt(fd.inner(mobility, mobility) / problem.components)
        # With no damping and u = 0 the mobility vanishes, and the rows still need a scale.
        nonzero_size = fd.conditional(size > 0, size, abs(problem.gamma))
        lambda_e = fd.tr(as_matrix(problem.lambda_e)) / problem.components
        smoothing = fd.sqrt(lambda_e / (self.theta * problem.alpha))

        dx = fd.dx(self.space.mesh, degree=1)
        forms = [problem.weight * density * dx for density in (1, nonzero_size, smoothing)]
        mass, total_size, total_smoothing = problem.backend.functionals(forms)()
        return Typical(mass / self.space.scalar.dim(), total_size / mass, total_smoothing / mass)

    def response(self, k: float) -> float:
        """Returns the typical change of u in a step k, per unit of H. It is the `a` of the preconditioner."""
        return k * self.typical.mobility + k**0.5 * self.typical.smoothing

    def scales_for(self, k: float) -> np.ndarray:
        """Returns the `row_scales` that bring the residual of a step k to the units of u."""
        return np.array([self.response(k), k]) / self.typical.mass

    # The residual.

    def residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Sets f to the residual at x, and leaves x in w."""
        self.load(x, self.w)
        # The Jacobian leaves out how the jump depends on u. That can slow Newton, but leaves its solution alone.
        if self.problem.jump:
            self.problem.lift_jump(self._carrier_at_nodes().dat.data_ro)
        self._assemble(self._residual, f)
        old = 0.0 if self.old is None else self.old.dat.data_ro
        self._add_operators(self.problem.operators, x, f, old)

    @functools.cached_property
    def _carrier_at_nodes(self) -> Callable[[], fd.Function]:
        return interpolator(self.carrier, fd.Function(self.space.V))

    def _assemble(self, form: LinearForm, y: PETSc.Vec) -> None:
        for rows, values, scale in zip(self.halves(y.array_w), form(), self.row_scales):
            np.multiply(values, scale, out=rows)

    def _add_operators(self, operators: Operators, x: PETSc.Vec, y: PETSc.Vec, old: np.ndarray | float = 0.0) -> None:
        """Adds to y their part of the residual at x. With no `old`, that is their part of the Jacobian's action."""
        if not operators:
            return
        u = self.halves(x.array_r)[U]
        gradient = operators.gradient(u) if self.old is None else operators.gradient_between(u, old, self.theta)
        self.halves(y.array)[FIELD] += self.row_scales[FIELD] * gradient

    # The Jacobian at w, with no matrix, whose assembly would cost as much as some thirty actions.

    def apply_jacobian(self, x: PETSc.Vec, y: PETSc.Vec, rough: bool) -> None:
        """Sets y to the product of the Jacobian with x.

        If it is `rough`, it is integrated less exactly, which costs Newton nothing while the nonlinear terms are mild.
        """
        rough = rough and USE_ROUGH_QUADRATURE and self.space.quadrature == "exact"
        if rough not in self._actions:
            action = fd.action(self.jacobian_form, self._direction)
            self._actions[rough] = self.problem.backend.linear_form(self._roughened(action) if rough else action)
        self.load(x, self._direction)
        self._assemble(self._actions[rough], y)
        self._add_operators(self.problem.operators, x, y)

    def _roughened(self, form: fd.Form) -> fd.Form:
        """Returns the form with the rule for the mass matrix in place of the full one. It has a third of the points."""
        full_rule = self.space.dx.metadata()
        mass_rule = {"quadrature_degree": 2 * self.space.degree}
        integrals = [
            integral.reconstruct(metadata=mass_rule) if integral.metadata() == full_rule else integral
            for integral in form.integrals()
        ]
        return fd.Form(integrals)

    # The Jacobian at w as a matrix, for a factorisation or any other preconditioner than the fieldsplit.

    @property
    def matrix(self) -> PETSc.Mat:
        """The Jacobian without the dense operators, as of the last `assemble_matrix`."""
        return self._with_sparse_operators.matrix

    def assemble_matrix(self) -> None:
        """Brings `matrix` to w."""
        self._jacobian_assembler.assemble(tensor=self._form_matrix)
        scales = self.layout.duplicate()
        self.halves(scales.array)[:] = self.row_scales[:, None, None]
        self._form_matrix.petscmat.diagonalScale(scales)
        scales.destroy()
        self._with_sparse_operators.update(self.theta * self.row_scales[FIELD])

    def apply_matrix_and_dense_operators(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sets y to the product of the whole Jacobian with x, by way of `matrix`."""
        self.matrix.mult(x, y)
        self._add_operators(self.problem.operators.dense, x, y)

    @functools.cached_property
    def _jacobian_assembler(self) -> Assembler:
        return Assembler(self.jacobian_form, mat_type="aij")

    @functools.cached_property
    def _form_matrix(self) -> fd.Matrix:
        return self._jacobian_assembler.allocate()

    @functools.cached_property
    def _with_sparse_operators(self) -> Sum:
        return Sum(self._form_matrix.petscmat, self.problem.operators.matrix(self.problem.components, fields=2))
