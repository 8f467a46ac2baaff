"""Finds the rows of a table against time on which the steps must land."""

import numpy as np

from ...physics.lookups import Schedule
from .spans import Spans

#: A row is landed on unless the line through the others passes within this fraction of the table's range.
SLACK = 1e-7
#: Splitting is slow on some tables. After this many rounds all rows are kept, which is never wrong.
MAX_ROUNDS = 64
#: A row whose distance from the line is this fraction of the largest ties with it.
TIE = 0.999999


def table_spans(table: Schedule, end: float) -> Spans:
    """Returns the spans between the corners of a table, from t = 0 to `end`."""
    is_in_run = (table.times > 0) & (table.times < end)
    times = np.union1d([0, end], table.times[is_in_run])
    values = np.interp(times, table.times, table.values)
    is_corner = corners(times, values, SLACK)
    times = times[is_corner]
    change = np.abs(np.diff(values[is_corner])) / (np.ptp(values) or 1)
    return Spans(point=np.zeros(len(change), dtype=int), start=times[:-1], end=times[1:], change=change)


def corners(times: np.ndarray, values: np.ndarray, slack: float) -> np.ndarray:
    """Returns a mask of the rows that a table needs to stay within `slack` times its range.

    It is Douglas and Peucker's splitting (1973): between any two rows that are kept, the one furthest from the line
    through them is kept too, unless it is near enough.
    """
    tolerance = slack * np.ptp(values)
    keep = np.zeros(len(times), dtype=bool)
    keep[[0, -1]] = True
    for _ in range(MAX_ROUNDS):
        gaps = np.abs(values - np.interp(times, times[keep], values[keep]))
        widest_by_segment = np.maximum.reduceat(gaps, np.flatnonzero(keep))
        segment = np.cumsum(keep) - 1
        is_furthest = (gaps > tolerance) & (gaps >= TIE * widest_by_segment[segment])
        if not is_furthest.any():
            return keep
        keep |= is_furthest
    return np.ones(len(times), dtype=bool)
