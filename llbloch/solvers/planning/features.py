"""Finds where in time the nodes of a graph vary, however briefly.

Sampling would miss a narrow pulse. So spans of time are split for as long as interval arithmetic says that a node may
stray from its values at their ends. Each node is judged by its own size, which finds a weak pulse on a strong ramp too.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...problem.pointwise.graph import TIME, Node, below
from ...problem.pointwise.values import operation
from .intervals import enclose, hull

#: A span is split into PARTS if a node may stray by HIDDEN of its size, or changes by more than COARSE of it.
PARTS, HIDDEN, COARSE = 4, 0.05, 0.25
#: Spans are no shorter than this fraction of their time, or of a billionth of the run.
RESOLUTION = 2.0**-49
#: With more spans than this at once, fewer points are followed. With ten times as many, the search gives up.
BUDGET, FEWEST_POINTS = 200_000, 8
#: A product below this fraction of its largest value hides its factors.
NEGLIGIBLE = 1e-13
#: A sum has no features but its operands', and its bounds are too wide when they cancel.
UNJUDGED = {"time", "add", "negative"}


class Spans(NamedTuple):
    """At each point, spans that cover the run."""

    point: np.ndarray
    start: np.ndarray
    end: np.ndarray
    #: The largest change of any node over the span, as a fraction of that node's whole range.
    change: np.ndarray
    complete: bool = True


def resolution(t: Any, end: float) -> Any:
    return RESOLUTION * np.maximum(t, 1e-9 * end)


def search(roots: Sequence[Node], static: Mapping[Node, Any], points: int, end: float) -> Spans:
    """`static` has the operands that do not depend on time, as numbers or as arrays over the points."""
    nodes = [node for node in below(roots, lambda node: TIME in node.sources) if TIME in node.sources]
    judged = [node for node in nodes if node.op not in UNJUDGED]
    point, start, stop = np.arange(points), np.zeros(points), np.full(points, float(end))
    lowest, highest = np.full(len(judged), np.inf), np.full(len(judged), -np.inf)
    found, stride, complete = [], 1, True
    with np.errstate(all="ignore"):
        while len(point):
            given = {node: value[point] if np.ndim(value) else value for node, value in static.items()}
            first, last, bounds = _evaluate(nodes, given, start, stop)
            split, changes = np.zeros(len(point), dtype=bool), np.empty((len(judged), len(point)))
            ends = [hull(1.0 * first[node], 1.0 * last[node]) for node in judged]
            for i, (low, high) in enumerate(ends):
                lowest[i] = low.min(initial=lowest[i], where=np.isfinite(low))
                highest[i] = high.max(initial=highest[i], where=np.isfinite(high))
            matters = _mattering(roots, nodes, bounds, dict(zip(judged, np.maximum(-lowest, highest))))
            for i, (node, (low, high)) in enumerate(zip(judged, ends)):
                # A limiter may cut off all of a pulse but its tip.
                is_limiter = node.op in ("minimum", "maximum")
                size = highest[i] - lowest[i] if is_limiter else max(-lowest[i], highest[i])
                changes[i] = np.where(np.isfinite(high - low) & matters[node], high - low, 0)
                split |= (np.fmax(low - bounds[node][0], bounds[node][1] - high) > HIDDEN * size) & matters[node]
                split |= changes[i] > COARSE * size
            split &= stop - start > PARTS * resolution(start, end)
            while PARTS * np.count_nonzero(split & (point % stride == 0)) > BUDGET and points > FEWEST_POINTS * stride:
                stride *= 2
            if PARTS * np.count_nonzero(split & (point % stride == 0)) > 10 * BUDGET:
                split[:], complete = False, False
            found.append((point[~split], start[~split], stop[~split], changes[:, ~split]))
            split &= point % stride == 0
            edges = np.linspace(start[split], stop[split], PARTS + 1, axis=1)
            point, start, stop = np.repeat(point[split], PARTS), edges[:, :-1].ravel(), edges[:, 1:].ravel()
        point, start, stop, changes = (np.concatenate(part, axis=-1) for part in zip(*found))
        varies = highest - lowest > 1e-9 * np.maximum(-lowest, highest)  # More than rounding does.
        change = (changes[varies] / (highest - lowest)[varies, None]).max(axis=0, initial=0)
    return Spans(point, start, stop, change, complete)


def _mattering(roots: Sequence[Node], nodes: Sequence[Node], bounds: Mapping, sizes: Mapping) -> dict[Node, Any]:
    """The spans in which each node matters. A carrier does not where its envelope has vanished or its branch is off."""
    matters: dict[Node, Any] = defaultdict(bool, dict.fromkeys(roots, True))
    for node in reversed(nodes):
        passed = [matters[node]] * len(node.operands)
        if node.op == "multiply":
            passed = [matters[node] & ~(np.maximum(-bounds[node][0], bounds[node][1]) <= NEGLIGIBLE * sizes[node])] * 2
        elif node.op == "where":
            low, high = bounds[node.operands[0]]
            passed[1:] = matters[node] & (high > 0), matters[node] & (low < 1)
        for operand, where in zip(node.operands, passed):
            matters[operand] = matters[operand] | where
    return matters


def _evaluate(nodes: Sequence[Node], given: dict[Node, Any], start: np.ndarray, stop: np.ndarray) -> tuple[dict, ...]:
    """Each node at both ends of the spans, and its bounds within them."""
    first, last, bounds = dict(given), dict(given), {node: (1.0 * value,) * 2 for node, value in given.items()}
    for node in nodes:
        if node.op == "time":
            first[node], last[node], bounds[node] = start, stop, (start, stop)
        else:
            function = operation(node)
            first[node], last[node] = (
                function(*(ends[operand] for operand in node.operands)) for ends in (first, last)
            )
            bounds[node] = enclose(node, *(bounds[operand] for operand in node.operands))
    return first, last, bounds


def corners(times: np.ndarray, values: np.ndarray, slack: float) -> np.ndarray:
    """The rows that a table needs to stay within `slack` times its range, by Douglas and Peucker's splitting."""
    keep, slack = np.zeros(len(times), dtype=bool), slack * np.ptp(values)
    keep[[0, -1]] = True
    for _ in range(64):
        gap = np.abs(values - np.interp(times, times[keep], values[keep]))
        piece = np.cumsum(keep) - 1
        worst = (gap > slack) & (gap >= 0.999999 * np.maximum.reduceat(gap, np.flatnonzero(keep))[piece])
        if not worst.any():
            return keep
        keep |= worst
    return np.ones(len(times), dtype=bool)  # Splitting is slow on some tables, and all rows are never wrong.
