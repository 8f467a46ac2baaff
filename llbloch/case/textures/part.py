"""The part of a magnet that has a texture, and where in it the texture lies. All that is here is collective."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...meshing.box import Box
from ...physics.keys import in_dimensions
from ...space import Space
from ...support.errors import AccuracyWarning, InputError
from ...support.ranges import place
from ...support.simplices import volumes
from ..trees import AXES

#: Lengths and directions that differ by less than this fraction are equal, but for rounding.
ROUNDING = 1e-6
#: The remedy for a length that is far off.
UNITS = 'a bare number is in the units of the mesh, and in a case with a [material] a length may be as in "5 nm"'


class Core(NamedTuple):
    """The cells that the core of a texture runs through, or the nearest ones if it lies in a hole."""

    #: Those of this rank.
    cells: np.ndarray
    #: Their distance from the core.
    gap: float
    #: The largest distance between their nodes, in a direction in which the texture varies.
    spacing: float


class TexturedPart:
    """Some cells of a magnet. Points and directions have three entries, with zeros for the axes that the mesh lacks.

    Args:
        space: The space of u.
        cells: Those of this rank's own cells that have the texture.
        frame: Those whose box gives the default centre.

    Attributes:
        box: The box around the frame. It is periodic only along the axes whose whole period it spans.
    """

    def __init__(self, space: Space, cells: np.ndarray, frame: np.ndarray) -> None:
        self.space = space
        self.cells = cells
        self.box = _box_around(space, space.vertices[frame])

    def centre(self, given: Sequence[float] | None, across: np.ndarray) -> np.ndarray:
        """Returns the centre of a texture, which by default is that of the box.

        Args:
            given: The user's. It may end before the axes along which the texture is uniform.
            across: The 3×3 projection onto the directions in which the texture varies.
        """
        centre = in_3d((self.box.low + self.box.high) / 2)
        if given is None:
            return centre
        dim = self.space.dim
        given = in_dimensions("centre", given, min(len(given), dim))
        for axis in range(len(given), dim):
            if across[axis, axis] > ROUNDING:
                raise InputError(f"centre: has no entry for {AXES[axis]}, along which the texture varies; add one")
        centre[: len(given)] = given
        self._check_centre(centre[:dim], given)
        return centre

    def _check_centre(self, centre: np.ndarray, given: Sequence[float]) -> None:
        box = self.space.box
        size = box.size.max()
        outside = np.maximum(box.low - centre, centre - box.high)
        where = f"is at {place(centre)}, but the magnet reaches from {place(box.low)} to {place(box.high)}"
        # A point in metres on a mesh in nanometres is all but zero.
        is_tiny = np.finfo(float).eps * size < np.abs(given).max() < ROUNDING * size
        if is_tiny or outside.max() > size:
            raise InputError(f"centre: {where}; {UNITS}")
        if (outside[~box.periodic] > ROUNDING * size).any():
            warnings.warn(f"The texture's centre {where}.", AccuracyWarning, stacklevel=4)

    def offsets(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Returns the vectors to some points of the mesh from the nearest image of the centre."""
        whole = self.space.box
        centre = centre[: self.space.dim]
        # A region that is shorter than the period is kept in one piece, wherever in it the centre is.
        origin = np.where(self.box.periodic, centre, (self.box.low + self.box.high) / 2)

        def from_origin(places: np.ndarray) -> np.ndarray:
            return places - origin - whole.periods * np.floor((places - origin) / whole.size + 0.5)

        return in_3d(from_origin(points) - from_origin(centre))

    def core(self, centre: np.ndarray, across: np.ndarray) -> Core:
        """Returns the cells at the line or the plane through the centre, along which the texture is uniform."""
        comm = self.space.comm
        vertices = self.space.vertices[self.cells]
        middles = vertices.mean(axis=1)
        spokes = in_3d(vertices - middles[:, None]) @ across
        reaches = np.linalg.norm(spokes, axis=2).max(axis=1)
        distances = np.linalg.norm(self.offsets(middles, centre) @ across, axis=1)
        gaps = np.maximum(distances - reaches, 0)

        gap = comm.allreduce(gaps.min(initial=np.inf), op=min)
        is_nearest = gaps <= gap + ROUNDING * reaches
        extent = comm.allreduce(np.ptp(spokes[is_nearest], axis=1).max(initial=0), op=max)
        return Core(self.cells[is_nearest], gap, extent / self.space.degree)


def in_3d(vectors: np.ndarray | Sequence[float]) -> np.ndarray:
    """Returns vectors [..., axis] with zeros for the axes that they lack."""
    given = np.asarray(vectors, dtype=float)
    padded = np.zeros((*given.shape[:-1], len(AXES)))
    padded[..., : given.shape[-1]] = given
    return padded


def unit(vector: np.ndarray | Sequence[float]) -> np.ndarray:
    """Returns the direction of a vector, with three entries."""
    return in_3d(vector) / np.linalg.norm(vector)


def _box_around(space: Space, vertices: np.ndarray) -> Box:
    """Returns the box around some cells. Those that straddle a seam are first brought to one side of it."""
    comm = space.comm
    whole = space.box
    middles = vertices.mean(axis=1)
    # Along a periodic axis, the mean place is that of points on a circle.
    phases = np.exp(2j * np.pi * (middles - whole.low) / whole.size)
    mean_phase = np.angle(comm.allreduce(volumes(vertices) @ phases))
    mean = whole.low + whole.size * (mean_phase / (2 * np.pi) % 1)
    shifts = whole.periods * np.round((middles - mean) / whole.size)
    together = vertices - shifts[:, None]

    low = comm.allreduce(together.min(axis=(0, 1), initial=np.inf), op=np.minimum)
    high = comm.allreduce(together.max(axis=(0, 1), initial=-np.inf), op=np.maximum)
    spans = whole.periodic & (high - low > (1 - ROUNDING) * whole.size)
    return Box(np.where(spans, whole.low, low), np.where(spans, whole.high, high), spans)
