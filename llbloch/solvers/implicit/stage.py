"""One stage of a system, brought to the form of an Euler step, which is what the fieldsplit's blocks are built for."""

import functools
from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import Form

from ...problem.pointwise.at_nodes import at_nodes
from ...support.internals import diagonal_block
from .shape import FIELD, MOTION, H, Splitting, U
from .system import System


class Stage:
    """The equations (αK + N) v + M δH = f and Λ δH − M v/k = g, in the symbols of blocks.py and shape.py.

    Args:
        system: The whole step.
        number: Which of its stages.
        prolongations: Returns the coarse grids for so many components, which all stages share.

    Attributes:
        k: The length of the Euler step that the stage is like.
        carrier: The u of its u×H, as of the last `update_carrier`.
    """

    def __init__(self, system: System, number: int, prolongations: Callable[[int], list[PETSc.Mat]]) -> None:
        self.system = system
        self.number = number
        self.prolongations = prolongations
        self.problem = system.problem
        self.space = system.space
        self.k = fd.Constant(1.0)
        # As a Function, it makes the blocks' forms the same for all stages and schemes, so that they compile once.
        self.carrier = fd.Function(self.space.V)
        self._carrier_at_nodes = at_nodes(system.carrier(number), self.space)
        self._per_stiffness = fd.Constant(1.0)

    @property
    def u(self) -> np.ndarray:
        """Its present u at this rank's own nodes."""
        return self.system.w.dat[2 * self.number + U].data_ro

    @property
    def response(self) -> float:
        """The typical size of `a`."""
        return float(self.system.typical.response(float(self.k)))

    @functools.cached_property
    def hessian(self) -> Form:
        """αK + N. It is cut from the Jacobian, since a stiff N must be the scheme's very own."""
        return self._per_stiffness * diagonal_block(self.system.jacobian_form, 2 * self.number + U)

    def set_splitting(self, splitting: Splitting) -> None:
        """Takes its own entries of the system's present splitting."""
        self._coupling = splitting.coupling
        self.k.dat.data[:] = splitting.steps[self.number]
        self._per_stiffness.dat.data[:] = 1 / self._own(splitting.coupling.stiffness)

    def update_carrier(self) -> None:
        """Brings `carrier` to the system's present unknowns. It is collective."""
        self.carrier.dat.data_wo[:] = self._carrier_at_nodes()

    def terms_at_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each node's share of M, of N and of Λ without its derivatives, as [node, row, column]."""
        first = 2 * self.number
        by_u = self.system.action_on_uniform_fields(first + U)
        by_H = self.system.action_on_uniform_fields(first + H)
        mass = by_H[first + FIELD] / self._own(self._coupling.field_mass)
        local = by_u[first + FIELD] / self._own(self._coupling.stiffness)
        mobility = by_H[first + MOTION] / self._own(self._coupling.mobility)
        return mass, local, mobility

    def _own(self, matrix: np.ndarray) -> float:
        return matrix[self.number, self.number]
