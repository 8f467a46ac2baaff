"""Applies the patches and links between close bodies, which `gaps` finds.

With ū the weighted mean of u over one side of a patch, and ℓ the sum of its members' tensors times their u, a patch has
the energy ℓ₁·ū₂ + ū₁·ℓ₂. A link with the tensor T has the energy ū₁·T ū₂, with the means over two whole bodies.
"""

import ctypes
from importlib import resources
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from pyfftw import zeros_aligned

from ...support.internals import compile_c
from .newell import PAIRS, as_symmetric

#: In coupling.c a vector has a fourth component, which is zero.
WIDTH = 4
#: The structs of coupling.c. The two sides of the patch p have the numbers 2p and 2p + 1.
MEMBER = np.dtype([("columns", float, (3, WIDTH)), ("weight", float), ("site", np.int32), ("side", np.int32)])
LINK = np.dtype([("columns", float, (3, WIDTH)), ("first", np.int32), ("second", np.int32)])
PART = np.dtype([("weight", float), ("site", np.int32), ("body", np.int32)])
#: A patch keeps ū and ℓ for each of its sides.
SUMS_PER_PATCH = 4 * WIDTH


def as_columns(tensors: np.ndarray) -> np.ndarray:
    """Returns symmetric tensors [row, 6] as the structs have them."""
    columns = np.zeros((len(tensors), 3, WIDTH))
    for (a, b), values in zip(PAIRS, tensors.T):
        columns[:, a, b] = columns[:, b, a] = values
    return columns


class Tables(NamedTuple):
    """One rank's share of the coupling."""

    members: np.ndarray
    #: The patches that have members here. The first of them are those that lie on several ranks.
    patch_count: int
    shared_patch_count: int
    links: np.ndarray
    body_count: int
    #: The weight that a site has in the mean of a body.
    part_sites: np.ndarray
    part_bodies: np.ndarray
    part_weights: np.ndarray


_COUNTS = "site_count", "member_count", "link_count", "part_count", "patch_count", "body_count"


class _Arguments(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in _COUNTS),
        *((name, ctypes.c_void_p) for name in ("members", "links", "parts", "sides", "means", "fields", "work")),
    ]


class Coupling:
    """A symmetric operator on u at this rank's `site_count` own sites."""

    def __init__(self, tables: Tables, site_count: int, comm: MPI.Comm) -> None:
        self.site_count = site_count
        self.comm = comm
        self.library = compile_c((resources.files(__package__) / "coupling.c").read_text("utf-8"), comm)
        self.library.collect.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
        self.library.deliver.argtypes = ctypes.c_void_p, ctypes.c_void_p
        parts = np.zeros(len(tables.part_sites), PART)
        parts["weight"] = tables.part_weights
        parts["site"] = tables.part_sites
        parts["body"] = tables.part_bodies
        # One buffer has all that the ranks must add up, so that one message does it.
        mean_count = WIDTH * tables.body_count
        sums = zeros_aligned(mean_count + SUMS_PER_PATCH * tables.patch_count)
        self.shared_sums = sums[: mean_count + SUMS_PER_PATCH * tables.shared_patch_count]
        #: Keeps the arrays alive that C has the addresses of.
        self.arrays = {
            "members": tables.members,
            "links": tables.links,
            "parts": parts,
            "sides": sums[mean_count:],
            "means": sums[:mean_count],
            "fields": zeros_aligned(mean_count),
            "work": zeros_aligned(WIDTH * site_count),
        }
        self.arguments = _Arguments(
            site_count=site_count,
            member_count=len(tables.members),
            link_count=len(tables.links),
            part_count=len(parts),
            patch_count=tables.patch_count,
            body_count=tables.body_count,
            **{name: array.ctypes.data for name, array in self.arrays.items()},
        )
        self.address = ctypes.addressof(self.arguments)

    def add(self, u: np.ndarray, load: np.ndarray) -> None:
        """Adds the loads of u to `load`, which must be contiguous. It is collective."""
        if u.strides[1] != u.itemsize or u.dtype != float:
            u = np.ascontiguousarray(u, dtype=float)
        self.library.collect(self.address, u.ctypes.data, u.strides[0] // u.itemsize)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, self.shared_sums)
        self.library.deliver(self.address, load.ctypes.data)

    def row_sums(self) -> np.ndarray:
        """Returns the tensors [site, 6] that give the loads of a uniform u."""
        loads = np.zeros((3, self.site_count, 3))
        for direction, load in zip(np.eye(3), loads):
            self.add(np.tile(direction, (self.site_count, 1)), load)
        return as_symmetric(loads.swapaxes(0, 1))
