"""Spans of time, which record how a coefficient varies in a run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: A span in which too much happens is split into this many equal ones.
PARTS = 4
#: Spans are no shorter than this fraction of their time, which is a few times its rounding.
RESOLUTION = 2.0**-49
#: An earlier time than this fraction of the run is resolved no more finely than that one.
EARLIEST = 1e-9


class Spans(NamedTuple):
    """At each of some points in space, spans of time that cover the run. The arrays have an entry for each span."""

    #: The number of its point.
    point: np.ndarray
    start: np.ndarray
    end: np.ndarray
    #: The largest change of any part of a coefficient over the span, as a fraction of that part's whole range.
    change: np.ndarray
    #: False if some spans should have been split further, but there were too many.
    complete: bool = True

    def select(self, which: np.ndarray) -> "Spans":
        """Returns the spans that a mask or an array of indices picks."""
        return Spans(self.point[which], self.start[which], self.end[which], self.change[which], self.complete)


def joined(parts: Sequence[Spans]) -> Spans:
    """Returns the spans of all the parts together, of which there may be none."""
    return Spans(
        point=np.concatenate([[], *(part.point for part in parts)]),
        start=np.concatenate([[], *(part.start for part in parts)]),
        end=np.concatenate([[], *(part.end for part in parts)]),
        change=np.concatenate([[], *(part.change for part in parts)]),
        complete=all(part.complete for part in parts),
    )


def shortest_split(t: float | np.ndarray, end: float) -> np.ndarray:
    """Returns the length up to which a span that starts at t cannot be split, in a run up to `end`."""
    return PARTS * RESOLUTION * np.maximum(t, EARLIEST * end)
