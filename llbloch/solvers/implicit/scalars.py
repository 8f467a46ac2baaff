"""The scalar unknowns of a step, such as an auxiliary variable or a Lagrange multiplier, and their equations.

They border the Jacobian of the fields, J, as in [[J, b], [c, d]]. In a vector they follow the fields of rank 0.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import Form
from ufl.algorithms import expand_derivatives

from ...problem.assembly import Assembly
from ...problem.marks import without_marks, without_notes
from ...problem.reference import LinearForm


class Scalars:
    """Some scalar unknowns, and as many equations. Every method is collective.

    Args:
        assembly: What assembles the equations.
        unknowns: Functions in the space "R".
        equations: Functionals that are to vanish.
        w: The unknown fields.
        change_of_w: The Function that holds the fields on which the Jacobian acts.

    Attributes:
        changes: The Functions that hold the scalars on which it acts.
        row_scales: The factors of the equations.
    """

    def __init__(
        self,
        assembly: Assembly,
        unknowns: Sequence[fd.Function],
        equations: Sequence[Form],
        w: fd.Function,
        change_of_w: fd.Function,
    ) -> None:
        self.comm = assembly.space.comm
        self.unknowns = unknowns
        self.changes = [fd.Function(unknown.function_space()) for unknown in unknowns]
        self.row_scales = np.ones(len(unknowns))
        self._w = w
        self._change_of_w = change_of_w
        directions = {w: change_of_w, **dict(zip(unknowns, self.changes))}
        self.derivatives = [assembly.derivative(equation, directions) for equation in equations]
        self._residuals = [assembly.functional(equation) for equation in equations]
        self._actions = [assembly.functional(derivative) for derivative in self.derivatives]
        self._gradients = [_gradient(assembly, equation, w) for equation in equations]

    def __len__(self) -> int:
        return len(self.unknowns)

    @property
    def owned(self) -> int:
        """How many of them are in this rank's share of a vector."""
        return len(self) if self.comm.rank == 0 else 0

    def read(self, array: np.ndarray) -> np.ndarray:
        """Returns the scalars of a vector on every rank, from this rank's share of it."""
        return self.comm.bcast(array[len(array) - self.owned :].copy())

    def write(self, array: np.ndarray, values: np.ndarray) -> None:
        """Puts scalars into this rank's share of a vector."""
        array[len(array) - self.owned :] = values[: self.owned]

    def residuals(self) -> np.ndarray:
        """Returns the scaled residuals at the unknowns."""
        return self.row_scales * [residual() for residual in self._residuals]

    def actions(self) -> np.ndarray:
        """Returns the scaled rows of the Jacobian's action on the changes."""
        return self.row_scales * [action() for action in self._actions]

    def gradients(self) -> np.ndarray:
        """Returns c as [equation, part, node, component], unscaled. It leaves out how any operator depends on w."""
        zeros = [np.zeros_like(part.data_ro) for part in self._w.dat]
        return np.array([np.stack(gradient() if gradient else zeros) for gradient in self._gradients])

    def rescale(self, part_sizes: np.ndarray, u_norm: float) -> None:
        """Scales each equation to the units of u: by how much it changes if u and all else change by a fraction.

        Args:
            part_sizes: The size of each part of w, relative to that of u.
            u_norm: The norm of the values of u.
        """
        if not len(self):
            return
        sized = self.gradients() * part_sizes[:, None, None]
        by_fields = np.sqrt(self.comm.allreduce(np.square(sized).sum(axis=(1, 2, 3))))
        self.row_scales = np.ones(len(self))
        self._change_of_w.zero()
        assign(self.changes, [float(unknown) for unknown in self.unknowns])
        sensitivity = by_fields + np.abs(self.actions()) / (u_norm or 1)
        self.row_scales = 1 / np.where(sensitivity > 0, sensitivity, 1)


def assign(scalars: Sequence[fd.Function], values: Sequence[float] | np.ndarray) -> None:
    """Gives values to Functions in the space "R"."""
    for scalar, value in zip(scalars, values):
        scalar.dat.data[...] = value


def _gradient(assembly: Assembly, equation: Form, w: fd.Function) -> LinearForm | None:
    gradient = expand_derivatives(ufl.derivative(without_notes(equation), w, fd.TestFunction(w.function_space())))
    return None if without_marks(gradient).empty() else assembly.linear_form(gradient)


class Bordered:
    """A PETSc Python preconditioner that eliminates the scalars, around any preconditioner P of the fields.

    With Z = P⁻¹b, it maps the residuals f and g to the scalars ρ = (d − cZ)⁻¹(g − cP⁻¹f) and the fields P⁻¹f − Zρ.

    Args:
        scalars: The unknowns and their equations.
        inner: P, with its operators set.
        apply_jacobian: Sets its second vector to the product of the whole Jacobian with its first.
    """

    def __init__(
        self, scalars: Scalars, inner: PETSc.PC, apply_jacobian: Callable[[PETSc.Vec, PETSc.Vec], None]
    ) -> None:
        self.scalars = scalars
        self.inner = inner
        self.apply_jacobian = apply_jacobian
        self._fields, self._solved = inner.getOperators()[1].createVecs()

    def refresh(self, layout: PETSc.Vec) -> None:
        """Finds Z and the Schur complement at a new Jacobian, whose vectors are laid out as `layout` is."""
        scalars = self.scalars
        self.inner.setUp()
        self._c = scalars.row_scales[:, None] * scalars.gradients().reshape(len(scalars), -1)
        unit = layout.duplicate()
        column = layout.duplicate()
        Z = []
        d = []
        for values in np.eye(len(scalars)):
            unit.zeroEntries()
            scalars.write(unit.array, values)
            self.apply_jacobian(unit, column)
            Z.append(self._solve_for_fields(column.array_r).copy())
            d.append(scalars.read(column.array_r))
        unit.destroy()
        column.destroy()
        self._Z = np.array(Z).T
        schur = np.array(d).T - scalars.comm.allreduce(self._c @ self._Z)
        # If P has failed, what is not finite goes on to the Krylov method, which reports it.
        self._schur_inverse = np.linalg.pinv(schur) if np.isfinite(schur).all() else schur

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Applies the preconditioner. PETSc calls it."""
        scalars = self.scalars
        fields = self._solve_for_fields(residual.array_r)
        rho = self._schur_inverse @ (scalars.read(residual.array_r) - scalars.comm.allreduce(self._c @ fields))
        correction.array_w[: len(fields)] = fields - self._Z @ rho
        scalars.write(correction.array_w, rho)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describes itself and P, for -snes_view."""
        viewer.printfASCII(f"Schur complement of {len(self.scalars)} scalar unknown(s), around:\n")
        self.inner.view(viewer)

    def _solve_for_fields(self, residual: np.ndarray) -> np.ndarray:
        self._fields.array_w[:] = residual[: self._fields.getLocalSize()]
        self.inner.apply(self._fields, self._solved)
        return self._solved.array_r
