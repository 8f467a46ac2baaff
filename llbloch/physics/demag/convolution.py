"""Convolves a vector field on a grid with a symmetric tensor, by FFTs that skip the zeros of the padding.

The grid's axes are ordered short, middle, long. Ranks share it in slabs across the middle one. After the transform
along the long axis they exchange those for slabs of its wave numbers, and do the rest of the work there.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyfftw
import scipy.fft
from mpi4py import MPI

from .loops import Loops
from .tensors import PAIRS

#: The axes of the arrays here. The first is the component.
SHORT, MIDDLE, LONG = 1, 2, 3
#: On an axis of more points than this, the two furthest offsets may share an entry. That loses only their weak odd
#: parts, and often allows a much faster length.
MANY_POINTS = 15

#: Maps runs of offsets along x, y and z, none of them negative, to a tensor [component, x, y, z].
TensorAtOffsets = Callable[[list[np.ndarray]], np.ndarray]


def padded(points: int) -> int:
    """Returns the length of the transform along an open axis, at which the grid does not feel its own images."""
    offsets = 2 * points - 1
    if points > MANY_POINTS:
        offsets -= 1
    return scipy.fft.next_fast_len(offsets, real=True)


class Convolution:
    """Finds the convolution of a vector field with a tensor. Each rank holds a slab of both.

    Args:
        shape: The grid's number of points along x, y and z.
        periodic: Whether it repeats along each of them.
        tensor: Gives the tensor. Its component (a, b) is odd along a and b if they differ, and otherwise even.
        comm: The ranks that share the grid.

    Attributes:
        order: Which of x, y and z is the short, the middle and the long axis.
        shape: The number of points along those.
        slab_shape: The same for this rank's slab.
        source: The slab [component, short, middle, long] of the field. Its long axis is padded, with zeros that stay.
        result: Likewise that of the convolution. Its padding means nothing.
    """

    def __init__(self, shape: Sequence[int], periodic: Sequence[bool], tensor: TensorAtOffsets, comm: MPI.Comm) -> None:
        self._comm = comm
        self.order = np.argsort(shape, kind="stable")
        self.shape = [int(shape[axis]) for axis in self.order]
        self._lengths = [points if periodic[axis] else padded(points) for points, axis in zip(self.shape, self.order)]
        short, middle, long = self.shape
        padded_short, padded_middle, padded_long = self._lengths
        waves = padded_long // 2 + 1

        row_starts = middle * np.arange(comm.size + 1) // comm.size
        wave_starts = waves * np.arange(comm.size + 1) // comm.size
        self._own_rows = np.arange(row_starts[comm.rank], row_starts[comm.rank + 1])
        rows = len(self._own_rows)
        own_waves = np.diff(wave_starts)[comm.rank]
        self.slab_shape = short, rows, long

        self.source = pyfftw.zeros_aligned((3, short, rows, padded_long))
        self.result = pyfftw.zeros_aligned((3, short, rows, padded_long))
        # With an even length, the rows of a transform could all compete for the same few lines of the cache.
        odd_length = own_waves | 1
        #: The transform along all axes, at this rank's wave numbers of the long one.
        self._spectrum = pyfftw.zeros_aligned((3, padded_short, padded_middle, odd_length), complex)
        #: The same before the last two transforms. In a film an array of its own spares FFTW a buffer. In 3D that would
        #: only crowd the processor's cache.
        self._long_spectrum = self._spectrum
        if padded_short == 1:
            self._long_spectrum = pyfftw.zeros_aligned(self._spectrum.shape, complex)
        if comm.size == 1:
            #: This rank's slab, transformed along the long axis alone.
            self._slab_spectrum = self._long_spectrum[:, :short, :middle, :waves]
        else:
            self._slab_spectrum = pyfftw.zeros_aligned((3, short, rows, waves), complex)
            self._by_rows = _message(self._slab_spectrum, self._slab_spectrum.shape, LONG, wave_starts)
            self._by_waves = _message(self._long_spectrum, (3, short, middle, own_waves), MIDDLE, row_starts)

        self._long_forward = _plan(self.source, self._slab_spectrum, LONG, "FFTW_FORWARD")
        self._long_backward = _plan(self._slab_spectrum, self.result, LONG, "FFTW_BACKWARD")
        before_middle = self._long_spectrum[:, :short]
        after_middle = self._spectrum[:, :short]
        self._middle_forward = _plan(before_middle, after_middle, MIDDLE, "FFTW_FORWARD")
        self._middle_backward = _plan(after_middle, before_middle, MIDDLE, "FFTW_BACKWARD")
        self._short_forward = _plan(self._spectrum, self._spectrum, SHORT, "FFTW_FORWARD")
        self._short_backward = _plan(self._spectrum, self._spectrum, SHORT, "FFTW_BACKWARD")

        #: The tensor's transform [component, short, middle, long], which is real.
        self._tensor = self._transformed(tensor)

    def __call__(self, loops: Loops) -> None:
        """Finds `result` from `source`. It is collective."""
        short, middle, _ = self.shape
        self._long_forward()
        self._share_by_waves()
        self._long_spectrum[:, :short, middle:] = 0
        self._spectrum[:, short:] = 0
        self._middle_forward()
        self._short_forward()
        loops.multiply(self._tensor, self._spectrum)
        self._short_backward()
        self._middle_backward()
        self._share_by_rows()
        self._long_backward()

    def _transformed(self, tensor: TensorAtOffsets) -> np.ndarray:
        """Returns the tensor's transform at this rank's waves, with the factor that FFTW's inverse leaves out."""
        short, middle, long = self.shape
        padded_short, padded_middle, padded_long = self._lengths
        waves = self._slab_spectrum.shape[LONG]
        offsets = [np.arange(short), self._own_rows, np.arange(long)]
        along_xyz = tensor([offsets[place] for place in np.argsort(self.order)])
        values = along_xyz.transpose(0, *(1 + self.order))

        result = pyfftw.empty_aligned((len(PAIRS), *self._spectrum.shape[1:]))
        for place, (a, b) in enumerate(PAIRS):
            odd_in_short, odd_in_middle, odd_in_long = (a != b and axis in (a, b) for axis in self.order)
            # The component passes between the ranks in the arrays that a field's first component takes.
            self._slab_spectrum[0] = _real_transform(values[place], 2, padded_long, odd_in_long)[..., :waves]
            self._share_by_waves()
            component = self._long_spectrum[0, :short, :middle].real
            component = _real_transform(component, 1, padded_middle, odd_in_middle)
            component = _real_transform(component, 0, padded_short, odd_in_short)
            # Each of the two odd axes has left out a factor i.
            sign = 1 if a == b else -1
            result[place] = sign / np.prod(self._lengths) * component
        return result

    def _share_by_waves(self) -> None:
        if self._comm.size > 1:
            self._comm.Alltoallw(self._by_rows, self._by_waves)

    def _share_by_rows(self) -> None:
        if self._comm.size > 1:
            self._comm.Alltoallw(self._by_waves, self._by_rows)


def _plan(before: np.ndarray, after: np.ndarray, axis: int, direction: str) -> Callable[[], None]:
    """Returns a function that transforms one array into the other along an axis."""
    is_identity = before is after and before.shape[axis] == 1
    if is_identity or not before.size:
        return lambda: None
    # Timed plans would make the rounding, and so the steps, differ from run to run.
    return pyfftw.FFTW(before, after, [axis], direction, ["FFTW_ESTIMATE"]).execute


def _message(array: np.ndarray, used_shape: Sequence[int], axis: int, starts: np.ndarray) -> list:
    """Returns the argument of `Alltoallw` that gives each rank one block of a complex array.

    Args:
        array: What is sent or received.
        used_shape: The shape of its leading part, which the blocks fill.
        axis: The axis along which that is divided.
        starts: Where each rank's block starts along it, and where the last one ends.
    """
    counts = []
    types = []
    for start, length in zip(starts, np.diff(starts)):
        block_shape = list(used_shape)
        block_shape[axis] = length
        corner = [0] * array.ndim
        corner[axis] = start
        if all(block_shape):
            counts.append(1)
            types.append(MPI.C_DOUBLE_COMPLEX.Create_subarray(array.shape, block_shape, corner).Commit())
        else:  # MPI has no empty subarrays.
            counts.append(0)
            types.append(MPI.BYTE)
    displacements = [0] * len(counts)
    return [array, (counts, displacements), types]


def _real_transform(values: np.ndarray, axis: int, length: int, is_odd: bool) -> np.ndarray:
    """Returns the transform of an even function, or that of an odd one over i, from its values at offsets from 0 up."""
    offsets = np.arange(values.shape[axis])
    # Each value stands for its mirror image too, unless the two share an entry.
    weights = np.where(2 * offsets % length == 0, 1.0, 2.0)
    later_axes = tuple(range(1, values.ndim - axis))
    spectrum = scipy.fft.fft(np.expand_dims(weights, later_axes) * values, length, axis)
    return spectrum.imag if is_odd else spectrum.real
