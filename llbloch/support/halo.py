"""Moves rows of numbers between the ranks that own them and others that use them."""

import functools

import numpy as np
from firedrake import PETSc
from mpi4py import MPI


@functools.cache
def _row(dtype: np.dtype, width: int) -> MPI.Datatype:
    number = MPI.Datatype.fromcode(dtype.char)
    return number if width == 1 else number.Create_contiguous(width).Commit()  # PETSc cannot add rows of one.


class HaloExchange:
    """Rows are numbered through the ranks in order. This one owns `owned` of them, and uses those in `wanted`."""

    def __init__(self, comm: MPI.Comm, owned: int, wanted: np.ndarray) -> None:
        starts, self.comm = np.cumsum([0, *comm.allgather(owned)]), comm
        owners = np.searchsorted(starts, wanted, side="right") - 1
        self._sf = PETSc.SF().create(comm)
        self._sf.setGraph(owned, None, np.column_stack([owners, wanted - starts[owners]]).astype(PETSc.IntType))

    def fetch(self, own: np.ndarray, copies: np.ndarray) -> None:
        arguments = _row(own.dtype, own.shape[1]), own, copies, MPI.REPLACE
        self._sf.bcastBegin(*arguments)
        self._sf.bcastEnd(*arguments)

    def combine(self, copies: np.ndarray, own: np.ndarray, op: MPI.Op) -> None:
        arguments = _row(own.dtype, own.shape[1]), copies, own, op
        self._sf.reduceBegin(*arguments)
        self._sf.reduceEnd(*arguments)
