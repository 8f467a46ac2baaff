"""A vector field on a regular grid, as finite difference codes store it, and its values at other points."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import kd_tree

#: Vectors that are no longer than this are a reduced magnetisation.
MAX_UNIT_LENGTH = 1.5
#: How far a point may lie outside the grid, relative to its size. Some programs write only six digits.
BOX_TOLERANCE = 1e-5
#: How far the grid's size may be from a period, and its thickness from that of a film, relative to the second of each.
PERIOD_TOLERANCE = 1e-4
THICKNESS_TOLERANCE = 0.02
#: How far layers may differ and still count as equal, relative to the longest vector.
LAYER_TOLERANCE = 1e-3
#: How many cells a mesh may reach beyond the face of a non-zero cell.
REACH = 1.5
#: An average that is this much shorter than its terms has no direction.
CANCELLATION = 1e-6

#: The low and the high corner of a box.
Corners: TypeAlias = tuple[np.ndarray, np.ndarray]
#: A label for each cell of a grid, and one for each point that is sampled.
Sides: TypeAlias = tuple[np.ndarray, np.ndarray]


class Slack(NamedTuple):
    """How far two sizes may differ and count as equal: by so many cells, and at most by a fraction of the mesh's."""

    cells: float
    fraction: float


#: For the whole grid. A mesh of a curved shape may fall a little short of its box.
WHOLE_GRID_SLACK = Slack(cells=0.5, fraction=0.02)
#: For the non-zero cells. A staircase fits a shape to a cell or two.
SAMPLE_SLACK = Slack(cells=2, fraction=0.15)


@dataclass(frozen=True)
class Grid:
    """Vectors at the centres of equal cells. A zero vector marks a cell outside the sample.

    Attributes:
        origin: The x, y and z of the low corner, in metres.
        step: The size of a cell along each axis, in metres.
        values: The vectors, as [x, y, z, component].
        source: The file, for messages.
    """

    origin: np.ndarray
    step: np.ndarray
    values: np.ndarray
    source: str = "the grid"

    @property
    def shape(self) -> np.ndarray:
        """The number of cells along x, y and z."""
        return np.array(self.values.shape[:3])

    def centres(self) -> np.ndarray:
        """Returns the centres of the cells, as [x, y, z, axis]."""
        indices = np.moveaxis(np.indices(self.values.shape[:3]), 0, -1)
        return self.origin + self.step * (indices + 0.5)

    def is_unit(self) -> bool:
        """Returns whether the values are a reduced magnetisation, not A/m. Headers are not reliable about this."""
        return bool(_lengths(self.values).max() <= MAX_UNIT_LENGTH)

    def placed(self, boxes: Sequence[Corners], thickness: float | None = None) -> "Grid":
        """Returns the grid moved onto the first of the boxes whose size it has, or else its non-zero cells have.

        If none has either size, the grid stays where it is. It must then cover the first box, and a warning says so.

        Args:
            boxes: Boxes around the mesh or parts of it, in metres, with as many axes as the mesh has.
            thickness: That of the film which a 2D mesh stands for. A grid with another is warned of.
        """
        is_filled = np.asarray(self.values.any(axis=-1))
        if not is_filled.any():
            return self
        whole = self._corners(dim=3)
        sample = self._corners_around(is_filled)
        if thickness:
            self._warn_of_other_thickness(sample, thickness)

        for part, slack in ((whole, WHOLE_GRID_SLACK), (sample, SAMPLE_SLACK)):
            for box in boxes:
                shift = self._shift_onto(box, part, slack)
                if shift is not None:
                    return replace(self, origin=self.origin + _along_three_axes(shift))

        low, high = boxes[0]
        self._require_covered(np.array([low, high]))
        own_size = (whole[1] - whole[0])[: len(low)]
        warnings.warn(
            f"{self.source} measures {_size_text(own_size)} m, but the mesh {_size_text(high - low)} m, so only a part "
            "of it is used. Check its meshunit, and mesh.scale.",
            AccuracyWarning,
            stacklevel=2,
        )
        return self

    def repeated(self, periods: np.ndarray) -> "Grid":
        """Returns the grid with one more cell at either end of each axis along which it spans the mesh's period."""
        spans_period = np.isclose(_along_three_axes(periods), self.step * self.shape, rtol=PERIOD_TOLERANCE, atol=0)
        added = spans_period.astype(int)
        padding = [(count, count) for count in added]
        values = np.pad(self.values, [*padding, (0, 0)], mode="wrap")
        return replace(self, origin=self.origin - added * self.step, values=values)

    def sample(self, points: np.ndarray, sides: Sides | None = None) -> np.ndarray:
        """Returns the vectors [point, component] that are interpolated at some points.

        Direction and length are interpolated separately, from non-zero cells only, because vectors that came out
        short in a wall or at the sample's edge would cost a stiff material a huge energy.

        Args:
            points: The coordinates [point, axis], in metres. The grid must be uniform along the axes that they lack.
            sides: Labels for the cells and for the points. A point takes only cells with its own label, if it has any
                around it.
        """
        points = np.asarray(points, float)
        values = self._collapsed(dim=points.shape[1])
        lengths = _lengths(values)
        self._require_covered(points)
        positions = self._fractional_indices(points)
        vectors, is_found = _interpolate(values, lengths, positions)
        if sides:
            cell_labels, point_labels = sides
            first_layer = cell_labels.reshape(*lengths.shape, -1)[..., 0]
            own_vectors, has_own = _interpolate(values, lengths, positions, (first_layer, point_labels))
            vectors[has_own] = own_vectors[has_own]
        if not is_found.all():
            vectors[~is_found] = self._nearest(values, lengths > 0, points[~is_found])
        return vectors

    def _corners_around(self, is_filled: np.ndarray) -> Corners:
        """Returns the box around the marked cells, along as many axes as the marks have."""
        origin = self.origin[: is_filled.ndim]
        step = self.step[: is_filled.ndim]
        cells = np.argwhere(is_filled)
        return origin + step * cells.min(axis=0), origin + step * (cells.max(axis=0) + 1)

    def _warn_of_other_thickness(self, sample: Corners, thickness: float) -> None:
        low, high = sample
        own_thickness = high[2] - low[2]
        if abs(own_thickness - thickness) > THICKNESS_TOLERANCE * thickness:
            message = f"{self.source} is {own_thickness:g} m thick, but mesh.thickness is {thickness:g} m."
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    def _shift_onto(self, box: Corners, part: Corners, slack: Slack) -> np.ndarray | None:
        """Returns the shift that centres a part of the grid on the box, or None if their sizes differ."""
        low, high = box
        dim = len(low)
        part_low, part_high = (corner[:dim] for corner in part)
        allowed = np.minimum(slack.cells * self.step[:dim], slack.fraction * (high - low))
        if not (np.abs(part_high - part_low - (high - low)) <= allowed).all():
            return None
        shift = (low + high - (part_low + part_high)) / 2

        # Along an axis on which the grid covers the box and is all but centred on it, it is in its place already.
        grid_low, grid_high = self._corners(dim)
        rounding = BOX_TOLERANCE * allowed
        covers = (grid_low <= low + rounding) & (grid_high >= high - rounding)
        shift[covers & (np.abs(shift) <= allowed)] = 0
        return shift

    def _corners(self, dim: int) -> Corners:
        high = self.origin + self.step * self.shape
        return self.origin[:dim], high[:dim]

    def _collapsed(self, dim: int) -> np.ndarray:
        """Returns the values without the axes that a mesh of this dimension lacks."""
        values = self.values
        longest = _lengths(values).max()
        if longest == 0:
            raise InputError(f"{self.source}: every vector is zero. Give a file that holds a magnetisation.")
        for axis in reversed(range(dim, 3)):
            mean = values.mean(axis=axis, keepdims=True)
            spread = _lengths(values - mean).max() / longest
            if spread > LAYER_TOLERANCE:
                raise InputError(
                    f"{self.source}: its {values.shape[axis]} layers along {'xyz'[axis]} differ by {spread:.2%}, "
                    f"but the mesh is {dim}D. Use a {axis + 1}D mesh, or save a single layer."
                )
            values = mean.squeeze(axis)
        return values

    def _require_covered(self, points: np.ndarray) -> None:
        low, high = self._corners(dim=points.shape[1])
        slack = BOX_TOLERANCE * (high - low)
        is_covered = (points >= low - slack) & (points <= high + slack)
        if not is_covered.all():
            raise InputError(
                f"{self.source}: it covers {_box_text(low, high)} m, but the mesh has points in "
                f"{_box_text(points.min(axis=0), points.max(axis=0))}. Their sizes must agree: check mesh.scale."
            )

    def _fractional_indices(self, points: np.ndarray) -> np.ndarray:
        """Returns the points' positions in cells, which stay constant between the outermost centres and the faces."""
        dim = points.shape[1]
        from_first_centre = (points - self.origin[:dim]) / self.step[:dim] - 0.5
        return np.clip(from_first_centre, 0, self.shape[:dim] - 1)

    def _nearest(self, values: np.ndarray, is_filled: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns values for points just outside the sample, where a smooth mesh overhangs the grid's staircase."""
        from scipy.ndimage import binary_dilation  # Here, since a run that only writes does not need it.

        rim = np.argwhere(is_filled & binary_dilation(~is_filled))
        to_centre, nearest = kd_tree(rim).query(self._fractional_indices(points))
        far = points[to_centre > REACH + 0.5]
        if len(far):
            raise InputError(
                f"{self.source}: its sample lies within {_box_text(*self._corners_around(is_filled))} m, but the mesh "
                f"has points among its zero cells, in {_box_text(far.min(axis=0), far.max(axis=0))}. "
                "Check mesh.scale and that the shapes agree."
            )
        return values[tuple(rim[nearest].T)]


def _interpolate(
    values: np.ndarray, lengths: np.ndarray, positions: np.ndarray, sides: Sides | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the multilinear interpolation over non-zero cells, and for each point whether it had any around it."""
    count, dim = positions.shape
    low_cells = positions.astype(int)
    fractions = positions - low_cells
    last_cell = np.array(lengths.shape) - 1

    vector_sum = np.zeros((count, values.shape[-1]))
    length_sum = np.zeros(count)
    weight_sum = np.zeros(count)
    heaviest_vector = np.zeros_like(vector_sum)
    heaviest_weight = np.zeros(count)
    for corner in itertools.product((0, 1), repeat=dim):
        cells = tuple(np.minimum(low_cells + corner, last_cell).T)
        weight = np.where(corner, fractions, 1 - fractions).prod(axis=1)
        weight *= lengths[cells] > 0
        if sides:
            cell_labels, point_labels = sides
            weight *= cell_labels[cells] == point_labels
        vector_sum += weight[:, None] * values[cells]
        length_sum += weight * lengths[cells]
        weight_sum += weight
        heaviest_vector = np.where((weight > heaviest_weight)[:, None], values[cells], heaviest_vector)
        heaviest_weight = np.maximum(heaviest_weight, weight)

    has_direction = _lengths(vector_sum) > CANCELLATION * length_sum
    vectors = np.where(has_direction[:, None], vector_sum, heaviest_vector)
    is_found = weight_sum > 0
    mean_length = length_sum[is_found] / weight_sum[is_found]
    vectors[is_found] *= (mean_length / _lengths(vectors[is_found]))[:, None]
    return vectors, is_found


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _along_three_axes(values: np.ndarray) -> np.ndarray:
    """Returns the values, with zeros for the axes that a mesh lacks."""
    return np.pad(values, (0, 3 - len(values)))


def _size_text(size: np.ndarray) -> str:
    return " x ".join(f"{side:g}" for side in size)


def _box_text(low: np.ndarray, high: np.ndarray) -> str:
    return " x ".join(f"[{start:g}, {end:g}]" for start, end in zip(low, high))
