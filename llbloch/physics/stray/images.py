"""The stray field of a sample that repeats along one or two axes.

The images are grouped in *blocks*, the smallest of which is about as long along each periodic axis as the sample's
longest side. The three nearest blocks along each axis are summed cell by cell. Around them lie rings of blocks that act
by their proxies, and each ring's blocks are three times as long as the last one's.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .dipoles import BATCH, Dipoles, GaussGrid, proxies, tree_sum
from .magnet import MAX_DIPOLES, Magnet

#: The rings end with one whose blocks are this many times as long as the sample, or as the furthest point is away.
#: From there on their fields form a geometric series, to 1e-3 of what little they add.
REACH = 20
#: At most so many images are summed cell by cell, which takes minutes.
MAX_IMAGES = 3000


class Repetition(NamedTuple):
    """How a sample repeats. Each array has an entry for each axis of the mesh."""

    #: The corners of a box around the sample.
    low: np.ndarray
    high: np.ndarray
    #: The period along each axis, which is zero along an open one.
    periods: np.ndarray

    @property
    def longest_side(self) -> float:
        """That of the sample, or of its period."""
        return float(np.maximum(self.high - self.low, self.periods).max())

    @property
    def counts(self) -> np.ndarray:
        """The number of images in the smallest block along each axis, which is odd."""
        ratios = self.longest_side / np.where(self.periods > 0, self.periods, np.inf)
        return 2 * (ratios // 2).astype(int) + 1

    def check(self, name: str) -> None:
        """Refuses a sample whose images cannot be summed. The message begins with `name`."""
        if np.count_nonzero(self.periods) == 3:
            raise InputError(f"{name}: a sample that repeats along all three axes has no outside; leave one axis open")
        if len(_lattice(3 * self.counts, self.periods)) > MAX_IMAGES:
            raise InputError(
                f"{name}: the period is too short beside the sample's longest side to sum its images; "
                "mesh a longer period"
            )


class PeriodicMagnet(Magnet):
    """Some cells of a magnet with all their images. Its other arguments and its methods are a Magnet's."""

    def __init__(
        self,
        vertices: np.ndarray,
        Ms: np.ndarray,
        shapes: Callable[[np.ndarray], np.ndarray],
        degree: int,
        thickness: float | None,
        repetition: Repetition,
    ) -> None:
        super().__init__(vertices, Ms, shapes, degree, thickness)
        self._repetition = repetition
        block_sides = (repetition.counts * repetition.periods)[repetition.periods > 0]
        #: A ring is at least this many halves of its blocks' longest side away from the middle period.
        self._separation = 2 * block_sides.min() / max(block_sides.max(), repetition.longest_side)

    def holds(self, points: np.ndarray) -> np.ndarray:
        # A point on a seam may be on the surface of a neighbouring image.
        shifts = _in_space(_lattice(np.full(self._dim, 3), self._repetition.periods))
        images = self._wrapped(points) + shifts[:, None]
        by_image = super().holds(images.reshape(-1, 3)).reshape(len(shifts), len(points))
        return np.logical_or.reduce(by_image)

    def field(self, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = self._wrapped(points)
        H = np.zeros(points.shape)
        for count, images in self._near_images():
            H += images.field(np.tile(u, (count, 1, 1)), points)
        for dipoles in self._listed_dipoles(u):
            H += tree_sum(self._rings(dipoles, points), points.T.copy()).T
        return H

    def response(self, point: np.ndarray) -> np.ndarray:
        point = self._wrapped(point)
        matrices = self._far_response(point)
        for count, images in self._near_images():
            matrices += images.response(point).reshape(count, *matrices.shape).sum(axis=0)
        return matrices

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        """Returns the images of the points that are nearest to the middle of the sample."""
        low, high, periods = map(_in_space, self._repetition)
        turns = np.round((points - (low + high) / 2) / np.where(periods > 0, periods, np.inf))
        return points - turns * periods

    def _near_images(self) -> Iterator[tuple[int, Magnet]]:
        """Yields groups of the images that are summed cell by cell, each as their number and one Magnet."""
        shifts = _lattice(3 * self._repetition.counts, self._repetition.periods)
        size = max(MAX_DIPOLES // max(len(self._Ms) * len(self._rule_weights), 1), 1)
        for first in range(0, len(shifts), size):
            group = shifts[first : first + size]
            vertices = np.concatenate([self._vertices + shift for shift in group])
            Ms = np.tile(self._Ms, len(group))
            yield len(group), Magnet(vertices, Ms, self._shapes, self._degree, self._thickness)

    def _rings(self, dipoles: Dipoles, points: np.ndarray) -> Dipoles:
        """Returns proxies for all the other images of some dipoles, as they act at these points [..., 3]."""
        low, high, periods = self._repetition
        counts = self._repetition.counts
        around = _lattice(np.full(self._dim, 9), periods > 0)
        is_in_ring = np.abs(around).max(axis=1) > 1
        sides = counts * periods
        block = _copies(proxies(dipoles, self._separation), _lattice(counts, periods))
        furthest = np.abs(points - _in_space(low + high) / 2).max(initial=self._repetition.longest_side)
        ring_count = 1 + math.ceil(math.log(REACH * furthest / sides.max(), 3))
        rings = []
        for _ in range(ring_count):
            block = proxies(block, self._separation)
            rings.append(_copies(block, sides * around[is_in_ring]))
            block = _copies(block, sides * around[~is_in_ring])
            sides = 3 * sides
        positions, moments, _ = zip(*rings)
        # The last ring stands for all further ones. Each is three times as far away, and has 3 or 9 times the moment.
        ratio = 3.0 ** (np.count_nonzero(periods) - 3)
        return Dipoles(np.hstack(positions), np.hstack([*moments[:-1], moments[-1] / (1 - ratio)]), self._thickness)

    def _far_response(self, point: np.ndarray) -> np.ndarray:
        """Returns the rings' part of `response`.

        The images of a dipole at y make the same field at x as those of one at the origin do at x − y. That is smooth
        in y, so it is found on a grid and interpolated.
        """
        grid = GaussGrid(self._repetition.low, self._repetition.high, self._separation)
        offsets = (point - _in_space(grid.positions.T)).T.copy()
        units = [Dipoles(np.zeros((self._dim, 1)), direction[:, None], self._thickness) for direction in np.eye(3)]
        on_grid = np.stack([tree_sum(self._rings(unit, point), offsets) for unit in units], axis=1)

        matrices = np.empty((len(self._Ms), len(self._shares), 3, 3))
        for cells in self._batches(np.arange(len(self._Ms)), BATCH):
            tensors = grid.interpolated(on_grid.reshape(9, -1), self._positions(cells).reshape(self._dim, -1))
            matrices[cells] = self._by_node(cells, tensors.reshape(3, 3, -1))
        return matrices


def _lattice(counts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Returns the shifts [image, axis] of odd numbers of images around the origin. A step of zero gives only one."""
    reaches = np.where(steps > 0, counts // 2, 0)
    return steps * np.array(list(itertools.product(*(range(-reach, reach + 1) for reach in reaches))))


def _copies(dipoles: Dipoles, shifts: np.ndarray) -> Dipoles:
    positions = np.hstack([dipoles.positions + shift[:, None] for shift in shifts])
    return Dipoles(positions, np.tile(dipoles.moments, len(shifts)), dipoles.thickness)


def _in_space(vectors: np.ndarray) -> np.ndarray:
    """Returns vectors [..., axis] of the mesh with three components."""
    return vectors @ np.eye(vectors.shape[-1], 3)
