"""Where a sample's shape, layers and regions lie, and how large their cells are. Nothing here imports Firedrake."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .outlines import Outline, along_each_axis, check_positive, outline_of

AXES = "xyz"
#: Places that are closer than this fraction of a cell differ only by rounding.
ROUNDING = 1e-6
#: A cell must span less than half of a period.
MIN_PERIODIC_CELLS = 3
#: Two lengths that belong together, and whose ratio is above this, were given in different units.
OTHER_UNIT = 1e3
#: Far more cells than fit anywhere, and yet a number that can be rounded.
COUNTLESS = 1e30
#: A lattice follows the sides of rectangular regions if that leaves no row of cells narrower than this many spacings.
NARROWEST_ROW = 0.5
#: Gmsh may never finish an ellipsoid whose rim is far sharper than a cell. So one is at most so many times as many
#: cells long as it is thick, and at least so many cells thick.
FLATTEST, LEAST_ACROSS = 6, 6


@dataclass(frozen=True)
class Layer:
    """One layer of a stack.

    Args:
        name: The name of its region.
        thickness: In m, or in the units of a Model.
        cells: The number of cells across it.
        spacing: The largest thickness of a cell, instead of `cells`. With neither, it is the sample's.
    """

    name: str
    thickness: float
    cells: int | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        check_positive("thickness", self.thickness)
        if self.cells is not None and self.spacing is not None:
            raise InputError("spacing does not go with cells; remove one of the two")
        if self.cells is not None:
            _check_counts([self.cells])
        if self.spacing is not None:
            check_positive("spacing", self.spacing)
            if self.spacing > OTHER_UNIT * self.thickness:
                raise InputError(
                    f"spacing: is {self.spacing:g}, but the layer {self.thickness:g}; give both in one unit"
                )


@dataclass(frozen=True, eq=False)
class Region:
    """A part of a sample: what lies in a shape, or meets a condition, or both.

    Args:
        shape: As for a `Sample`, with its `size`, `origin` or `points`. The cells follow its outline. In a 3D sample, a
            2D shape is a column along z.
        where: Takes the coordinates of the cells' centres, as one array for each axis, and returns which are in it.
        spacing: That of the cells in the shape, if it is to be finer than the sample's.
    """

    shape: str | None = None
    size: Sequence[float] | None = None
    _: KW_ONLY
    origin: Sequence[float] | None = None
    points: Sequence[Sequence[float]] | None = None
    where: Callable[..., np.ndarray] | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        if self.spacing is not None:
            check_positive("spacing", self.spacing)
        if self.outline:
            return
        for name in ("size", "origin", "points", "spacing"):
            if getattr(self, name) is not None:
                raise InputError(f"shape is missing; a region's {name} needs it")
        if not callable(self.where):
            raise InputError("a region needs a shape, or a function of the coordinates as where")

    @cached_property
    def outline(self) -> Outline | None:
        """That of its shape, if it has one."""
        return None if self.shape is None else outline_of(self.shape, self.size, self.origin, self.points)


class Stretch(NamedTuple):
    """A part of an axis that is divided evenly."""

    start: float
    end: float
    cells: int

    @property
    def step(self) -> float:
        """The length of a cell."""
        return (self.end - self.start) / self.cells


@dataclass(frozen=True, eq=False)
class Layout:
    """The arguments of a `Sample`, checked, and what follows from them without a mesh."""

    shape: str | None = None
    size: Sequence[float] | None = None
    _: KW_ONLY
    origin: Sequence[float] | None = None
    points: Sequence[Sequence[float]] | None = None
    cells: Sequence[int] | None = None
    spacing: float | Sequence[float] | None = None
    layers: Sequence[Layer] = ()
    regions: Mapping[str, Region] = field(default_factory=dict)
    periodic: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_shape()
        self._check_cells()
        self._check_names()
        for name, region in self.regions.items():
            if region.outline:
                self._check_region(f"regions.{name}", region.outline, region.spacing)
        self._check_periodic()

    @property
    def numbers(self) -> dict[str, int]:
        """The subdomain number of each layer and then of each region, by its name."""
        names = [*(layer.name for layer in self.layers), *self.regions]
        return {name: number for number, name in enumerate(names, 1)}

    @cached_property
    def outline(self) -> Outline:
        """That of the whole sample, with its layers."""
        height = sum(layer.thickness for layer in self.layers)
        if self.shape is None:
            return Outline("box", np.zeros(1), np.array([height]))
        outline = outline_of(self.shape, self.size, self.origin, self.points)
        return outline.prism(0, height) if self.layers else outline

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self.outline.dim

    @property
    def is_periodic(self) -> np.ndarray:
        """Whether the sample repeats along each axis."""
        return np.array([axis in self.periodic for axis in AXES[: self.dim]])

    @cached_property
    def steps(self) -> np.ndarray:
        """The size of the cells along each axis, where no layer or region has its own."""
        if self.outline.form != "ellipsoid":
            return self._given_steps
        across = self.outline.size / np.maximum(self._given_steps, self.outline.size / COUNTLESS)
        return self.outline.size / np.maximum(across, max(across.max() / FLATTEST, LEAST_ACROSS))

    @property
    def _given_steps(self) -> np.ndarray:
        size = self.outline.size
        if self.spacing is not None:
            return np.resize(np.array(self.spacing, dtype=float), self.dim)
        if self.shape is None or self.cells is None:
            return size
        counts = along_each_axis("cells", self.cells, self.shape)
        steps = size[: len(counts)] / counts
        if len(self.cells) < len(counts):
            # One count for several axes is that along the longest of them.
            shared = len(counts) - len(self.cells) + 1
            steps[:shared] = steps[:shared].max()
        return np.append(steps, steps.min()) if self.layers else steps

    @cached_property
    def inserts(self) -> dict[str, list[Outline]]:
        """The outline of each region that has one, with those of its periodic images that reach the sample."""
        multiples = [(0, -1, 1) if is_periodic else (0,) for is_periodic in self.is_periodic]
        shifts = np.array(list(itertools.product(*multiples))) * self.outline.size
        inserts = {}
        for name, region in self.regions.items():
            if region.outline:
                images = [self._in_all_axes(region.outline).seen_from(shift) for shift in shifts]
                inserts[name] = [image for image in images if (self._overlap(image) > -ROUNDING * self.steps).all()]
        return inserts

    @property
    def is_prism(self) -> bool:
        """Whether the sample is 3D, and it and all its regions have one section at every height."""
        return self.dim == 3 and "ellipsoid" not in self._forms

    @property
    def is_lattice(self) -> bool:
        """Whether a lattice can follow every outline, so that Gmsh is not needed."""
        if self.dim == 1:
            return True
        if self._forms != {"box"} or any(region.spacing for region in self.regions.values()):
            return False
        for axis in range(2):
            (even,) = self.even_stretches(axis)
            if min(stretch.step for stretch in self.stretches(axis)) < (NARROWEST_ROW - ROUNDING) * even.step:
                return False
        return True

    def even_stretches(self, axis: int) -> list[Stretch]:
        """Returns how an axis would be divided with no regions: into its layers, or as a whole."""
        if not self.layers or axis < self.dim - 1:
            least = MIN_PERIODIC_CELLS if self.is_periodic[axis] and self.spacing is not None else 1
            cells = max(_count(self.outline.size[axis], self.steps[axis]), least)
            return [Stretch(self.outline.low[axis], self.outline.high[axis], cells)]
        stretches = []
        start = 0.0
        for layer in self.layers:
            cells = layer.cells or _count(layer.thickness, layer.spacing or self.steps[axis])
            stretches.append(Stretch(start, start + layer.thickness, int(cells)))
            start += layer.thickness
        return stretches

    def stretches(self, axis: int) -> list[Stretch]:
        """Returns how an axis is divided, so that every layer and every region's box ends between cells."""
        spans = []
        for name, outlines in self.inserts.items():
            region = self.regions[name]
            # A column's spacing is that of its section.
            if region.outline and axis < region.outline.dim:
                spans += [(outline.low[axis], outline.high[axis], region.spacing or np.inf) for outline in outlines]
        borders = sorted(border for low, high, _ in spans for border in (low, high))

        stretches = []
        for even in self.even_stretches(axis):
            ends = [even.start]
            for border in borders:
                if ends[-1] + ROUNDING * even.step < border < even.end - ROUNDING * even.step:
                    ends.append(border)
            for start, end in itertools.pairwise([*ends, even.end]):
                finer = [spacing for low, high, spacing in spans if low < (start + end) / 2 < high]
                stretches.append(Stretch(start, end, _count(end - start, min([even.step, *finer]))))
        return stretches

    def cell_count(self) -> float:
        """Returns the number of simplices: exactly for a lattice, and else roughly. It may be infinite."""
        along_axes = [float(sum(stretch.cells for stretch in self.stretches(axis))) for axis in range(self.dim)]
        if self.is_lattice:
            return math.factorial(self.dim) * math.prod(along_axes)
        free = 2 if self.is_prism else self.dim
        filling = self.outline.volume / math.prod(self.outline.size)
        tiles = filling * math.prod(
            float(sum(even.cells for even in self.even_stretches(axis))) for axis in range(free)
        )
        for name, outlines in self.inserts.items():
            if spacing := self.regions[name].spacing:
                steps = self.steps[:free] * spacing / self.steps[:free].max()
                for outline in outlines:
                    tiles += math.prod(map(float, map(_count, self._overlap(outline), steps)))
        return math.factorial(self.dim) * tiles * math.prod(along_axes[free:])

    @property
    def _forms(self) -> set[str]:
        return {self.outline.form, *(outlines[0].form for outlines in self.inserts.values())}

    def _in_all_axes(self, outline: Outline) -> Outline:
        """Returns a region's outline, or the column that it stands for in a 3D sample."""
        if outline.dim == self.dim:
            return outline
        return outline.prism(self.outline.low[2], self.outline.high[2])

    def _overlap(self, outline: Outline) -> np.ndarray:
        """Returns the length that the box around an outline shares with the sample's, along each axis."""
        return np.minimum(outline.high, self.outline.high) - np.maximum(outline.low, self.outline.low)

    def _check_shape(self) -> None:
        if self.shape is not None:
            if self.layers and outline_of(self.shape, self.size, self.origin, self.points).dim != 2:
                raise InputError(
                    f"layers do not go with the {self.shape}; give a 2D shape for a stack along z, or none for a 1D one"
                )
            return
        if not self.layers:
            raise InputError("shape is missing; a mesh with no file and no layers needs it")
        for name in ("size", "origin", "points", "cells"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs a shape; without one, the layers alone make a 1D mesh from x = 0")

    def _check_cells(self) -> None:
        extent = self.outline.size.max()
        if self.spacing is not None:
            if self.cells is not None:
                raise InputError("spacing does not go with cells; remove one of the two")
            check_positive("spacing", self.spacing)
            if np.size(self.spacing) not in (1, self.dim):
                raise InputError(f"spacing has {np.size(self.spacing)} entries, but needs 1, or one for each axis")
            if self._given_steps.max() > (1 + ROUNDING) * extent:
                raise InputError(
                    f"spacing: is {np.max(self.spacing):g}, but the whole sample {extent:g}; give both in one unit"
                )
            if self.shape is None and all(layer.cells or layer.spacing for layer in self.layers):
                raise InputError("spacing has no effect, since every layer has its own cells or spacing; remove it")
        elif self.shape is None:
            for layer in self.layers:
                if not layer.cells and not layer.spacing:
                    raise InputError(f"layers: {layer.name} has no cells; give it cells or a spacing")
        elif self.cells is None:
            raise InputError(f"spacing is missing; the {self.shape} needs it, or cells")
        else:
            _check_counts(along_each_axis("cells", self.cells, self.shape))

    def _check_names(self) -> None:
        names = [layer.name for layer in self.layers]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"layers: two are named {name}; give each its own name")
            if name in self.regions:
                raise InputError(
                    f"regions.{name}: is a layer, which has its place and its cells already; "
                    "for a part of it, add a region of another name"
                )

    def _check_region(self, place: str, outline: Outline, spacing: float | None) -> None:
        if outline.dim != self.dim and (outline.dim, self.dim) != (2, 3):
            raise InputError(f"{place}.shape: is {outline.dim}D, but the mesh is {self.dim}D; use another, or where")
        steps = self.steps[: outline.dim]
        if self.dim == 1:
            steps = np.array([max(stretch.step for stretch in self.even_stretches(0))])
        extent = self.outline.size.max()
        if outline.size.max() > OTHER_UNIT * extent:
            raise InputError(
                f"{place}: is {outline.size.max():g} across, but the whole sample {extent:g}; give both in one unit"
            )
        if (outline.size < np.minimum(steps, spacing or np.inf) / OTHER_UNIT).any():
            raise InputError(
                f"{place}: is {outline.size.min():g} across, but the cells {steps.max():g}; give both in one unit"
            )
        if (self._overlap(self._in_all_axes(outline)) <= ROUNDING * self.outline.size).any():
            raise InputError(
                f"{place}: lies outside the sample. It reaches {reach(outline.low, outline.high)}, and the sample "
                f"{reach(self.outline.low, self.outline.high)}; check its origin"
            )
        across = outline.size / steps
        if outline.form == "ellipsoid" and across.max() > (1 + ROUNDING) * FLATTEST * across.min():
            raise InputError(
                f"{place}: is over {FLATTEST} times as many cells long as it is thick, which is too thin for an "
                "ellipsoid; give mesh.spacing an entry for each axis, or use a cylinder"
            )
        if spacing and spacing > (1 + ROUNDING) * steps.max():
            raise InputError(f"{place}.spacing: is {spacing:g}, but can only be finer than the mesh's {steps.max():g}")

    def _check_periodic(self) -> None:
        sample = self.shape or "stack"
        for name in self.periodic:
            if name not in list(AXES[: self.dim]):
                raise InputError(f"periodic has {name}, but the {sample} has no {name} axis")
            axis = AXES.index(name)
            if self.outline.form != "box" and (axis < 2 or self.outline.form == "ellipsoid"):
                article = "an" if sample.startswith("e") else "a"
                raise InputError(
                    f"periodic needs an interval, a rectangle or a box along {name}, not {article} {sample}; "
                    "for an array, make that a region of one"
                )
            stretches = self.even_stretches(axis)
            cells = sum(stretch.cells for stretch in stretches)
            if cells < MIN_PERIODIC_CELLS:
                raise InputError(
                    f"periodic has {name}, which needs at least {MIN_PERIODIC_CELLS} cells along it, not {cells}"
                )
            if max(stretch.step for stretch in stretches) > (1 - ROUNDING) * self.outline.size[axis] / 2:
                raise InputError(f"periodic has {name}, but a cell spans half the period; give its layer more cells")


def reach(low: np.ndarray, high: np.ndarray) -> str:
    """Returns the words for a box's place, such as "from (0, 0) to (4, 3)"."""
    start, end = (", ".join(f"{x:.4g}" for x in corner) for corner in (low, high))
    return f"from ({start}) to ({end})"


def _count(length: float, step: float) -> int:
    """Returns the least number of cells in a length that makes none longer than `step`."""
    ratio = min(float(length) / float(step), COUNTLESS) if step else COUNTLESS
    return max(math.ceil(ratio - ROUNDING), 1)


def _check_counts(counts: Sequence[float] | np.ndarray) -> None:
    check_positive("cells", counts)
    if any(count != round(count) for count in counts):
        raise InputError("cells: must be whole numbers")
