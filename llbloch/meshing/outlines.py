"""The outlines of the built-in shapes. Nothing here imports Firedrake, so that a case is checked at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.suggest import suggest


class Kind(NamedTuple):
    """What a shape's name stands for."""

    dim: int
    #: "box", "ellipse", "polygon" or "ellipsoid". In 3D, an ellipse or a polygon is the section of a prism along z.
    form: str
    #: The lengths that its `size` may have. In the shorter one, a single diameter serves several axes.
    entries: tuple[int, ...]


SHAPES = {
    "interval": Kind(1, "box", (1,)),
    "rectangle": Kind(2, "box", (2,)),
    "disk": Kind(2, "ellipse", (1, 2)),
    "ellipse": Kind(2, "ellipse", (2,)),
    "polygon": Kind(2, "polygon", (1, 2)),
    "box": Kind(3, "box", (3,)),
    "cylinder": Kind(3, "ellipse", (2, 3)),
    "ellipsoid": Kind(3, "ellipsoid", (1, 3)),
}
#: The share of its bounding box that a shape fills.
FILLING = {"box": 1.0, "ellipse": math.pi / 4, "ellipsoid": math.pi / 6}
#: Each side of a polygon is compared with every other.
MAX_CORNERS = 2000
#: Parts of a polygon touch if they are closer than this fraction of its extent.
TOUCHING = 1e-7


class Outline(NamedTuple):
    """A shape in its place."""

    #: As in `Kind`.
    form: str
    #: The corners of the box around it.
    low: np.ndarray
    high: np.ndarray
    #: Those of a polygon, as [corner, axis].
    corners: np.ndarray = np.empty((0, 2))

    @property
    def dim(self) -> int:
        """The number of its axes."""
        return len(self.low)

    @property
    def size(self) -> np.ndarray:
        """Its extent along each axis."""
        return self.high - self.low

    @property
    def centre(self) -> np.ndarray:
        """That of the box around it."""
        return (self.low + self.high) / 2

    @property
    def round_axes(self) -> int:
        """The number of axes, from x on, along which it is curved."""
        return {"ellipse": 2, "ellipsoid": 3}.get(self.form, 0)

    @property
    def volume(self) -> float:
        """Its length, area or volume."""
        if self.form != "polygon":
            return FILLING[self.form] * math.prod(self.size)
        spokes = self.corners - self.corners[0]
        area = abs(_cross(spokes, np.roll(spokes, -1, axis=0)).sum()) / 2
        return area * math.prod(self.size[2:])

    def section(self) -> "Outline":
        """Returns the outline of a prism in the plane."""
        return self._replace(low=self.low[:2], high=self.high[:2])

    def prism(self, bottom: float, top: float) -> "Outline":
        """Returns the prism that has this outline in the plane."""
        return self._replace(low=np.append(self.low, bottom), high=np.append(self.high, top))

    def seen_from(self, origin: np.ndarray, units: np.ndarray | float = 1.0) -> "Outline":
        """Returns it in coordinates that start at `origin`, and have these units along the axes."""
        units = np.broadcast_to(units, self.dim)
        corners = (self.corners - origin[:2]) / units[:2] if len(self.corners) else self.corners
        return Outline(self.form, (self.low - origin) / units, (self.high - origin) / units, corners)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Returns [point, side] how far some points are from each smooth side. From a curved one it is a bound."""
        is_flat = np.arange(self.dim) >= (2 if self.form == "polygon" else self.round_axes)
        beyond_box = np.maximum(self.low - points, points - self.high).max(axis=1, keepdims=True)
        sides = [np.abs(points - self.low)[:, is_flat], np.abs(points - self.high)[:, is_flat]]
        if self.form == "polygon":
            sides.append(_distances_from_sides(points[:, :2], self.corners))
        elif self.round_axes:
            sides.append(np.abs(self.beyond_curve(points))[:, None])
        return np.maximum(np.hstack(sides), beyond_box)

    def beyond_curve(self, points: np.ndarray) -> np.ndarray:
        """Returns at least how far each point is outside of the curved side, or minus how far it is inside."""
        radii = self.size[: self.round_axes] / 2
        offsets = (points - self.centre)[:, : self.round_axes]
        return (np.linalg.norm(offsets / radii, axis=1) - 1) * radii.min()


def outline_of(
    shape: str,
    size: Sequence[float] | None,
    origin: Sequence[float] | None,
    points: Sequence[Sequence[float]] | None,
) -> Outline:
    """Returns the outline that these keys describe, or raises an InputError that begins with one of their names."""
    if shape not in SHAPES:
        raise InputError(f"shape: {shape!r} is unknown; {suggest(str(shape), SHAPES)}")
    dim, form, _ = SHAPES[shape]
    shift = _origin(origin, shape)
    if form == "polygon":
        if size is not None:
            raise InputError("size does not go with a polygon, whose points give its size; remove it")
        corners = _corners(points) + shift
        return Outline(form, corners.min(axis=0), corners.max(axis=0), corners)

    if points is not None:
        raise InputError(f"points belong to a polygon, not to the {shape}; remove them")
    if size is None:
        raise InputError(f"size is missing; the {shape} needs it")
    sides = along_each_axis("size", size, shape)
    if shape == "disk" and sides[0] != sides[1]:
        raise InputError('size has two diameters, but a disk has one; use shape = "ellipse"')
    low = shift if form == "box" else shift - sides / 2
    return Outline(form, low, low + sides)


def along_each_axis(name: str, given: Sequence[float], shape: str) -> np.ndarray:
    """Returns a shape's `size` or `cells` with an entry for each axis. A round shape's first may serve several."""
    kind = SHAPES[shape]
    entries = np.atleast_1d(np.array(given, dtype=float))
    if entries.ndim > 1 or len(entries) not in kind.entries:
        needed = " or ".join(map(str, kind.entries))
        raise InputError(f"{name} has {len(entries)} entries, but the {shape} needs {needed}")
    check_positive(name, entries)
    return np.pad(entries, (kind.dim - len(entries), 0), mode="edge")


def check_positive(name: str, given: float | Sequence[float] | np.ndarray) -> None:
    """Raises an InputError unless a length, or each of several, is finite and above 0."""
    entries = np.array(given, dtype=float)
    if not (np.isfinite(entries) & (entries > 0)).all():
        raise InputError(f"{name}: must be finite and above 0, but is {entries.tolist()}")


def _origin(origin: Sequence[float] | None, shape: str) -> np.ndarray:
    dim = SHAPES[shape].dim
    entries = np.zeros(dim) if origin is None else np.atleast_1d(np.array(origin, dtype=float))
    if len(entries) < dim or entries[dim:].any():
        raise InputError(
            f"origin: has {len(entries)} entries, but needs one per dimension of the {shape}, which is {dim}D; "
            "any further ones must be 0"
        )
    if not np.isfinite(entries).all():
        raise InputError("origin: must be finite")
    return entries[:dim]


def _corners(points: Sequence[Sequence[float]] | None) -> np.ndarray:
    """Returns the corners of a simple polygon. A point that repeats the one before, or closes the ring, is dropped."""
    if points is None:
        raise InputError("points is missing; a polygon needs it")
    if not 3 <= len(points) <= MAX_CORNERS or any(np.shape(point) != (2,) for point in points):
        raise InputError(f"points: must be from 3 to {MAX_CORNERS} pairs of x and y, as in [[0, 0], [4, 0], [0, 3]]")
    given = np.array(points, dtype=float)
    if not np.isfinite(given).all():
        raise InputError("points: must be finite")
    # In units of the extent, so that no product leaves the range of floating point.
    scaled = (given - given[0]) / (np.ptp(given, axis=0).max() or 1)
    is_new = np.linalg.norm(scaled - np.roll(scaled, -1, axis=0), axis=1) > TOUCHING
    if is_new.sum() < 3:
        raise InputError("points: fewer than three of them differ, so they enclose nothing")
    numbers = np.flatnonzero(is_new) + 1
    meetings = _meetings(scaled[is_new])
    if len(meetings):
        first, second = sorted(numbers[meetings[0]])
        raise InputError(
            f"points: the sides that start at points {first} and {second} cross or touch; "
            "list the corners in their order round the outline, and cut any hole with a region"
        )
    return given[is_new]


def _meetings(corners: np.ndarray) -> np.ndarray:
    """Returns the pairs of a polygon's sides that cross, or of which one starts on the other."""
    sides = np.roll(corners, -1, axis=0) - corners
    # [corner, side]
    is_left = _cross(sides, corners[:, None] - corners)
    is_left[np.abs(is_left) < TOUCHING**2] = 0
    straddles = is_left * np.roll(is_left, -1, axis=0) < 0
    starts_on = _distances_from_sides(corners, corners) < TOUCHING
    is_own = np.eye(len(corners), dtype=bool)
    is_own |= np.roll(is_own, -1, axis=1)
    return np.argwhere(((straddles & straddles.T) | starts_on) & ~is_own)


def _distances_from_sides(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Returns the distances [point, side] from the sides of a polygon."""
    distances = []
    for start, end in zip(corners, np.roll(corners, -1, axis=0)):
        side = end - start
        along = np.clip((points - start) @ side / (side @ side), 0, 1)
        distances.append(np.linalg.norm(points - start - along[:, None] * side, axis=1))
    return np.column_stack(distances)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
