"""The energy's curvature at a state, from differences of H alone. A negative one means that the state is unstable."""

from collections.abc import Callable

import numpy as np

from ..space import Space
from .control import lengths
from .diagnostics import Diagnostics


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)[:, None]


class Curvature:
    """It is taken along paths that keep each node's length, or a stiff length's small error would swamp it."""

    def __init__(self, space: Space, diagnostics: Diagnostics, t: float, u: np.ndarray) -> None:
        self.space, self.diagnostics, self.t, self.u = space, diagnostics, t, u
        H, square = diagnostics.field(t, u), dots(u, u)
        #: û, or zero where u is too short to be stiff.
        self.unit = np.where(square > 0.01, u / np.sqrt(np.maximum(square, 0.01)), 0)
        self.tension = dots(H, self.unit) / np.sqrt(np.maximum(square, 0.01))
        #: The largest field that turns u, and the largest curvature of a turn.
        self.torque = self.largest(self.across(H))
        self.size = self.largest(self.across(self(self.across(self.space.scatter())))) or 1.0
        self.softening = self.size / (self.size + np.maximum(dots(self(self.unit), self.unit), 0))

    def __call__(self, v: np.ndarray) -> np.ndarray:
        return self.tension * self.across(v) - self.change(self.diagnostics.field, v)

    def change(self, function: Callable[[float, np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        """The derivative of a function of t and u along v."""
        h = 1e-7 / (self.largest(v) or 1.0)
        return (function(self.t, self.u + h * v) - function(self.t, self.u - h * v)) / (2 * h)

    def across(self, v: np.ndarray) -> np.ndarray:
        return v - dots(v, self.unit) * self.unit

    def largest(self, v: np.ndarray) -> float:
        return self.space.comm.allreduce(float(lengths(v).max(initial=0)), op=max)

    def lowest(self, guess: np.ndarray | None, iterations: int) -> tuple[float, np.ndarray]:
        """An upper bound on the lowest curvature, and its mode, by LOBPCG. It stops at a clearly negative one."""
        v = self.across(
            np.array([0.6, 0.5, 0.4]) + 0.1 * self.space.scatter()
            if guess is None
            else guess + 1e-3 * self.space.scatter()
        )
        # Each row is a vector, its curvature and its product with the mass.
        rows = [np.stack([v, self(v), self.diagnostics.mass(v)])]
        for _ in range(iterations):
            value, weights = self._best(rows)
            step: list = [sum(weight * row for weight, row in zip(weights[1:], rows[1:]))] if len(rows) > 1 else []
            mode = weights[0] * rows[0] + sum(step)
            if value < 100 * self.threshold:
                break
            residual = mode[1] - value * mode[0]
            v = residual - (1 - self.softening) * dots(residual, self.unit) * self.unit
            rows = [mode, np.stack([v, self(v), self.diagnostics.mass(v)]), *step]
        return value, mode[0] / (self.largest(mode[0]) or 1.0)

    @property
    def threshold(self) -> float:
        """A curvature above this may be the zero of a free rotation or translation."""
        return -10 * self.torque - 1e-6 * self.size

    def _best(self, rows: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """Rayleigh and Ritz's lowest value, and its combination of the rows, which may be dependent."""
        local = np.array([[[np.vdot(a[i], b[2]) for b in rows] for a in rows] for i in range(2)])
        mass, curvature = self.space.comm.allreduce(local)
        scale = 1 / np.sqrt(np.maximum(mass.diagonal(), 1e-300))
        sizes, basis = np.linalg.eigh(scale * mass * scale[:, None])
        basis = scale[:, None] * basis[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
        values, vectors = np.linalg.eigh(basis.T @ (curvature + curvature.T) / 2 @ basis)
        return float(values[0]), basis @ vectors[:, 0]
