"""A vector field on a regular grid, as finite difference codes store it, and its values at other points."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import kd_tree

MAX_UNIT_LENGTH = 1.5
BOX_TOLERANCE = 1e-5  # of the box's size; some programs write only six digits
LAYER_TOLERANCE = 1e-3  # of the longest vector
REACH = 1.5  # cells beyond the face of a non-zero cell
CANCELLATION = 1e-6  # an average this much shorter than its terms has no direction


@dataclass(frozen=True)
class Grid:
    """Vectors at the centres of equal cells. A zero vector marks a cell outside the sample."""

    origin: np.ndarray  # (3,) low corner, in metres
    step: np.ndarray  # (3,) cell size, in metres
    values: np.ndarray  # (nx, ny, nz, 3)
    source: str = "the grid"  # the file, for messages

    def centres(self) -> np.ndarray:
        """The cell centres, shaped like `values`."""
        return self.origin + self.step * (np.moveaxis(np.indices(self.values.shape[:3]), 0, -1) + 0.5)

    def is_unit(self) -> bool:
        """Whether the values are a reduced magnetisation, not A/m. Headers are not reliable about this."""
        return bool(_length(self.values).max() <= MAX_UNIT_LENGTH)

    def placed(self, boxes: Sequence[tuple[np.ndarray, np.ndarray]], thickness: float | None = None) -> "Grid":
        """Moved onto the first of the boxes whose size the grid has, or its non-zero cells have. Or else left alone."""
        dim, filled = len(boxes[0][0]), np.argwhere(self.values.any(axis=3))
        if not len(filled):
            return self
        whole = self.origin + self.step * np.array([[0, 0, 0], self.values.shape[:3]])
        sample = self.origin + self.step * np.array([filled.min(axis=0), filled.max(axis=0) + 1])
        if thickness and abs((depth := sample[1, 2] - sample[0, 2]) - thickness) > 0.02 * thickness:
            warnings.warn(f"{self.source} is {depth:g} m thick, but mesh.thickness is {thickness:g} m.",
                          AccuracyWarning, stacklevel=2)  # fmt: skip
        # A staircase fits a shape to a cell or two. A mesh of a curved shape may fall a little short of its box.
        for own, cells, fraction in ((whole[:, :dim], 0.5, 0.02), (sample[:, :dim], 2, 0.15)):
            for low, high in boxes:
                slack = np.minimum(cells * self.step[:dim], fraction * (high - low))
                if (np.abs(own[1] - own[0] - (high - low)) <= slack).all():
                    shift = (low + high - own.sum(axis=0)) / 2
                    covers = (whole[0, :dim] <= low + 1e-5 * slack) & (whole[1, :dim] >= high - 1e-5 * slack)
                    shift[covers & (np.abs(shift) <= slack)] = 0
                    return replace(self, origin=self.origin + np.pad(shift, (0, 3 - dim)))
        low, high = boxes[0]
        self._position(np.array([low, high]))
        sizes = [" x ".join(f"{side:g}" for side in sides) for sides in (np.ptp(whole, axis=0)[:dim], high - low)]
        warnings.warn(f"{self.source} measures {sizes[0]} m, but the mesh {sizes[1]} m, so only a part of it is used. "
                      "Check its meshunit, and mesh.scale.", AccuracyWarning, stacklevel=2)  # fmt: skip
        return self

    def repeated(self, periods: np.ndarray) -> "Grid":
        """With one more cell at either end of each axis along which it spans the period."""
        more = np.isclose(np.pad(periods, (0, 3 - len(periods))), self.step * self.values.shape[:3], 1e-4, 0).astype(
            int
        )
        values = np.pad(self.values, [*zip(more, more), (0, 0)], "wrap")
        return replace(self, origin=self.origin - more * self.step, values=values)

    def sample(self, points: np.ndarray, sides: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """Interpolate to `points` of shape (n, dim), giving (n, 3).

        Direction and length are interpolated separately, from non-zero cells only, because vectors that came out
        short in a wall or at the sample's edge would cost a stiff material a huge energy. `sides` are labels for the
        cells and for the points: a point takes only cells with its own, if it has any around it.
        """
        points = np.asarray(points, float)
        dim = points.shape[1]
        values = self._collapse(dim)
        lengths = _length(values)
        position = self._position(points)
        result, found = _interpolate(values, lengths, position)
        if sides:
            own, has_own = _interpolate(
                values, lengths, position, (sides[0].reshape(*lengths.shape, -1)[..., 0], sides[1])
            )
            result[has_own] = own[has_own]
        if not found.all():
            result[~found] = self._nearest(values, lengths > 0, position[~found], points[~found])
        return result

    def _collapse(self, dim: int) -> np.ndarray:
        """The values without the directions that the mesh lacks."""
        values = self.values
        longest = _length(values).max()
        if longest == 0:
            raise InputError(f"{self.source}: every vector is zero. Give a file that holds a magnetisation.")
        for axis in range(2, dim - 1, -1):
            mean = values.mean(axis=axis, keepdims=True)
            spread = _length(values - mean).max() / longest
            if spread > LAYER_TOLERANCE:
                raise InputError(
                    f"{self.source}: its {values.shape[axis]} layers along {'xyz'[axis]} differ by {spread:.2%}, "
                    f"but the mesh is {dim}D. Use a {axis + 1}D mesh, or save a single layer."
                )
            values = mean.squeeze(axis)
        return values

    def _position(self, points: np.ndarray) -> np.ndarray:
        """Fractional cell indices, which stay constant between the outermost centres and the box's faces."""
        dim = points.shape[1]
        low, step, shape = self.origin[:dim], self.step[:dim], np.array(self.values.shape[:dim])
        high, slack = low + step * shape, BOX_TOLERANCE * step * shape
        if not ((points >= low - slack) & (points <= high + slack)).all():
            raise InputError(
                f"{self.source}: it covers {_box(low, high)} m, but the mesh has points in "
                f"{_box(points.min(axis=0), points.max(axis=0))}. Their sizes must agree: check mesh.scale."
            )
        return np.clip((points - low) / step - 0.5, 0, shape - 1)

    def _nearest(self, values: np.ndarray, filled: np.ndarray, position: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values for points just outside the sample, where a smooth mesh overhangs the grid's staircase."""
        from scipy.ndimage import binary_dilation  # Here, since a run that only writes does not need them.

        rim = np.argwhere(filled & binary_dilation(~filled))
        distance, nearest = kd_tree(rim).query(position)
        far = points[distance > REACH + 0.5]
        if len(far):
            dim = points.shape[1]
            cells = np.argwhere(filled)
            low, high = self.origin[:dim] + self.step[:dim] * np.array([cells.min(axis=0), cells.max(axis=0) + 1])
            raise InputError(
                f"{self.source}: its sample lies within {_box(low, high)} m, but the mesh has points among its zero "
                f"cells, in {_box(far.min(axis=0), far.max(axis=0))}. Check mesh.scale and that the shapes agree."
            )
        return values[tuple(rim[nearest].T)]


def _interpolate(
    values: np.ndarray, lengths: np.ndarray, position: np.ndarray, sides: tuple | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Multilinear interpolation over non-zero cells, and for each point whether it had any."""
    count, dim = position.shape
    low = position.astype(int)
    fraction = position - low
    vector, nearest = np.zeros((2, count, 3))
    length, total, heaviest = np.zeros((3, count))
    for corner in product((0, 1), repeat=dim):
        cell = tuple(np.minimum(low + corner, np.array(lengths.shape) - 1).T)
        weight = np.where(corner, fraction, 1 - fraction).prod(axis=1) * (lengths[cell] > 0)
        weight *= sides[0][cell] == sides[1] if sides else 1
        vector += weight[:, None] * values[cell]
        length += weight * lengths[cell]
        total += weight
        nearest = np.where((weight > heaviest)[:, None], values[cell], nearest)
        heaviest = np.maximum(heaviest, weight)
    vector = np.where((_length(vector) > CANCELLATION * length)[:, None], vector, nearest)
    found = total > 0
    vector[found] *= (length[found] / total[found] / _length(vector[found]))[:, None]
    return vector, found


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _box(low: np.ndarray, high: np.ndarray) -> str:
    return " x ".join(f"[{a:g}, {b:g}]" for a, b in zip(low, high))
