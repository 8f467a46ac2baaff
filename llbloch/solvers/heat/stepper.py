"""Steps a heat equation with PETSc's TS, by a linearly implicit, L-stable method of order 3."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...physics.heat import HeatEquation
from ...support.errors import RunError
from ...support.internals import Assembler
from ...support.petsc_options import inserted
from ..planning.plan import StepWindow

#: The error is held to this fraction of the largest change so far, or to FLOOR kelvin.
TOLERANCE, FLOOR = 3e-5, 1e-7
#: A W-method keeps its order although the Jacobian leaves out how the capacities vary.
OPTIONS = {
    "ts_type": "rosw", "ts_rosw_type": "ra34pw2", "ts_adapt_type": "basic", "ts_adapt_wnormtype": "infinity",
    "ts_adapt_dt_min": 0.0, "ts_max_step_rejections": 40, "ts_max_snes_failures": "unlimited",
    "ts_error_if_step_fails": False, "ksp_type": "bcgs", "ksp_rtol": 1e-9, "ksp_atol": 0.0, "ksp_max_it": 2000,
    "pc_type": "bjacobi",
}  # fmt: skip


class Start(NamedTuple):
    """All that a step depends on."""

    t: float
    T: np.ndarray
    proposal: float
    rise: float


class HeatStepper:
    def __init__(self, equation: HeatEquation, options: Mapping[str, Any]) -> None:
        self.equation, comm = equation, equation.space.comm
        self.rate, self.capacity = Assembler(equation.rate), Assembler(equation.capacity)
        self.jacobian = Assembler(fd.derivative(equation.rate, equation.T), mat_type="aij")
        self.matrix = self.jacobian.allocate()
        self.x, self.work = self.matrix.petscmat.createVecs()
        self.options = {f"heat_{name}": value for name, value in OPTIONS.items()} | dict(options)
        self.ts = ts = PETSc.TS().create(comm)
        ts.setOptionsPrefix("heat_")
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setIFunction(self._residual, self.x.duplicate())
        ts.setIJacobian(self._jacobian, self.matrix.petscmat)
        ts.setSolution(self.x)
        with inserted(self.options):
            ts.setFromOptions()

    def step(self, start: Start, window: StepWindow, initial: np.ndarray) -> tuple[np.ndarray, Start]:
        """T in the middle of the step, and the start of the next."""
        ts, self.window, shape = self.ts, window, start.T.shape
        k, lands = window.fit(start.t, start.proposal)
        self.x.array_w[:] = start.T.ravel()
        ts.setTime(start.t)
        ts.setTimeStep(k)
        ts.setTolerances(rtol=0, atol=TOLERANCE * start.rise + FLOOR)
        ts.setConvergedReason(ts.ConvergedReason.CONVERGED_ITERATING)
        with inserted(self.options):
            ts.step()
        T, t = self.x.array_r.reshape(shape).copy(), ts.getTime()
        local = np.array([-T.min(initial=np.inf), np.abs(T - initial).max(initial=0)])
        coldest, rise = self.equation.space.comm.allreduce(local, op=np.maximum).tolist()
        if ts.getConvergedReason() < 0 or not t > start.t or not coldest < 0:
            raise RunError(f"The heat equation cannot go on from t = {start.t:g}. Check that its capacities and the "
                           "temperatures stay above 0, and that its source is finite.")  # fmt: skip
        ts.interpolate((start.t + t) / 2, self.work)
        landed = lands and t >= start.t + k * (1 - 1e-9)
        proposal = max(ts.getTimeStep(), start.proposal) if landed else ts.getTimeStep()
        return self.work.array_r.reshape(shape).copy(), Start(
            window.stop if landed else t, T, proposal, max(rise, start.rise)
        )

    def _load(self, t: float, x: PETSc.Vec) -> np.ndarray:
        """Returns one over each capacity. Where there are no electrons, their temperature stands still."""
        self.equation.set_time(self.window.clamp(t))
        self.equation.T.dat.data_wo.ravel()[:] = x.array_r
        capacity = self.capacity.assemble().dat.data_ro.ravel()
        return np.divide(1, capacity, out=np.where(capacity == 0, 0, np.nan), where=capacity > 0)

    def _residual(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = x_dot.array_r - self._load(t, x) * self.rate.assemble().dat.data_ro.ravel()

    def _jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        self.work.array_w[:] = -self._load(t, x)
        self.jacobian.assemble(tensor=self.matrix)
        self.matrix.petscmat.diagonalScale(self.work)
        self.matrix.petscmat.shift(shift)
