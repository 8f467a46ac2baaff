"""The implicit path of the adaptive scheme, which drives PETSc's TS one accepted step at a time."""

import math

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...problem.problem import Problem
from ...support.arrays import dots, largest_components
from ...support.errors import RunError
from ...support.parallel import everywhere
from ...support.petsc_options import expected_to_be_read, inserted, warn_of_unused_options
from ..control import ErrorControl, Method
from ..planning.plan import LANDING_SLACK, StepWindow
from ..presets import INTEGRATOR, Options, Solver
from ..step import StepResult
from .lengths import LengthKeeper, only_damping_changes_lengths
from .newton import Norms, reason_name
from .options import preset_options
from .shape import FIELD, U
from .system import System
from .ts_callbacks import Callbacks

#: Nodes that are fainter than `faint` drown in the error of an iterative solve.
METHOD = Method(order=2, faint=1e-3, rounding=2)
#: The stages are solved at least to this fraction of the step's change, or their errors could make a small wave grow.
STAGE_TOLERANCE = 1e-6
#: A correction that is this many times that fraction ends a stage's solve too.
CORRECTION_SLACK = 100
#: A time that no run reaches, and a bound that no error does.
NEVER = 1e300
UNBOUNDED = 1e100
#: Steps cannot close in on a jump further than t resolves. So this many of its last digits count as an instant.
INSTANT = 1e5
#: A u that is shorter than this turns freely, so it has no direction along which the error could be bounded apart.
SHORT_LENGTH = 0.1


def integrator_options(problem: Problem, solver: Solver, tolerance: float) -> Options:
    """Returns the PETSc options of the implicit path at this tolerance, with the solver's own on top."""
    stage_tolerance = min(STAGE_TOLERANCE, tolerance)
    accuracy: Options = {
        "ts_atol": tolerance,
        "ts_rtol": tolerance,
        "snes_rtol": stage_tolerance,
        "snes_stol": CORRECTION_SLACK * stage_tolerance,
    }
    return preset_options(problem, solver) | INTEGRATOR | accuracy | dict(solver.options)


class Integrator:
    """Takes implicit steps with error control. Every method is collective.

    Args:
        system: The Galerkin equations for w = (u, H).
        w_dot: The Function that stands for ∂t w in them.
        solver: The preset and the PETSc options.
        tolerance: That of the adaptive scheme.

    Attributes:
        control: The bounds on the error.
        proposal: The next step to try.
    """

    def __init__(self, system: System, w_dot: fd.Function, solver: Solver, tolerance: float) -> None:
        self.system = system
        self.problem = system.problem
        self.proposal = 0.0
        self._options = integrator_options(self.problem, solver, tolerance)
        self._unused = expected_to_be_read(solver.options) - {"llbloch_path"}
        self._x = system.layout.duplicate()
        self._scratch = system.layout.duplicate()
        #: u where TS's last step ended.
        self._last_u = np.empty(0)
        #: The spins that the error control holds at their old u in the present step, if there are any.
        self._held: np.ndarray | None = None
        self._can_interpolate = True

        self.ts = ts = PETSc.TS().create(system.comm)
        ts.setEquationType(ts.EquationType.DAE_IMPLICIT_INDEX1)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        ts.setMaxTime(NEVER)  # The caller ends the run.
        ts.setTimeStep(0.0)
        with inserted(self._options, self._unused):
            self.callbacks = Callbacks(system, w_dot, ts, self._test_stage)
        self.newton = self.callbacks.newton
        #: The first step, if an option gives it, and else 0.
        self._given_first_step = ts.getTimeStep()

        # An option may have changed TS's two tolerances. Their mean goes to our own bounds, which replace them.
        self.control = ErrorControl(system.space, sum(ts.getTolerances()) / 2, METHOD, self.problem.pinned)
        # The bounds on u follow each stage. H has no equation of motion, so it stays out of the error norm.
        self._bounds = system.layout.duplicate()
        self._bounds.set(UNBOUNDED)
        ts.setTolerances(rtol=0, atol=self._bounds)

        u, H = fd.split(system.w)
        self._dissipation = self.problem.backend.functionals([self.problem.relaxation(u, H, H)])
        self._length_keeper = LengthKeeper(system) if only_damping_changes_lengths(self.problem) else None

    @property
    def iteration_has_failed(self) -> bool:
        """Whether the last linear solve was one of the fieldsplit's that did not converge."""
        return self.newton.preconditioner is not None and self.newton.ksp.getConvergedReason() < 0

    def forget(self) -> None:
        """Makes the next step find ∂t u anew."""
        self._last_u = np.empty(0)

    def step(self, t: float, u: np.ndarray, H: np.ndarray, window: StepWindow) -> StepResult:
        """Returns one step from u and H at the time t, within the window, that meets the tolerance."""
        self._start_time = t
        earlier_rejections = self.ts.getStepRejections()
        follows_jump = window.earliest > t
        if follows_jump or not everywhere(self.system.comm, np.array_equal(u, self._last_u)):
            self._restart(window.clamp(t), u, H)

        end = self._advance(t, u, window)
        dissipation = self._mean_dissipation(t, end, window)
        if self._length_keeper:
            times = [window.clamp(time) for time in (end, (t + end) / 2, t)]
            self._length_keeper.restore(self._x, u, times)
        if self.problem.pinned:
            self.problem.pinned.restore(self.system.parts(self._x.array)[U], u)

        new_u, new_H = (half.copy() for half in self.system.parts(self._x.array_r))
        self._last_u = new_u
        if self._held is not None:
            # This u is not the one that TS has, so the next step starts anew.
            spins = self.problem.spins
            new_u = np.where(self._held[:, None], spins(u), spins(new_u)).reshape(u.shape)
        return StepResult(
            end,
            new_u,
            new_H,
            dissipation,
            nonlinear_iterations=self.newton.nonlinear_iterations,
            linear_iterations=self.newton.linear_iterations,
            retries=self.ts.getStepRejections() - earlier_rejections,
        )

    def _restart(self, t: float, u: np.ndarray, H: np.ndarray) -> None:
        """Makes TS start from u and find ∂t u again, from the H that belongs to u with the coefficients at t."""
        system = self.system
        H = self.problem.pinned.cleared(H)
        system.parts(self._x.array_w)[:] = u, H
        self.problem.set_time(t)
        system.residual(self._x, self._scratch)
        field_residual = system.parts(self._scratch.array_r)[FIELD] / system.row_scales[FIELD]
        system.parts(self._x.array_w)[:] = u, H - self.problem.solve_mass(field_residual)
        self.ts.setSolution(self._x)
        self.ts.restartStep()

    def _advance(self, t: float, u: np.ndarray, window: StepWindow) -> float:
        """Takes the step that fits the window, proposes the next one, and returns the time reached."""
        ts = self.ts
        wanted = self.proposal
        if t == 0 and self._given_first_step:
            wanted = self._given_first_step
        _, longest = ts.getStepLimits()
        k, ends_on_stop = window.fit(t, min(wanted, longest))
        self._step_ts(t, u, k, window)

        # TS may have rejected the step and taken a shorter one.
        if ends_on_stop and ts.getTime() >= t + k * (1 - LANDING_SLACK):
            # A step that the window has cut short says nothing against the one that was proposed.
            self.proposal = max(ts.getTimeStep(), self.proposal)
            return window.stop
        self.proposal = ts.getTimeStep()
        return ts.getTime()

    def _step_ts(self, t: float, u: np.ndarray, k: float, window: StepWindow) -> None:
        """Has TS try a step k, and shorter ones until it accepts one. It calls the monitors as TSSolve would."""
        ts = self.ts
        ts.setTime(t)
        ts.setTimeStep(k)
        ts.setConvergedReason(ts.ConvergedReason.CONVERGED_ITERATING)
        self.system.load(self._x)
        self.callbacks.begin_step(t, window.clamp)
        self.system.k.assign(k / 2)  # The implicit part of a stage is about half of the step.
        self.newton.begin_step(u)
        self._held = None
        with inserted(self._options, self._unused):
            if ts.getStepNumber() == 0:
                ts.setUp()
                ts.monitor(0, t, self._x)
            ts.step()
            if ts.getConvergedReason() < 0 or not ts.getTime() > t:
                self.forget()
                reason = reason_name(ts.ConvergedReason, ts.getConvergedReason())
                raise RunError(
                    f"No step from t = {t:g} converged, however short ({reason}; the last solve: "
                    f"{self.newton.failure()}). Check that the coefficients are finite there, or try a larger "
                    "time.tolerance."
                )
            ts.monitor(ts.getStepNumber(), ts.getTime(), self._x)
            if ts.getStepNumber() == 1:
                ts.viewFromOptions("-ts_view")
        # Until there has been a linear solve, PETSc has not come to read all options.
        if self.newton.nonlinear_iterations:
            warn_of_unused_options(self._unused)

    def _mean_dissipation(self, start: float, end: float, window: StepWindow) -> float:
        """Returns the mean over the step by Radau's rule, which leaves out the start, where stiff data have a spike."""
        at_end = self._dissipation_at(self._x, window.clamp(end))
        if not self._can_interpolate:
            return at_end
        third = start + (end - start) / 3
        try:
            self.ts.interpolate(third, self._scratch)
        except PETSc.Error:  # Not every type of TS can.
            self._can_interpolate = False
            return at_end
        at_third = self._dissipation_at(self._scratch, window.clamp(third))
        return (3 * at_third + at_end) / 4

    def _dissipation_at(self, x: PETSc.Vec, t: float) -> float:
        self.system.load(x)
        self.problem.set_time(t)
        return self._dissipation().item()

    def _test_stage(self, snes: PETSc.SNES, iteration: int, norms: Norms) -> int:
        """Returns the result of Newton's test. Once a stage is solved, it also sets the bounds on the step's error."""
        k = self.ts.getTimeStep()
        reason = self.newton.test(snes, iteration, norms, self.control.rounding(k))
        if reason > 0:
            u, H = self.system.parts(snes.getSolution().array_r)
            self._bound_error(k, u, H)
        return reason

    def _bound_error(self, k: float, u: np.ndarray, H: np.ndarray) -> None:
        """Gives TS a bound on each component's error, for a step k that has come to u and H."""
        spins = self.problem.spins
        old, u, H = spins(self.newton.u_start), spins(u), spins(H)
        sizes = self.control.measure(old, u)
        growth = dots(u, H)
        instant = INSTANT * math.ulp(self._start_time)
        bounds, self._held = self.control.bounds(k, old, u, sizes, growth, instant)
        on_whole_error = bounds[:, :1]
        on_turning_error = bounds[:, 1:]
        # TS bounds each component, so one gets the looser bound as far as it lies along u.
        length = largest_components(u)[:, None]
        along_u = np.where(length > SHORT_LENGTH, np.abs(u) / np.maximum(length, SHORT_LENGTH), 1)
        spins(self.system.parts(self._bounds.array)[U])[:] = np.maximum(along_u * on_whole_error, on_turning_error)
