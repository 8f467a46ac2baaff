"""The tables that say what is meshed: [mesh] and [grains]."""

from functools import partial
from pathlib import Path
from typing import Self

from pydantic import model_validator

from ...physics.grain_keys import GrainKeys, check_grains
from ...physics.keys import (
    in_dimensions,
)
from ...support.errors import InputError
from ...support.keys import PER_DIMENSION, need
from .. import values
from ..table import Table, choice, count, positive, setting, table_of
from ..trees import AXES

MAX_DEGREE = 12
#: A cell must span less than half of a period.
MIN_PERIODIC_CELLS = 3
#: The dimension of each built-in shape.
DIMENSIONS = {"interval": 1, "rectangle": 2, "disk": 2, "box": 3}


class MeshTable(Table):
    """[mesh]: a built-in shape or a Gmsh file, and the elements on it. With a file, the keys of a shape are None."""

    shape: str | None = choice(
        "`interval`, `rectangle` or `box`, which start at `origin`, or `disk`, which is centred on it.",
        default=None,
        choices=tuple(DIMENSIONS),
    )
    size: list[float] = positive("The side lengths, or `[diameter]`.", default=None, shapes=PER_DIMENSION, unit="m")
    cells: list[int] = count(
        "Cells along each side. A disk gets at least `[n]` across, rounded up to a power of two.",
        default=None,
        shapes=PER_DIMENSION,
    )
    origin: list[float] | None = setting(
        "Where a shape's low corner, or a disk's centre, lies, in the units of `size`; by default at zero.",
        default=None,
        kind="number",
        shapes=PER_DIMENSION,
        unit="m",
    )
    periodic: list[str] = setting(
        'The axes along which an interval, a rectangle or a box repeats, as in `["x", "y"]`.',
        default=(),
        kind=partial(values.several_of, tuple(AXES)),
    )
    file: Path | None = setting("A Gmsh file, instead of a shape.", default=None, kind="path")
    scale: float = positive("Length per unit of the file or of `size`: `1e-9` for nanometres.", default=1.0, unit="m")
    thickness: float | None = positive(
        "The thickness of a 2D sample, which puts energies in J.", default=None, unit="m", usual=(1e-11, 1e-3)
    )
    area: float | None = positive(
        "The cross-section of a 1D sample, which puts energies in J.", default=None, unit="m²", usual=(1e-21, 1e-6)
    )
    degree: int = count("The polynomial degree of u and H.", default=1)
    quadrature: str | None = choice(
        "`exact`, or `nodal` (mass lumping), which is the default at degree 1 for a `[material]` and with `[noise]`.",
        default=None,
        choices=("exact", "nodal"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.degree > MAX_DEGREE:
            raise InputError(f"degree is past the limit of {MAX_DEGREE}; refine the mesh instead")
        if self.periodic and (self.file or self.shape == "disk"):
            given = "file" if self.file else "disk"
            raise InputError(f"periodic needs an interval, a rectangle or a box, not a {given}")
        if self.file:
            self.refuse("file", "shape", "size", "cells", "origin")
            return self

        need(self, "a mesh with no file", "shape", "size", "cells")
        dim = DIMENSIONS[str(self.shape)]
        self._check_sides(1 if self.shape == "disk" else dim)
        self.size = self.in_mesh_units(self.size)
        if self.origin:
            self.origin = self.in_mesh_units(in_dimensions("origin", self.origin, dim))
        return self

    def _check_sides(self, sides: int) -> None:
        for name, given in (("size", self.size), ("cells", self.cells)):
            if len(given) != sides:
                raise InputError(f"{name} has {len(given)} entries, but the {self.shape} needs {sides}")
        for axis in self.periodic:
            if axis not in AXES[:sides]:
                raise InputError(f"periodic has {axis}, but the {self.shape} has no {axis} axis")
            cells = self.cells[AXES.index(axis)]
            if cells < MIN_PERIODIC_CELLS:
                raise InputError(
                    f"periodic has {axis}, which needs at least {MIN_PERIODIC_CELLS} cells along it, not {cells}"
                )

    @property
    def region_names(self) -> list[str]:
        """The regions that this table makes by itself. They come first among the case's, in this order."""
        return []

    def in_mesh_units(self, lengths: list[float]) -> list[float]:
        """Returns lengths that `scale` is still to act on. One that was given with a unit is divided by it."""
        return [
            values.Measured(length / self.scale) if isinstance(length, values.Measured) else length
            for length in lengths
        ]


class GrainsTable(table_of(GrainKeys)):  # type: ignore[misc]
    """[grains]: divides a built-in shape into grains."""


class PlaceTable(Table):
    """The keys of [regions.NAME] that say where the region is. With none, it is a group of the mesh."""


def check_geometry(mesh: MeshTable, grains: GrainsTable | None, places: dict[str, PlaceTable]) -> None:
    """Raises an InputError unless the grains and the regions suit the mesh. It puts their lengths in its units."""
    if places and not mesh.file:
        raise InputError("[regions] needs a Gmsh mesh.file; on a built-in shape use where(condition, a, b)")
    if grains:
        (grains.size,) = mesh.in_mesh_units([grains.size])
        check_grains(grains.size, grains.columns, mesh.shape, mesh.size, mesh.cells)
