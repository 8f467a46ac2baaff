"""Finds where a condition on the history first holds, which may be within a step, or only within one."""

import collections
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from .schemes.adaptive import Adaptive
from .schemes.level import Level
from .simulation import Simulation, State

#: A row of the history, by its columns.
Row: TypeAlias = Mapping[str, float]
#: Takes a row, and returns whether a stage is to end there.
Until: TypeAlias = Callable[[Row], bool]

#: The time at which the condition begins to hold is found to this fraction of the time within the stage.
PRECISION = 1e-5
#: Within a step, the history is taken to be the polynomial through this many of its latest rows.
ROWS = 6
#: The condition is tried at so many times within each step: if it takes arrays, and if it takes only numbers.
TIMES_AT_ONCE, TIMES_IN_TURN = 512, 16


class Onset:
    """Watches the states of a Simulation as they come. Every method is collective.

    Given steps are not shortened. Nor are those with noise, since choosing among its draws would bias them.

    Args:
        simulation: The run.
        until: The condition. If it has the attribute `columns`, it reads only those, and takes arrays of them too.
        row_of: Returns a state's row of the history.
    """

    def __init__(self, simulation: Simulation, until: Until, row_of: Callable[[State], Row]) -> None:
        self.simulation = simulation
        self.until = until
        self.row_of = row_of
        self.may_shorten = isinstance(simulation.scheme, Adaptive) and not simulation.model.noise
        self._before: State | None = None
        self._times: collections.deque[float] = collections.deque(maxlen=ROWS)
        self._rows: collections.deque[Row] = collections.deque(maxlen=ROWS)

    def reached(self, state: State) -> list[State]:
        """Returns the states that lead from the one before to the onset, or none if it is not within this step."""
        before = self._before
        self._before = state
        self._times.append(state.t)
        self._rows.append(self.row_of(state))
        found = [state] if self._holds(self._rows[-1]) else []
        if before is None or not self.may_shorten:
            return found

        suspect = self.simulation.space.comm.bcast(self._first_within_step())
        if suspect is not None:
            trial = self._steps(before, suspect)
            if self._holds(self.row_of(trial[-1])):
                found = trial
        return self._bisected(before, found) if found else []

    def _holds(self, row: Row) -> bool:
        # A user's function need not give the same on all ranks.
        return self.simulation.space.comm.bcast(bool(self.until(row)))

    def _first_within_step(self) -> float | None:
        """Returns a time within the last step at which the interpolated history meets the condition, if it does.

        It is the middle of the first span in which it does. It is not collective.
        """
        read = getattr(self.until, "columns", None)
        names = list(self._rows[-1]) if read is None else read(self._rows[-1])
        count = TIMES_IN_TURN if read is None else TIMES_AT_ONCE
        *_, start, end = self._times
        fractions = (np.arange(count) + 0.5) / count
        known = (np.array(self._times) - start) / (end - start)
        values = _lagrange_weights(known, fractions) @ np.array([[row[name] for name in names] for row in self._rows])
        if read is None:
            holds = np.array([bool(self.until(dict(zip(names, row)))) for row in values.tolist()])
        else:
            holds = np.broadcast_to(self.until(dict(zip(names, values.T))), count)
        if not holds.any():
            return None
        first = holds.argmax()
        length = np.append(~holds[first:], True).argmax()
        return float(start + (end - start) * fractions[first + length // 2])

    def _bisected(self, before: State, found: list[State]) -> list[State]:
        """Returns the states from `before` to the onset, given some from there to a time when the condition holds."""
        too_early = before.t
        precision = PRECISION * found[-1].t
        while found[-1].t - too_early > precision:
            middle = (too_early + found[-1].t) / 2
            trial = self._steps(before, middle)
            if self._holds(self.row_of(trial[-1])):
                found = trial
            else:
                too_early = middle
        return found

    def _steps(self, level: Level, t: float) -> list[State]:
        """Returns the states after a level, up to the time t or to the first for which the condition holds."""
        steps = []
        for state in self.simulation.states(level, stop=lambda _: t):
            if state.index > level.index:
                steps.append(state)
                if state.t >= t or self._holds(self.row_of(state)):
                    break
        return steps


def _lagrange_weights(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Returns the matrix that maps values at the `known` times to their polynomial at other, `wanted` ones."""
    gaps = known[:, None] - known + np.eye(len(known))
    terms = 1 / (gaps.prod(axis=1) * (wanted[:, None] - known))
    return terms / terms.sum(axis=1, keepdims=True)
