"""What a scheme is to the time loop."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import firedrake as fd

from ..errors import InputError
from ..physics.equation import Equation
from ..solvers.presets import Solver


@dataclass(frozen=True, eq=False)
class Level:
    """A time level: all that a scheme needs to go on from it, and what the step to it found."""

    index: int
    t: float
    u: fd.Function
    #: The scheme's own field, which belongs to the time `H_time`.
    H: fd.Function
    H_time: float
    #: The step that led here and the u before it; 0 and u at the start.
    step: float
    previous: fd.Function
    #: The rate in the energy law, over that step.
    dissipation: float
    nonlinear_iterations: int = 0
    linear_iterations: int = 0
    #: How often the step was tried again, with a safer solver or a shorter step.
    retries: int = 0


class Stepper(Protocol):
    #: The PETSc options in force.
    options: dict[str, Any]

    def advance(self, level: Level, end: float, stop: float) -> Level:
        """Takes one step, never past `end`. A scheme that chooses its own steps also lands on `stop`."""


class Scheme(Protocol):
    def stepper(self, equation: Equation, solver: Solver) -> Stepper: ...


def require_positive(name: str, value: Any) -> None:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name}: must be a finite number above 0, but is {value!r}")
