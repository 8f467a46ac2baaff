"""Times that recur at equal intervals: fixed steps, frames and checkpoints."""

import math
from collections.abc import Iterable

#: A part of an interval so small that it can only be rounding.
SLACK = 1e-6


def reached(t: float, every: float | None) -> int:
    """How many multiples of `every` t has reached."""
    return math.floor(t / every + SLACK) if every else 0


def next_stop(t: float, intervals: Iterable[float | None], end: float) -> float:
    """The first multiple of any of the intervals after t, or infinity if none comes before the end."""
    times = [(reached(t, every) + 1) * every for every in intervals if every]
    return min((time for time in times if time < end * (1 - 1e-12)), default=math.inf)
