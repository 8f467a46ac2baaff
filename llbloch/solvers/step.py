"""What any way of stepping returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

#: What lets a stepper go on as if it had never stopped. Checkpoints store it as JSON, so its keys must stay.
Memory = Mapping[str, Any]


class StepResult(NamedTuple):
    """An accepted step: its end, u and H there at this rank's own nodes, and what the history records of it."""

    t: float
    u: np.ndarray
    H: np.ndarray
    #: The rate in the energy law, over the step.
    dissipation: float
    nonlinear_iterations: int = 0
    linear_iterations: int = 0
    #: How often the step was tried again, with a safer solver or a shorter step.
    retries: int = 0
    #: The time that H belongs to, if that is not t.
    H_time: float | None = None
