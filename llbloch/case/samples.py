"""The points and the times at which a case's values are checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ..meshing.sides import Sampling
from ..space import Space
from .fields import evaluate
from .formulas import Formula
from .values import Value

#: A check reads a formula about this many times over all its points and times, within the bounds on the times.
EVALUATIONS = 5e6
FEWEST_TIMES = 5
MOST_TIMES = 201

#: Takes t, and returns a value at some points.
AtTime: TypeAlias = Callable[[float], np.ndarray]


def sample_times(end: float, cost: int) -> np.ndarray:
    """Returns times from 0 to `end`, the fewer the more each costs. The cost is counted in readings at one point."""
    count = int(np.clip(EVALUATIONS // cost, FEWEST_TIMES, MOST_TIMES))
    return np.linspace(0, end, count)


@dataclass(frozen=True)
class Samples:
    """The nodes and the centres of some of this rank's cells. Nothing here is collective."""

    space: Space
    #: The coordinates of the space's nodes, which are found collectively.
    nodes: np.ndarray
    cells: np.ndarray
    #: Where each cell of the space reads the formulas that may jump, by their text.
    samplings: dict[str, Sampling]

    @property
    def per_cell(self) -> int:
        """How many points a cell has, which are its nodes and its centre."""
        return self.space.cells.shape[1] + 1

    def reader(self, value: Value, by_cell: bool) -> tuple[np.ndarray, AtTime]:
        """Returns the points, and a function of t that gives the value at them.

        Args:
            value: What is to be read.
            by_cell: Whether each cell is to list all of its points. Otherwise a node comes once, unless the cells
                around it may differ.
        """
        is_wanted = np.ones_like(self._is_distinct) if by_cell else self._is_distinct
        return self._points[is_wanted], self._at_time(value, is_wanted)

    def _at_time(self, value: Value, is_wanted: np.ndarray) -> AtTime:
        if isinstance(value, list):
            readers = [self._at_time(entry, is_wanted) for entry in value]
            return lambda t: np.stack([read(t) for read in readers], axis=1)
        points = self._points
        if isinstance(value, Formula) and value.text in self.samplings:
            points = self._sampled_points(self.samplings[value.text])
        return partial(evaluate, value, points[is_wanted])

    def _sampled_points(self, sampling: Sampling) -> np.ndarray:
        """Returns where a formula that jumps is read for each of `_points`."""
        # These come from the cell's own vertices, since a node on a periodic seam has another place in each cell.
        nodes = self.space.inside @ self.space.vertices[self.cells]
        centres = self._points[:, -1:]
        of_these_cells = Sampling(sampling.scale[self.cells], sampling.offset[self.cells])
        return of_these_cells.of(np.concatenate([nodes, centres], axis=1))

    @cached_property
    def _points(self) -> np.ndarray:
        """[cell, point, axis], with each cell's centre last."""
        nodes = self.nodes[self.space.cells[self.cells]]
        centres = self.space.vertices[self.cells].mean(axis=1, keepdims=True)
        return np.concatenate([nodes, centres], axis=1)

    @cached_property
    def _is_distinct(self) -> np.ndarray:
        """[cell, point]: whether it is a centre, a node's first appearance, or in a cell that touches a jump."""
        node_numbers = self.space.cells[self.cells]
        _, first = np.unique(node_numbers, return_index=True)
        is_first = np.zeros(node_numbers.shape, dtype=bool)
        is_first.flat[first] = True
        is_distinct = np.pad(is_first, [(0, 0), (0, 1)], constant_values=True)
        for sampling in self.samplings.values():
            scale = sampling.scale[self.cells]
            is_distinct[(scale > 0) & (scale < 1)] = True
        return is_distinct
