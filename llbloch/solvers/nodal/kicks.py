"""Adds half a step's thermal noise to u."""

import ctypes

import firedrake as fd
import numpy as np
from scipy.special import ndtri

from ...physics.equation import Equation
from ...support.coefficients import from_values
from ...support.parallel import ordered
from ..pointwise.graph import TIME
from ..pointwise.values import Values
from .draws import Draws
from .kernel import Kernel


class Kicks:
    def __init__(self, equation: Equation, kernel: Kernel, seed: int) -> None:
        space, self.kernel = equation.space, kernel
        self.draws = Draws(space.comm, seed, space.labels, space.scalar.dim(), 1, stream=0)
        # Sixteen bits pick one of these. NumPy's own normal numbers would cost half as much as the rest of a step.
        quantiles = ndtri((np.arange(2**16) + 0.5) / 2**16)
        self.normals = (quantiles / quantiles.std()).astype(np.float32)
        self.flux = Flux(equation, kernel, seed) if equation.has_lambda_e else None
        #: The last kick's spread at each node, along u and across it.
        self.sizes = np.zeros((len(space.labels), 2))
        self.kick, pointer = kernel.library.kick, ctypes.c_void_p
        self.kick.argtypes, self.kick.restype = (pointer, ctypes.c_double, *[pointer] * 5), ctypes.c_double
        self.arguments = [array.ctypes.data for array in (self.normals, self.draws.values, self.draws.rows)]

    def __call__(self, t: float, k: float, u: np.ndarray, number: int) -> float:
        """Changes u. Returns this rank's inverse of the longest step that samples its local terms well."""
        self.kernel.set_time(t)
        self.draws.draw(number)
        needed = self.kick(self.kernel.address, k, *self.arguments, u.ctypes.data, self.sizes.ctypes.data)
        if self.flux:
            self.flux(t, k, u, number, self.sizes)
        return needed


class Flux:
    """The noise of exchange damping. Its load has the covariance kT k times the stiffness matrix of λe."""

    def __init__(self, equation: Equation, kernel: Kernel, seed: int) -> None:
        space, patch, self.kernel = equation.space, kernel.patch, kernel
        labels = from_values(
            fd.FunctionSpace(space.mesh, "DG", 0), ordered(space.comm, space.rounded(space.vertices.mean(axis=1)))
        )
        count = space.comm.allreduce(len(space.cells))
        self.draws = Draws(
            space.comm, seed, patch.at_centres(labels)[:, 0].astype(np.int64), count, space.dim, stream=1
        )
        self.entries = kernel.ode.flux
        self.values, self.t = Values(self.entries, patch.at_centres), np.nan
        self.revision = kernel.revision
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        kernel.library.flux.argtypes = (
            pointer,
            ctypes.c_double,
            integer,
            integer,
            *[pointer] * 3,
            integer,
            *[pointer] * 3,
        )

    def __call__(self, t: float, k: float, u: np.ndarray, number: int, sizes: np.ndarray) -> None:
        patch = self.kernel.patch
        varies = any(TIME in node.sources or node.sources & set(self.kernel.functions) for node in self.entries)
        if self.revision != self.kernel.revision:
            self.revision = self.kernel.revision
            self.t = np.nan
        if np.isnan(self.t) or (varies and t != self.t):
            self._measure(t)
        self.draws.draw(number)
        arrays = patch.nodes, self.slopes, self.roots, self.draws.values, self.draws.rows, u
        nodes, slopes, roots, *rest = (array.ctypes.data for array in arrays)
        stride = 9 * (len(self.roots) > 1)
        self.kernel.library.flux(
            self.kernel.address, k**0.5, len(patch.volume), patch.dim, nodes, slopes, roots, stride, *rest
        )
        sizes += k**0.5 * self.spread

    def _measure(self, t: float) -> None:
        patch, is_first, self.t = self.kernel.patch, np.isnan(self.t), t
        self.values.resample()
        self.values.update(t)
        entries = np.column_stack(np.broadcast_arrays(*(np.atleast_1d(self.values[node]) for node in self.entries)))
        if entries.shape[1] == 1:
            self.roots = np.sqrt(entries)[..., None] * np.eye(3)
        else:
            sizes, axes = np.linalg.eigh(entries.reshape(-1, 3, 3))
            self.roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None] @ axes.swapaxes(1, 2)
        if is_first:
            mass = self.kernel.mass[np.where(patch.is_owned, patch.nodes, 0)] if patch.owned else patch.nodes
            self.slopes = np.ascontiguousarray(np.sqrt(patch.volume)[:, None, None] * patch.slopes.T / mass[..., None])
        variances = (self.slopes**2).sum(axis=2) * entries.max(axis=1, keepdims=True)
        self.spread = np.sqrt(np.bincount(patch.nodes[patch.is_owned], variances[patch.is_owned], patch.owned))[:, None]
