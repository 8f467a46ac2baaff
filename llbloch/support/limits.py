"""Estimates of memory, so that a problem too large is refused before it is built."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from .errors import InputError

MAX_UNKNOWNS = 2**31 - 1


def memory(comm: MPI.Comm) -> float:
    """The bytes of all hosts together, or of their containers or jobs."""
    size = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits(Path("/"))])
    return sum(dict(comm.allgather((MPI.Get_processor_name(), size))).values())


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and its parents, in both versions."""
    groups = ["0::/", "0:memory:/"]  # A container may hide its own path.
    with contextlib.suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (group.split(":", 2) for group in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (own := Path(path.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def check_size(dim: int, cells: float, degree: int, comm: MPI.Comm) -> None:
    unknowns = 6 * cells * degree**dim / math.factorial(dim)
    needed, available = unknowns * (400 + 400 * math.comb(degree + dim, dim)), memory(comm)
    if needed > available or unknowns > MAX_UNKNOWNS:
        raise InputError(f"{unknowns:.2g} unknowns need about {needed / 2**30:.3g} GiB, past the limit of "
                         f"{available / 2**30:.3g} GiB of memory or {MAX_UNKNOWNS:.2g} unknowns; "
                         "use fewer cells or a lower degree")  # fmt: skip


def can_factorise(dim: int, nodes: int, comm: MPI.Comm) -> bool:
    """Whether LU factors, with the fill of nested dissection, take less than half of the memory."""
    return {1: 4e3 * nodes, 2: 1.5e3 * nodes * math.log2(nodes), 3: 5e3 * nodes ** (4 / 3)}[dim] < memory(comm) / 2
