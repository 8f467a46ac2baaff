"""A step's nonlinear system, as the vectors and matrices that PETSc asks for."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import Form
from ufl.core.expr import Expr

from ...problem.instant import Instants
from ...problem.marks import without_marks
from ...problem.reference import LinearForm
from ...space import COMPONENTS
from ...support.coefficients import as_matrix
from .matrix import JacobianMatrix
from .scalars import Scalars, assign
from .shape import H, Shape, Splitting, U, holds_part


class Typical(NamedTuple):
    """Means over the mesh at the start of the run, by which the system and its preconditioner are scaled."""

    #: The weighted volume of a node, for one sublattice.
    mass: float
    #: The size of the matrix λr − γ[u]×.
    mobility: float
    #: √(λe/α), by which exchange damping adds to the response of u.
    smoothing: float

    def response(self, k: float | np.ndarray) -> float | np.ndarray:
        """Returns the change of u in an Euler step k, per unit of H. It is the `a` of the preconditioner."""
        return k * self.mobility + k**0.5 * self.smoothing


class System:
    """The equations of an implicit step. Every method but `parts` is collective.

    A vector has u and H of each stage in turn, and then any scalars. The rows in the places of u and H are the
    stage's field equation and its motion. All rows are scaled to the units of u, so that tolerances mean the same in
    any units.

    Pinned nodes keep their places in a vector, but their rows of the residual are zero, as are their rows and columns
    of the Jacobian. So they keep the values that a solve starts from, which `share` gives.

    Args:
        instants: What the form was written from.
        w: The unknown fields.
        form: The step's residual.
        k: The step, as the form has it.
        scalars: The scalar unknowns, as Functions in the space "R".
        equations: Theirs, as functionals that are to vanish.
        to_linearise: The form whose derivative is the Jacobian, if that is not `form`.

    Attributes:
        stages: The number of stages.
        layout: A vector that is laid out as the unknowns are. Duplicate it before writing to it.
        row_scales: The factor of the rows in each part.
        is_linear: Whether the Jacobian is the same for all values of the unknowns.
    """

    def __init__(
        self,
        instants: Instants,
        w: fd.Function,
        form: Form,
        k: fd.Constant,
        scalars: Sequence[fd.Function] = (),
        equations: Sequence[Form] = (),
        to_linearise: Form | None = None,
    ) -> None:
        self.instants = instants
        self.problem = instants.problem
        self.space = self.problem.space
        self.comm = self.space.comm
        self.w = w
        self.k = k
        W = w.function_space()
        self.stages = len(W) // 2
        self.row_scales = np.ones(len(W))
        self._scaled_for: Splitting | None = None
        self._fields_size = len(W) * self.space.owned * self.problem.components

        assembly = instants.assembly
        self._to_linearise = form if to_linearise is None else to_linearise
        self._change = fd.Function(W)
        self.scalars = Scalars(assembly, scalars, equations, w, self._change)
        self.layout = PETSc.Vec().createMPI((self._fields_size + self.scalars.owned, None), comm=self.comm)
        self._residual = assembly.linear_form(form)
        self._shape = Shape(self._to_linearise, w)

        directions = {w: self._change, **dict(zip(scalars, self.scalars.changes))}
        self._action_form = assembly.derivative(self._to_linearise, directions)
        derivatives = [self._action_form, *self.scalars.derivatives]
        self.is_linear = not any(assembly.depends_on(derivative, directions) for derivative in derivatives)

    # The vectors.

    def parts(self, array: np.ndarray) -> np.ndarray:
        """Returns a view of the fields in this rank's share of a vector, with the indices [part, node, component]."""
        return array[: self._fields_size].reshape(2 * self.stages, -1, self.problem.components)

    def share(self, u: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Returns this rank's share of the vector that has this u and H in each stage, and the present scalars."""
        array = np.empty(self.layout.getLocalSize())
        self.parts(array)[U::2] = u
        self.parts(array)[H::2] = self.problem.pinned.cleared(field)
        self.scalars.write(array, np.array([float(unknown) for unknown in self.scalars.unknowns]))
        return array

    def clear_pinned(self, x: PETSc.Vec) -> None:
        """Sets the fields of a residual or of a correction to zero at the pinned nodes."""
        if self.problem.pinned:
            self.problem.pinned.clear(self.parts(x.array))

    def load(self, x: PETSc.Vec) -> None:
        """Gives the unknowns the values in a vector."""
        self._load(x, self.w, self.scalars.unknowns)

    def load_fields(self, x: PETSc.Vec, into: fd.Function) -> None:
        """Copies the fields of a vector into a Function of the space of w."""
        for part, values in zip(into.dat, self.parts(x.array_r)):
            part.data_wo[:] = values

    def _load(self, x: PETSc.Vec, fields: fd.Function, scalars: Sequence[fd.Function]) -> None:
        self.load_fields(x, fields)
        if scalars:
            assign(scalars, self.scalars.read(x.array_r))

    # The shape and the scales.

    def splitting(self) -> Splitting | None:
        """Returns how the fieldsplit can take the stages at present, or None if it cannot."""
        return self._shape.splitting()

    def carrier(self, stage: int) -> Expr:
        """Returns the u of u×H and of λr(u) in a stage."""
        for motion in self.instants.motions:
            if holds_part(motion.H, self.w, 2 * stage + H):
                return motion.u
        return fd.split(self.w)[2 * stage + U]

    @functools.cached_property
    def typical(self) -> Typical:
        """The typical sizes, which are measured at their first use."""
        problem = self.problem
        mobility = problem.mobility(self.w.subfunctions[U])
        size = fd.sqrt(fd.inner(mobility, mobility) / problem.components)
        # With no damping and u = 0 the mobility vanishes, and the rows still need a scale.
        nonzero_size = fd.conditional(size > 0, size, abs(problem.gamma))
        lambda_e = fd.tr(as_matrix(problem.lambda_e)) / COMPONENTS
        smoothing = fd.sqrt(lambda_e / problem.alpha)

        dx = fd.dx(self.space.mesh, degree=1)
        forms = [problem.weight * density * dx for density in (1, nonzero_size, smoothing)]
        mass, total_size, total_smoothing = problem.backend.functionals(forms)()
        spins = self.space.scalar.dim() * self.space.sublattices
        return Typical(mass / spins, total_size / mass, total_smoothing / mass)

    def rescale(self) -> None:
        """Sets the scales of the rows, for the present step and unknowns."""
        splitting = self.splitting()
        if splitting is None:
            self.row_scales = self._measured_scales(self._part_sizes())
        elif splitting is not self._scaled_for:
            coupling = splitting.coupling
            of_fields = self.typical.response(splitting.steps) / np.diag(coupling.stiffness)
            of_motions = 1 / np.diag(coupling.motion_mass)
            self.row_scales = np.abs(np.column_stack([of_fields, of_motions])).ravel() / self.typical.mass
        self._scaled_for = splitting
        if len(self.scalars):
            self.scalars.rescale(self._part_sizes(), u_norm=self.w.dat[U].norm)

    def _part_sizes(self) -> np.ndarray:
        """Returns the typical size of a change in each part, relative to that of u."""
        return np.tile([1, 1 / self.typical.response(float(self.k))], self.stages)

    def _measured_scales(self, part_sizes: np.ndarray) -> np.ndarray:
        """Returns row scales for a form of any shape, from the Jacobian's action on uniform fields.

        A row answers to u and to H, and the weaker answer counts. So a stiff term never makes its residual look small.
        """
        answers = np.zeros((2, len(part_sizes)))
        for part, size in enumerate(part_sizes):
            blocks = self.action_on_uniform_fields(part)
            total = self.comm.allreduce(np.linalg.norm(blocks, axis=(2, 3)).sum(axis=1))
            answers[part % 2] += size * total / self.space.scalar.dim()
        weaker = np.where(answers > 0, answers, np.inf).min(axis=0)
        return np.where(np.isfinite(weaker), 1 / weaker, 1)

    # The residual.

    def residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Sets f to the residual at x, and leaves x in the unknowns."""
        self.load(x)
        self._assemble(self._residual, f)
        if len(self.scalars):
            self.scalars.write(f.array, self.scalars.residuals())

    def _assemble(self, form: LinearForm, y: PETSc.Vec) -> None:
        for rows, values, scale in zip(self.parts(y.array_w), form(), self.row_scales):
            np.multiply(values, scale, out=rows)
        self.clear_pinned(y)

    # The Jacobian at the unknowns.

    @functools.cached_property
    def jacobian_form(self) -> Form:
        """The Jacobian of the fields as a bilinear form, without the operators."""
        return fd.derivative(without_marks(self._to_linearise), self.w)

    @functools.cached_property
    def assembled(self) -> JacobianMatrix:
        """The same as a matrix, with the sparse operators, for any other preconditioner than ours."""
        return JacobianMatrix(self.problem, self.jacobian_form, self._to_linearise, self.w)

    @property
    def is_all_in_matrix(self) -> bool:
        """Whether `assembled` is the whole Jacobian. The jump across cuts may be left out, which only slows Newton."""
        return not self.problem.operators.dense and not len(self.scalars)

    def apply_jacobian(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Sets y to the product of the Jacobian with x, with no matrix, which would cost as much as thirty products."""
        self._load(x, self._change, self.scalars.changes)
        if self.problem.pinned:
            for part in self._change.dat:
                self.problem.pinned.clear(part.data)
        self._assemble(self._action, y)
        if len(self.scalars):
            self.scalars.write(y.array, self.scalars.actions())

    def action_on_uniform_fields(self, part: int) -> np.ndarray:
        """Returns the unscaled Jacobian's action on each uniform unit field in one part, as [part, node, row, column].

        Gradients vanish on uniform fields, so this is each node's share of the terms without derivatives.
        """
        assign(self.scalars.changes, np.zeros(len(self.scalars)))
        columns = []
        for component in range(self.problem.components):
            self._change.zero()
            self._change.dat[part].data[:, component] = 1
            columns.append(np.stack(self._action()))
        return np.stack(columns, axis=-1)

    @functools.cached_property
    def _action(self) -> LinearForm:
        return self.instants.assembly.linear_form(self._action_form)
