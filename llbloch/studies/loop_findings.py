"""What a hysteresis loop has found: its rows, its jumps and its zeros, and the figures that follow from them."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

#: The values of the column `branch`. The swept field falls first, and then rises. A virgin curve comes before both.
VIRGIN, FALLING, RISING = -1, 0, 1
#: The columns that release 0.2 had. A script may find them by their places, so they come first.
FIRST_COLUMNS = ["field", "ux", "uy", "uz", "energy", "along", "branch"]
MOMENT_COLUMNS = ["moment", "moment_x", "moment_y", "moment_z"]

#: The values of a table's row, by column.
Row = dict[str, float]
#: A place on the loop, as [swept field, branch]. It is a list, since a checkpoint stores it as JSON.
Place = list[float]


class Figures(NamedTuple):
    """The figures of merit of one curve. Each is NaN if the curve has not got that far."""

    #: Half the loop's width and half its height, which holds for a shifted loop too.
    coercivity: float
    remanence: float
    #: The first field at which the curve changes sign, on the falling branch and on the rising one.
    zeros: list[float]


@dataclasses.dataclass
class Found:
    """What a loop has found so far, as plain data. A checkpoint stores the attributes under their names."""

    #: One for each swept field.
    rows: list[Row] = dataclasses.field(default_factory=list)
    #: The place of each jump, and the rows just before and just after it.
    jumps: list[Place] = dataclasses.field(default_factory=list)
    beside_jumps: list[Row] = dataclasses.field(default_factory=list)
    #: The places at which `along` changes sign, and its value on each branch at zero field.
    zeros: list[Place] = dataclasses.field(default_factory=list)
    remanences: list[float] = dataclasses.field(default_factory=list)
    #: The same for `moment`.
    moment_zeros: list[Place] = dataclasses.field(default_factory=list)
    moment_remanences: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def restored(cls, stored: Mapping[str, list]) -> "Found":
        """Returns what a checkpoint holds. Release 0.2 stored each row as a list."""
        found = cls(**copy.deepcopy(stored))
        found.rows = [row if isinstance(row, dict) else dict(zip(FIRST_COLUMNS, row)) for row in found.rows]
        return found

    @property
    def has_moment(self) -> bool:
        """Whether the moment was followed from the start, which release 0.2 did not do."""
        return all("moment" in row for row in self.rows)

    def extend(self, later: "Found") -> None:
        """Adds what was found on a later stretch of the loop."""
        for name, values in vars(later).items():
            getattr(self, name).extend(values)

    def jumps_on(self, *branches: int) -> list[float]:
        """Returns the fields of the jumps on some branches."""
        return [field for field, branch in self.jumps if branch in branches]

    def figures_of_mean(self) -> Figures:
        """Returns the figures of the mean of u along the swept field."""
        return _figures(self.zeros, self.remanences)

    def figures_of_moment(self) -> Figures:
        """Returns the figures of the moment along the swept field."""
        if not self.has_moment:
            return _figures([], [])
        return _figures(self.moment_zeros, self.moment_remanences)

    def table(self) -> pd.DataFrame:
        """Returns the rows, with the loop's figures and the fields of its jumps in `attrs`."""
        columns = dict.fromkeys(FIRST_COLUMNS + MOMENT_COLUMNS)
        for row in self.rows:
            columns.update(dict.fromkeys(row))
        table = pd.DataFrame(self.rows, columns=list(columns))
        table.attrs = self.figures_of_mean()._asdict()
        table.attrs["jumps"] = self.jumps_on(FALLING, RISING)
        if (table.branch == VIRGIN).any():
            table.attrs["virgin_jumps"] = self.jumps_on(VIRGIN)
        for name, value in self.figures_of_moment()._asdict().items():
            table.attrs[f"moment_{name}"] = value
        return table


def _figures(zeros: list[Place], remanences: list[float]) -> Figures:
    def first_zero(wanted: int) -> float:
        return next((field for field, branch in zeros if branch == wanted), math.nan)

    if remanences == [0, 0]:
        # An antiferromagnet's curve may be zero over a whole range of fields, whose ends are no coercive fields.
        return Figures(coercivity=0.0, remanence=0.0, zeros=[0.0, 0.0])
    falling = first_zero(FALLING)
    rising = first_zero(RISING)
    remanence = math.nan
    if len(remanences) > RISING:
        remanence = (remanences[FALLING] - remanences[RISING]) / 2
    return Figures(coercivity=(rising - falling) / 2, remanence=remanence, zeros=[falling, rising])
