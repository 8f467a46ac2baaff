"""The well of the local energy in which each spin fluctuates. Its shape decides what a noisy step must resolve.

Per weight, a spin has the energy cubic |u|⁴/4 − linear |u|²/2 − J u·v, where v is the other sublattice at its node.
"""

from typing import NamedTuple

import numpy as np

from ...problem.reference import NodeCoefficients
from ...problem.weak_form import Links
from .stages import SMALLEST

#: Newton's method for the lengths of a pair ends with a change this small, which leaves an error of about its square.
LAST_CHANGE, MAX_ITERATIONS = 1e-3, 50


class Wells(NamedTuple):
    """The well of each of `WeakForm.spins`, or of those of one sublattice."""

    mass: np.ndarray
    kT: np.ndarray
    linear: np.ndarray
    cubic: np.ndarray
    #: The geometric mean of the node's two |J| per weight, which is the most that the coupling adds to a curvature.
    coupling: np.ndarray
    #: What the other sublattice adds to cubic |u|² at equilibrium. It may order a spin whose own `linear` is negative.
    induced: np.ndarray
    #: The rate at which exchange relaxation damps the node's fastest mode, at the most.
    relaxation_rate: np.ndarray

    @classmethod
    def of_one(cls, node: NodeCoefficients) -> "Wells":
        """Returns those of a magnet with one sublattice."""
        zero = np.zeros_like(node.mass)
        return cls(node.mass, node.noise[0], node.linear, node.cubic, zero, zero, zero)

    @classmethod
    def of_pair(cls, node: NodeCoefficients, links: Links[np.ndarray]) -> "Wells":
        """Returns those of a Pair."""
        linear = node.linear - links.restoring
        attraction = np.abs(links.coupling)
        coupling = np.sqrt(attraction * of_partner(attraction))
        square = _equilibrium_lengths(linear, node.cubic, attraction) ** 2
        induced = np.where(coupling > 0, np.maximum(node.cubic * square - np.maximum(linear, 0), 0), 0)
        wells = cls.of_one(node)._replace(linear=linear, coupling=coupling, induced=induced)
        own_rate = wells.decay_rate(wells.damping(links.own_relaxation))
        return wells._replace(relaxation_rate=own_rate + of_partner(own_rate))

    def damping(self, strength: np.ndarray) -> np.ndarray:
        """Returns a damping, from its product with kT."""
        return strength / np.maximum(self.kT, SMALLEST)

    @property
    def curvature(self) -> np.ndarray:
        """That of the energy with respect to the length, at its equilibrium."""
        return np.where(self.linear > 0, 2 * self.linear, -self.linear) + 3 * self.induced

    @property
    def critical_curvature(self) -> np.ndarray:
        """√(Θ cubic), the curvature that the fluctuations themselves give the energy at the Curie point."""
        return np.sqrt(self.cubic * self.kT / self.mass)

    @property
    def typical_square(self) -> np.ndarray:
        """About the mean of |u|²: its equilibrium value, and what the fluctuations of three components add."""
        ordered = (np.maximum(self.linear, 0) + self.induced) / np.maximum(self.cubic, SMALLEST)
        stiffness = np.abs(self.linear) + self.induced + 2 * self.critical_curvature + SMALLEST
        return ordered + 3 * self.kT / self.mass / stiffness + SMALLEST

    def decay_rate(self, damping: np.ndarray) -> np.ndarray:
        """Returns the rate at which a fluctuation of the length decays, with this damping along u."""
        return damping * (self.curvature + 3 * self.critical_curvature + self.coupling) + self.relaxation_rate

    def canting_rate(self, damping: np.ndarray) -> np.ndarray:
        """Returns the rate at which a turn against the other sublattice decays, with this damping across u."""
        curvature = np.maximum(-self.linear, 0) + self.induced + self.coupling
        return np.where(self.coupling > 0, damping * curvature + self.relaxation_rate, 0)


def of_partner(values: np.ndarray) -> np.ndarray:
    """Returns for each spin of a Pair the value of the other one at its node."""
    swapped = np.empty_like(values)
    swapped[0::2], swapped[1::2] = values[1::2], values[0::2]
    return swapped


def _equilibrium_lengths(linear: np.ndarray, cubic: np.ndarray, attraction: np.ndarray) -> np.ndarray:
    """Returns the largest lengths m of a Pair's spins with (cubic m² − linear) m = attraction · the partner's m.

    The equations are convex, so Newton's method descends to that root from any lengths that are too long.
    """
    too_long = np.sqrt(np.maximum(linear + attraction, 0) / np.maximum(cubic, SMALLEST))
    m = np.maximum(too_long, of_partner(too_long))
    cross = attraction * of_partner(attraction)
    # Each node stops by itself, so that its result does not depend on which others share its rank.
    is_moving = cross > 0
    for _ in range(MAX_ITERATIONS):
        if not is_moving.any():
            break
        filled = cubic * m**2
        residual = (filled - linear) * m - attraction * of_partner(m)
        slope = 3 * filled - linear
        other_slope = of_partner(slope)
        determinant = slope * other_slope - cross
        change = (other_slope * residual + attraction * of_partner(residual)) / determinant
        change = np.where(is_moving & (determinant > 0), change, 0)
        m -= change
        is_moving = change > LAST_CHANGE
        is_moving |= of_partner(is_moving)
    return m
