"""What a scheme is to the time loop: something that leads from one time level to the next."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import firedrake as fd
import numpy as np

from ..problem.problem import Problem
from ..solvers.presets import Solver
from ..solvers.step import Memory, StepResult
from ..support.coefficients import from_values
from ..support.errors import InputError


class NodalValues:
    """A field at a rank's own nodes. It becomes a Function only if asked, which takes longer than a fast step."""

    def __init__(self, V: fd.FunctionSpace, name: str, values: np.ndarray) -> None:
        self.V = V
        self.name = name
        self.values = values

    @functools.cached_property
    def function(self) -> fd.Function:
        """The field as a Function. A program that changes it changes `values` too."""
        function = from_values(self.V, self.values, self.name)
        self.values = function.dat.data_ro
        return function


@dataclass(frozen=True, eq=False)
class Level:
    """A time level: all that a scheme needs to go on from it, and what the step to it found."""

    #: The number of steps that led here.
    index: int
    t: float
    #: "u", "H" and "previous", which the properties of those names describe, and any earlier fields.
    fields: Mapping[str, NodalValues]
    #: The time that H belongs to.
    H_time: float
    #: The step that led here, or 0 at the start.
    step: float
    #: The rate in the energy law, over that step.
    dissipation: float
    nonlinear_iterations: int = 0
    linear_iterations: int = 0
    #: How often the step was tried again, with a safer solver or a shorter step.
    retries: int = 0
    #: What else lets the scheme go on as if it had never stopped.
    memory: Memory = field(default_factory=dict)
    #: The scheme's own columns of the history.
    columns: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @property
    def u(self) -> fd.Function:
        """The magnetisation."""
        return self.fields["u"].function

    @property
    def H(self) -> fd.Function:
        """The scheme's own field, which belongs to the time `H_time`."""
        return self.fields["H"].function

    @property
    def previous(self) -> fd.Function:
        """The u of the level before, or u itself at the start."""
        return self.fields["previous"].function

    def after(self, step: StepResult, memory: Memory | None = None) -> "Level":
        """Returns the level that `step` reaches from this one."""
        old = self.fields["u"]
        return Level(
            index=self.index + 1,
            t=step.t,
            fields={"u": NodalValues(old.V, "u", step.u), "H": NodalValues(old.V, "H", step.H), "previous": old},
            H_time=step.t if step.H_time is None else step.H_time,
            step=step.t - self.t,
            dissipation=step.dissipation,
            nonlinear_iterations=step.nonlinear_iterations,
            linear_iterations=step.linear_iterations,
            retries=step.retries,
            memory={} if memory is None else memory,
        )


class Stepper(Protocol):
    """A scheme that is set up for one Problem."""

    @property
    def options(self) -> Mapping[str, object]:
        """The PETSc options in force."""

    def with_columns(self, level: Level) -> Level:
        """Returns the level from which a run starts, with the values of any columns of the scheme's own."""

    def advance(self, level: Level, end: float, stop: float) -> Level:
        """Takes one step, never past `end`. A scheme that chooses its own steps also lands on `stop`."""


class AnyScheme(Protocol):
    """A `Scheme` or `Adaptive`."""

    def stepper(self, problem: Problem, solver: Solver, end: float) -> Stepper:
        """Returns the scheme, set up for a run of the problem from t = 0 to `end`."""


def require_positive(name: str, value: object) -> None:
    """Refuses an argument that is not a finite number above 0."""
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name}: must be a finite number above 0, but is {value!r}")
