"""Half a step's thermal noise at each node, which balances the damping λr (docs/noise.md).

A kick in a step k has the covariance k Θ λr, where Θ is kT over the node's mass.
"""

from typing import NamedTuple

import numpy as np
import ufl
from ufl import conditional, dot, sqrt
from ufl.core.expr import Expr

from ...problem.problem import Problem
from ...problem.reference import NodeCoefficients
from .draws import Draws
from .stages import SMALLEST

#: A length is linear while Θ cubic/linear², which is its relative variance times two, stays below this.
LINEAR_LENGTH = 0.004
#: In one step, the most that a length which is not linear may decay, and the most of an extra random turn's variance.
MAX_DECAY, MAX_TURN = 0.2, 0.005


class Spreads(NamedTuple):
    """The sizes of a kick at each node."""

    #: What the kick's formula takes.
    parameters: np.ndarray
    #: The standard deviations along u and across it.
    along: np.ndarray
    across: np.ndarray
    #: The inverse of the longest step that samples the local terms well, at any of this rank's nodes.
    needed: float


def axial_kick(u: Expr, xi: Expr, spreads: Expr) -> Expr:
    """Returns u after a kick with the normal numbers xi, and with the standard deviations along u and across it.

    The length takes the exact step of an isotropic walk, which holds Itô's drift. The direction takes its own.
    """
    along, across = spreads
    length = sqrt(dot(u, u))
    any_direction = ufl.unit_vector(len(u) - 1, len(u))
    unit = conditional(length > 0, u * (1 / ufl.max_value(length, SMALLEST)), any_direction)
    outward = dot(xi, unit)
    sideways_square = ufl.max_value(dot(xi, xi) - outward**2, 0)
    ahead = length + along * outward
    turned = ahead * unit + across * (xi - outward * unit)
    isotropic_square = ahead**2 + along**2 * sideways_square
    turned_square = ahead**2 + across**2 * sideways_square
    return sqrt(isotropic_square / (turned_square + SMALLEST)) * turned


def matrix_kick(u: Expr, xi: Expr, factor: Expr) -> Expr:
    """Returns u after a kick with the normal numbers xi, where `factor` lists the rows of the covariance's root."""
    indices = range(len(u))
    root = ufl.as_matrix([[factor[len(u) * a + b] for b in indices] for a in indices])
    return u + dot(root, xi)


class Kicks:
    """Kicks u at this rank's own nodes.

    Attributes:
        spreads: Those of the last kick.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        space, width = problem.space, problem.components
        self.problem = problem
        self._is_axial = problem.model.axial_damping(space) is not None
        self._draws = Draws(space.comm, seed, space.labels, space.scalar.dim(), words=1, stream=0)
        if self._is_axial:
            self._kick = problem.backend.node_map(axial_kick, [width, width, 2])
        else:
            self._kick = problem.backend.node_map(matrix_kick, [width, width, width**2])
        #: What the spreads were found for.
        self._coefficients: NodeCoefficients | None = None
        self._k = 0.0

    def __call__(self, u: np.ndarray, t: float, k: float, number: int) -> np.ndarray:
        """Returns u after the kick with this number, in a step k. It is collective."""
        coefficients = self.problem.backend.node_coefficients(t)
        if coefficients is not self._coefficients or k != self._k:
            self._coefficients = coefficients
            self._k = k
            with np.errstate(all="ignore"):
                self.spreads = self._axial(coefficients, k) if self._is_axial else self._matrix(coefficients, k)
        xi = self._draws.normal(number, self.problem.components)[:, 0]
        return self._kick(u, xi, self.spreads.parameters)

    def _axial(self, node: NodeCoefficients, k: float) -> Spreads:
        """Returns the spreads for a damping with one value along u and one across it.

        A length that fluctuates only a little is linear: an Ornstein-Uhlenbeck process. With tanh(x)/x of the variance,
        two kicks around its decay by exp(−x) sample it exactly, at any step. Any other length must be resolved.
        """
        kT, kT_along, kT_across = node.noise
        damping = kT_along / np.maximum(kT, SMALLEST)
        is_linear = node.cubic * kT / node.mass < LINEAR_LENGTH * node.linear**2
        if self.problem.has_lambda_e:  # It couples the lengths of the nodes.
            is_linear[:] = False
        share = _tanh_over_x(is_linear * damping * _curvature(node) * k)
        radial = kT_along / node.mass * share
        # Above the Curie point u stays near zero, where every direction decays as the length does.
        turning = kT_across / node.mass * np.where(node.linear < 0, share, 1)

        for_length = np.where(is_linear, 0, _decay_rate(node, damping) / MAX_DECAY)
        for_turn = (turning - radial) / _typical_square(node) / MAX_TURN
        deviations = np.sqrt(k * np.column_stack([radial, turning]))
        needed = np.maximum(for_length, for_turn).max(initial=0)
        return Spreads(deviations, along=deviations[:, 0], across=deviations[:, 1], needed=needed)

    def _matrix(self, node: NodeCoefficients, k: float) -> Spreads:
        """Returns the spreads for a matrix of damping, which does not depend on u."""
        width = self.problem.components
        kT = node.noise[0]
        kT_damping = node.noise[1:].T.reshape(-1, width, width)
        root = _cholesky(k * kT_damping / node.mass[:, None, None])
        largest_damping = np.trace(kT_damping, axis1=1, axis2=2) / np.maximum(kT, SMALLEST)
        needed = (_decay_rate(node, largest_damping) / MAX_DECAY).max(initial=0)
        return Spreads(root.reshape(-1, width**2), along=root[:, 0, 0], across=root[:, 0, 0], needed=needed)


def _curvature(node: NodeCoefficients) -> np.ndarray:
    """Returns that of the energy with respect to the length, at its equilibrium."""
    return np.where(node.linear > 0, 2 * node.linear, -node.linear)


def _critical_curvature(node: NodeCoefficients) -> np.ndarray:
    """Returns √(Θ cubic), the curvature that the fluctuations themselves give the energy at the Curie point."""
    return np.sqrt(node.cubic * node.noise[0] / node.mass)


def _decay_rate(node: NodeCoefficients, damping: np.ndarray) -> np.ndarray:
    """Returns the rate at which a fluctuation of the length decays."""
    return damping * (_curvature(node) + 3 * _critical_curvature(node))


def _typical_square(node: NodeCoefficients) -> np.ndarray:
    """Returns about the mean of |u|²: its equilibrium value, and what the fluctuations of three components add."""
    ordered = np.maximum(node.linear, 0) / np.maximum(node.cubic, SMALLEST)
    stiffness = np.abs(node.linear) + 2 * _critical_curvature(node) + SMALLEST
    return ordered + 3 * node.noise[0] / node.mass / stiffness + SMALLEST


def _tanh_over_x(x: np.ndarray) -> np.ndarray:
    """Returns tanh(x)/x to within 0.2%, from three terms of the series of sinh(x)/x."""
    sinh_over_x = 1 + x**2 * (1 / 6 + x**2 / 120)
    return sinh_over_x / np.sqrt((x * sinh_over_x) ** 2 + 1)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Returns the lower triangular root of each matrix. Unlike NumPy's function, it takes singular ones too."""
    rest = matrices.copy()
    root = np.zeros_like(matrices)
    for j in range(matrices.shape[1]):
        pivot = np.sqrt(np.maximum(rest[:, j, j], 0))[:, None]
        np.divide(rest[:, j:, j], pivot, out=root[:, j:, j], where=pivot > 0)
        rest -= root[:, :, j, None] * root[:, None, :, j]
    return root
