"""Steps a heat equation with PETSc's TS, by a linearly implicit, L-stable method of order 3."""

from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...physics.heat import HeatEquation
from ...support.errors import RunError
from ...support.internals import Assembler
from ...support.petsc_options import inserted
from ...support.sparse import Product, Sum
from ..planning.plan import LANDING_SLACK, StepWindow

#: The error is held to this fraction of the largest change so far, plus FLOOR kelvin.
TOLERANCE = 3e-5
FLOOR = 1e-7
#: The final time that PETSc is given. The windows end the steps, so it must never be reached.
NEVER = 1e300

PREFIX = "heat_"
OPTIONS = {
    # A W-method keeps its order although the Jacobian leaves out how the capacities vary.
    "ts_type": "rosw",
    "ts_rosw_type": "ra34pw2",
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_dt_min": 0.0,
    "ts_max_step_rejections": 40,
    "ts_max_snes_failures": "unlimited",
    "ts_error_if_step_fails": False,
    "ksp_type": "bcgs",
    "ksp_rtol": 1e-9,
    "ksp_atol": 0.0,
    "ksp_max_it": 2000,
    "pc_type": "bjacobi",
}
#: The two sides of a contact may be on different ranks, whose blocks must then overlap.
WITH_CONTACTS = {"pc_type": "asm"}
#: A step that has passed over a feature of a table is taken again with half its length, at most so many times.
MAX_HALVINGS = 30
#: A feature counts from this fraction of the tolerance, since each corner of a table takes several steps to pass.
UNSEEN = 0.1


class HeatLevel(NamedTuple):
    """The temperatures at a time, with all else that the step from there depends on."""

    t: float
    #: The temperatures [node, temperature] at this rank's own nodes, in K.
    T: np.ndarray
    #: The next step to try.
    proposal: float
    #: The largest change of any temperature so far, in K.
    rise: float
    #: The light's energy so far.
    absorbed: float = 0.0


class HeatStep(NamedTuple):
    """A step that has been taken, with the temperatures halfway through it."""

    start: HeatLevel
    middle: np.ndarray
    end: HeatLevel

    def at(self, t: float) -> np.ndarray:
        """Returns the temperatures on the parabola through the step. Past its end, they stay as they are there."""
        s = min((t - self.start.t) / (self.end.t - self.start.t), 1)
        start_weight = (1 - s) * (1 - 2 * s)
        middle_weight = 4 * s * (1 - s)
        end_weight = s * (2 * s - 1)
        return start_weight * self.start.T + middle_weight * self.middle + end_weight * self.end.T


class HeatStepper:
    """Takes steps of ∂t T = rate / capacity with error control. Every method is collective.

    Args:
        equation: Has the forms of the rate and the capacity.
        options: PETSc's options, with the prefix heat_, which override OPTIONS.
    """

    #: That of the step which is being taken.
    _window: StepWindow

    def __init__(self, equation: HeatEquation, options: Mapping[str, object]) -> None:
        self.equation = equation
        self.comm = equation.space.comm
        contacts = [] if equation.contacts is None else [equation.contacts]
        defaults = OPTIONS | WITH_CONTACTS if contacts else OPTIONS
        self.options = {PREFIX + name: value for name, value in defaults.items()} | dict(options)
        self._rate = Assembler(equation.rate)
        self._capacity = Assembler(equation.capacity)
        self._rate_jacobian = Assembler(fd.derivative(equation.rate, equation.T), mat_type="aij")
        self._matrix = self._rate_jacobian.allocate()
        self._across_contacts = [Product(matrix) for matrix in contacts]
        self._with_contacts = Sum(self._rate_jacobian.assemble(tensor=self._matrix).petscmat, contacts)
        self._solution, self._work = self._matrix.petscmat.createVecs()
        self._ts = self._create_ts()

    def step(self, start: HeatLevel, window: StepWindow, initial: np.ndarray) -> HeatStep:
        """Returns one step, within the window, that meets the tolerance.

        Args:
            start: Where the step starts.
            window: What it may cover.
            initial: The declared initial temperatures, from which the rise is measured.
        """
        light = self.equation.light
        if light:
            k, _ = window.fit(start.t, start.proposal)
            if (shorter := light.shortened(start.t, k)) < k:
                window = window._replace(longest=shorter)
        for _ in range(MAX_HALVINGS):
            k, may_land = window.fit(start.t, start.proposal)
            self._window = window
            self._take_step(start, k)
            t = self._ts.getTime()
            T = self._solution.array_r.reshape(start.T.shape).copy()
            if not any(table.unseen(start.T, T) > UNSEEN * _tolerance(start) for table in self.equation.tables):
                break
            window = window._replace(longest=(t - start.t) / 2)

        coldest, rise = self._coldest_and_rise(T, initial)
        has_succeeded = self._ts.getConvergedReason() >= 0 and t > start.t and coldest > 0
        if not has_succeeded:
            raise RunError(
                f"The heat equation cannot go on from t = {start.t:g}. Check that its capacities and the "
                "temperatures stay above 0, and that its source is finite."
            )
        for table in self.equation.tables:
            table.require_covers(T, t)

        self._ts.interpolate((start.t + t) / 2, self._work)
        middle = self._work.array_r.reshape(T.shape).copy()
        proposal = self._ts.getTimeStep()
        # PETSc has taken a shorter step than k if it rejected that one.
        if may_land and t >= start.t + k * (1 - LANDING_SLACK):
            t = window.stop
            # A step that the window has cut short says nothing against the one that was proposed.
            proposal = max(proposal, start.proposal)
        absorbed = start.absorbed + (light.energy(start.t, t) if light else 0.0)
        return HeatStep(start, middle, HeatLevel(t, T, proposal, max(rise, start.rise), absorbed))

    def _create_ts(self) -> PETSc.TS:
        ts = PETSc.TS().create(self.comm)
        ts.setOptionsPrefix(PREFIX)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setMaxTime(NEVER)
        ts.setIFunction(self._residual, self._solution.duplicate())
        ts.setIJacobian(self._jacobian, self._with_contacts.matrix)
        ts.setSolution(self._solution)
        with inserted(self.options):
            ts.setFromOptions()
        return ts

    def _take_step(self, start: HeatLevel, k: float) -> None:
        ts = self._ts
        self._solution.array_w[:] = start.T.ravel()
        ts.setTime(start.t)
        ts.setTimeStep(k)
        ts.setTolerances(rtol=0, atol=_tolerance(start))
        ts.setConvergedReason(ts.ConvergedReason.CONVERGED_ITERATING)
        with inserted(self.options):
            ts.step()

    def _coldest_and_rise(self, T: np.ndarray, initial: np.ndarray) -> tuple[float, float]:
        """Returns the lowest temperature on any rank, and the largest change since t = 0, by one message."""
        own = np.array([-T.min(initial=np.inf), np.abs(T - initial).max(initial=0)])
        minus_coldest, rise = self.comm.allreduce(own, op=np.maximum).tolist()
        return -minus_coldest, rise

    def _set_state(self, t: float, T: PETSc.Vec) -> None:
        self.equation.set_time(self._window.clamp(t))
        self.equation.set_temperatures(T.array_r)

    def _inverse_capacities(self) -> np.ndarray:
        """Returns one over each capacity.

        It is 0 where there are no electrons, so that their temperature stands still. It is NaN for a negative capacity,
        so that the step fails.
        """
        capacities = self._capacity.assemble().dat.data_ro.ravel()
        inverses = np.where(capacities == 0, 0, np.nan)
        return np.divide(1, capacities, out=inverses, where=capacities > 0)

    def _residual(self, ts: PETSc.TS, t: float, T: PETSc.Vec, T_dot: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Writes ∂t T − rate / capacity, for PETSc."""
        self._set_state(t, T)
        rate = self._rate.assemble().dat.data_ro.ravel()
        for product in self._across_contacts:
            rate = rate + product(T.array_r)
        if self.equation.light:
            rate = rate + self.equation.light.power(self._window.clamp(t))
        residual.array_w[:] = T_dot.array_r - self._inverse_capacities() * rate

    def _jacobian(self, ts: PETSc.TS, t: float, T: PETSc.Vec, T_dot: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        """Writes shift − (∂rate/∂T) / capacity, for PETSc."""
        self._set_state(t, T)
        self._work.array_w[:] = -self._inverse_capacities()
        self._rate_jacobian.assemble(tensor=self._matrix)
        self._with_contacts.update([1.0 for _ in self._across_contacts])
        self._with_contacts.matrix.diagonalScale(self._work)
        self._with_contacts.matrix.shift(shift)


def _tolerance(start: HeatLevel) -> float:
    """Returns the error that the step from a level may make, in K."""
    return TOLERANCE * start.rise + FLOOR
