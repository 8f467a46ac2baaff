"""L-BFGS (Nocedal 1980) in the variables of a chart, with its preconditioner.

SciPy's and TAO's minimisers have no way to keep a node's direction on its sphere.
"""

import collections
from typing import NamedTuple

import numpy as np

from .landscape import Chart, Energy, Point

#: It has converged when the preconditioned gradient, which is a distance in u, is below this at every node.
TOLERANCE = 1e-10
#: No node turns or stretches more in one iteration, so that u stays in its basin.
STRIDE = 0.2
#: A step is made longer while the energy still falls at this fraction of its first slope (Wolfe's second condition).
STEEP = 0.9
#: The steps that it remembers, and the lengths that it tries for each.
MEMORY, MAX_TRIALS = 6, 20


class Pair(NamedTuple):
    """A step, the change of the gradient over it, that change preconditioned, and the product of the first two."""

    step: np.ndarray
    change: np.ndarray
    preconditioned: np.ndarray
    bend: float


class LBFGS:
    """A path downhill from a point.

    Attributes:
        point: Where it has come to.
        energy: The energy there.
        distance: The largest entry of the preconditioned gradient there. It is infinite if the chart no longer suits.
    """

    def __init__(self, chart: Chart, point: Point) -> None:
        self.chart = chart
        self.landscape = chart.landscape
        self._pairs: collections.deque[Pair] = collections.deque(maxlen=MEMORY)
        self._arrive(point, chart.energy(point))

    @property
    def has_converged(self) -> bool:
        return self.distance <= TOLERANCE

    @property
    def has_ended(self) -> bool:
        """Whether it has converged, or can go no further in this chart."""
        return self.has_converged or self.distance == np.inf

    def iterate(self, count: int) -> None:
        """Takes so many steps, unless it ends sooner."""
        for _ in range(count):
            if self.has_ended:
                return
            gradient, preconditioned = self.point.gradient, self._preconditioned
            step = self.chart.tangent(self.point, self._direction())
            if self.landscape.inner(step, gradient) >= 0:
                self._pairs.clear()
                step = -preconditioned
            point, energy, step = self._search(step)
            self._arrive(point, energy)

            change = point.gradient - gradient
            bend = self.landscape.inner(step, change)
            if bend > 0:
                self._pairs.append(Pair(step, change, self._preconditioned - preconditioned, bend))

    def _arrive(self, point: Point, energy: Energy) -> None:
        self.point = point
        self.energy = energy
        self._preconditioned = self.chart.precondition(point, point.gradient)
        self.distance = self.landscape.largest(self._preconditioned) if self.chart.suits(point) else np.inf

    def _direction(self) -> np.ndarray:
        """Nocedal's two loops. The preconditioner is linear, so what it has done to each pair is used again."""
        inner, pairs = self.landscape.inner, self._pairs
        load = -self.point.gradient
        step = -self._preconditioned
        weights = []
        for pair in reversed(pairs):
            weight = inner(pair.step, load) / pair.bend
            load -= weight * pair.change
            step -= weight * pair.preconditioned
            weights.append(weight)
        if pairs and (square := inner(pairs[-1].change, pairs[-1].preconditioned)) > 0:
            step *= pairs[-1].bend / square
        for pair, weight in zip(pairs, reversed(weights)):
            step += (weight - inner(pair.change, step) / pair.bend) * pair.step
        return step

    def _search(self, step: np.ndarray) -> tuple[Point, Energy, np.ndarray]:
        """Returns a lower point along a step, its energy, and the multiple of the step that leads there."""
        longest = STRIDE / self.landscape.largest(step)
        first_slope = self.landscape.inner(step, self.point.gradient)
        rounding = self.energy.rounding
        size = min(1.0, longest)
        found = None
        for _ in range(MAX_TRIALS):
            point = self.chart.moved(self.point, size * step)
            energy = self.chart.energy(point)
            trial = point, energy, size * step
            slope = self.landscape.inner(step, point.gradient)
            gain = self.energy.value - energy.value
            # Near the end the energy changes by less than its rounding, and only the slope can tell.
            if gain > rounding or (gain > -rounding and slope < -first_slope):
                found = trial
                if slope > STEEP * first_slope or size >= longest:
                    break
                size = min(4 * size, longest)
            elif found:
                break
            else:
                # Where the slope would vanish, if it changed in proportion to the step.
                fraction = first_slope / (first_slope - slope) if slope > first_slope else 0.25
                size *= min(max(fraction, 0.1), 0.5)
                longest = size
        return found or trial
