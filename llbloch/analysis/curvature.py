"""The energy's curvature at a state. A negative one means that the state is unstable.

Conjugate gradients decide whether there is one (Royer, O'Neill and Wright 2020). Until they meet a direction of
negative curvature, they cannot shrink the part of the right side that lies along an unstable mode, however soft that
is. So if they converge for a random right side, there is no such mode. An eigenvalue iteration that is stopped early
shows nothing of the kind.
"""

from collections.abc import Callable

import numpy as np
from firedrake import PETSc

from ..solvers.control import EPSILON
from ..support.errors import RunError
from ..support.petsc_options import inserted
from .landscape import Chart, Point

#: The step of the central differences of the gradient. It balances their truncation against their rounding.
DIFFERENCE = 1e-5
#: A curvature within this fraction of the local stiffness counts as zero, as that of a free rotation or translation.
FLAT = 1e-9
#: Away from equilibrium such a zero moves, by less than this many times the distance that is left.
LAG = 10.0
#: The curvature that the rounding of a stiff length can feign in the differences, as a fraction of its stiffness.
LENGTH_ROUNDING = (30 * EPSILON / DIFFERENCE) ** 2
#: The residual at which conjugate gradients stop. A random right side has far more than this along any mode.
CERTAINTY = 1e-7
MAX_ITERATIONS = 10_000
#: Inverse iteration ends when its mode changes by less than this, or after so many solves.
MODE_TOLERANCE, MAX_SOLVES = 1e-2, 30
#: The right side's uniform part, along no axis of symmetry, and the size of its random part.
UNIFORM, RANDOM = np.array([0.61, 0.47, 0.37, 0.29]), 0.3


class Curvature:
    """The energy's Hessian at a point of a chart, raised by the margin within which a curvature counts as zero."""

    def __init__(self, chart: Chart, point: Point) -> None:
        self.chart = chart
        self.point = point
        self.landscape = chart.landscape
        # An error in a polar length moves no zero, since a symmetry of the energy keeps the lengths.
        torque = point.gradient.copy()
        torque[3] = 0
        distance = self.landscape.largest(chart.precondition(point, torque)[:3])
        squares = np.vstack([np.tile(point.x[3] ** 2, (3, 1)), chart.polar])
        rounding = LENGTH_ROUNDING * chart.stiffness[3] * squares
        self._margin = (FLAT + LAG * distance) * chart.stiffness + rounding
        self._masses = chart.masses * squares

    def __call__(self, step: np.ndarray) -> np.ndarray:
        """Returns the Hessian's product with a step."""
        h = DIFFERENCE / (self.landscape.largest(step) or 1.0)
        ahead = self.chart.moved(self.point, h * step)
        behind = self.chart.moved(self.point, -h * step)
        change = ahead.gradient - behind.gradient
        for coupling in self.landscape.exchange.couplings:
            # Its loads are differences of large numbers. It is linear, so their rounding can be found and taken out.
            error = coupling(ahead.u) - coupling(behind.u) - coupling(ahead.u - behind.u)
            change += self.chart.gradient_of(self.point.x, error)
        return self.chart.tangent(self.point, change / (2 * h) + self._margin * step)

    def is_flat(self, step: np.ndarray) -> bool:
        """Returns whether the curvature along a step counts as zero."""
        inner = self.landscape.inner
        return inner(step, self(step)) <= 2 * inner(step, self._margin * step)

    def soft_direction(self) -> tuple[np.ndarray, bool]:
        """Returns a step in which the softest modes prevail, and True, or one that curves down, and False."""
        return self._solve(self._random_load(), 0.0)

    def along(self, step: np.ndarray) -> float:
        """Returns the curvature along a step for its mass, which is a field, and no less than the lowest."""
        return self.landscape.inner(step, self(step)) / self.landscape.inner(step, self._masses * step)

    def lowest_mode(self, guess: np.ndarray | None) -> np.ndarray:
        """Returns the step of lowest curvature for its mass, by inverse iteration. Its largest entry is 1."""
        load = self._random_load()
        if guess is not None:
            # Some of the random load stays, in case a mode of another symmetry has become the lowest.
            known = self.chart.tangent(self.point, self._masses * guess)
            load = known + MODE_TOLERANCE * self.landscape.largest(known) / self.landscape.largest(load) * load
        shift = 0.0
        mode = np.zeros_like(load)
        for _ in range(MAX_SOLVES):
            last = mode
            mode, is_positive = self._solve(load, shift)
            if not is_positive:
                shift = 2 * max(shift, -self.along(mode))
            elif self.landscape.largest(mode - last) < MODE_TOLERANCE:
                break
            load = self._masses * mode
        return mode

    def _precondition(self, load: np.ndarray) -> np.ndarray:
        return self.chart.precondition(self.point, self.chart.tangent(self.point, load))

    def _random_load(self) -> np.ndarray:
        """Returns a load that gives each part of the sample the same weight, on any number of ranks."""
        space = self.landscape.space
        noise = np.vstack([space.scatter(0).T, space.scatter(1)[:, 0]])
        weights = np.sqrt(self.chart.stiffness * self._masses)
        return self.chart.tangent(self.point, weights * (UNIFORM[:, None] + RANDOM * noise))

    def _solve(self, load: np.ndarray, shift: float) -> tuple[np.ndarray, bool]:
        """Solves with the Hessian plus `shift` times the mass.

        Returns:
            The solution and True, or a direction in which that matrix is not positive and False. Either is scaled to
            a largest entry of 1.
        """
        hessian = _Shell(lambda step: self(step) + shift * self._masses * step)
        preconditioner = _Shell(self._precondition)
        # PETSc stops where the curvature changes its sign, so the first must be known to be positive.
        first = self._precondition(load)
        if self.landscape.inner(first, hessian.function(first)) <= 0:
            return first / self.landscape.largest(first), False

        comm = self.landscape.comm
        sizes = (load.size, None)
        matrix = PETSc.Mat().createPython((sizes, sizes), hessian, comm=comm)
        solution, right_side = matrix.createVecs()
        right_side.array_w[:] = load.ravel()

        ksp = PETSc.KSP().create(comm)
        ksp.setType("cg")
        ksp.setOperators(matrix)
        pc = ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(preconditioner)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=CERTAINTY, atol=0.0, divtol=np.finfo(float).max, max_it=MAX_ITERATIONS)
        with inserted({}):  # It passes on an error from within the shells.
            ksp.solve(right_side, solution)
        reason = ksp.getConvergedReason()
        is_positive = reason != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        step = solution.array_r.reshape(load.shape).copy() if is_positive else hessian.argument
        for part in (ksp, pc, matrix, solution, right_side):
            part.destroy()
        if is_positive and reason < 0:
            raise RunError(f"The stability of u at t = {self.chart.t:g} could not be decided. Check that the energy "
                           "is smooth and finite there.")  # fmt: skip
        step = self.chart.tangent(self.point, step)
        return step / self.landscape.largest(step), is_positive


class _Shell:
    """Lets PETSc use a function of a chart's arrays as a matrix or a preconditioner, and keeps its last argument."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.function = function
        self.argument = np.empty(0)

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.argument = x.array_r.reshape(4, x.local_size // 4).copy()
        y.array_w[:] = self.function(self.argument).ravel()

    apply = mult
