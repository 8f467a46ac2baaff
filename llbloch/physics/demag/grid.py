"""A uniform grid around the magnet, on which the moments at its sites act on each other."""

import ctypes
import functools
import itertools
import math
from importlib import resources
from typing import Any

import numpy as np
from mpi4py import MPI

from ...space import Space
from ...support.constants import MU_0
from ...support.errors import InputError
from ...support.halo import HaloExchange
from ...support.internals import compile_c
from ...support.limits import memory
from ...support.simplices import volumes
from . import newell, periodic
from .convolution import Convolution, padded

#: A grid with more points than this for each node is coarsened, as far as the exchange length allows.
SPARSE = 30
#: Cells are flat or long if their usual extent along an axis differs from their usual size by more than this factor.
STRETCHED = 1.5
#: The transforms take about this much for each point of the padded grid, while they are set up.
BYTES = 100


def choose_spacing(space: Space, exchange_length: float) -> np.ndarray:
    """That of the mesh if it is a lattice. Otherwise that of its nodes, or finer where they are graded."""
    comm, vertices, (low, high) = space.comm, space.vertices, space.bounds
    limit = SPARSE * space.scalar.dim()
    step = comm.allreduce(np.ptp(vertices, axis=1).min(axis=0, initial=np.inf), op=np.minimum)
    position = (space.mesh.coordinates.dat.data_ro - low) / step
    off_lattice = comm.allreduce(np.abs(position - position.round()).max(initial=0), op=max)
    if off_lattice < 1e-3 and np.prod((high - low) / step * space.degree) < limit:
        return step / space.degree
    # The side of the cube that holds each cell, as on a lattice.
    sides = (math.factorial(space.dim) * volumes(vertices)) ** (1 / space.dim) / space.degree
    count, total, logs = comm.allreduce(np.array([len(sides), np.sum(sides**space.dim), np.log(sides).sum()]))
    coarse, typical = (total / count) ** (1 / space.dim), math.exp(logs / count)
    # A finer grid would be more accurate still, but could make some energies negative.
    h = 0.85 * max(min(coarse, exchange_length), typical, coarse / 3)
    # Flat or long cells need a grid of their own shape, or a site's moment would fill only a part of its volume.
    extents = np.exp(comm.allreduce(np.log(np.ptp(vertices, axis=1)).sum(axis=0)) / count) / space.degree
    stretch = extents / typical
    if np.abs(np.log(stretch)).max() < math.log(STRETCHED):
        stretch = np.ones(space.dim)
    affordable = (np.prod((high - low) / stretch) / limit) ** (1 / space.dim)
    return stretch * max(h, min(exchange_length / stretch.max(), affordable))


class Grid:
    """Maps u at the sites to the loads m Pᵀ G P m u + local u.

    P is multilinear, m are the moments, and G is Newell's tensor without its self term.
    """

    def __init__(self, space: Space, spacing: np.ndarray, sites: np.ndarray, moments: np.ndarray) -> None:
        (low, high, repeats), comm = space.box, space.comm
        cells = np.maximum(np.round((high - low) / spacing), 1 + 2 * repeats).astype(int)
        h = (high - low) / cells
        # Across a thin axis the grid's cells fill the box. Along the others their centres reach its faces.
        thin, wraps = cells <= 2, [*repeats, False][:3]
        shape = [int(n) - wrap for n, wrap in zip([*(cells + ~thin), 1], map(int, wraps))]
        _check_size(shape, h, space)
        self.library = compile_c((resources.files(__package__) / "grid.c").read_text("utf-8"), comm)
        self.library.spread.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
        self.library.gather.argtypes = *self.library.spread.argtypes, ctypes.c_void_p
        self.convolution, sides = Convolution(shape, wraps, comm, self.library), np.array([*h, space.section][:3])
        tensor: Any = newell.tensor
        if repeats.any():
            tensor = functools.partial(periodic.tensor, periods=[*(cells * repeats), 0][:3])
        self.convolution.set_tensor(functools.partial(tensor, sides=sides))
        self.convolution.tensor *= MU_0 * (space.section or 1) / h.prod()
        position = np.pad((sites - low) / h - thin / 2, [(0, 0), (0, 3 - space.dim)])[:, self.convolution.order]
        site, index, weights = _shares(
            position, np.array(self.convolution.shape), np.array(wraps)[self.convolution.order]
        )
        #: A symmetric tensor for each site.
        self.local = np.zeros((len(sites), 6))
        points, plane, *buffers = self._address(index, comm)
        self.arrays = (
            np.searchsorted(site, np.arange(len(sites) + 1)),
            points,
            weights * moments[site],
            self.local,
            *buffers,
        )
        self.transfer = np.array([len(sites), plane, *(array.ctypes.data for array in self.arrays)])
        self.address = self.transfer.ctypes.data

    def __call__(self, u: np.ndarray) -> np.ndarray:
        u = u if u.strides[1] == 8 and u.dtype == float else np.ascontiguousarray(u, dtype=float)
        arguments, load = (self.address, u.ctypes.data, u.strides[0] // 8), np.empty((len(u), 3))
        self.arrays[4].fill(0)
        self.library.spread(*arguments)
        self._convolve_shared() if self.exchange else self.convolution()
        self.library.gather(*arguments, load.ctypes.data)
        return load

    def tensor_loads(self, shares: np.ndarray) -> np.ndarray:
        """Returns the tensors [site, 6] that give the loads of a u that is one vector times each site's share."""
        return newell.as_symmetric(np.stack([self(np.outer(shares, axis)) for axis in np.eye(3)], axis=1))

    def _address(self, index: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """The offsets of some points in a buffer, that of each next component, and the buffers before and after.

        One rank uses the transform's own. Several keep the points that they touch, and exchange them with the owners.
        """
        transform, self.exchange = self.convolution, None
        if comm.size == 1:
            offsets = np.ravel_multi_index(tuple(index.T), transform.source.shape[1:])
            return offsets, transform.source[0].size, transform.source, transform.result
        short, middle, long = transform.shape
        touched, which = np.unique(
            np.ravel_multi_index(tuple(index.T[[1, 0, 2]]), (middle, short, long)), return_inverse=True
        )
        self.own = np.zeros((transform.source.shape[2] * short * long, 3))
        self.exchange, buffer = HaloExchange(comm, len(self.own), touched), np.zeros((len(touched), 3))
        return 3 * which, 1, buffer, buffer

    def _convolve_shared(self) -> None:
        assert self.exchange
        transform, buffer, (short, _, long) = self.convolution, self.arrays[4], self.convolution.shape
        slab = self.own.reshape(-1, short, long, 3).transpose(3, 1, 0, 2)
        self.own.fill(0)
        self.exchange.combine(buffer, self.own, MPI.SUM)
        transform.source[..., :long] = slab
        transform()
        for a in range(3):
            slab[a] = transform.result[a, ..., :long]
        self.exchange.fetch(self.own, buffer)


def _shares(position: np.ndarray, shape: np.ndarray, wraps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The site, the grid's point and the weight of each multilinear share, in the order of the sites."""
    position = np.clip(position, 0, shape - 1 + wraps)
    position = np.where(np.abs(position - position.round()) < 1e-6, position.round(), position)
    corners, low = np.array(list(itertools.product((0, 1), repeat=3))), position.astype(int)
    weights = np.stack(
        [np.where(corner, position - low, 1 - position + low).prod(axis=1) for corner in corners], axis=1
    )
    site, corner = weights.nonzero()
    return site, (low[site] + corners[corner]) % shape, weights[site, corner]


def _check_size(shape: list[int], h: np.ndarray, space: Space) -> None:
    points = math.prod(shape)
    needed = BYTES * (8.0 * points if points > 1e10 else math.prod(map(padded, shape)))
    if needed > (available := memory(space.comm)) * 0.7:
        filled = space.comm.allreduce(volumes(space.vertices).sum()) / np.prod(space.bounds[1] - space.bounds[0])
        raise InputError(f"demag: its grid of {' x '.join(map(str, shape))} points, {h.min():.2g} m apart, needs "
                         f"{needed / 2**30:.3g} GiB of the {available / 2**30:.3g} GiB here. It spans the box around "
                         f"all bodies, which fill {filled:.2g} of it: move them closer, or run each one.")  # fmt: skip
