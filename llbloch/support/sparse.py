"""Sparse matrices whose entries may come from any rank."""

import numpy as np
import scipy.sparse
from firedrake import PETSc
from mpi4py import MPI


def from_entries(comm: MPI.Comm, owned: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> PETSc.Mat:
    """A square matrix, of which this rank owns `owned` rows. Repeated entries add up."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((owned, None), (owned, None)), 1)
    matrix.setType("aij")
    rows, columns, values = (array.ravel() for array in np.broadcast_arrays(rows, columns, values))
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values.astype(float))
    return matrix


def for_each_component(matrix: PETSc.Mat, components: int) -> PETSc.Mat:
    """The same matrix for vectors with so many components at a node, with no stored zeros."""
    (rows, _), (columns, width) = matrix.sizes
    scalar = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(rows, width))
    P = scipy.sparse.kron(scalar, scipy.sparse.identity(components), format="csr")
    P.eliminate_zeros()
    csr = P.indptr.astype(PETSc.IntType), P.indices.astype(PETSc.IntType), P.data
    sizes = (components * rows, None), (components * columns, None)
    return PETSc.Mat().createAIJ(sizes, bsize=components, csr=csr, comm=matrix.comm)


class Product:
    """Multiplies the components of a vector at each node, taken as one column."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, (self.x, self.y) = matrix, matrix.createVecs()
        self.given, self.found = self.x.array.reshape(-1, 3), self.y.array.reshape(-1, 3)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        self.given[:] = u
        self.matrix.mult(self.x, self.y)
        return self.found.copy()


class Sum:
    """A matrix that is assembled again and again, plus a multiple of a fixed one."""

    def __init__(self, changing: PETSc.Mat, fixed: PETSc.Mat | None) -> None:
        self.changing, self.fixed, self.matrix = changing, fixed, changing
        if fixed:
            changing.assemble()
            self.matrix = changing.duplicate(copy=True)
            self.matrix.axpy(1, fixed, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def update(self, factor: float) -> None:
        if self.fixed:
            self.matrix.zeroEntries()
            for scale, part in ((1, self.changing), (factor, self.fixed)):
                self.matrix.axpy(scale, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
