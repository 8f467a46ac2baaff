"""A stored frame, as a user gets it from `llbloch.load`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..physics.stray.images import PeriodicMagnet, Repetition
from ..physics.stray.magnet import NEEDS_MS, Magnet, check_sample, checked_points, refuse_inside
from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from .old_ms import recovered_ms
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
    #: That of the film which a 2D mesh stands for, in metres.
    thickness: float | None = None
    #: The period along each axis of the mesh, which is zero along an open one.
    periods: Sequence[float] = ()

    def stray_field(self, points: ArrayLike) -> np.ndarray:
        """Computes the field that the magnet makes outside itself, without the applied field. It needs no `demag`.

        Args:
            points: The coordinates [..., 3] in metres. The film of a 2D mesh reaches from z = 0 to its thickness.

        Returns:
            H in A/m, in the shape of the points.
        """
        given = checked_points("points", points)
        listed = given.reshape(-1, 3)
        magnet = self._magnet()
        refuse_inside("points", listed, magnet.holds(listed), self.thickness)
        return magnet.field(self.in_cells("u"), listed).reshape(given.shape)

    def _magnet(self) -> Magnet:
        if "u" not in self.fields:
            raise InputError("stray_field: this frame has only temperatures; take the one without heat=True")
        if self.units.length == NO_UNIT:
            raise InputError(f"stray_field: {NEEDS_MS}")
        check_sample("stray_field", self.points.shape[1], self.thickness)
        if self.Ms is None:
            raise InputError(
                "stray_field: Ms varies in this sample, and llbloch 0.1 and 0.2 did not store it with a frame; "
                "start a short run of the same case with this folder as its initial.file, and take its first frame"
            )

        def shapes(coordinates: np.ndarray) -> np.ndarray:
            return (coordinates[:, None] ** self.exponents).prod(axis=2) @ self.basis

        degree = int(self.exponents.max())
        if not any(self.periods):
            return Magnet(self.vertices, self.Ms, shapes, degree, self.thickness)
        repetition = Repetition(self.points.min(axis=0), self.points.max(axis=0), np.array(self.periods))
        repetition.check("stray_field")
        return PeriodicMagnet(self.vertices, self.Ms, shapes, degree, self.thickness, repetition)

    def to_xarray(self, cells: Sequence[int] | None = None) -> "xarray.Dataset":
        """Returns every field at the centres of a regular grid's cells, with NaN outside the mesh. It needs xarray.

        A sublattice's fields are NaN where it is absent, and the Néel vector is NaN where either one is.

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
        values = self.evaluate(points, name, keep_length=name in self.magnetisations and is_material, blank=True)
        return values.round() if name == "grain" else values

    def __repr__(self) -> str:
        return f"Frame at t = {self.t:g}, with {', '.join(self.fields)} at {len(self.points)} points"

    def _repr_png_(self) -> bytes:
        return as_png(plot_frames([self], self.units.time, self.units.length, heat="u" not in self.fields))


def stored_frame(snapshot: Snapshot, units: Units, case: Mapping[str, Any], folder: Path) -> Frame:
    """Returns a snapshot from a folder as a Frame. `case` holds the tables that its run.json has."""
    if snapshot.Ms is None and "u" in snapshot.fields:
        snapshot.Ms = recovered_ms(snapshot, case, folder)
    mesh = case["mesh"]
    periods = _periods(mesh, snapshot.points.shape[1])
    return Frame(**vars(snapshot), units=units, thickness=mesh.get("thickness"), periods=periods)


def _periods(mesh: Mapping[str, Any], dim: int) -> list[float]:
    """Returns the period along each axis, from [mesh]. A magnet with gaps need not fill its period."""
    periods = [0.0] * dim
    for axis in map("xyz".index, mesh.get("periodic", [])):
        if axis < dim - 1:
            side = mesh["size"][axis]
        elif mesh.get("layers"):
            side = sum(layer["thickness"] for layer in mesh["layers"])
        else:
            side = mesh["size"][-1]
        periods[axis] = mesh["scale"] * side
    return periods
