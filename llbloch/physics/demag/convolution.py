"""Convolves a vector field on a grid with a symmetric tensor, by FFTs that skip the zeros of the padding.

The grid's axes are ordered short, middle, long. Ranks share it in slabs across the middle one. After the transform
along the long axis they exchange those for slabs of its wave numbers, and do the rest of the work there.
"""

import ctypes
from collections.abc import Callable, Sequence

import numpy as np
import pyfftw
import scipy.fft
from mpi4py import MPI

from .newell import PAIRS


def padded(n: int) -> int:
    """On a long axis the two furthest offsets may share an entry, which loses only their weak odd parts."""
    return scipy.fft.next_fast_len(2 * n - (2 if n > 15 else 1), real=True)


class Convolution:
    def __init__(self, shape: Sequence[int], periodic: Sequence[bool], comm: MPI.Comm, library: ctypes.CDLL) -> None:
        """`shape` and `periodic` are by the axes x, y and z."""
        self.comm, self.library, self.order = comm, library, np.argsort(shape, kind="stable")
        self.shape = [int(shape[axis]) for axis in self.order]
        self.padded = [n if periodic[axis] else padded(n) for n, axis in zip(self.shape, self.order)]
        (short, middle, _), waves = self.shape, self.padded[2] // 2 + 1
        #: Where each rank's slab starts, across the middle axis and across the wave numbers.
        self.rows, self.waves = (n * np.arange(comm.size + 1) // comm.size for n in (middle, waves))
        rows, own_waves = (np.diff(starts)[comm.rank] for starts in (self.rows, self.waves))
        #: This rank's slabs [component, short, middle, long and padding], before and after.
        self.source, self.result = (pyfftw.zeros_aligned((3, short, rows, self.padded[2])) for _ in range(2))
        # With an even length, the rows of a transform could all compete for the same few lines of the cache.
        self.spectrum = pyfftw.zeros_aligned((3, *self.padded[:2], own_waves | 1), complex)
        self.half = (
            pyfftw.zeros_aligned((3, short, rows, waves), complex)
            if comm.size > 1
            else self.spectrum[:, :short, :middle, :waves]
        )
        steps = [(self.source, self.half, self.result, 3)]
        steps += [(view, view, view, axis) for view, axis in ((self.spectrum[:, :short], 2), (self.spectrum, 1))]
        self.forward = [_plan(before, after, axis, "FFTW_FORWARD") for before, after, _, axis in steps]
        self.backward = [_plan(after, last, axis, "FFTW_BACKWARD") for _, after, last, axis in steps]
        if comm.size > 1:
            self.blocks = _blocks(self.half.shape, self.half.shape, 3, self.waves)
            self.transposed = _blocks(self.spectrum.shape, (3, short, 0, own_waves), 2, self.rows)

    def set_tensor(self, tensor: Callable[[list[np.ndarray]], np.ndarray]) -> None:
        """`tensor` gives [component, x, y, z] at offsets from 0 up. Its parity gives the rest."""
        (short, middle, long), rank = self.shape, self.comm.rank
        offsets = [np.arange(short), np.arange(*self.rows[rank : rank + 2]), np.arange(long)]
        values = tensor([offsets[i] for i in np.argsort(self.order)]).transpose(0, *(1 + self.order))
        self.tensor = np.empty((6, *self.spectrum.shape[1:]))
        for c, (a, b) in enumerate(PAIRS):
            odd = [a != b and axis in (a, b) for axis in self.order]
            self.half[0] = _transform(values[c], 2, self.padded[2], odd[2])[..., : self.half.shape[3]]
            self._transpose(forward=True)
            part = self.spectrum[0, :short, :middle].real
            for axis in (1, 0):
                part = _transform(part, axis, self.padded[axis], odd[axis])
            self.tensor[c] = (1 if a == b else -1) / np.prod(self.padded) * part
        self.arguments = [ctypes.c_int64(self.tensor[0].size), *(a.ctypes for a in (self.tensor, self.spectrum))]

    def __call__(self) -> None:
        """Finds `result` from `source`."""
        short, middle, _ = self.shape
        self.forward[0]()
        self._transpose(forward=True)
        self.spectrum[:, :short, middle:] = self.spectrum[:, short:] = 0
        self.forward[1]()
        self.forward[2]()
        self.library.multiply(*self.arguments)
        self.backward[2]()
        self.backward[1]()
        self._transpose(forward=False)
        self.backward[0]()

    def _transpose(self, forward: bool) -> None:
        if self.comm.size > 1:
            ends = [self.half, *self.blocks], [self.spectrum, *self.transposed]
            self.comm.Alltoallw(*(ends if forward else ends[::-1]))


def _plan(before: np.ndarray, after: np.ndarray, axis: int, direction: str) -> Callable[[], None]:
    """Timed plans would make the rounding, and so the steps, differ from run to run."""
    if not before.size or (before is after and before.shape[axis] == 1):
        return lambda: None
    return pyfftw.FFTW(before, after, [axis], direction, ["FFTW_ESTIMATE"]).execute


def _blocks(shape: Sequence[int], block: Sequence[int], axis: int, starts: np.ndarray) -> tuple:
    """The counts, displacements and types of the blocks of an array that go to each rank."""
    counts, types = [], []
    for start, length in zip(starts, np.diff(starts)):
        sizes, corner = [*block[:axis], length, *block[axis + 1 :]], [start * (i == axis) for i in range(4)]
        counts.append(int(all(sizes)))
        types.append(MPI.C_DOUBLE_COMPLEX.Create_subarray(shape, sizes, corner).Commit() if all(sizes) else MPI.BYTE)
    return (counts, [0] * len(counts)), types


def _transform(values: np.ndarray, axis: int, size: int, odd: bool) -> np.ndarray:
    """The transform of an even function, or that of an odd one over i, from its values at offsets from 0 up."""
    offsets = np.arange(values.shape[axis])
    weights = np.where(2 * offsets % size == 0, 1.0, 2.0).reshape(-1, *[1] * (values.ndim - 1 - axis))
    spectrum = scipy.fft.fft(weights * values, size, axis)
    return spectrum.imag if odd else spectrum.real
