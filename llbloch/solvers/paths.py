"""Chooses between the two ways of taking an adaptive step, at the start and again as the run goes.

The explicit path (explicit/stepper.py) is far cheaper, but stability limits its step. The implicit one
(implicit/integrator.py) pays once u changes slowly enough. The choice rests on the solution and never on a clock, so
that a run can be repeated.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ..problem.problem import Problem
from ..support.errors import AccuracyWarning, InputError, RunError
from ..support.limits import can_factorise
from ..support.petsc_options import expected_to_be_read, in_force, only_watches, switched_off, warn_of_unused_options
from .control import EPSILON, FastestRates, fastest_rates
from .explicit.stepper import ExplicitStepper
from .implicit.integrator import Integrator, integrator_options
from .implicit.system import System
from .planning.plan import StepWindow
from .presets import Solver
from .step import Memory, StepResult

PATHS = "auto", "explicit", "implicit"
#: Options that only the implicit path reads. Someone who tunes it expects to get it.
IMPLICIT_OPTIONS = ("ts_", "snes_", "ksp_", "pc_", "mat_", "fieldsplit_", "coarsening_", "llbloch_blocks")
#: An implicit step costs about as much as this many explicit ones, times the square of the number of sublattices. Its
#: blocks couple all of a node's components, whereas an explicit step takes one sublattice after the other.
IMPLICIT_COST = 150
#: The implicit path starts with steps of at most this many times the one that pays, and is left at that fraction of it.
HYSTERESIS = 3
#: Setting up the implicit path is not worth it for fewer explicit steps than this.
SET_UP_COST = 3000
#: How smooth u is, is judged from three states that are this many explicit steps apart.
SAMPLE_EVERY = 32
#: Three states that are this close to a straight line, relative to u, are on it but for rounding.
STRAIGHT = 2000 * EPSILON
#: The first step is this fraction of the longest that the run allows.
FIRST_STEP = 1e-3
#: An explicit step whose error is below this fraction of its bound has next to no motion in it.
AT_REST = 1e-3

Stepper = ExplicitStepper | Integrator


class KeptState(NamedTuple):
    """A state of the explicit path that was kept, to judge how smooth u is."""

    t: float
    u: np.ndarray


def wanted_path(solver: Solver) -> str:
    """Returns the one of PATHS that the solver's options and the command line ask for."""
    options = in_force(solver.options)
    PETSc.Options().hasName("llbloch_path")  # This marks the option as used.
    is_tuned = solver.preset or any(name.startswith(IMPLICIT_OPTIONS) and not only_watches(name) for name in options)
    path = options.get("llbloch_path", "implicit" if is_tuned else "auto")
    if path not in PATHS:
        raise InputError(f"llbloch_path: {path!r} is unknown; choose from {', '.join(PATHS)}")
    return path


def warn_of_idle_options(solver: Solver, remedy: str) -> None:
    """Warns of the options that the explicit path leaves unread, since it has no solver of PETSc's."""
    names = expected_to_be_read(solver.options) - switched_off(solver.options) - {"llbloch_path"}
    of_implicit_path = {name for name in names if name.startswith(IMPLICIT_OPTIONS) and not only_watches(name)}
    if of_implicit_path:
        listed = ", ".join(sorted(of_implicit_path))
        warnings.warn(f"The explicit path does not read {listed}.", AccuracyWarning, stacklevel=2)
    warn_of_unused_options(names - of_implicit_path, remedy)


class Paths:
    """Takes each step on the path that suits it. Every method is collective.

    Args:
        problem: The equation.
        dae: Builds the implicit path's system, and returns it with the Function that stands for ∂t w in it.
        solver: The preset and the options of the implicit path, and the option `llbloch_path`.
        tolerance: That of the adaptive scheme.

    Attributes:
        options: The PETSc options in force.
        current: The stepper of the path that the run is on.
    """

    def __init__(
        self, problem: Problem, dae: Callable[[], tuple[System, fd.Function]], solver: Solver, tolerance: float
    ) -> None:
        self.problem = problem
        self.dae = dae
        self.solver = solver
        self.tolerance = tolerance
        self._implicit_cost = IMPLICIT_COST * len(problem.sublattices) ** 2
        path = wanted_path(solver)
        if path == "explicit" and not problem.space.is_nodal_ode:
            raise InputError(
                'llbloch_path: the explicit path cannot take this model: it needs degree 1 and quadrature = "nodal"'
            )
        if path == "auto" and not problem.backend.suits_explicit_path:
            path = "implicit"
        self.may_switch = path == "auto"
        self.explicit = None if path == "implicit" else ExplicitStepper(problem, tolerance)
        self.current: Stepper = self.explicit or self.implicit
        self.options = in_force(integrator_options(problem, solver, tolerance)) | {"llbloch_path": path}
        if self.explicit:
            remedy = 'The run starts on the explicit path; llbloch_path = "implicit" gives it something.'
            warn_of_idle_options(solver, remedy)

    @functools.cached_property
    def implicit(self) -> Integrator:
        """The implicit path. It is set up at its first use, which many runs never come to."""
        return Integrator(*self.dae(), self.solver, self.tolerance)

    @property
    def is_explicit(self) -> bool:
        return self.current is self.explicit

    @property
    def resolves_motion(self) -> bool:
        """Whether the last step was too short to hide an instability. An explicit one is, unless nothing moves."""
        return isinstance(self.current, ExplicitStepper) and self.current.error > AT_REST

    def start(self, t: float, u: np.ndarray, last_step: float, memory: Memory, end: float) -> None:
        """Starts from a state other than where the last step ended, with what `memory` returned there, if anything."""
        self.end = end
        was_implicit = self.may_switch and memory.get("implicit")
        self.current = self.explicit if self.explicit and not was_implicit else self.implicit
        control = self.current.control
        control.rates = FastestRates(*memory["rates"]) if "rates" in memory else fastest_rates(self.problem, u, t)
        control.has_held = memory.get("has_held", False)
        self.current.proposal = memory.get("proposal", last_step)
        if self.explicit:
            self.explicit.error = memory.get("error", 1.0)

        #: The step that the explicit path was taking when it was left.
        self._explicit_step = memory.get("explicit_step", 0.0)
        #: The explicit steps that the implicit path has saved since then, less its own cost.
        self._gain = 0.0
        self._samples: list[KeptState] = []
        #: The explicit steps until the next sample, and how many to wait after a switch that did not pay.
        self._countdown = SAMPLE_EVERY
        self._patience = SAMPLE_EVERY
        #: The explicit steps in a row that were shorter than stability asks for.
        self._short_steps = 0

    def memory(self) -> Memory:
        """Returns what lets it go on as if it had never stopped."""
        return {
            "implicit": not self.is_explicit,
            "proposal": self.current.proposal,
            "error": self.explicit.error if self.explicit else 1.0,
            "explicit_step": self._explicit_step,
            "rates": tuple(self.current.control.rates),
            "has_held": self.current.control.has_held,
        }

    def forget(self) -> None:
        """Drops what the next step would take over from the last, since a program has changed a coefficient."""
        if isinstance(self.current, Integrator):
            self.current.forget()

    def propose_first_step(self, longest: float) -> None:
        """Chooses a step if there is none to go on with. It is short enough to see whatever the state sets off."""
        if self.current.proposal:
            return
        self.current.proposal = FIRST_STEP * longest
        if fastest := self.current.control.rates.of_any:
            self.current.proposal = min(self.current.proposal, 1 / fastest)

    def step(self, t: float, u: np.ndarray, H: np.ndarray, window: StepWindow) -> StepResult:
        """Returns one step from u and H at the time t, within the window, that meets the tolerance."""
        if self.may_switch and self.is_explicit:
            self._consider_implicit(t, u, window)
        elif self.may_switch:
            self._consider_explicit(window)
        try:
            step = self.current.step(t, u, H, window)
        except RunError:
            if not self._fall_back():
                raise
            step = self.current.step(t, u, H, window)
        if not self.is_explicit:
            self.problem.set_time(step.t)
            if self._explicit_step:
                self._gain += (step.t - t) / self._explicit_step - self._implicit_cost * (1 + step.retries)
        return step

    def _consider_explicit(self, window: StepWindow) -> None:
        """Leaves the implicit path if its steps no longer pay."""
        if min(self.current.proposal, window.longest) < self._implicit_cost / HYSTERESIS * self._explicit_step:
            self._leave_implicit()

    def _consider_implicit(self, t: float, u: np.ndarray, window: StepWindow) -> None:
        """Samples u now and then, and leaves the explicit path if implicit steps would pay."""
        self._countdown -= 1
        if self._countdown > 0:
            return
        self._countdown = SAMPLE_EVERY
        self._samples = [*self._samples[-2:], KeptState(t, u)]
        if len(self._samples) < 3:
            return
        k = self._lasting_explicit_step(t)
        # The time between stops is at least this, if none has been passed since the first sample.
        between_stops = window.stop - self._samples[0].t
        if self.end - t < SET_UP_COST * k or min(window.longest, between_stops) < self._implicit_cost * k:
            return
        implicit_step = self._implicit_step()
        if implicit_step >= self._implicit_cost * k:
            self._switch(self.implicit, min(implicit_step, HYSTERESIS * self._implicit_cost * k))
            self._explicit_step = k
            self._gain = 0.0

    def _lasting_explicit_step(self, t: float) -> float:
        """Returns the step that the explicit path can be expected to go on with."""
        k = max(self.current.proposal, (t - self._samples[0].t) / (2 * SAMPLE_EVERY))
        rates = self.current.control.rates
        # Only exchange damping makes the stiffness of the length explicit.
        fastest = rates.of_any if self.problem.has_lambda_e else rates.of_turn
        # A step that is short for the moment says little about what stability allows. One that stays short does.
        self._short_steps = self._short_steps + SAMPLE_EVERY if 0 < k * fastest < 1 else 0
        return 1 / fastest if 0 < self._short_steps < SET_UP_COST else k

    def _implicit_step(self) -> float:
        """Returns the step that the implicit path could take, from how far the samples are from a straight line."""
        first, second, third = self._samples
        change = third.u - second.u
        straight_change = (third.t - second.t) / (second.t - first.t) * (second.u - first.u)
        on_rank = np.array([np.abs(v).max(initial=0) for v in (third.u, change, change - straight_change)])
        size, motion, bend = self.problem.space.comm.allreduce(on_rank, op=np.maximum).tolist()
        if bend <= STRAIGHT * size:
            return math.inf
        time_scale = (third.t - second.t) * motion / bend
        # The error of a step is about its cube, in units of three such time scales.
        return 3 * self.tolerance ** (1 / 3) * time_scale

    def _fall_back(self) -> bool:
        """Changes to a safer way after a failed step, and returns whether there is one."""
        if not isinstance(self.current, Integrator):
            return False
        if self.may_switch:
            self._leave_implicit()
            return True
        # The fieldsplit can fail at any step if the damping is weak and u turns far within a cell.
        space = self.problem.space
        if self.solver.preset == "direct" or not self.current.iteration_has_failed:
            return False
        if not can_factorise(space.dim, space.scalar.dim(), space.comm, space.sublattices):
            return False
        self.solver = Solver("direct", self.solver.options, self.solver.backend)
        del self.implicit
        self._switch(self.implicit, self.current.proposal)
        return True

    def _leave_implicit(self) -> None:
        assert self.explicit
        self._switch(self.explicit, self._explicit_step)
        self._patience = SAMPLE_EVERY if self._gain > 0 else 2 * self._patience
        self._countdown = self._patience
        self._samples = []

    def _switch(self, stepper: Stepper, proposal: float) -> None:
        stepper.control.rates = self.current.control.rates
        stepper.control.has_held = self.current.control.has_held
        stepper.proposal = proposal
        self.current = stepper
