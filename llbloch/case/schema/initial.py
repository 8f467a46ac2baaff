"""The table [initial]."""

from pathlib import Path
from typing import Literal, Self, TypeAlias

from pydantic import model_validator

from ...support.errors import InputError
from .. import values
from ..formulas import Formula
from ..table import Table, choice, setting

#: How many components of u a case file gives.
COMPONENTS = 3

#: An initial u.
Start: TypeAlias = list[float | Formula] | Literal["random"]


def read_start(value: object, context: values.Context) -> Start:
    """Returns an initial u."""
    if isinstance(value, str) and value.strip().lower() == "random":
        return "random"
    if not isinstance(value, list) or len(value) != COMPONENTS:
        raise InputError(f'expected a list of {COMPONENTS} entries, or "random", but got {value!r:.60}')
    return [values.scalar(entry) for entry in value]


class InitialTable(Table):
    """[initial]: u at t = 0, or where [relax] starts."""

    u: Start | None = setting(
        'The three components, or `"random"`. A region may have its own.',
        default=None,
        kind=values.WithContext(read_start),
    )
    file: Path | None = setting(
        "An OVF file, or the folder of an earlier run, instead of `u`.", default=None, kind="path"
    )
    normalise: bool = setting(
        "Scales u to a length of 1, or for `llb` to its equilibrium length, wherever it is not zero.",
        default=False,
        kind="flag",
    )
    seed: int = setting('The seed of `"random"`, which gives each node a unit vector.', default=0, kind="seed")
    projection: str | None = choice(
        "`ritz`, the default for a `[model]`; `l2`; or `interpolate`, the default for a `[material]`, "
        "for files and for formulas that may jump.",
        default=None,
        choices=("ritz", "l2", "interpolate"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file:
            self.refuse("file", "u")
        return self

    @property
    def is_smooth(self) -> bool:
        """Whether u is given by numbers and formulas that cannot jump."""
        if not isinstance(self.u, list):
            return False
        return not any(isinstance(entry, Formula) and entry.may_jump for entry in self.u)
