"""Scalar matrices and their multigrid cycle for the three components at once, for which PETSc has no smoother."""

import ctypes
from collections.abc import Sequence
from importlib import resources

import numpy as np
import scipy.sparse
from firedrake import PETSc
from mpi4py import MPI

from ...support.halo import HaloExchange
from ...support.internals import compile_c


def load_library(comm: MPI.Comm) -> ctypes.CDLL:
    library = compile_c((resources.files(__package__) / "cycle.c").read_text("utf-8"), comm)
    count, pointer = ctypes.c_int64, ctypes.c_void_p
    library.multiply.argtypes = library.sweep.argtypes = pointer, pointer, pointer
    library.copy.argtypes = count, pointer, count, pointer, count
    return library


def _own_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.sizes[0][0], matrix.sizes[1][1]))


class Rows:
    """This rank's rows, with room for a vector `x` that they act on, and a vector `y`. It is a PETSc Python matrix."""

    def __init__(self, matrix: PETSc.Mat, library: ctypes.CDLL) -> None:
        A, (first, last), comm = _own_rows(matrix), matrix.getOwnershipRangeColumn(), matrix.comm.tompi4py()
        is_own, self.library, self.owned = (first <= A.indices) & (A.indices < last), library, last - first
        others, places = np.unique(A.indices[~is_own], return_inverse=True)
        columns = A.indices - first
        columns[~is_own] = self.owned + places
        A = scipy.sparse.csr_array((A.data, columns, A.indptr), shape=(A.shape[0], self.owned + len(others)))
        A.eliminate_zeros()
        A.sort_indices()
        self.exchange = HaloExchange(comm, self.owned, others) if comm.size > 1 else None
        self.x, self.y = np.zeros((A.shape[1], 4)), np.zeros((A.shape[0], 4))
        (diagonal,) = np.nonzero(A.indices == np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)))
        self.arrays = *(a.astype(np.int32) for a in (A.indptr, A.indices, diagonal)), A.data, 1 / A.data[diagonal]
        #: The struct Matrix.
        self.struct = np.array([A.shape[0], *(array.ctypes.data for array in self.arrays)])
        self.address, self.x_address, self.y_address = (a.ctypes.data for a in (self.struct, self.x, self.y))

    def multiply(self, into: int) -> None:
        """Puts its product with x at an address."""
        self._fetch()
        self.library.multiply(self.address, self.x_address, into)

    def sweep(self) -> None:
        """Smooths x for the right-hand side y, which it uses up."""
        self._fetch()
        self.library.sweep(self.address, self.y_address, self.x_address)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.library.copy(self.owned, x.array_r.ctypes.data, 3, self.x_address, 4)
        self.multiply(self.y_address)
        self.library.copy(len(self.y), self.y_address, 4, y.array_w.ctypes.data, 3)

    def _fetch(self) -> None:
        if self.exchange:
            self.exchange.fetch(self.x[: self.owned], self.x[self.owned :])


class Cycle:
    """A PETSc Python preconditioner that does what its `mg` does in a `kaskade` cycle with one sweep of `sor`.

    With no `prolongations`, of which the finest is last, it is the sweep alone.
    """

    def __init__(self, matrix: PETSc.Mat, prolongations: Sequence[PETSc.Mat] | None, library: ctypes.CDLL) -> None:
        self.matrix, self.prolongations, self.library = matrix, prolongations, library
        self.comm = matrix.comm.tompi4py()
        self.ups = [Rows(P, library) for P in (prolongations or ())[::-1]]
        self.downs = [Rows(P.transpose(PETSc.Mat()), library) for P in (prolongations or ())[::-1]]
        self.update()

    def update(self) -> None:
        """Reads the matrix again."""
        from scipy.sparse.linalg import splu  # Here, since it is slow to import.

        matrices = [self.matrix]
        for P in (self.prolongations or ())[::-1]:
            matrices.append(matrices[-1].ptap(P))
        self.levels, self.factors = [Rows(matrix, self.library) for matrix in matrices], None
        if self.prolongations is not None:
            self.factors = splu(scipy.sparse.vstack(self.comm.allgather(_own_rows(matrices[-1])), format="csc"))
            self.own = slice(*matrices[-1].getOwnershipRange())
        for matrix in matrices[1:]:
            matrix.destroy()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        levels, finest, coarsest = self.levels, self.levels[0], self.levels[-1]
        self.library.copy(finest.owned, b.array_r.ctypes.data, 3, finest.y_address, 4)
        for down, fine, coarse in zip(self.downs, levels, levels[1:]):
            down.x[: fine.owned] = fine.y
            down.multiply(coarse.y_address)
        if self.factors:
            whole = np.concatenate(self.comm.allgather(coarsest.y)) if self.comm.size > 1 else coarsest.y
            coarsest.x[: coarsest.owned] = self.factors.solve(whole)[self.own]
        else:
            coarsest.x.fill(0)
            coarsest.sweep()
        for up, fine, coarse in reversed([*zip(self.ups, levels, levels[1:])]):
            up.x[: coarse.owned] = coarse.x[: coarse.owned]
            up.multiply(fine.x_address)
            fine.sweep()
        self.library.copy(finest.owned, finest.x_address, 4, x.array_w.ctypes.data, 3)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"fused cycle for three components, with {len(self.levels)} levels\n")
