"""Keeps the ranks together when something goes wrong on only some of them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from .errors import InputError, RunError

T = TypeVar("T")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank the first rank's error from the block, which must make no collective call after it."""
    error: Exception | None = None
    try:
        yield
    except (InputError, RunError, OSError) as local:
        error = local
    if comm.size > 1 and comm.allreduce(error is not None, op=MPI.LOR):
        error = next(error for error in comm.allgather(error) if error)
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
    """The place of each row among those of all ranks, sorted by the last column first."""
    every, parts = comm.gather(keys), None
    if every:
        parts = np.split(np.lexsort(np.concatenate(every).T).argsort(), np.cumsum(list(map(len, every)))[:-1])
    return comm.scatter(parts)


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Calls `function` on rank 0 alone. Every rank gets its result or its error."""
    if comm.size == 1:
        return function()
    result = None
    with together(comm):
        if comm.rank == 0:
            result = function()
    return comm.bcast(result)
