"""Drives PETSc's TS one accepted step at a time."""

import math

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ..errors import RunError
from ..petsc_options import in_force, inserted, warn_of_unused
from .newton import Newton, Reason, choose_preset, preset_options, reason_name
from .presets import INTEGRATOR, Solver
from .system import System, halves, load


class Integrator:
    def __init__(self, system: System, w_dot: fd.Function, solver: Solver, tolerance: float) -> None:
        self.system, self.w_dot, self.unused = system, w_dot, set(solver.options)
        # The stages are solved relative to the step's change, or their errors could make a small wave grow.
        stages = min(1e-6, tolerance)
        accuracy = {"ts_atol": tolerance, "ts_rtol": tolerance, "snes_rtol": stages, "snes_stol": 100 * stages}
        self.lent = preset_options(system, choose_preset(system, solver)) | INTEGRATOR | accuracy | dict(solver.options)
        self.options = in_force(self.lent)
        self.x, self.work = system.layout.duplicate(), system.layout.duplicate()
        self.t, self.proposal, self.can_interpolate = math.nan, 0.0, True
        self.ts = ts = PETSc.TS().create(system.comm)
        ts.setEquationType(ts.EquationType.DAE_IMPLICIT_INDEX1)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)  # The caller ends the run.
        ts.setTimeStep(0.0)
        with inserted(self.lent, self.unused):
            self.newton = Newton(system, ts.getSNES())
            ts.setIFunction(self._residual, self.x.duplicate())
            ts.setIJacobian(self._jacobian, self.newton.J)
            self.newton.configure(ts)
        self.newton.snes.setConvergenceTest(self._test)
        self.first_step, self.starting = ts.getTimeStep(), False
        # H has no equation of motion, so it stays out of the error norm.
        rtol, atol = ts.getTolerances()
        tolerances = self.x.duplicate()
        halves(tolerances.array_w)[:] = np.array([atol, 1e100])[:, None, None]
        ts.setTolerances(rtol=rtol, atol=tolerances)

    def step(
        self, t: float, u: fd.Function, H: fd.Function, last_step: float, stop: float, max_step: float
    ) -> tuple[float, int, int, int]:
        """Leaves the new state in system.w. Returns its time, the iterations and the retries."""
        ts = self.ts
        if t != self.t:
            halves(self.x.array_w)[:] = u.dat.data_ro, H.dat.data_ro
            ts.setSolution(self.x)
            ts.restartStep()
            self.t = t
            self.proposal = last_step or self.first_step or 1e-3 * min(max_step, stop - t)
        k = min(self.proposal, max_step, ts.getStepLimits()[1])
        lands = stop - t <= k * (1 + 1e-9)
        # Two equal steps are better than a full one and a sliver.
        k = stop - t if lands else min(k, (stop - t) / 2)
        ts.setTime(t)
        ts.setTimeStep(k)
        load(self.x, self.system.w)
        self.system.equation.model.set_time(t)
        self.newton.begin_step(u.dat.data_ro, k / 2)
        rejections = ts.getStepRejections()
        with inserted(self.lent, self.unused):
            if ts.getStepNumber() == 0:
                ts.setUp()
                ts.monitor(0, t, self.x)
            ts.step()
            if ts.getConvergedReason() < 0 or not ts.getTime() > t:
                reason = reason_name(ts.ConvergedReason, ts.getConvergedReason())
                reason += f"; the last solve: {self.newton.failure()}"
                raise RunError(f"No step from t = {t:g} converged, however short ({reason}). Check that the "
                               "coefficients are finite there, or try a larger time.tolerance.")  # fmt: skip
            ts.monitor(ts.getStepNumber(), ts.getTime(), self.x)
            if ts.getStepNumber() == 1:
                ts.viewFromOptions("-ts_view")
        if self.newton.iterations[0]:
            warn_of_unused(self.unused)
        retries = ts.getStepRejections() - rejections
        landed = lands and ts.getTime() >= t + k * (1 - 1e-9)
        self.t = stop if landed else ts.getTime()
        self.proposal = max(ts.getTimeStep(), self.proposal) if landed else ts.getTimeStep()
        load(self.x, self.system.w)
        return self.t, int(self.newton.iterations[0]), int(self.newton.iterations[1]), retries

    def interpolate(self, t: float) -> bool:
        """Leaves the state at a time within the last step in system.w, if the method has dense output."""
        try:
            if self.can_interpolate:
                self.ts.interpolate(t, self.work)
                load(self.work, self.system.w)
        except PETSc.Error:
            self.can_interpolate = False
        return self.can_interpolate

    def _residual(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, f: PETSc.Vec) -> None:
        # A method with an explicit first stage begins by solving for ∂t u, without passing the right time. Before
        # that it looks for rows with no time derivative, and takes the unknowns in their places for algebraic ones.
        probing = t == self.t and ts.getType() in ("arkimex", "dirk")
        self.starting = x_dot == self.newton.snes.getSolution()
        self.system.equation.model.set_time(self.t if self.starting else t)
        load(x_dot, self.w_dot)
        self.system.residual(x, f)
        if self.starting or probing:  # The rows must then be in the order of the unknowns.
            halves(f.array)[:] = halves(f.array_r)[::-1].copy()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if not self.starting:
            return self.newton.test(snes, iteration, norms)
        # PETSc would need an assembled Jacobian for this, but it is only a mass solve.
        space = self.system.space
        defect = fd.Cofunction(space.V.dual())
        defect.dat.data_wo[:] = halves(snes.getFunction()[0].array_r)[0] / self.system.row_scales[1]
        halves(snes.getSolution().array)[0] += space.riesz(defect, self.system.equation.weight)().dat.data_ro
        return Reason.CONVERGED_ITS

    def _jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_dot: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        self.system.k.assign(1 / shift)
        if self.newton.preconditioner and self.newton.ksp.getConvergedReason() < 0:
            self.newton.preconditioner.give_up_scalar()
        self.newton.linearise(x)
