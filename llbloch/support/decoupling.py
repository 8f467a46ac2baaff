"""Cuts some unknowns of a sparse matrix off from the others, as a Dirichlet condition does."""

import numpy as np
from firedrake import PETSc


def decouple(matrix: PETSc.Mat, is_apart: np.ndarray, diagonal: float | None = None) -> None:
    """Leaves only the diagonal in some rows and columns of a square matrix, whose pattern stays. It is collective.

    Args:
        matrix: It is changed in place.
        is_apart: Whether each of this rank's own rows is one of those.
        diagonal: What their diagonal is set to. By default it stays.
    """
    entries = matrix.getDiagonal()
    if diagonal is not None:
        entries.array[is_apart] = diagonal
    factors = entries.duplicate()
    factors.array_w[:] = ~is_apart
    matrix.diagonalScale(factors, factors)
    matrix.setDiagonal(entries)
    entries.destroy()
    factors.destroy()
