"""The implicit path of the adaptive scheme: drives PETSc's TS one accepted step at a time."""

import functools
import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...problem.problem import Problem
from ...support.arrays import largest_components
from ...support.coefficients import as_matrix
from ...support.errors import RunError
from ...support.internals import Assembler
from ...support.parallel import everywhere
from ...support.petsc_options import inserted, warn_of_unused
from ..control import ErrorControl, Method
from ..planning.plan import StepWindow
from ..presets import INTEGRATOR, Solver
from ..step import StepResult
from .newton import choose_preset, preset_options, reason_name
from .stages import Stages
from .system import System, halves, load


def integrator_options(problem: Problem, solver: Solver, tolerance: float) -> dict[str, Any]:
    # The stages are solved relative to the step's change, or their errors could make a small wave grow.
    stages = min(1e-6, tolerance)
    accuracy = {"ts_atol": tolerance, "ts_rtol": tolerance, "snes_rtol": stages, "snes_stol": 100 * stages}
    preset = preset_options(problem, choose_preset(problem.space, solver))
    return preset | INTEGRATOR | accuracy | dict(solver.options)


class Integrator:
    def __init__(self, system: System, w_dot: fd.Function, solver: Solver, tolerance: float) -> None:
        self.system, self.w_dot, self.unused = system, w_dot, set(solver.options) - {"llbloch_path"}
        self.model, self.lent = system.problem.model, integrator_options(system.problem, solver, tolerance)
        self.x, self.work, self.bounds = (system.layout.duplicate() for _ in range(3))
        self.u, self.proposal, self.can_interpolate = np.empty(0), 0.0, True
        self.ts = ts = PETSc.TS().create(system.comm)
        ts.setEquationType(ts.EquationType.DAE_IMPLICIT_INDEX1)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)  # The caller ends the run.
        ts.setTimeStep(0.0)
        with inserted(self.lent, self.unused):
            self.stages = Stages(system, w_dot, ts, self._test)
        self.newton, self.first_step = self.stages.newton, ts.getTimeStep()
        # Fainter nodes than this drown in the error of an iterative solve.
        self.control = ErrorControl(system.space, sum(ts.getTolerances()) / 2, Method(order=2, faint=1e-3, rounding=2))
        # The bounds follow each stage. H has no equation of motion, so it stays out of the error norm.
        self.bounds.set(1e100)
        ts.setTolerances(rtol=0, atol=self.bounds)
        u, H = fd.split(system.w)
        self.dissipation = system.problem.backend.functionals([system.problem.relaxation(u, H, H)])

    @property
    def iteration_has_failed(self) -> bool:
        """Whether the last linear solve was an iterative one that did not converge."""
        return self.newton.preconditioner is not None and self.newton.ksp.getConvergedReason() < 0

    def forget(self) -> None:
        """Makes the next step find ∂t u anew."""
        self.u = np.empty(0)

    def step(self, t: float, u: np.ndarray, H: np.ndarray, window: StepWindow) -> StepResult:
        self.t, self.window, rejections = t, window, self.ts.getStepRejections()
        if window.earliest > t or not everywhere(self.system.comm, np.array_equal(u, self.u)):
            self._restart(u, H)
        after = self._advance(u)
        dissipation = self._mean_dissipation(t, after)
        if self._keeps_length is not None:
            self._keep_length(u, after)
        self.u, H = (half.copy() for half in halves(self.x.array_r))
        # A held node makes the next step start anew.
        new = self.u if self.held is None else np.where(self.held[:, None], u, self.u)
        nonlinear, linear = self.newton.iterations.tolist()
        return StepResult(after, new, H, dissipation, nonlinear, linear, self.ts.getStepRejections() - rejections)

    def _advance(self, u: np.ndarray) -> float:
        """Takes the step that fits the window, proposes the next one, and returns the time reached."""
        ts, t = self.ts, self.t
        first = self.first_step if t == 0 else 0.0
        k, lands = self.window.fit(t, min(first or self.proposal, ts.getStepLimits()[1]))
        self._step(u, k)
        landed = lands and ts.getTime() >= t + k * (1 - 1e-9)
        self.proposal = max(ts.getTimeStep(), self.proposal) if landed else ts.getTimeStep()
        return self.window.stop if landed else ts.getTime()

    def _load(self, t: float, u: np.ndarray, H: np.ndarray) -> None:
        halves(self.x.array_w)[:] = u, H
        load(self.x, self.system.w)
        self.system.problem.set_time(t)

    def _restart(self, u: np.ndarray, H: np.ndarray) -> None:
        """∂t u is found again, from the H that belongs to u on this side of any jump."""
        system = self.system
        self._load(self.window.clamp(self.t), u, H)
        system.residual(self.x, self.work)
        halves(self.x.array)[1] -= system.problem.solve_mass(halves(self.work.array_r)[0] / system.row_scales[0])
        self.ts.setSolution(self.x)
        self.ts.restartStep()

    def _step(self, u: np.ndarray, k: float) -> None:
        ts, t = self.ts, self.t
        ts.setTime(t)
        ts.setTimeStep(k)
        ts.setConvergedReason(ts.ConvergedReason.CONVERGED_ITERATING)
        load(self.x, self.system.w)
        self.stages.begin_step(t, self.window.clamp)
        self.newton.begin_step(u, k / 2)
        self.held: np.ndarray | None = None
        with inserted(self.lent, self.unused):
            if ts.getStepNumber() == 0:
                ts.setUp()
                ts.monitor(0, t, self.x)
            ts.step()
            if ts.getConvergedReason() < 0 or not ts.getTime() > t:
                self.u = np.empty(0)
                reason = reason_name(ts.ConvergedReason, ts.getConvergedReason())
                reason += f"; the last solve: {self.newton.failure()}"
                raise RunError(f"No step from t = {t:g} converged, however short ({reason}). Check that the "
                               "coefficients are finite there, or try a larger time.tolerance.")  # fmt: skip
            ts.monitor(ts.getStepNumber(), ts.getTime(), self.x)
            if ts.getStepNumber() == 1:
                ts.viewFromOptions("-ts_view")
        if self.newton.iterations[0]:
            warn_of_unused(self.unused)

    def _mean_dissipation(self, start: float, end: float) -> float:
        """By Radau's rule, which leaves out the start, where stiff data have a spike."""

        def rate(t: float, x: PETSc.Vec) -> float:
            load(x, self.system.w)
            self.system.problem.set_time(self.window.clamp(t))
            return self.dissipation().item()

        at_end, third = rate(end, self.x), start + (end - start) / 3
        try:
            if self.can_interpolate:
                self.ts.interpolate(third, self.work)
                return (3 * rate(third, self.work) + at_end) / 4
        except PETSc.Error:
            self.can_interpolate = False
        return at_end

    @functools.cached_property
    def _keeps_length(self) -> Any:
        """Assembles each node's damping, if nothing else can change the length of u there."""
        problem = self.system.problem
        if problem.space.quadrature != "nodal" or problem.has_lambda_e or self.model.sources:
            return None
        damping = fd.tr(as_matrix(self.model.damping(self.system.carrier)))
        return Assembler(damping * fd.TestFunction(problem.space.scalar) * problem.space.dx)

    def _keep_length(self, old: np.ndarray, t: float) -> None:
        """With no damping, nothing would pull back the error in the length."""
        load(self.x, self.system.w)
        undamped = np.ones(len(old), dtype=bool)
        for time in (t, (self.t + t) / 2, self.t):
            self.system.problem.set_time(self.window.clamp(time))
            undamped &= self._keeps_length.assemble().dat.data_ro == 0
            if not self.system.comm.allreduce(int(undamped.any())):
                return
        u = halves(self.x.array)[0]
        before, after = np.linalg.norm(old, axis=1), np.linalg.norm(u, axis=1)
        u *= np.divide(before, after, out=np.ones(len(u)), where=undamped & (after > 0))[:, None]

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Newton's test. Once a stage is solved, it also sets the bounds on the step's error."""
        k = self.ts.getTimeStep()
        reason = self.newton.test(snes, iteration, norms, self.control.rounding(k))
        if reason > 0:
            u, H = halves(snes.getSolution().array_r)
            # Steps cannot close in on a jump further than t resolves.
            instant = 1e5 * math.ulp(self.t)
            old, growth = self.newton.u_start, np.einsum("ni,ni->n", u, H)
            bounds, self.held = self.control.bounds(k, old, u, self.control.measure(old, u), growth, instant)
            # TS bounds each component, so one gets the looser bound as far as it lies along u. A short u turns freely.
            length = largest_components(u)[:, None]
            along = np.where(length > 0.1, np.abs(u) / np.maximum(length, 0.1), 1)
            halves(self.bounds.array)[0] = np.maximum(along * bounds[:, :1], bounds[:, 1:])
        return reason
