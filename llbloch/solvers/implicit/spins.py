"""What the solvers need in order to work on spins, of which each node has one for each sublattice."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...problem.problem import Problem
from ...problem.sublattice import Sublattice
from ...space import COMPONENTS, Space
from ...support.internals import interpolator


def space_of_spins(space: Space) -> fd.FunctionSpace:
    """Returns the function space that has one number for each spin."""
    if space.sublattices == 1:
        return space.scalar
    return fd.VectorFunctionSpace(space.mesh, space.scalar.ufl_element(), dim=space.sublattices)


def by_sublattice(v: Expr) -> list[Expr]:
    """Returns each sublattice's entry of a function in the `space_of_spins`."""
    return list(v) if v.ufl_shape else [v]


def own_trace(matrix: Expr, sublattice: Sublattice) -> Expr:
    """Returns the trace of a sublattice's diagonal block, in a matrix that acts on the whole u."""
    if sublattice.place.count == 1:
        return fd.tr(matrix)
    columns = sublattice.place.columns
    return sum(matrix[i, i] for i in range(columns.start, columns.stop))


def repeated(values: list[Expr]) -> Expr:
    """Returns the whole vector that has each sublattice's value in its three components."""
    return fd.as_vector([value for value in values for _ in range(COMPONENTS)])


class NodalMeans:
    """Evaluates a matrix with a row for each component of u at the nodes, where it may jump from cell to cell.

    Each row is the mean over the node's cells, by the weight of the row's sublattice. So a cell that lacks a sublattice
    has no say in its rows.
    """

    def __init__(self, problem: Problem, rows: list[list[Expr]]) -> None:
        space = problem.space
        weights = repeated([each.weight for each in problem.sublattices])
        weighted = [[weight, *(weight * entry for entry in row)] for weight, row in zip(weights, rows, strict=True)]
        matrix = fd.as_matrix(weighted)
        tensors = fd.TensorFunctionSpace(space.mesh, space.scalar.ufl_element(), shape=matrix.ufl_shape)
        self._sums = fd.Function(tensors)
        self._add_cells = interpolator(matrix, self._sums, access=fd.INC)

    def __call__(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the summed weights as [node, row], and the means as [node, row, column]. It is collective."""
        self._sums.zero()
        sums = self._add_cells().dat.data_ro
        return sums[:, :, 0].copy(), sums[:, :, 1:] / sums[:, :, :1]
