"""The table [time]."""

from typing import Self

from pydantic import model_validator

from ...schemes.registry import DEFAULT_ORDER, FEWEST_STEPS, SCHEMES, require_order
from ...support.errors import InputError
from ...support.keys import need
from .. import values
from ..table import Table, count, positive, setting

MAX_STEPS = 10**8
#: Rounding would not let a step meet a smaller tolerance.
MIN_TOLERANCE = 1e-13


class TimeTable(Table):
    """[time]: the scheme, its steps and the end of the run."""

    scheme: str = setting(
        "`adaptive`, `galerkin`, `crank-nicolson`, `bdf2` or `euler`. [Schemes](schemes.md) says which to pick.",
        kind=lambda name: values.choice(name, list(SCHEMES)),
    )
    end: float = positive("The time at which the run ends.", unit="s", usual=(0, 1))
    step: float | None = positive("The fixed step. The adaptive scheme chooses its own.", default=None, unit="s")
    order: int | None = count("Galerkin: its order, which is 2, 4 or 6; 4 by default.", None)
    tolerance: float = positive(
        "Adaptive: the local error of u at a node, relative to its length and motion.", default=1e-5
    )
    max_step: float | None = positive(
        f"Adaptive: the longest step; `end`/{FEWEST_STEPS} by default. Pulses do not need it.", default=None, unit="s"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        step_key = "step"
        if self.scheme == "adaptive":
            step_key = "max_step"
            self.max_step = self.max_step or self.end / FEWEST_STEPS
        need(self, f'scheme = "{self.scheme}"', step_key)
        if self.end / getattr(self, step_key) > MAX_STEPS:
            raise InputError(f"end/{step_key} is past the limit of {MAX_STEPS:.0e} steps; check the units of both")
        if not MIN_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance must be at least {MIN_TOLERANCE:g} and below 1; try 1e-5")
        if self.scheme == "galerkin":
            self.order = self.order or DEFAULT_ORDER
            require_order(self.order)
        return self
