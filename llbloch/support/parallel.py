"""Small collective operations, among them those that keep the ranks together when only some of them fail."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from .errors import InputError, RunError

T = TypeVar("T")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Makes every rank raise if the block raises an InputError, a RunError or an OSError on any.

    All raise the error of the first rank that has one. The block must make no collective call after a statement that
    may fail, since the other ranks would wait in it for ever.
    """
    error: Exception | None = None
    try:
        yield
    except (InputError, RunError, OSError) as local:
        error = local
    if comm.size > 1 and comm.allreduce(error is not None, op=MPI.LOR):
        by_rank = comm.allgather(error)
        error = next(failure for failure in by_rank if failure)
    if error:
        raise error


def everywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Returns whether a condition holds on every rank."""
    if comm.size == 1:
        return bool(condition)
    return comm.allreduce(bool(condition), op=MPI.LAND)


def gathered(comm: MPI.Comm, values: Sequence[float]) -> np.ndarray:
    """Returns some numbers of every rank, as [rank, number]. Unlike a reduction, it adds in the same order always."""
    own = np.array(values, dtype=float)
    if comm.size == 1:
        return own[None]
    by_rank = np.empty((comm.size, len(own)))
    comm.Allgather(own, by_rank)
    return by_rank


def ordered(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Returns the place of each of this rank's rows among those of all ranks, sorted by the last column first."""
    keys_by_rank = comm.gather(keys)
    places_by_rank = None
    if keys_by_rank is not None:  # Only rank 0 has them.
        order = np.lexsort(np.concatenate(keys_by_rank).T)
        ends = np.cumsum([len(part) for part in keys_by_rank])
        places_by_rank = np.split(order.argsort(), ends[:-1])
    return comm.scatter(places_by_rank)


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Calls `function` on rank 0 alone. Every rank gets its result or its error."""
    if comm.size == 1:
        return function()
    result = None
    with together(comm):
        if comm.rank == 0:
            result = function()
    return comm.bcast(result)
