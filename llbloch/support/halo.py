"""Moves rows of numbers between the ranks that own them and others that use them."""

import functools

import numpy as np
from firedrake import PETSc
from mpi4py import MPI


class HaloExchange:
    """Connects each rank's copies of some rows to the ranks that own them. Making it and using it are collective.

    The arrays are contiguous and have two axes. `own` has the rows that this rank owns, and `copies` has one row for
    each that it wants.

    Args:
        comm: The ranks. The rows are numbered through them in order.
        owned: How many rows this rank owns.
        wanted: The numbers of the rows that it uses, whoever owns them.
    """

    def __init__(self, comm: MPI.Comm, owned: int, wanted: np.ndarray) -> None:
        self.comm = comm
        first_rows = np.cumsum([0, *comm.allgather(owned)])
        owners = np.searchsorted(first_rows, wanted, side="right") - 1
        places = np.column_stack([owners, wanted - first_rows[owners]])
        self._star_forest = PETSc.SF().create(comm)
        self._star_forest.setGraph(owned, None, places.astype(PETSc.IntType))

    def fetch(self, own: np.ndarray, copies: np.ndarray) -> None:
        """Overwrites the copies with their owners' rows."""
        row = _row_type(own.dtype, own.shape[1])
        self._star_forest.bcastBegin(row, own, copies, MPI.REPLACE)
        self._star_forest.bcastEnd(row, own, copies, MPI.REPLACE)

    def combine(self, copies: np.ndarray, own: np.ndarray, op: MPI.Op) -> None:
        """Merges every rank's copies into their owners' rows, by an operation such as MPI.SUM."""
        row = _row_type(own.dtype, own.shape[1])
        self._star_forest.reduceBegin(row, copies, own, op)
        self._star_forest.reduceEnd(row, copies, own, op)


@functools.cache
def _row_type(dtype: np.dtype, width: int) -> MPI.Datatype:
    number = MPI.Datatype.fromcode(dtype.char)
    if width == 1:  # PETSc cannot add rows of one.
        return number
    return number.Create_contiguous(width).Commit()
