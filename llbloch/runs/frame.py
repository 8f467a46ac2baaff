"""A stored frame, as a user gets it from `llbloch.load`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from .pictures import NO_UNIT, Units, as_png, plot_frames

if TYPE_CHECKING:
    import xarray

#: A grid that follows the mesh's cell size is coarsened to about this many cells, at 400 MB for each vector field.
MAX_CELLS = 2**24


@dataclass(eq=False, repr=False)
class Frame(Snapshot):
    """The `fields` at the nodes' `points`, at the time `t`. It shows itself in Jupyter."""

    #: Those in which a picture gives times and lengths.
    units: Units

    def to_xarray(self, cells: Sequence[int] | None = None) -> "xarray.Dataset":
        """Returns every field at the centres of a regular grid's cells, with NaN outside the mesh. It needs xarray.

        Args:
            cells: The number of cells along each axis. By default they are about as large as the mesh's.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray; run pip install xarray") from None
        dim = self.points.shape[1]
        if cells is None:
            cells = self._counts_like_the_mesh()
        if np.shape(cells) != (dim,) or not all(isinstance(n, int | np.integer) and n > 0 for n in cells):
            raise InputError(f"cells: must be {dim} whole numbers above 0, but is {cells!r}")

        low = self.points.min(axis=0)
        extent = np.ptp(self.points, axis=0)
        centres = {}
        for axis, count in enumerate(cells):
            centres["xyz"[axis]] = low[axis] + extent[axis] * (np.arange(count) + 0.5) / count
        points = np.stack(np.meshgrid(*centres.values(), indexing="ij"), axis=-1).reshape(-1, dim)

        variables = {}
        for name in self.fields:
            values = self._sampled(name, points)
            dimensions = [*centres, "component"] if values.ndim > 1 else list(centres)
            variables[name] = dimensions, values.reshape(*cells, *values.shape[1:])
        return xarray.Dataset(variables, {**centres, "component": list("xyz"), "t": self.t})

    def _counts_like_the_mesh(self) -> list[int]:
        """Returns the number of cells along each axis that are as long as the mesh's median cell is along it."""
        extent = np.ptp(self.points, axis=0)
        cell_size = np.median(np.ptp(self.points[self.cells], axis=1), axis=0)
        excess = max(np.prod(extent / cell_size) / MAX_CELLS, 1)
        cell_size *= excess ** (1 / len(extent))
        return np.maximum((extent / cell_size).round(), 1).astype(int).tolist()

    def _sampled(self, name: str, points: np.ndarray) -> np.ndarray:
        """Returns a field at some points. A material's u keeps its length, and a grain's number stays whole."""
        is_material = self.units.length != NO_UNIT
        values = self.evaluate(points, name, keep_length=name == "u" and is_material)
        return values.round() if name == "grain" else values

    def __repr__(self) -> str:
        return f"Frame at t = {self.t:g}, with {', '.join(self.fields)} at {len(self.points)} points"

    def _repr_png_(self) -> bytes:
        return as_png(plot_frames([self], self.units.time, self.units.length, heat="u" not in self.fields))
