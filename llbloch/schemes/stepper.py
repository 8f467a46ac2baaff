"""Takes the steps of a scheme that has stated its form."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Protocol

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.algorithms import extract_arguments
from ufl.classes import Zero

from ..problem.marks import without_notes
from ..solvers.implicit.fallback import FallbackSolver
from ..solvers.implicit.guess import Predictor
from ..solvers.implicit.shape import H, U
from ..solvers.implicit.system import System
from ..solvers.presets import Options, Solver
from ..solvers.step import StepResult
from ..support.errors import AccuracyWarning, InputError, RunError
from .level import Level
from .past import Past
from .step import Step


class Settings(Protocol):
    """What a stepper needs of its `Scheme`, which documents these."""

    max_halvings: ClassVar[int]

    def next_time(self, t: float, end: float) -> float: ...

    def solver_defaults(self) -> Options: ...


class FixedStepper:
    """A Scheme that is set up for one Problem. Every method is collective.

    Args:
        scheme: The scheme.
        step: What it has stated its form with.
        form: That form.
        solver: The preset and the user's options.
    """

    def __init__(self, scheme: Settings, step: Step, form: Form, solver: Solver) -> None:
        _check(type(scheme).__name__, step, form)
        self.scheme = scheme
        self.problem = step.problem
        self.declared = declared = step.declared
        scalars = [scalar.function for scalar in declared.scalars.values()]
        self.system = System(declared.instants, declared.w, form, step.k, scalars, declared.equations)
        self.solver = FallbackSolver(self.system, solver, scheme.solver_defaults())
        self.predictor = Predictor(self.system)
        self.past = Past(step)
        self.outcome = Outcome(step)

    @property
    def options(self) -> Options:
        """The PETSc options in force."""
        return self.solver.options

    def with_columns(self, level: Level) -> Level:
        """Returns a level that this scheme has not made, with the values that its own columns have there."""
        if self.declared.columns.keys() <= level.columns.keys():
            return level
        self.declared.instants.set_times(level.t, 0.0)
        self.past.load(level, k=0.0)
        for part, name in zip(self.system.w.dat, ("u", "H") * self.system.stages):
            part.data_wo[:] = level.fields[name].values
        return replace(level, columns=self._columns(), memory=self.past.memory())

    def advance(self, level: Level, end: float, stop: float) -> Level:
        """Takes one step, never past `end`."""
        t = self.scheme.next_time(level.t, end)
        try:
            return self._step_or_halves(level, t, self.scheme.max_halvings)
        except RunError as error:
            raise RunError(
                f"The step from t = {level.t:g} to {t:g} did not converge ({error}). "
                'Try a shorter time.step, or scheme = "adaptive".'
            ) from None

    def _step_or_halves(self, level: Level, t: float, halvings: int) -> Level:
        """Returns the level at t. If no solution of the step is found, its two halves count as that one step."""
        try:
            return self._step(level, t)
        except RunError:
            if not halvings:
                raise
        warnings.warn(
            "Newton's method found no solution of a step, so it was taken in parts. The energy law still holds, but "
            "the step is too long to be accurate.",
            AccuracyWarning,
            stacklevel=1,
        )
        first = self._step_or_halves(level, (level.t + t) / 2, halvings - 1)
        second = self._step_or_halves(first, t, halvings - 1)
        return replace(
            second,
            index=level.index + 1,
            fields={**second.fields, "previous": level.fields["u"]},
            step=t - level.t,
            dissipation=(first.dissipation + second.dissipation) / 2,
            nonlinear_iterations=first.nonlinear_iterations + second.nonlinear_iterations,
            linear_iterations=first.linear_iterations + second.linear_iterations,
            retries=1 + first.retries + second.retries,
        )

    def _step(self, level: Level, t: float) -> Level:
        """Returns the level at t, from one solve of the scheme's form."""
        k = t - level.t
        self.declared.instants.set_times(level.t, k)
        self.past.load(level, k)
        for hook in self.declared.before:
            hook()

        start = self.system.share(level.fields["u"].values, level.fields["H"].values)
        solution, work = self.solver.solve(start, self.predictor.guess(start, level.t, k))
        self.predictor.record(solution - start)

        for hook in self.declared.after:
            hook()
        columns = self._columns()
        result = self.outcome.result(level.t, t)._replace(**work._asdict())
        self.problem.set_time(t)
        reached = level.after(result, self.past.next_memory())
        return replace(reached, fields={**self.past.next_fields(level), **reached.fields}, columns=columns)

    def _columns(self) -> dict[str, float]:
        return {name: float(value()) for name, value in self.declared.columns.items()}


class Outcome:
    """Evaluates what `Step.ends_with` describes, with its defaults."""

    def __init__(self, step: Step) -> None:
        self.problem = step.problem
        self._old = step.old
        w = step.declared.w
        instants = step.declared.instants
        ending = step.declared.ending
        self._u = _copier(w, U) if ending.u is None else step.values(ending.u)

        self._H: Callable[[], np.ndarray] | None = None
        self._H_at = 1.0
        if ending.H is not None or ending.u is None:
            self._H = _copier(w, H) if ending.H is None else step.values(ending.H)
            of_field = instants.of_field.fraction if instants.of_field else 1.0
            self._H_at = of_field if ending.H_at is None else ending.H_at

        dissipation = ending.dissipation
        if dissipation is None and len(instants.motions) == 1:
            (motion,) = instants.motions
            dissipation = motion.instant.relaxation(motion.u, motion.H, motion.H)
        self._dissipation = None if dissipation is None else step.integral(dissipation)

    def result(self, start: float, end: float) -> StepResult:
        """Returns the result of the step between two times, which has just been solved."""
        u = self._u()
        self.problem.pinned.restore(u, self._old.dat.data_ro)
        # The scheme's own forms come first, since the Problem's evaluations bring the coefficients to the step's end.
        field = self._H() if self._H else None
        dissipation = self._dissipation() if self._dissipation else self.problem.dissipation(u, end)
        if field is None:
            field = self.problem.field(u, end)
        H_time = None if self._H_at == 1 else start + self._H_at * (end - start)
        return StepResult(end, u, field, dissipation, H_time=H_time)


def _copier(w: fd.Function, part: int) -> Callable[[], np.ndarray]:
    return lambda: w.dat[part].data_ro.copy()


def _check(name: str, step: Step, form: Form) -> None:
    """Refuses a form that does not state a step."""
    declared = step.declared
    if declared.w is None:
        raise InputError(f"scheme: the form of {name} must get its unknowns from step.stage() or step.stages(count)")
    if not isinstance(form, Form):
        raise InputError(f"scheme: the method form of {name} must return a UFL form, but returns {form!r}")
    test = fd.TestFunction(declared.w.function_space())
    integrands = [integral.integrand() for integral in without_notes(form).integrals()]
    if any(list(extract_arguments(each)) != [test] for each in integrands if not isinstance(each, Zero)):
        raise InputError(f"scheme: each integral in the form of {name} must be tested with a stage's phi or chi")
    if any(extract_arguments(equation) for equation in declared.equations):
        raise InputError(f"scheme: the scalar equations of {name} must have no test function")
    if len(declared.equations) != len(declared.scalars):
        raise InputError(
            f"scheme: {name} has {len(declared.scalars)} scalar unknown(s) but {len(declared.equations)} equation(s) "
            "for them; call step.equate once for each"
        )
    if len(declared.w.function_space()) > 2 and declared.ending.u is None:
        raise InputError(f"scheme: {name} has several stages, so it must give the next u to step.ends_with(u=...)")
    declared.instants.check_complete(name)
