"""Follows an equilibrium through a hysteresis loop."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pandas as pd

from ..analysis.descent import Descent
from ..physics.at_rest import warn_of_left_out
from ..problem.problem import Problem
from ..simulation import Simulation
from ..support.coefficients import as_ufl, validate
from ..support.errors import InputError, RunError
from ..support.keys import VECTOR, Key
from ..support.ranges import DIRECTION

#: A change of the mean or of the moment by this much from one field to the next may be a jump.
JUMP = 0.1
#: Jumps and zeros are located to this fraction of their field.
PRECISION = 1e-4
#: The columns that release 0.2 had. A script may find them by their places, so they come first.
FIRST_COLUMNS = ["field", "ux", "uy", "uz", "energy", "along", "branch"]
MOMENT_COLUMNS = ["moment", "moment_x", "moment_y", "moment_z"]
#: The two components along the swept field that make a loop: that of the mean of u, and that of the moment.
CURVES = ("along", "moment")

#: The values of a table's row, by column.
Row = dict[str, float]


class Equilibrium(NamedTuple):
    """The state at one swept field, and its row of the table but for the branch."""

    field: float
    u: np.ndarray
    row: Row


@dataclasses.dataclass
class Found:
    """What a loop has found so far, as plain data."""

    rows: list[Row] = dataclasses.field(default_factory=list)
    #: The field of each jump with its branch, and the rows just before and after it.
    jumps: list[list[float]] = dataclasses.field(default_factory=list)
    beside_jumps: list[Row] = dataclasses.field(default_factory=list)
    #: The fields at which `along` changes sign, each with its branch, and `along` at zero field.
    zeros: list[list[float]] = dataclasses.field(default_factory=list)
    remanences: list[float] = dataclasses.field(default_factory=list)
    #: The same for `moment`.
    moment_zeros: list[list[float]] = dataclasses.field(default_factory=list)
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
        for name, values in vars(later).items():
            getattr(self, name).extend(values)

    def table(self) -> pd.DataFrame:
        """Returns the rows, with the loop's figures in `attrs`."""
        columns = dict.fromkeys([*FIRST_COLUMNS, *MOMENT_COLUMNS, *(name for row in self.rows for name in row)])
        table = pd.DataFrame(self.rows, columns=list(columns))
        of_moment = _figures(self.moment_zeros, self.moment_remanences) if self.has_moment else _figures([], [])
        table.attrs = _figures(self.zeros, self.remanences)
        table.attrs["jumps"] = [field for field, _ in self.jumps]
        table.attrs |= {f"moment_{name}": value for name, value in of_moment.items()}
        return table


def _figures(zeros: list[list[float]], remanences: list[float]) -> dict[str, float | list[float]]:
    """Half of a loop's width and of its height are its coercivity and its remanence, even if it is shifted."""
    falling, rising = (next((field for field, on in zeros if on == branch), math.nan) for branch in (0, 1))
    upper, lower = [*remanences, math.nan, math.nan][:2]
    return {"coercivity": (rising - falling) / 2, "remanence": (upper - lower) / 2, "zeros": [falling, rising]}


class Loop:
    """The equilibria of a simulation's model, as a field goes from `field` to its opposite and back."""

    def __init__(self, simulation: Simulation, field: Sequence[float], points: int) -> None:
        validate("field", field, Key("", shapes=VECTOR, range=DIRECTION))
        if not isinstance(points, int) or points < 2:
            raise InputError(f"points: must be a whole number from 2 up, but is {points!r}")
        self.largest, self.swept = float(np.linalg.norm(field)), fd.Constant([0.0] * 3)
        self.direction, model = np.divide(field, self.largest), simulation.model
        model = dataclasses.replace(model, applied_field=as_ufl(model.applied_field) + self.swept)
        self.problem = Problem(model, simulation.space, simulation.solver.backend)
        self.descent, self.points = Descent(self.problem), points
        self.comm = simulation.space.comm
        self.readings = simulation.readings
        down = self.largest * np.arange(points - 1, -points, -2) / (points - 1)
        self.fields = [*down.tolist(), *down[::-1].tolist()]

    def follow(self, u: np.ndarray, found: Found) -> Iterator[np.ndarray]:
        """Goes on from u, which is the state at the last row of `found`, if it has any. Yields u after each new row."""
        last = self._at(found.rows[-1]["field"], u) if found.rows else None
        for number in range(len(found.rows), len(self.fields)):
            now, branch = self._at(self.fields[number], last.u if last else u), number // self.points
            # A failure halfway must leave `found` as it was.
            new = Found(rows=[now.row | {"branch": branch}])
            if last:
                self._between(last, now, branch, new)
            found.extend(new)
            yield (last := now).u

    def _between(self, last: Equilibrium, now: Equilibrium, branch: int, found: Found) -> None:
        if last.field and last.field * now.field <= 0:
            remanent = self._at(0.0, last.u) if now.field else now
            found.remanences.append(remanent.row["along"])
            found.moment_remanences.append(remanent.row["moment"])
        if last.field != now.field:
            self._refine(last, now, branch, found)

    def _refine(self, last: Equilibrium, now: Equilibrium, branch: int, found: Found) -> None:
        """Halves every interval that may hold a jump or a zero of either curve."""
        crossing = [name for name in CURVES if (last.row[name] > 0) != (now.row[name] > 0)]
        changes = {name: now.row[name] - last.row[name] for name in CURVES}
        may_jump = max(map(abs, changes.values())) >= JUMP
        if not crossing and not may_jump:
            return
        if abs(now.field - last.field) > PRECISION * max(abs(now.field), 0.01 * self.largest):
            middle = self._at((last.field + now.field) / 2, last.u)
            self._refine(last, middle, branch, found)
            return self._refine(middle, now, branch, found)
        for name in crossing:
            zeros = found.zeros if name == "along" else found.moment_zeros
            zeros.append([last.field - (now.field - last.field) * last.row[name] / changes[name], branch])
        if may_jump:
            found.jumps.append([(last.field + now.field) / 2, branch])
            found.beside_jumps += [side.row | {"branch": branch} for side in (last, now)]

    def _at(self, field: float, start: np.ndarray) -> Equilibrium:
        self.swept.assign(field * self.direction)
        try:
            u = self.descent.minimum(start)
        except RunError as error:
            raise RunError(f"At a swept field of {field:g}: {error}") from None
        integrals = self.problem.integrals(u)
        row = {"field": field} | {name: integrals[name] for name in ("ux", "uy", "uz", "energy")}
        row["along"] = float(self.direction @ [row["ux"], row["uy"], row["uz"]])
        moment = self._moment(u)
        row |= zip(MOMENT_COLUMNS, [float(self.direction @ moment), *moment.tolist()])
        return Equilibrium(field, u, row | self.readings(u))

    def _moment(self, u: np.ndarray) -> np.ndarray:
        """Returns ∫Ms u / ∫Ms. The mass matrix is weighted with Ms, by the same rule as the Zeeman energy."""
        weights = self.problem.mass(np.ones_like(u))
        moment, saturated = self.comm.allreduce(np.array([(weights * u).sum(axis=0), weights.sum(axis=0)]))
        return moment / saturated


def loop(simulation: Simulation, field: Sequence[float], points: int = 51) -> pd.DataFrame:
    """Returns the equilibria from `field` to its opposite and back, with the columns of loop.csv.

    It warns of what an equilibrium leaves out of the model, such as noise and torques.

    Args:
        simulation: Gives the model, the space, the initial state, the probes and the regions.
        field: The largest swept field, as a vector. It adds to the model's applied field.
        points: The number of fields on each branch.

    The table's `attrs` hold the fields of the `jumps`, and the `coercivity`, the `remanence` and the `zeros` of the
    mean of u. Those of the moment are `moment_coercivity`, `moment_remanence` and `moment_zeros`.
    """
    equilibria = Loop(simulation, field, points)
    warn_of_left_out(simulation.model, simulation.space, "llbloch.loop")
    found = Found()
    for _ in equilibria.follow(simulation.initial.dat.data_ro.copy(), found):
        pass
    return found.table()
