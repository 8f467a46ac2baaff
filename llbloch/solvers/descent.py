"""Finds a local minimum of the energy by L-BFGS.

A straight line leaves the curved valley |u|² = μ at once. So a node with a stiff length has two variables, a direction
and a length. SciPy's and TAO's minimisers have no way to keep a direction on its sphere.
"""

import collections
from typing import NamedTuple

import numpy as np

from ..space import Space
from ..support.errors import RunError
from ..support.simplices import scatter
from .curvature import dots
from .diagnostics import Diagnostics

#: It has converged when no node would move further than this, with its neighbours held still.
TOLERANCE = 1e-10
#: No node turns or stretches more in one iteration, so that u stays in its basin.
STRIDE = 0.2
#: The size of the nudge that tells a minimum from a saddle.
NUDGE = 1e-3
MEMORY, MAX_EVALUATIONS, MAX_NUDGES = 6, 30_000, 20


class Point(NamedTuple):
    #: For each node, a vector and a length, whose product is u. The gradient has the same four columns.
    x: np.ndarray
    u: np.ndarray
    gradient: np.ndarray
    energy: float
    size: float


class Descent:
    """The coefficients are those at t = 0."""

    def __init__(self, space: Space, diagnostics: Diagnostics) -> None:
        self.space, self.comm, self.diagnostics = space, space.comm, diagnostics
        self.evaluations = 0

    def minimum(self, u: np.ndarray) -> np.ndarray:
        """It has found one once a nudge leads to nothing lower."""
        self.evaluations = 0
        found = self._settle(u)
        for attempt in range(MAX_NUDGES):
            # The uniform part reaches a soft mode of the whole sample, however many nodes there are.
            nudged = self._settle(found.u + NUDGE * (self.space.scatter(attempt) + scatter(np.full((1, 1), attempt))))
            if nudged.energy > found.energy - self.rounding or self._largest(nudged.u - found.u) < 10 * NUDGE:
                return found.u
            found = nudged
        raise RunError(f"Relaxation found {MAX_NUDGES} saddles in a row, and no minimum. Try another initial state.")

    def _settle(self, u: np.ndarray) -> Point:
        point, converged = None, False
        while not converged:
            point, converged = self._descend(self._measure(point.u if point else u))
        assert point
        return point

    def _measure(self, u: np.ndarray) -> Point:
        """Chooses each node's variables, and scales them by the energy's curvature, as random probes find it."""
        length = np.sqrt(dots(u, u))
        self.polar = length > 1e-3
        point, h = self._at(self._variables(u, length)), 1e-6

        def curvature(columns: list[int], probes: int) -> np.ndarray:
            squares = np.zeros((2, len(u), 1))
            for number in range(probes):
                change = np.zeros((len(u), 4))
                change[:, columns] = self.space.scatter(number)[:, : len(columns)]
                change = self._tangent(point, change)
                response = self._tangent(point, self._at(self._moved(point, h * change)).gradient - point.gradient) / h
                squares += [dots(v[:, columns], v[:, columns]) for v in (response, change)]
            return np.sqrt(squares[0] / np.maximum(squares[1], 1e-300))

        across, along = curvature([0, 1, 2], 4), curvature([3], 3)
        across /= np.where(self.polar, length, 1) ** 2
        self.rounding = 1e-12 * point.size + 1e-15 * self.comm.allreduce(float(np.sum(across * length**2)))
        self.polar &= along > 5 * across
        self.length, floor = length, 1e-6 * self.comm.allreduce(float(across.sum())) / self.space.scalar.dim() + 1e-300
        vector = np.where(self.polar, across * length**2, np.maximum(across, along))
        self.scales = 1 / (np.hstack([vector, vector, vector, along]) + floor)
        self.scales[:, 3:] *= self.polar
        return self._at(self._variables(u, length))

    def _descend(self, point: Point) -> tuple[Point, bool]:
        """Until it has converged, or the lengths have changed so much that they must be measured again."""
        pairs: collections.deque = collections.deque(maxlen=MEMORY)
        scale = 0.5
        while (residual := self._largest(self.scales * point.gradient)) > TOLERANCE:
            if self.evaluations > MAX_EVALUATIONS or not np.isfinite(residual):
                raise RunError(f"Relaxation did not converge in {self.evaluations} evaluations: u would still move by "
                               f"{residual:.1e}. Check that the energy has a minimum.")  # fmt: skip
            new, step = self._search(point, self._tangent(point, self._direction(point.gradient, pairs, scale)))
            change = new.gradient - point.gradient
            bend, square = self._sums([(step, change), (change, self.scales * change)])
            if bend > 0:
                pairs.append((step, change, bend))
                scale = bend / square
            else:  # Here the energy curves downwards, so longer steps are safe.
                pairs.clear()
                scale = min(4 * scale, 1e12)
            point, length = new, np.sqrt(dots(new.u, new.u))
            if self._largest((length - self.length) / np.maximum(np.maximum(length, self.length), 0.05)) > 0.3:
                return point, False
        return point, True

    def _direction(self, gradient: np.ndarray, pairs: collections.deque, scale: float) -> np.ndarray:
        """Nocedal's two loops."""
        q, weights = -gradient, []
        for step, change, bend in reversed(pairs):
            weights.append(self._sums([(step, q)])[0] / bend)
            q -= weights[-1] * change
        q *= scale * self.scales
        for (step, change, bend), weight in zip(pairs, reversed(weights)):
            q += (weight - self._sums([(change, q)])[0] / bend) * step
        return q

    def _search(self, point: Point, step: np.ndarray) -> tuple[Point, np.ndarray]:
        """Near the end the energy changes by less than its rounding, and only the slope can tell."""
        step = step * min(1, STRIDE / self._largest(step))
        for _ in range(20):
            new = self._at(self._moved(point, step))
            before, after = self._sums([(step, point.gradient), (step, new.gradient)])
            gain = point.energy - new.energy
            if gain > self.rounding or (gain > -self.rounding and after < -before):
                break
            step = step * (min(max(before / (before - after), 0.1), 0.5) if after > before else 0.25)
        return new, step

    def _variables(self, u: np.ndarray, length: np.ndarray) -> np.ndarray:
        length = np.where(self.polar, length, 1)
        return np.hstack([u / length, length])

    def _moved(self, point: Point, step: np.ndarray) -> np.ndarray:
        x = point.x + step
        x[:, :3] /= np.where(self.polar, np.sqrt(dots(x[:, :3], x[:, :3])), 1)
        return x

    def _tangent(self, point: Point, v: np.ndarray) -> np.ndarray:
        v[:, :3] -= self.polar * dots(v[:, :3], point.x[:, :3]) * point.x[:, :3]
        v[:, 3:] *= self.polar
        return v

    def _at(self, x: np.ndarray) -> Point:
        self.evaluations += 1
        vector, length = x[:, :3], x[:, 3:]
        u = vector * length
        load, integrals = self.diagnostics.load(0.0, u), self.diagnostics.integrals(0.0, u)
        along = self.polar * dots(load, vector)
        size = sum(abs(value) for name, value in integrals.items() if name.startswith("energy_"))
        return Point(x, u, np.hstack([length * (along * vector - load), -along]), integrals["energy"], size)

    def _sums(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[float]:
        local = [float(np.vdot(a, b)) for a, b in pairs]
        return local if self.comm.size == 1 else self.comm.allreduce(np.array(local)).tolist()

    def _largest(self, v: np.ndarray) -> float:
        local = float(np.abs(v).max(initial=0))
        return local if self.comm.size == 1 else float(self.comm.allreduce(local, op=np.maximum))
