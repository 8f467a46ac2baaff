"""Finds where in time the nodes of a graph vary, however briefly.

Sampling would miss a narrow pulse. So spans of time are split for as long as interval arithmetic says that a node may
stray from its values at their ends. Each node is judged by its own size, which finds a weak pulse on a strong ramp too.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.pointwise.graph import TIME, Node, below
from ...problem.pointwise.values import operation
from .intervals import Bounds, Numbers, enclose, hull
from .spans import PARTS, Spans, shortest_split

#: A span is split if a node may stray by HIDDEN of its size from its values at the ends, or changes by COARSE of it.
HIDDEN = 0.05
COARSE = 0.25
#: With more spans than this at once, every other point is dropped, for as long as more than FEWEST_POINTS are left.
BUDGET = 200_000
FEWEST_POINTS = 8
#: With more spans than this at once, the search gives up.
MAX_SPANS = 10 * BUDGET
#: A product below this fraction of its largest value hides its factors.
NEGLIGIBLE = 1e-13
#: A node whose range is below this fraction of its size varies only by rounding.
ROUNDING = 1e-9
#: A sum has no features but its operands', and its bounds are too wide when they cancel.
UNJUDGED = {"time", "add", "negative"}
#: These may cut off all of a pulse but its tip, so they are judged by their range and not by their size.
LIMITERS = {"minimum", "maximum"}


def search(roots: Sequence[Node], static: Mapping[Node, Numbers], points: int, end: float) -> Spans:
    """Returns spans from t = 0 to `end`, within each of which no part of some formulas hides a feature.

    Args:
        roots: The formulas.
        static: The values of the operands that do not depend on time, as numbers or as arrays over the points.
        points: The number of points in space at which the formulas are followed.
        end: The end of the run.
    """
    # A formula may overflow or have no value in places, and its bounds are often infinite.
    with np.errstate(all="ignore"):
        return _Search(roots, static, points, end).run()


def timed_nodes(roots: Iterable[Node]) -> list[Node]:
    """Returns the nodes of some formulas that depend on time, operands first."""

    def is_timed(node: Node) -> bool:
        return TIME in node.sources

    return [node for node in below(roots, is_timed) if is_timed(node)]


class _Batch(NamedTuple):
    """Spans that are judged together, as in `Spans`."""

    point: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def select(self, mask: np.ndarray) -> "_Batch":
        return _Batch(self.point[mask], self.start[mask], self.end[mask])

    def split(self) -> "_Batch":
        edges = np.linspace(self.start, self.end, PARTS + 1, axis=1)
        return _Batch(np.repeat(self.point, PARTS), edges[:, :-1].ravel(), edges[:, 1:].ravel())


class _Search:
    """Splits the run into ever shorter spans, one generation at a time.

    Attributes:
        nodes: Those that depend on time, operands first.
        judged: Those among them whose features count.
        lowest, highest: The extremes of each judged node, among all the values that have been met so far.
        stride: Only the points whose numbers are multiples of this are still followed.
    """

    def __init__(self, roots: Sequence[Node], static: Mapping[Node, Numbers], points: int, end: float) -> None:
        self.roots = roots
        self.static = static
        self.points = points
        self.end = end
        self.nodes = timed_nodes(roots)
        self.judged = [node for node in self.nodes if node.op not in UNJUDGED]
        self.lowest = np.full(len(self.judged), np.inf)
        self.highest = np.full(len(self.judged), -np.inf)
        self.stride = 1

    def run(self) -> Spans:
        batch = _Batch(np.arange(self.points), np.zeros(self.points), np.full(self.points, float(self.end)))
        finished = []
        finished_changes = []
        complete = True
        while len(batch.point):
            must_split, changes = self._judge(batch)
            must_split &= batch.end - batch.start > shortest_split(batch.start, self.end)
            is_followed = self._followed(batch, must_split)
            if PARTS * np.count_nonzero(must_split & is_followed) > MAX_SPANS:
                must_split[:] = False
                complete = False
            finished.append(batch.select(~must_split))
            finished_changes.append(changes[:, ~must_split])
            batch = batch.select(must_split & is_followed).split()

        return Spans(
            point=np.concatenate([part.point for part in finished]),
            start=np.concatenate([part.start for part in finished]),
            end=np.concatenate([part.end for part in finished]),
            change=self._largest_relative(np.concatenate(finished_changes, axis=1)),
            complete=complete,
        )

    @property
    def _sizes(self) -> np.ndarray:
        """The largest magnitude of each judged node so far."""
        return np.maximum(-self.lowest, self.highest)

    def _judge(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each span must be split, and the changes [judged node, span] over them."""
        at_ends, within = self._evaluate(batch)
        for i, (low, high) in enumerate(at_ends):
            self.lowest[i] = np.min(low, initial=self.lowest[i], where=np.isfinite(low))
            self.highest[i] = np.max(high, initial=self.highest[i], where=np.isfinite(high))
        sizes = dict(zip(self.judged, self._sizes))
        matters = self._where_each_matters(within, sizes)

        must_split = np.zeros(len(batch.point), dtype=bool)
        changes = np.empty((len(self.judged), len(batch.point)))
        for i, (node, ends) in enumerate(zip(self.judged, at_ends)):
            scale = self.highest[i] - self.lowest[i] if node.op in LIMITERS else sizes[node]
            stray = np.fmax(ends.low - within[node].low, within[node].high - ends.high)
            must_split |= (stray > HIDDEN * scale) & matters[node]
            change = ends.high - ends.low
            changes[i] = np.where(np.isfinite(change) & matters[node], change, 0)
            must_split |= changes[i] > COARSE * scale
        return must_split, changes

    def _evaluate(self, batch: _Batch) -> tuple[list[Bounds], dict[Node, Bounds]]:
        """Returns the hull of each judged node's values at the ends of the spans, and every node's bounds within."""
        given = {node: _at(value, batch.point) for node, value in self.static.items()}
        at_start = dict(given)
        at_end = dict(given)
        # The factors of 1.0 turn conditions into numbers.
        within = {node: Bounds(1.0 * value, 1.0 * value) for node, value in given.items()}
        for node in self.nodes:
            if node.op == "time":
                at_start[node] = batch.start
                at_end[node] = batch.end
                within[node] = Bounds(batch.start, batch.end)
            else:
                function = operation(node)
                at_start[node] = function(*(at_start[operand] for operand in node.operands))
                at_end[node] = function(*(at_end[operand] for operand in node.operands))
                within[node] = enclose(node, *(within[operand] for operand in node.operands))
        at_ends = [hull(1.0 * at_start[node], 1.0 * at_end[node]) for node in self.judged]
        return at_ends, within

    def _where_each_matters(
        self, within: Mapping[Node, Bounds], sizes: Mapping[Node, float]
    ) -> dict[Node, bool | np.ndarray]:
        """Returns the spans in which each node matters.

        A carrier wave does not where its envelope has vanished, nor where its branch of a condition is off.
        """
        matters: dict[Node, bool | np.ndarray] = defaultdict(bool, dict.fromkeys(self.roots, True))
        for node in reversed(self.nodes):
            here = matters[node]
            if node.op == "multiply":
                largest = np.maximum(-within[node].low, within[node].high)
                is_negligible = largest <= NEGLIGIBLE * sizes[node]
                for_operands = [here & ~is_negligible for _ in node.operands]
            elif node.op == "where":
                condition = within[node.operands[0]]
                for_operands = [here, here & (condition.high > 0), here & (condition.low < 1)]
            else:
                for_operands = [here for _ in node.operands]
            for operand, spans in zip(node.operands, for_operands):
                matters[operand] = matters[operand] | spans
        return matters

    def _followed(self, batch: _Batch, must_split: np.ndarray) -> np.ndarray:
        """Returns whether each span's point is still followed, after dropping enough points to keep to the budget."""
        while True:
            is_followed = batch.point % self.stride == 0
            is_affordable = PARTS * np.count_nonzero(must_split & is_followed) <= BUDGET
            if is_affordable or self.points <= FEWEST_POINTS * self.stride:
                return is_followed
            self.stride *= 2

    def _largest_relative(self, changes: np.ndarray) -> np.ndarray:
        """Returns the largest of the changes [judged node, span] in each span, as a fraction of its node's range."""
        ranges = self.highest - self.lowest
        varies = ranges > ROUNDING * self._sizes
        return (changes[varies] / ranges[varies, None]).max(axis=0, initial=0)


def _at(value: Numbers, points: np.ndarray) -> Numbers:
    return np.asarray(value)[points] if np.ndim(value) else value
