"""The demagnetising field, with the loops around its transforms in C.

They hold no physics: the weights and the tensors come from physics/demag/. NumPy needs many passes through memory for
each of them, which on a 3D lattice take longer than the transforms.
"""

import ctypes
import functools
from importlib import resources

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...physics.demag.loops import Loops
from ...physics.demag.operator import Demag
from ...physics.demag.pair import PairDemag
from ...physics.terms import Operator
from ...support.internals import compile_c


def compiled(operator: Operator) -> Operator:
    """Returns the compiled twin of a `Demag`, and any other operator as it is."""
    # A user's subclass may do more, or take no loops.
    is_built_in = type(operator) in (Demag, PairDemag)
    return CompiledDemag(operator) if isinstance(operator, Demag) and is_built_in else operator


class CompiledDemag(Operator):
    """Gives what `demag` gives, from the same set-up."""

    def __init__(self, demag: Demag) -> None:
        self.name = demag.name
        self._demag = demag

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._demag(u, self._loops)

    @functools.cached_property
    def _loops(self) -> Loops:
        """They are compiled at their first use, so that a Problem's forms alone cost nothing."""
        return CompiledLoops(self._demag.space.comm)


class _Vectors(ctypes.Structure):
    """The struct `Vectors` of demag.c."""

    _fields_ = [("values", ctypes.c_void_p), ("row_stride", ctypes.c_int64), ("component_stride", ctypes.c_int64)]


class _Shares(ctypes.Structure):
    """The struct `Shares` of demag.c."""

    _fields_ = [
        ("sites", ctypes.c_int64),
        ("starts", ctypes.c_void_p),
        ("points", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
    ]


class CompiledLoops(Loops):
    """The loops of demag.c, which the ranks of `comm` compile together.

    Shares must have indices of 64 bits. Tensors, waves and loads must be contiguous.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._library = compile_c((resources.files(__package__) / "demag.c").read_text("utf-8"), comm)
        count = ctypes.c_int64
        address = ctypes.c_void_p
        self._library.spread.argtypes = _Shares, _Vectors, _Vectors
        self._library.gather.argtypes = _Shares, _Vectors, address
        self._library.add_local.argtypes = count, address, _Vectors, address
        self._library.multiply.argtypes = count, address, address

    def spread(self, shares: scipy.sparse.csr_array, u: np.ndarray, at_points: np.ndarray) -> None:
        at_points.fill(0)
        self._library.spread(_shares(shares), _vectors(u), _vectors(at_points))

    def gather(self, shares: scipy.sparse.csr_array, at_points: np.ndarray) -> np.ndarray:
        loads = np.empty((shares.shape[0], 3))
        self._library.gather(_shares(shares), _vectors(at_points), loads.ctypes.data)
        return loads

    def add_local(self, tensors: np.ndarray, u: np.ndarray, loads: np.ndarray) -> None:
        self._library.add_local(len(tensors), tensors.ctypes.data, _vectors(u), loads.ctypes.data)

    def multiply(self, tensors: np.ndarray, waves: np.ndarray) -> None:
        self._library.multiply(waves.size // 3, tensors.ctypes.data, waves.ctypes.data)


def _vectors(array: np.ndarray) -> _Vectors:
    row_stride, component_stride = array.strides
    return _Vectors(array.ctypes.data, row_stride // array.itemsize, component_stride // array.itemsize)


def _shares(matrix: scipy.sparse.csr_array) -> _Shares:
    return _Shares(matrix.shape[0], matrix.indptr.ctypes.data, matrix.indices.ctypes.data, matrix.data.ctypes.data)
