"""A stored frame, as a user gets it."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from .pictures import Unit, plot_frames

MAX_CELLS = 2**24


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=90)
    return buffer.getvalue()


@dataclass(eq=False, repr=False)
class Frame(Snapshot):
    """The `fields` at the nodes' `points`, at the time `t`. It shows itself in Jupyter."""

    #: Those in which a picture gives times and lengths.
    units: tuple[Unit, Unit]

    def to_xarray(self, cells: Sequence[int] | None = None) -> Any:
        """An xarray Dataset of every field at the centres of a regular grid, which is NaN outside the mesh.

        `cells` are the grid's along each axis. By default they are about as large as the mesh's.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray; run pip install xarray") from None
        low, extent, names = self.points.min(axis=0), np.ptp(self.points, axis=0), "xyz"[: self.points.shape[1]]
        if cells is None:
            sizes = np.median(np.ptp(self.points[self.cells], axis=1), axis=0)
            sizes *= max(np.prod(extent / sizes) / MAX_CELLS, 1) ** (1 / len(names))
            cells = np.maximum((extent / sizes).round(), 1).astype(int).tolist()
        if np.shape(cells) != low.shape or not all(isinstance(n, int | np.integer) and n > 0 for n in cells):
            raise InputError(f"cells: must be {len(names)} whole numbers above 0, but is {cells!r}")
        axes = [start + side * (np.arange(n) + 0.5) / n for start, side, n in zip(low, extent, cells)]
        points, variables = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(names)), {}
        for name in self.fields:
            values = self.evaluate(points, name, keep_length=name == "u" and bool(self.units[1][1]))
            values = values.round() if name == "grain" else values
            variables[name] = (
                [*names, "component"][: len(names) + values.ndim - 1],
                values.reshape(*cells, *values.shape[1:]),
            )
        return xarray.Dataset(variables, dict(zip(names, axes)) | {"component": list("xyz"), "t": self.t})

    def __repr__(self) -> str:
        return f"Frame at t = {self.t:g}, with {', '.join(self.fields)} at {len(self.points)} points"

    def _repr_png_(self) -> bytes:
        return png(plot_frames([self], *self.units, heat="u" not in self.fields))
