"""What a scheme is to the time loop."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from ..physics.equation import Equation
from ..solvers.diagnostics import Diagnostics
from ..solvers.presets import Solver
from ..support.coefficients import from_values
from ..support.errors import InputError


class Nodal:
    """Values at a rank's own nodes. They become a Function only if asked, which takes longer than a fast step."""

    def __init__(self, V: fd.FunctionSpace, name: str, values: np.ndarray) -> None:
        self.V, self.name, self.values = V, name, values

    @functools.cached_property
    def function(self) -> fd.Function:
        """A program that changes it changes the values too."""
        function = from_values(self.V, self.values, self.name)
        self.values = function.dat.data_ro
        return function


@dataclass(frozen=True, eq=False)
class Level:
    """A time level: all that a scheme needs to go on from it, and what the step to it found."""

    index: int
    t: float
    #: u; the scheme's own field H, which belongs to the time `H_time`; and the `previous` u, or u itself at the start.
    fields: Mapping[str, Nodal]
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
    memory: Mapping[str, Any] = field(default_factory=dict)

    @property
    def u(self) -> fd.Function:
        return self.fields["u"].function

    @property
    def H(self) -> fd.Function:
        return self.fields["H"].function

    @property
    def previous(self) -> fd.Function:
        return self.fields["previous"].function

    def then(self, t: float, u: np.ndarray, H: np.ndarray, H_time: float, *found: Any) -> "Level":
        """The level after this one. `found` is the dissipation and the attributes that follow it."""
        old = self.fields["u"]
        fields = {"u": Nodal(old.V, "u", u), "H": Nodal(old.V, "H", H), "previous": old}
        return Level(self.index + 1, t, fields, H_time, t - self.t, *found)


class Stepper(Protocol):
    #: The PETSc options in force.
    options: dict[str, Any]

    @property
    def diagnostics(self) -> Diagnostics: ...

    def advance(self, level: Level, end: float, stop: float) -> Level:
        """Takes one step, never past `end`. A scheme that chooses its own steps also lands on `stop`."""


class Scheme(Protocol):
    def stepper(self, equation: Equation, solver: Solver, end: float) -> Stepper: ...


def require_positive(name: str, value: Any) -> None:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name}: must be a finite number above 0, but is {value!r}")
