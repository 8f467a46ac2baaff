"""Estimates of memory, so that a problem too large is refused before it is built."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from .errors import InputError

#: The most that PETSc's 32-bit indices can number.
MAX_UNKNOWNS = 2**31 - 1
#: Three components each of u and H, for each sublattice. A size is checked before there is a Problem to ask.
UNKNOWNS_PER_NODE = 6
#: An unknown takes a fixed number of bytes, and more for each node of a cell, since those lengthen its matrix row.
BYTES_PER_UNKNOWN = 400
BYTES_PER_CELL_NODE = 400
GIB = 2**30


def memory(comm: MPI.Comm) -> float:
    """Returns the bytes of all hosts together, or of their containers or jobs. It is collective."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    own = min([physical, *cgroup_limits(Path("/"))])
    by_host = dict(comm.allgather((MPI.Get_processor_name(), own)))
    return sum(by_host.values())


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yields the limits in bytes of this process's control groups and their parents, in both versions of cgroups.

    Args:
        root: The folder that holds proc/ and sys/.
    """
    groups = ["0::/", "0:memory:/"]  # A container may hide its own path.
    with contextlib.suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()

    for group in groups:
        _, controllers, path = group.split(":", 2)
        if not controllers:  # Version 2 has one tree for all controllers.
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            file_name = "memory.limit_in_bytes"
        else:
            continue
        tree = root / "sys/fs/cgroup" / controllers
        own = Path(path.lstrip("/"))
        for folder in (own, *own.parents):
            # A group with no limit has no such file, or the word "max" in it.
            with contextlib.suppress(OSError, ValueError):
                yield int((tree / folder / file_name).read_text())


def check_size(dim: int, cells: float, degree: int, comm: MPI.Comm, sublattices: int = 1) -> None:
    """Raises an InputError if so many simplices, with elements of this degree, would not fit. It is collective."""
    # A box of dim! simplices has degree^dim nodes of its own.
    unknowns = UNKNOWNS_PER_NODE * sublattices * cells * degree**dim / math.factorial(dim)
    nodes_per_cell = math.comb(degree + dim, dim)
    needed = unknowns * (BYTES_PER_UNKNOWN + BYTES_PER_CELL_NODE * sublattices * nodes_per_cell)
    available = memory(comm)
    if needed > available or unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"{unknowns:.2g} unknowns need about {needed / GIB:.3g} GiB, past the limit of {available / GIB:.3g} GiB "
            f"of memory or {MAX_UNKNOWNS:.2g} unknowns; use fewer cells or a lower degree"
        )


def can_factorise(dim: int, nodes: int, comm: MPI.Comm, sublattices: int = 1) -> bool:
    """Returns whether the LU factors for so many nodes take less than half of the memory. It is collective."""
    return sublattices**2 * _bytes_of_factors(dim, nodes) < memory(comm) / 2


def _bytes_of_factors(dim: int, nodes: int) -> float:
    """Returns an estimate from the fill of nested dissection, which grows as n, n log n and n^(4/3)."""
    if dim == 1:
        return 4e3 * nodes
    if dim == 2:
        return 1.5e3 * nodes * math.log2(nodes)
    return 5e3 * nodes ** (4 / 3)
