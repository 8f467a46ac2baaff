"""Half a step's thermal noise that balances the exchange damping λe. Like that damping, it conserves the mean of u.

It is the divergence of a flux that is random from cell to cell. Its load has the covariance kT k times the stiffness
matrix of λe. The flux has uniform random numbers, since each node sums so many that they act as normal ones.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...problem.problem import Problem
from ...problem.sublattice import Sublattice
from ...space import COMPONENTS
from ...support.changes import Dependencies
from ...support.coefficients import as_matrix, as_ufl
from ...support.internals import interpolator
from ...support.parallel import ordered
from ...support.simplices import hat_slopes, volumes
from .draws import FLUX_STREAMS, Draws


class RandomFlux:
    """Kicks one sublattice at this rank's own nodes.

    Attributes:
        spread: About the standard deviation of the last kick, at each of `WeakForm.spins`.
    """

    def __init__(self, problem: Problem, sublattice: Sublattice, seed: int) -> None:
        assert problem.model.noise
        space = problem.space
        self.problem = problem
        self._place = sublattice.place
        labels = ordered(space.comm, space.rounded(space.vertices.mean(axis=1)))
        cells = space.comm.allreduce(len(labels))
        self._draws = Draws(space.comm, seed, labels, cells, words=space.dim, stream=FLUX_STREAMS[self._place.number])

        strength = as_ufl(problem.model.noise.kT) * sublattice.weight * as_matrix(sublattice.lambda_e)
        matrices = fd.TensorFunctionSpace(space.mesh, "DG", 0, shape=strength.ufl_shape)
        self._strength = interpolator(strength, fd.Function(matrices))
        self._dependencies = Dependencies([strength], space.comm)
        self._dependencies.forget()

        fluxes = fd.TensorFunctionSpace(space.mesh, "DG", 0, shape=(space.dim, COMPONENTS))
        self._flux = fd.Function(fluxes)
        grad_phi = self._place.of(fd.grad(fd.TestFunction(space.V)))
        self._load = problem.backend.linear_form(fd.inner(self._flux.T, grad_phi) * space.dx_gradient)

    def __call__(self, u: np.ndarray, t: float, k: float, number: int) -> np.ndarray:
        """Returns u after the kick with this number, in a step k. It is collective."""
        self.problem.set_time(t)
        if self._dependencies.have_changed():
            self._measure()
        xi = self._draws.uniform(number, COMPONENTS)
        flux = xi * self._roots if self._is_diagonal else xi @ self._roots
        self._flux.dat.data_wo[:] = flux.reshape(self._flux.dat.data_wo.shape)
        (load,) = self._load()
        self.spread = k**0.5 * self._spread_per_root_k
        return u + k**0.5 * self.problem.solve_mass(load)

    def _measure(self) -> None:
        """Finds each cell's symmetric root of kT λe over its volume, and from it each node's spread."""
        space = self.problem.space
        strength = self._strength().dat.data_ro
        volume = volumes(space.vertices)
        diagonal = np.diagonal(strength, axis1=1, axis2=2)
        self._is_diagonal = np.count_nonzero(strength) == np.count_nonzero(diagonal)
        if self._is_diagonal:
            self._roots = np.sqrt(np.maximum(diagonal, 0) / volume[:, None])[:, None]
        else:
            values, axes = np.linalg.eigh(strength / volume[:, None, None])
            self._roots = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.swapaxes(1, 2)

        slope_squares = (hat_slopes(space.vertices) ** 2).sum(axis=2)
        variances = (volume * diagonal.max(axis=1))[:, None] * slope_squares
        of_loads = np.bincount(space.cells.ravel(), variances.ravel(), len(space.nodes))
        deviations = np.zeros((space.owned, self.problem.components))
        deviations[:, self._place.columns] = np.sqrt(space.to_owners(of_loads[:, None], MPI.SUM))
        self._spread_per_root_k = self.problem.spins(self.problem.solve_mass(deviations))[:, 0]
