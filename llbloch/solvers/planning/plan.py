"""Plans steps from how the coefficients vary in time, since no error estimate sees a pulse between its stages."""

import bisect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...physics.lookups import Schedule
from ...problem.pointwise.graph import SYMBOL, TIME, UNKNOWN, Clocked, Graph, Node, below, functions
from ...problem.pointwise.values import Values, at_points
from ...problem.problem import Problem
from ...space import Space
from ...support.changes import Dependencies
from ...support.errors import AccuracyWarning
from ...support.simplices import scatter
from .features import PARTS, Spans, corners, resolution, search

#: Within one step no part of a formula changes by more than this fraction of its range.
STRIDE = 0.5
#: A change by this fraction of its range in no time is a jump.
JUMP = 1e-3
#: A table's rows are landed on unless the line through the others passes within this fraction of its range.
TABLE_SLACK = 1e-7
#: Formulas in space and time are followed at the vertices of about this many cells.
CELLS = 400


class StepWindow(NamedTuple):
    """What the next step may cover."""

    #: It must not pass this time, and lands on it if it can.
    stop: float
    longest: float
    #: Coefficients are taken between these times, and so on the right side of a jump at either end.
    earliest: float
    latest: float

    def clamp(self, t: float) -> float:
        return min(max(t, self.earliest), self.latest)

    def fit(self, t: float, k: float) -> tuple[float, bool]:
        """The step from t that is closest to k, and whether it lands."""
        k = min(k, self.longest)
        lands = self.stop - t <= k * (1 + 1e-9)
        # Two equal steps are better than a full one and a sliver.
        return self.stop - t if lands else min(k, (self.stop - t) / 2), lands


class StepPlan:
    @classmethod
    def of(cls, problem: Problem, end: float) -> "StepPlan":
        return cls(problem.model, problem.space, problem.expressions, end)

    def __init__(self, model: Clocked, space: Space, pieces: Callable[[Expr], list[Expr]], end: float) -> None:
        """`pieces` maps u to expressions that hold every coefficient."""
        self.end = end
        self._arguments = model, space, pieces, end
        tables = [_rows(update, end) for update in model.updates if isinstance(update, Schedule)]
        graph, u = Graph(model, space.mesh), fd.Coefficient(space.V)
        roots = _drives([node for piece in pieces(u) for node in graph.scalars(piece, {u: "u"})])
        self._dependencies = Dependencies({source for root in roots for source in root.sources}, space.comm)
        formulas = _formulas(roots, space, end)
        self.parts = tables + formulas
        _, start, stop, change = (np.concatenate([[], *(part[i] for part in formulas)]) for i in range(4))
        sudden = stop - start <= PARTS * resolution(start, end)
        self.breaks = np.unique(np.concatenate([start[sudden & (change > JUMP)], *(t.end for t in tables)])).tolist()
        self.times, self.distance = _distance(start[~sudden], stop[~sudden], change[~sudden], end)

    def replanned(self) -> "StepPlan":
        """Returns this plan, or a new one if a Constant or a Function in its formulas has changed."""
        return StepPlan(*self._arguments) if self._dependencies.have_changed() else self

    def warn_if_incomplete(self) -> None:
        if not all(part.complete for part in self.parts):
            warnings.warn("The coefficients vary too often in time to plan every step from them. Unless time.max_step "
                          "is below the shortest pulse, one may be missed.", AccuracyWarning, stacklevel=2)  # fmt: skip

    def window(self, t: float, stop: float, max_step: float) -> StepWindow:
        """Breaks that only rounding tells from t or from `stop` count as at those times."""
        earliest, latest, longest = -math.inf, math.inf, max_step
        if self.breaks:
            after = bisect.bisect(self.breaks, t + self._blur(t))
            if after and self.breaks[after - 1] >= t - self._blur(t):
                earliest = self.breaks[after - 1] + self._blur(t)
            if after < len(self.breaks) and (ahead := self.breaks[after]) <= stop + self._blur(stop):
                latest = ahead - self._blur(ahead)
                stop = ahead if ahead < stop - self._blur(stop) else stop
        if self.distance[-1] > STRIDE:
            reach = np.interp(t, self.times, self.distance) + STRIDE
            if reach < self.distance[-1]:
                longest = min(longest, max(float(np.interp(reach, self.distance, self.times)) - t, self._blur(t)))
        return StepWindow(stop, longest, earliest, latest)

    def warn_of_long_steps(self, step: float | Callable[[float], float]) -> None:
        """Three steps must not hold a whole pulse, which is a change by twice the range, nor half of a period."""
        for part in self.parts:
            order = np.lexsort((part.start, part.point))
            point, start, stop, change = (column[order] for column in part[:4])
            # The points' histories are laid end to end.
            offset, total = 2 * self.end * point, np.cumsum(change)
            k = np.array([step(t) for t in start.tolist()]) if callable(step) else np.full(len(start), step)
            ahead = np.minimum(start + 3 * k, self.end)
            swing = np.interp(ahead + offset, stop + offset, total) - (total - change)
            if (unresolved := (swing > 1.5) & (change > 0)).any():
                i = np.argmax(unresolved * change)
                warnings.warn(f"A step of {k[i]:.3g} cannot resolve how the coefficients vary near t = "
                              f"{stop[i]:.3g}, and may miss a pulse. Shorten it, or use the adaptive scheme.",
                              AccuracyWarning, stacklevel=2)  # fmt: skip
                return

    def _blur(self, t: float) -> float:
        return 2 * PARTS * float(resolution(t, self.end))


def _rows(table: Schedule, end: float) -> Spans:
    times = np.union1d([0, end], table.times[(table.times > 0) & (table.times < end)])
    values = np.interp(times, table.times, table.values)
    keep = corners(times, values, TABLE_SLACK)
    times, change = times[keep], np.abs(np.diff(values[keep])) / (np.ptp(values) or 1)
    return Spans(np.zeros(len(change), dtype=int), times[:-1], times[1:], change)


def _formulas(roots: list[Node], space: Space, end: float) -> list[Spans]:
    """Every rank follows the same points, and so makes the same plan."""
    if not roots:
        return []
    timed = [node for node in below(roots, lambda node: TIME in node.sources) if TIME in node.sources]
    static = [operand for node in timed for operand in node.operands if TIME not in operand.sources]
    samples = _samples(space, functions(static))
    values = Values(static, samples.__getitem__)
    values.resample()
    values.update(0.0)
    given, points = {node: values[node] for node in static}, max(map(len, samples.values()), default=1)
    in_space = [node for node in roots if not node.sources.isdisjoint(samples)]
    uniform = [node for node in roots if node.sources.isdisjoint(samples)]
    return [search(nodes, given, count, end) for nodes, count in ((uniform, 1), (in_space, points)) if nodes]


def _drives(nodes: list[Node]) -> list[Node]:
    """The largest parts that are formulas in time. One with u inside a function is followed at some fixed u."""
    opaque: set[Node] = set()
    for node in below(nodes):
        if node.op in ("table", "call") or UNKNOWN in node.sources or opaque.intersection(node.operands):
            opaque.add(node)

    def is_mixed(node: Node) -> bool:
        return node in opaque or (SYMBOL in node.sources and node.op in ("add", "multiply", "negative"))

    return [node for node in below(nodes, is_mixed) if TIME in node.sources and not is_mixed(node)]


def _samples(space: Space, fields: Sequence[fd.Function]) -> dict[fd.Function, np.ndarray]:
    if not fields:
        return {}
    (low, high), vertices = space.bounds, np.eye(space.dim + 1)
    centres = at_points(space.mesh.coordinates, vertices.mean(axis=0, keepdims=True))[:, 0]
    draw = scatter((centres - low) / (high - low))[:, 0]
    chance = np.maximum(CELLS / space.comm.allreduce(len(centres)), _chances_by_region(space, fields))
    cells = np.flatnonzero(draw < 2 * chance - 1)
    local = [at_points(f, vertices, cells).reshape(-1, f.function_space().block_size) for f in fields]
    rows = np.unique(np.concatenate(space.comm.allgather(np.hstack(local))), axis=0)
    return dict(zip(fields, np.split(rows, np.cumsum([part.shape[1] for part in local])[:-1], axis=1)))


def _chances_by_region(space: Space, fields: Sequence[fd.Function]) -> np.ndarray:
    """Returns each cell's chance of being followed, such that a small region gets as many cells as a large one.

    A region is here a set of cells that agree on all the fields that are uniform in each cell.
    """
    centre = np.full((1, space.dim + 1), 1 / (space.dim + 1))
    columns = [at_points(field, centre)[:, 0] for field in fields if field.ufl_element().degree() == 0]
    if not columns:
        return np.zeros(len(space.cells))
    _, region, sizes = np.unique(np.hstack(columns), axis=0, return_inverse=True, return_counts=True)
    return CELLS / space.comm.size / len(sizes) / sizes[region.ravel()] if len(sizes) else np.zeros(0)


def _distance(start: np.ndarray, stop: np.ndarray, change: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the integral up to each of the fastest change at any point. Spans of one length do not overlap."""
    times = np.unique(np.concatenate([[0, end], start, stop]))
    speed, level = np.zeros(len(times) - 1), np.round(np.log(end / (stop - start)) / np.log(PARTS))
    for here in (level == value for value in np.unique(level)):
        starts, first, which = np.unique(start[here], return_index=True, return_inverse=True)
        fastest = np.zeros(len(starts))
        np.maximum.at(fastest, which, change[here] / (stop - start)[here])
        span = np.searchsorted(starts, times[:-1], side="right") - 1
        inside = (span >= 0) & (times[:-1] < stop[here][first][span])
        speed = np.maximum(speed, np.where(inside, fastest[span], 0))
    return times, np.concatenate([[0], np.cumsum(speed * np.diff(times))])
