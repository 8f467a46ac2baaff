"""Times that recur at equal intervals: fixed steps, frames and checkpoints. An interval of None never recurs."""

import math
from collections.abc import Iterable

#: A part of an interval so small that it can only be rounding.
SLACK = 1e-6
#: A time within this fraction of the end is the end.
END_SLACK = 1e-12


def reached(t: float, every: float | None) -> int:
    """Returns how many multiples of `every` t has reached."""
    if not every:
        return 0
    return math.floor(t / every + SLACK)


def next_stop(t: float, intervals: Iterable[float | None], end: float) -> float:
    """Returns the first multiple of any of the intervals after t, or infinity if none comes before the end."""
    multiples = [(reached(t, every) + 1) * every for every in intervals if every]
    first = min(multiples, default=math.inf)
    return first if first < end * (1 - END_SLACK) else math.inf
