"""The points at which a case's values are checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..meshing.sides import Sampling
from ..space import Space
from .fields import evaluate
from .formulas import Formula

#: A number, a formula, or nested lists of them.
Value = float | Formula | list
AtTime = Callable[[float], np.ndarray]


@dataclass(frozen=True)
class Samples:
    """The nodes and the centres of some of this rank's cells. Nothing here is collective."""

    space: Space
    #: The space's, which are found collectively.
    nodes: np.ndarray
    cells: np.ndarray
    #: Where each cell of the space reads the formulas that may jump, by their text.
    samplings: dict[str, Sampling]

    @property
    def per_cell(self) -> int:
        return self.space.cells.shape[1] + 1

    def reader(self, value: Value, by_cell: bool) -> tuple[np.ndarray, AtTime]:
        """Returns the points, and a function of t that gives the value at them.

        Args:
            value: What is to be read.
            by_cell: Whether each cell is to list all of its points. Otherwise a node comes once, unless the cells
                around it may differ.
        """
        numbers = self.space.cells[self.cells]
        vertices = self.space.vertices[self.cells]
        points = np.concatenate([self.nodes[numbers], vertices.mean(axis=1, keepdims=True)], axis=1)
        is_first = np.zeros(numbers.shape, dtype=bool)
        is_first.flat[np.unique(numbers, return_index=True)[1]] = True
        wanted = np.pad(is_first | by_cell, [(0, 0), (0, 1)], constant_values=True)
        for sampling in self.samplings.values():
            wanted[(sampling.scale[self.cells] > 0) & (sampling.scale[self.cells] < 1)] = True

        def prepare(entry: Value) -> AtTime:
            if isinstance(entry, list):
                readers = [prepare(item) for item in entry]
                return lambda t: np.stack([read(t) for read in readers], axis=1)
            if not isinstance(entry, Formula) or entry.text not in self.samplings:
                return partial(evaluate, entry, points[wanted])
            # On a periodic seam a node has another place in each of its cells.
            own = np.concatenate([self.space.inside @ vertices, points[:, -1:]], axis=1)
            scale, offset = self.samplings[entry.text]
            return partial(evaluate, entry, Sampling(scale[self.cells], offset[self.cells]).of(own)[wanted])

        return points[wanted], prepare(value)
