"""Chooses between the two ways of taking an adaptive step, at the start and again as the run goes.

The explicit path (nodal/) is far cheaper, but stability limits its step. The implicit one (integrator.py) pays once u
changes slowly enough. The choice rests on the solution and never on a clock, so that a run can be repeated.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ..physics.equation import Equation
from ..support.errors import InputError, RunError
from ..support.limits import can_factorise
from ..support.petsc_options import in_force
from .control import EPSILON, Step, fastest_rates
from .diagnostics import AssembledDiagnostics
from .drive import Drive, Window
from .implicit.integrator import Integrator, integrator_options
from .implicit.system import System
from .landscape import EquationDiagnostics
from .nodal.stepper import NodalStepper
from .pointwise.graph import NotPointwise
from .presets import Solver
from .stability import Watch

#: An implicit step costs about as much as this many explicit ones.
COST = 150
#: Setting up the implicit path is not worth it for fewer explicit steps than this.
SET_UP = 3000
#: How smooth u is, is judged from states this many explicit steps apart.
APART = 32
#: Options that only the implicit path reads. Someone who gives one expects to get it.
IMPLICIT_OPTIONS = ("ts_", "snes_", "ksp_", "pc_", "mat_", "fieldsplit_", "coarsening_", "llbloch_blocks")


def wanted_path(solver: Solver) -> str:
    options = in_force(solver.options)
    PETSc.Options().hasName("llbloch_path")  # Marks it as used.
    tuned = solver.preset or any(name.startswith(IMPLICIT_OPTIONS) for name in options)
    if (path := options.get("llbloch_path", "implicit" if tuned else "auto")) not in ("auto", "explicit", "implicit"):
        raise InputError(f"llbloch_path: {path!r} is unknown; choose from auto, explicit, implicit")
    return path


class Paths:
    def __init__(
        self, equation: Equation, dae: Callable[[], tuple[System, fd.Function]], solver: Solver, tolerance: float
    ) -> None:
        self.equation, self.dae, self.solver, self.tolerance = equation, dae, solver, tolerance
        self.comm, path = equation.space.comm, wanted_path(solver)
        self.explicit: NodalStepper | None = None
        try:
            self.explicit = None if path == "implicit" else NodalStepper(equation, tolerance)
        except NotPointwise as reason:
            if path == "explicit":
                raise InputError(f"llbloch_path: the explicit path cannot take this model: it {reason}") from None
        self.may_switch = path == "auto" and self.explicit is not None
        self.diagnostics: EquationDiagnostics = self.explicit or AssembledDiagnostics(equation)
        self.options = in_force(integrator_options(equation, solver, tolerance))
        self.options["llbloch_path"] = path if self.explicit else "implicit"
        self.current: NodalStepper | Integrator = self.explicit or self.implicit

    @functools.cached_property
    def implicit(self) -> Integrator:
        return Integrator(*self.dae(), self.solver, self.tolerance)

    def memory(self) -> dict[str, Any]:
        return {
            "implicit": self.current is not self.explicit,
            "proposal": self.current.proposal,
            "error": self.explicit.error if self.explicit else 1.0,
            "explicit_step": self.explicit_step,
            "rates": self.current.control.rates,
            "has_held": self.current.control.has_held,
            "used": self.watch.used.tolist(),
        }

    def start(self, t: float, u: np.ndarray, last_step: float, memory: Mapping[str, Any], end: float) -> None:
        """Starts from a state other than where the last step ended."""
        self.end, self.drive = end, Drive.of(self.equation, end)
        self.drive.warn_if_incomplete()
        self.current = (
            self.implicit if not self.explicit or (self.may_switch and memory.get("implicit")) else self.explicit
        )
        self.current.control.rates = memory.get("rates") or fastest_rates(
            self.equation.space, u, functools.partial(self.current.rate, t)
        )
        self.current.control.has_held = memory.get("has_held", False)
        self.watch = Watch(self.equation.space, self.diagnostics, t, u, end, bool(self.equation.model.torques))
        self.watch.used |= memory.get("used", False)
        self.current.proposal = memory.get("proposal", last_step)
        #: The step that the explicit path was taking when it was left.
        self.explicit_step = memory.get("explicit_step", 0.0)
        if self.explicit:
            self.explicit.error = memory.get("error", 1.0)
        #: Explicit steps until the next look, the wait after a switch that did not pay, and the states last looked at.
        self.countdown, self.patience, self.looks = APART, APART, list[tuple[float, np.ndarray]]()
        #: The explicit steps that the implicit path has saved, and those in a row that were shorter than is stable.
        self.gain, self.short = 0.0, 0

    def catch_up(self) -> None:
        """Forgets what the next step would take over from the last, since a program has changed a coefficient."""
        self.drive = self.drive.replanned()
        if isinstance(self.current, Integrator):
            self.current.forget()

    def step(self, t: float, u: np.ndarray, H: np.ndarray, stop: float, max_step: float) -> Step:
        while True:
            step = self._step(t, u, H, stop, min(max_step, self.watch.longest(t)))
            # An explicit step can be long only if nothing moves, and it then has next to no error.
            if self.current is self.explicit and self.explicit.error > 1e-3 and self.watch.unstable_at == math.inf:
                return step
            if (new := self.watch.review(t, step.t, step.u, self.current.rate)) is not None:
                return step if new is step.u else step._replace(u=new, H=self.diagnostics.field(step.t, new))

    def _step(self, t: float, u: np.ndarray, H: np.ndarray, stop: float, max_step: float) -> Step:
        window = self.drive.window(t, stop, max_step)
        if not self.current.proposal:
            # The first steps are short enough to see whatever the initial state sets off.
            fastest = self.current.control.rates[0]
            self.current.proposal = min(1e-3 * min(max_step, stop - t), 1 / fastest if fastest else math.inf)
        if self.may_switch:
            self._choose(t, u, window)
        try:
            step = self.current.step(t, u, H, window)
        except RunError:
            if self.may_switch and self.current is not self.explicit:
                self._leave_implicit()
            elif self._may_factorise():
                self._factorise()
            else:
                raise
            step = self.current.step(t, u, H, window)
        if self.may_switch and self.current is not self.explicit:
            self.gain += (step.t - t) / (self.explicit_step or math.inf) - COST * (1 + step.retries)
        return step

    def _choose(self, t: float, u: np.ndarray, window: Window) -> None:
        if self.current is not self.explicit:
            if min(self.current.proposal, window.longest) < COST / 3 * self.explicit_step:
                self._leave_implicit()
            return
        self.countdown -= 1
        if self.countdown > 0:
            return
        self.countdown, self.looks = APART, [*self.looks[-2:], (t, u)]
        if len(self.looks) < 3:
            return
        k = max(self.current.proposal, (t - self.looks[0][0]) / (2 * APART))
        # A step that is short for the moment says little about what stability allows. One that stays short does.
        fastest = self.current.control.rates[0 if self.equation.has_lambda_e else 1]
        self.short = self.short + APART if 0 < k * fastest < 1 else 0
        if 0 < self.short < SET_UP:
            k = 1 / fastest
        if self.end - t < SET_UP * k or min(window.longest, self._room(window)) < COST * k:
            return
        if (longest := self._implicit_step()) >= COST * k:
            self._switch(self.implicit, min(longest, 3 * COST * k))
            self.explicit_step, self.gain = k, 0.0

    def _room(self, window: Window) -> float:
        """The time between stops, if none has been passed since the first look."""
        return window.stop - self.looks[0][0]

    def _implicit_step(self) -> float:
        """The step that the implicit path could take, from how far the last states are from a straight line."""
        (t0, u0), (t1, u1), (t2, u2) = self.looks
        bend = (u2 - u1) - (t2 - t1) / (t1 - t0) * (u1 - u0)
        sizes = np.array([np.abs(array).max(initial=0) for array in (u2, u2 - u1, bend)])
        size, motion, bend = self.comm.allreduce(sizes, op=np.maximum).tolist()
        if bend <= 2000 * EPSILON * size:
            return math.inf
        return 3 * self.tolerance ** (1 / 3) * (t2 - t1) * motion / bend

    def _switch(self, path: NodalStepper | Integrator, proposal: float) -> None:
        path.control.rates, path.control.has_held = self.current.control.rates, self.current.control.has_held
        self.current, path.proposal = path, proposal

    def _may_factorise(self) -> bool:
        """Whether the iterative solver has just failed, on a problem that is small enough for the direct one."""
        if not isinstance(self.current, Integrator) or self.solver.preset == "direct":
            return False
        newton, space = self.current.newton, self.equation.space
        has_failed = newton.preconditioner is not None and newton.ksp.getConvergedReason() < 0
        return has_failed and can_factorise(space.dim, space.scalar.dim(), space.comm)

    def _factorise(self) -> None:
        """The fieldsplit can fail at any step if the damping is weak and u turns far within a cell."""
        self.solver = Solver("direct", self.solver.options)
        del self.implicit
        self._switch(self.implicit, self.current.proposal)

    def _leave_implicit(self) -> None:
        assert self.explicit
        self._switch(self.explicit, self.explicit_step)
        self.patience = APART if self.gain > 0 else 2 * self.patience
        self.countdown, self.looks = self.patience, []
