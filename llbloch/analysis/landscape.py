"""The energy near a state, in the variables and with the preconditioner that the descent and the curvature share.

A straight line leaves the curved valley |u|² = μ at once. So a *polar* node has two variables, a direction and a
length. Any other node has u itself for its direction, and a length that stays 1. Variables, steps and gradients are
arrays with three rows for the direction and one for the length, and a column for each of this rank's own nodes.
"""

import functools
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..problem.problem import Problem
from ..solvers.control import EPSILON
from ..support.arrays import frozen
from ..support.errors import RunError
from .screening import ExchangeOperator, ScreenedSolver

#: A node is polar if it is longer than LONG, or longer than SHORT with a length STIFF times as stiff as its direction.
LONG, SHORT, STIFF = 0.05, 1e-3, 5.0
#: The uniform change of u that finds how stiff the length is.
SHIFT = 1e-4
#: The soft modes, which are the slow ones to converge, feel about this much of the field that resists `turns`.
SOFTNESS = 0.3
#: A node's stiffness counts as at least these fractions of its exchange and of its coupling across cuts, whose rounding
#: would hide any less. That of exchange cancels between neighbours.
EXCHANGE_RESOLUTION, COUPLING_RESOLUTION = 1e-9, 1e-5
#: Variables suit a state until a length has changed by this fraction.
STRETCH = 0.3
#: The stiffness is outdated once a node has moved FAR, or has lost the fraction SMOOTHED of it with its texture.
FAR, SMOOTHED = 0.5, 0.9
#: The relative error of an energy term's sum over the nodes.
SUM_ROUNDING = 1e-12


class Point(NamedTuple):
    """A state in a chart's variables, its u with a row for each node, and the energy's gradient in those variables."""

    x: np.ndarray
    u: np.ndarray
    gradient: np.ndarray


class Energy(NamedTuple):
    """The energy of a state, and the least change of it that cannot be rounding."""

    value: float
    rounding: float


@functools.cache
def turns() -> np.ndarray:
    """Returns turns of one radian about each axis. No crystal has that symmetry, so each anisotropy resists them."""
    from scipy.spatial.transform import Rotation  # Here, since it is slow to import and most runs never need it.

    return Rotation.from_rotvec(np.eye(3)).as_matrix()


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the scalar product at each node."""
    return np.einsum("in,in->n", a, b)


def norms(a: np.ndarray) -> np.ndarray:
    """Returns the length at each node."""
    return np.sqrt(dots(a, a))


def by_node(v: np.ndarray) -> np.ndarray:
    """Returns v with a row for each node, as a Problem takes it."""
    return frozen(v.T.copy())


class Landscape:
    """What the charts of one equation share: its Problem, and the solvers that are costly to set up."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space
        self.comm = self.space.comm
        self.exchange = ExchangeOperator(problem)
        self.turning_solver = ScreenedSolver(self.exchange)
        self.stretching_solver = ScreenedSolver(self.exchange)
        #: How often the energy's gradient has been evaluated.
        self.evaluations = 0

    def masses(self) -> np.ndarray:
        """Returns a positive share of the weighted volume for each node."""
        if self.space.quadrature == "nodal":
            return self.problem.mass(np.ones((self.space.owned, 3)))[:, 0]
        # From degree 2 on, the mass matrix has rows whose sums are not positive.
        return fd.assemble(self._mass_form, diagonal=True).dat.data_ro.copy()

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """Returns the scalar product over all ranks."""
        local = float(np.vdot(a, b))
        return local if self.comm.size == 1 else self.comm.allreduce(local)

    def largest(self, v: np.ndarray) -> float:
        """Returns the largest magnitude on any rank, which is infinite if any entry is not a number."""
        local = float(np.abs(v).max(initial=0))
        if np.isnan(local):
            local = np.inf
        return local if self.comm.size == 1 else self.comm.allreduce(local, op=MPI.MAX)

    @functools.cached_property
    def _mass_form(self) -> fd.Form:
        scalar = self.space.scalar
        return self.problem.inner(fd.TrialFunction(scalar), fd.TestFunction(scalar))


class Chart:
    """Variables that suit the states near u at the time t. Only a landscape's latest chart can precondition.

    Attributes:
        origin: The point of u itself.
        polar: Whether each node is polar.
        masses: Each node's share of the weighted volume.
        stiffness: For each variable, the size of the energy's curvature without exchange. Divided by the masses, it
            does not depend on the mesh.
    """

    def __init__(self, landscape: Landscape, t: float, u: np.ndarray) -> None:
        self.landscape = landscape
        self.t = t
        exchange = landscape.exchange
        exchange.update(t)
        state = u.T.copy()
        field = self._field(state)
        if landscape.largest(field) == np.inf:
            raise RunError(f"The field is not finite at t = {t:g}. Check u and the coefficients.")
        self.masses = landscape.masses()
        self._lengths = norms(state)
        self._longest = max(landscape.largest(self._lengths), LONG)

        self._first_texture = self._texture(state)
        least = self._first_texture + EXCHANGE_RESOLUTION * exchange.diagonal
        least += COUPLING_RESOLUTION * exchange.across_cuts
        turning = self.masses * self._turning_field(state, field)
        stretching = self.masses * self._stretching_field(state, field)
        is_stiff = (self._lengths > SHORT) & (stretching > STIFF * turning)
        self.polar = is_stiff | (self._lengths > LONG)

        turning = np.where(self.polar, SOFTNESS * turning, stretching) + least
        stretching = np.maximum(stretching + least, turning)
        # Where the energy does not depend on u at all, any scale will do.
        anything = (landscape.largest(stretching / self.masses) or 1.0) * self.masses
        turning = np.where(turning > 0, turning, anything)
        stretching = np.where(stretching > 0, stretching, anything)
        self._turning = turning
        landscape.turning_solver.update(turning)
        landscape.stretching_solver.update(stretching)

        length = np.where(self.polar, self._lengths, 1.0)
        self.stiffness = np.vstack([np.tile(turning * length**2, (3, 1)), stretching])
        self._rounding = 4 * EPSILON * landscape.inner(turning + exchange.diagonal, self._lengths**2)
        self.origin = self._point(np.vstack([state / length, length]))

    def suits(self, point: Point) -> bool:
        """Returns whether the lengths are still near enough to those that the variables were chosen for."""
        lengths = np.where(self.polar, point.x[3], norms(point.x[:3]))
        reference = np.where(self.polar, self._lengths, LONG)
        return self.landscape.largest((lengths - self._lengths) / reference) <= STRETCH

    def is_outdated(self, point: Point) -> bool:
        """Returns whether the stiffness must be measured anew, since u has moved far or has become much smoother."""
        if self.landscape.largest(point.u - self.origin.u) > FAR:
            return True
        lost = np.maximum(self._first_texture - self._texture(point.u.T), 0)
        return self.landscape.largest(lost / self._turning) > SMOOTHED

    def energy(self, point: Point) -> Energy:
        """Returns the energy at a point."""
        integrals = self.landscape.problem.integrals(point.u, self.t)
        size = sum(abs(value) for name, value in integrals.items() if name.startswith("energy_"))
        return Energy(integrals["energy"], SUM_ROUNDING * size + self._rounding)

    def moved(self, point: Point, step: np.ndarray) -> Point:
        """Returns the point that a step leads to. The direction of a polar node stays on its sphere."""
        x = point.x + step
        x[:3] /= np.where(self.polar, norms(x[:3]), 1.0)
        return self._point(x)

    def tangent(self, point: Point, v: np.ndarray) -> np.ndarray:
        """Returns the part of v that is a possible step from the point."""
        direction = point.x[:3]
        result = np.empty_like(v)
        result[:3] = v[:3] - self.polar * dots(v[:3], direction) * direction
        result[3] = self.polar * v[3]
        return result

    def displacement(self, point: Point, step: np.ndarray) -> np.ndarray:
        """Returns the change of u, to first order in a step."""
        return point.x[3] * step[:3] + step[3] * point.x[:3]

    def precondition(self, point: Point, gradient: np.ndarray) -> np.ndarray:
        """Returns about the step that changes the gradient by so much, if only exchange and `stiffness` resist it.

        It is the sum of two: any change of u, against the stiffness of the length, and a turn, against that of the
        direction. The turn fades out with |u|, so that it stays smooth where u has no direction.
        """
        direction, length = point.x[:3], point.x[3]
        load = gradient[:3] / length
        change = self.landscape.stretching_solver(load + gradient[3] * direction)

        size = np.maximum(norms(direction), np.finfo(float).tiny)
        unit = direction / size
        fade = size * length / self._longest
        turn = self.landscape.turning_solver(fade * (load - dots(load, unit) * unit))
        turn -= dots(turn, unit) * unit

        step = np.empty_like(gradient)
        step[3] = self.polar * dots(change, direction)
        step[:3] = (change - step[3] * direction + fade * turn) / length
        return step

    def gradient_of(self, x: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Returns the gradient in the variables x, from the load of a field, which has a row for each node."""
        direction, length = x[:3], x[3]
        load = load.T.copy()
        along = self.polar * dots(load, direction)
        gradient = np.empty_like(x)
        gradient[:3] = length * (along * direction - load)
        gradient[3] = -along
        return gradient

    def _point(self, x: np.ndarray) -> Point:
        self.landscape.evaluations += 1
        u = by_node(x[:3] * x[3])
        return Point(x, u, self.gradient_of(x, -self.landscape.problem.gradient(u, self.t)))

    def _texture(self, state: np.ndarray) -> np.ndarray:
        """Returns the stiffness α|∇u|², with which a texture resists a uniform change of u that is no rotation."""
        return np.abs(dots(state, self.landscape.exchange(state))) / self._longest**2

    def _field(self, state: np.ndarray) -> np.ndarray:
        self.landscape.evaluations += 1
        return self.landscape.problem.field(by_node(state), self.t).T.copy()

    def _turning_field(self, state: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Returns the field, per length of u, that resists turns of the whole sample. Exchange has no part in it."""
        lengths = np.maximum(self._lengths, SHORT)
        unit = state / lengths
        squares = np.zeros(len(lengths))
        for turn in turns():
            change = turn.T @ self._field(turn @ state) - field
            across = change - dots(change, unit) * unit
            squares += dots(across, across)
        return np.sqrt(squares) / lengths

    def _stretching_field(self, state: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Returns the field, per change of u, that resists uniform changes. Exchange has no part in it either."""
        squares = np.zeros(state.shape[1])
        for axis in np.eye(3):
            change = self._field(state + SHIFT * axis[:, None]) - field
            squares += dots(change, change)
        return np.sqrt(squares) / SHIFT
