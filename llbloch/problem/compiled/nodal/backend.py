"""The backend for nodal quadrature at degree 1, where the mass matrix is diagonal and no form need be assembled."""

import math

import numpy as np

from ....support.parallel import gathered
from ...reference import Integrals, NodeCoefficients, Stages
from ...weak_form import WeakForm
from ..cells.backend import CellBackend
from .kernel import NodalKernel
from .stages import FusedStages


class NodalBackend(CellBackend):
    """Evaluates with the nodal kernel. The Hessian and the linearised rate are left to the cell backend.

    Raises:
        NotPointwise: If the kernel cannot print the equation.
    """

    def __init__(self, form: WeakForm) -> None:
        super().__init__(form)
        self.kernel = NodalKernel(form)
        self.suits_explicit_path = True
        self._coefficients: NodeCoefficients | None = None
        self._coefficients_version = 0

    def integrals(self, u: np.ndarray, t: float) -> Integrals:
        kernel = self.kernel
        kernel.evaluate(u, t)
        values = self._summed([*kernel.operator_energies, *kernel.integrals.tolist()])
        first_term = len(self.operators)
        first_mean = first_term + len(self.form.terms)
        return Integrals(
            operators=values[:first_term],
            terms=values[first_term:first_mean],
            means=values[first_mean:-1],
            volume=values[-1],
        )

    def gradient(self, u: np.ndarray, t: float) -> np.ndarray:
        self.kernel.evaluate(u, t)
        return (-self.kernel.inputs.spin_masses[:, None] * self.form.spins(self.kernel.field)).reshape(u.shape)

    def field(self, u: np.ndarray, t: float) -> np.ndarray:
        self.kernel.evaluate(u, t)
        return self.kernel.field.copy()

    def rate(self, u: np.ndarray, t: float) -> np.ndarray:
        self.kernel.evaluate(u, t)
        return self.kernel.rate.copy()

    def dissipation(self, u: np.ndarray, t: float) -> float:
        self.kernel.evaluate(u, t)
        (dissipation,) = self._summed([self.kernel.dissipation])
        return dissipation

    def mass(self, v: np.ndarray) -> np.ndarray:
        return (self._masses()[:, None] * self.form.spins(v)).reshape(v.shape)

    def solve_whole_mass(self, load: np.ndarray) -> np.ndarray:
        return (self.form.spins(load) / self._masses()[:, None]).reshape(load.shape)

    def node_coefficients(self, t: float) -> NodeCoefficients:
        """Returns the same object as the last call did, unless a coefficient has changed."""
        inputs = self.kernel.inputs
        inputs.catch_up()
        inputs.set_time(t)
        if self._coefficients is None or self._coefficients_version != inputs.version:
            mass = inputs.spin_masses.copy()
            self._coefficients = NodeCoefficients.from_rows(mass, self.kernel.node_coefficients(), self.pinned)
            self._coefficients_version = inputs.version
        return self._coefficients

    def fused_stages(self, stages: np.ndarray, remainder: np.ndarray, error: np.ndarray) -> Stages:
        return FusedStages(self.kernel, stages, remainder, error)

    def _masses(self) -> np.ndarray:
        inputs = self.kernel.inputs
        inputs.catch_up()
        # The weight does not change in time, so the time may stay where it is.
        inputs.set_time(0.0 if math.isnan(inputs.t) else inputs.t)
        return inputs.spin_masses

    def _summed(self, shares: list[float]) -> list[float]:
        if self.space.comm.size == 1:
            return shares
        return gathered(self.space.comm, shares).sum(axis=0).tolist()
