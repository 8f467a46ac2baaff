"""Follows an equilibrium through a hysteresis loop."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import pandas as pd

from ..simulation import Simulation
from ..solvers.equilibrium import descent
from ..support.coefficients import as_ufl, validate
from ..support.errors import InputError, RunError
from ..support.keys import VECTOR, Key
from ..support.ranges import DIRECTION

#: A change of the mean along the field by this much from one field to the next may be a jump.
JUMP = 0.1
#: Jumps and zeros are located to this fraction of their field.
PRECISION = 1e-4
COLUMNS = ["field", "ux", "uy", "uz", "energy", "along", "branch"]


class Equilibrium(NamedTuple):
    field: float
    u: np.ndarray
    means: list[float]
    energy: float
    #: The mean of u along the swept field.
    along: float


@dataclasses.dataclass
class Found:
    """What a loop has found so far, as plain data."""

    rows: list[list[float]] = dataclasses.field(default_factory=list)
    #: The fields at which `along` jumps or changes sign, each with its branch; and `along` at zero field.
    jumps: list[list[float]] = dataclasses.field(default_factory=list)
    zeros: list[list[float]] = dataclasses.field(default_factory=list)
    remanences: list[float] = dataclasses.field(default_factory=list)

    def table(self) -> pd.DataFrame:
        """Half of the loop's width and of its height are its coercivity and its remanence, even if it is shifted."""
        table = pd.DataFrame(self.rows, columns=COLUMNS)
        zeros = [next((field for field, on in self.zeros if on == branch), math.nan) for branch in (0, 1)]
        down, up = [*self.remanences, math.nan, math.nan][:2]
        table.attrs = {"coercivity": (zeros[1] - zeros[0]) / 2, "remanence": (down - up) / 2, "zeros": zeros}
        table.attrs["jumps"] = [field for field, _ in self.jumps]
        return table


class Loop:
    def __init__(self, simulation: Simulation, field: Sequence[float], points: int) -> None:
        validate("field", field, Key("", shapes=VECTOR, range=DIRECTION))
        if not isinstance(points, int) or points < 2:
            raise InputError(f"points: must be a whole number from 2 up, but is {points!r}")
        self.largest, self.swept = float(np.linalg.norm(field)), fd.Constant([0.0] * 3)
        self.direction, model = np.divide(field, self.largest), simulation.model
        model = dataclasses.replace(model, applied_field=as_ufl(model.applied_field) + self.swept)
        self.descent, self.points = descent(model, simulation.space), points
        down = self.largest * np.arange(points - 1, -points, -2) / (points - 1)
        self.fields = [*down.tolist(), *down[::-1].tolist()]

    def follow(self, u: np.ndarray, found: Found) -> Iterator[np.ndarray]:
        """Goes on from u, which is the state at the last row of `found`, if it has any. Yields u after each new row."""
        last = self._at(found.rows[-1][0], u) if found.rows else None
        for number in range(len(found.rows), len(self.fields)):
            now, branch = self._at(self.fields[number], last.u if last else u), number // self.points
            if last:
                # A failure halfway must leave `found` as it was.
                new = Found()
                self._between(last, now, branch, new)
                for name, values in vars(new).items():
                    getattr(found, name).extend(values)
            found.rows.append([now.field, *now.means, now.energy, now.along, branch])
            yield (last := now).u

    def _between(self, last: Equilibrium, now: Equilibrium, branch: int, found: Found) -> None:
        if last.field and last.field * now.field <= 0:
            found.remanences.append(self._at(0.0, last.u).along if now.field else now.along)
        if last.field != now.field:
            self._refine(last, now, branch, found)

    def _refine(self, last: Equilibrium, now: Equilibrium, branch: int, found: Found) -> None:
        """Halves every interval that may hold a jump or a zero."""
        crosses, change = (last.along > 0) != (now.along > 0), now.along - last.along
        if not crosses and abs(change) < JUMP:
            return
        if abs(now.field - last.field) > PRECISION * max(abs(now.field), 0.01 * self.largest):
            middle = self._at((last.field + now.field) / 2, last.u)
            self._refine(last, middle, branch, found)
            return self._refine(middle, now, branch, found)
        if crosses:
            found.zeros.append([last.field - (now.field - last.field) * last.along / change, branch])
        if abs(change) >= JUMP:
            found.jumps.append([(last.field + now.field) / 2, branch])

    def _at(self, field: float, start: np.ndarray) -> Equilibrium:
        self.swept.assign(field * self.direction)
        try:
            u = self.descent.minimum(start)
        except RunError as error:
            raise RunError(f"At a swept field of {field:g}: {error}") from None
        integrals = self.descent.diagnostics.integrals(0.0, u)
        means = [integrals[name] for name in ("ux", "uy", "uz")]
        return Equilibrium(field, u, means, integrals["energy"], float(self.direction @ means))


def loop(simulation: Simulation, field: Sequence[float], points: int = 51) -> pd.DataFrame:
    """The equilibria from `field` to its opposite and back, starting from the simulation's initial state.

    The table's `attrs` hold the `coercivity`, the `remanence`, and the fields of the `zeros` and the `jumps`.
    """
    found = Found()
    for _ in Loop(simulation, field, points).follow(simulation.initial.dat.data_ro.copy(), found):
        pass
    return found.table()
