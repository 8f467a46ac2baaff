"""The assembled Jacobian of a step's fields, for a factorisation or any other preconditioner of PETSc's own."""

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import Form

from ...physics.terms import is_sparse
from ...problem.marks import operator_kind
from ...problem.problem import Problem
from ...support.internals import Assembler
from ...support.sparse import Sum, moved_to_block
from .shape import Factors


class JacobianMatrix:
    """A bilinear form's matrix, plus those of the sparse operators. Every method is collective.

    Args:
        problem: The equation.
        jacobian: The bilinear form.
        form: The residual, whose marks say in which blocks each operator stands, and with which factors.
        w: Its unknown.

    Attributes:
        matrix: The sum, as of the last `assemble`.
    """

    def __init__(self, problem: Problem, jacobian: Form, form: Form, w: fd.Function) -> None:
        self._parts = len(w.function_space())
        self._components = problem.components
        self._pinned = problem.pinned
        self._assembler = Assembler(jacobian, mat_type="aij")
        self._of_form = self._assembler.allocate()

        self._factors: list[Factors] = []
        blocks = []
        for number, operator in enumerate(problem.operators):
            if is_sparse(operator):
                factors = Factors(form, operator_kind(number), w)
                in_first_block = operator.matrix(problem.components, self._parts)
                blocks += [moved_to_block(in_first_block, row, column, self._parts) for row, column in factors.nodes]
                self._factors.append(factors)
        self._sum = Sum(self._of_form.petscmat, blocks)
        self.matrix = self._sum.matrix

    def assemble(self, row_scales: np.ndarray) -> None:
        """Brings `matrix` to the present unknowns, with a factor for the rows of each part."""
        self._assembler.assemble(tensor=self._of_form)
        of_blocks = []
        for factors in self._factors:
            values = factors()
            of_blocks += [values[place] for place in factors.nodes]
        self._sum.update(of_blocks)

        scales = self.matrix.createVecLeft()
        scales.array_w.reshape(self._parts, -1)[:] = row_scales[:, None]
        self.matrix.diagonalScale(scales)
        scales.destroy()
        self._pinned.decouple(self.matrix, self._components, self._parts, diagonal=1.0)

    def split_by_parts(self, fieldsplit: PETSc.PC) -> None:
        """Gives PETSc's fieldsplit a split for each part, or those that `pc_fieldsplit_N_fields` name."""
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType).reshape(self._parts, -1)
        database = PETSc.Options()
        splits: list[list[int]] = []
        while database.hasName(name := f"pc_fieldsplit_{len(splits)}_fields"):
            splits.append(list(database.getIntArray(name)))
        for number, parts in enumerate(splits or [[part] for part in range(self._parts)]):
            indices = PETSc.IS().createGeneral(np.sort(rows[parts].ravel()), comm=self.matrix.comm)
            indices.setBlockSize(self._components)
            fieldsplit.setFieldSplitIS((str(number), indices))
