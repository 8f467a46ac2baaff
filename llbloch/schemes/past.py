"""Keeps the earlier levels that a scheme has asked for: in each Level, and in the symbols of its Step."""

import math
from collections.abc import Mapping

from ..solvers.implicit.scalars import assign
from ..solvers.step import Memory
from ..support.multiples import SLACK
from .level import Level, NodalValues
from .step import FIELDS, STEP, Step


def field_name(name: str, back: int) -> str:
    """Returns the name in `Level.fields` of u or H, so many levels back from the next one."""
    if back == 1:
        return name
    return "previous" if (name, back) == ("u", 2) else f"{name}_{back}"


class Past:
    """Moves a Step's earlier values out of a Level, and into the next one.

    A Level keeps fields in `fields`. Its `memory` has "numbers", with a list for each name that starts at the latest,
    "equal_steps", which counts the equal steps that end there, and "own", which is the Step's `memory`.
    """

    def __init__(self, step: Step) -> None:
        self.step = step
        self.declared = step.declared
        #: How many levels are kept of each field and number.
        self._depths = dict.fromkeys([*FIELDS, STEP, *self.declared.scalars], 1)
        for name, back in self.declared.earlier:
            self._depths[name] = max(self._depths[name], back)
        self._numbers: dict[str, list[float]] = {}

    def load(self, level: Level, k: float) -> None:
        """Gives the Step the values for a step k from a level. The coefficients must be in place. It is collective."""
        step = self.step
        step.k.dat.data[:] = k
        step.ratio.dat.data[:] = k / level.step if level.step else 0
        is_as_long = math.isclose(k, level.step, rel_tol=SLACK)
        step.equal_steps.dat.data[:] = level.memory.get("equal_steps", 0) if is_as_long else 0
        step.memory.clear()
        step.memory.update(level.memory.get("own", {}))
        for (name, back), symbol in self.declared.earlier.items():
            if name in FIELDS:
                symbol.dat.data_wo[:] = _field(level.fields, name, back).values

        self._numbers = {STEP: [level.step], **level.memory.get("numbers", {})}
        for name, scalar in self.declared.scalars.items():
            if name not in self._numbers:
                self._numbers[name] = [float(scalar.start())]
            assign([scalar.function], self._numbers[name][:1])
        for (name, back), symbol in self.declared.earlier.items():
            if name not in FIELDS:
                # A run that has not gone on for so long has only later values.
                symbol.dat.data[:] = self._numbers[name][:back][-1]

    def memory(self) -> Memory:
        """Returns the memory of the level that was loaded, with any values that it lacked."""
        return {"numbers": self._numbers, "own": dict(self.step.memory)}

    def next_memory(self) -> Memory:
        """Returns the memory of the next level, once the step has been solved."""
        latest = {name: float(scalar.function) for name, scalar in self.declared.scalars.items()}
        latest[STEP] = float(self.step.k)
        numbers = {name: [value, *self._numbers[name]][: self._depths[name]] for name, value in latest.items()}
        return {"numbers": numbers, "equal_steps": int(float(self.step.equal_steps)) + 1, "own": dict(self.step.memory)}

    def next_fields(self, level: Level) -> dict[str, NodalValues]:
        """Returns the earlier fields that the next level must keep, by their names in it."""
        return {
            field_name(name, back + 1): _field(level.fields, name, back)
            for name in FIELDS
            for back in range(1, self._depths[name])
        }


def _field(fields: Mapping[str, NodalValues], name: str, back: int) -> NodalValues:
    """Returns a field so many levels back, or the earliest that there is."""
    names = [field_name(name, levels) for levels in range(back, 0, -1)]
    return next(fields[stored] for stored in names if stored in fields)
