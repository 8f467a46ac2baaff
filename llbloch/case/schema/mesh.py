"""The tables that say what is meshed: [mesh], [grains], and the keys that give a region its place."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from ...meshing.layout import Layer, Layout, Region
from ...meshing.outlines import SHAPES
from ...physics.grain_keys import GrainKeys, check_grains
from ...physics.keys import in_dimensions
from ...support.errors import InputError
from ...support.keys import PAIR, PER_DIMENSION, Key
from ...support.suggest import suggest
from .. import values
from ..formulas import Formula
from ..table import Table, choice, count, positive, setting, table_of
from ..trees import AXES, Operation
from ..validation import validated

MAX_DEGREE = 12
#: The dimension of each built-in shape.
DIMENSIONS = {name: kind.dim for name, kind in SHAPES.items()}
#: The keys of [mesh], of a layer and of a region that hold lengths.
LENGTHS = ("size", "origin", "points", "spacing", "thickness")
#: The operations whose value is true or false.
CONDITIONS = ("less", "greater", "equal", "not_equal", "logical_")
CORNER = Key("A corner of a polygon.", kind="number", shapes=PAIR, unit="m")


def _name(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "." in value:
        raise InputError(f'expected a name in quotes with no dot in it, as in "cap", but got {value!r:.60}')
    return value


def _corners(value: object, context: values.Context) -> list:
    if not isinstance(value, list):
        raise InputError("must be a list of corners, as in [[0, 0], [4, 0], [0, 3]]")
    return [values.read(CORNER, corner, context) for corner in value]


def _condition(value: object) -> Formula:
    formula = Formula(value) if isinstance(value, str) else None
    if not (formula and isinstance(formula.tree, Operation) and formula.tree.name.startswith(CONDITIONS)):
        raise InputError(f'must be a condition on x, y or z in quotes, as in "x > 20e-9", but is {value!r:.60}')
    if "t" in formula.variables:
        raise InputError("uses t, but a region cannot move; for that, use where(condition, a, b) in a coefficient")
    return formula


class LayerTable(Table):
    """One of `mesh.layers`. Once [mesh] is read, its lengths are in the mesh's units, and it has its `cells`."""

    name: str = setting("The name of its region.", kind=_name)
    thickness: float = positive("In the units of `mesh.size`.", unit="m")
    cells: int = count("The number of cells across it.", default=None)
    spacing: float | None = positive("The largest thickness of a cell, instead of `cells`.", default=None, unit="m")


def _layers(value: object, context: values.Context) -> list[LayerTable]:
    if not isinstance(value, list) or not value or not all(isinstance(entry, dict) for entry in value):
        raise InputError('must be a list of tables, as in [{ name = "cap", thickness = "3 nm", cells = 3 }]')
    layers = []
    for number, entry in enumerate(value, 1):
        place = f"{entry.get('name', f'layer {number}')!s:.60}"
        for key in entry:
            if key not in LayerTable.model_fields:
                raise InputError(
                    f"{place}.{key}: unknown key; {suggest(key, LayerTable.model_fields)} "
                    f"(a layer's material belongs in [regions.{entry.get('name', 'NAME')!s:.60}])"
                )
        layers.append(validated(LayerTable, entry, context, place))
    return layers


class MeshTable(Table):
    """[mesh]: a built-in shape, layers or a Gmsh file, and the elements on it. The keys that it lacks are None."""

    shape: str | None = choice(
        "`interval`, `rectangle` or `box`, which start at `origin`; `disk`, `ellipse`, `cylinder` or `ellipsoid`, "
        "which are centred on it; or `polygon`. See [Geometry](geometry.md).",
        default=None,
        choices=tuple(SHAPES),
    )
    size: list[float] = positive(
        "The full extent along each axis, or `[diameter]`.", default=None, shapes=PER_DIMENSION, unit="m"
    )
    points: list[list[float]] | None = setting(
        "The corners of a polygon, in their order round it.", default=None, kind=values.WithContext(_corners), unit="m"
    )
    cells: list[int] = count(
        "Cells along each side. A plain disk gets at least `[n]` across, rounded up to a power of two.",
        default=None,
        shapes=PER_DIMENSION,
    )
    spacing: list[float] | None = positive(
        "The distance between the cells' corners, or one for each axis, instead of `cells`.",
        default=None,
        shapes=PER_DIMENSION,
        unit="m",
    )
    layers: list[LayerTable] | None = setting(
        "Regions stacked from 0 upwards, along x with no shape and along z on a 2D one. Each has a `name`, a "
        "`thickness`, and `cells` or a `spacing`, which is by default the mesh's.",
        default=None,
        kind=values.WithContext(_layers),
    )
    origin: list[float] | None = setting(
        "Where a shape's low corner, or a round one's centre, lies, in the units of `size`; by default at zero.",
        default=None,
        kind="number",
        shapes=PER_DIMENSION,
        unit="m",
    )
    periodic: list[str] = setting(
        'The axes along which an interval, a rectangle, a box or a stack repeats, as in `["x", "y"]`.',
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
        if self.file:
            if self.periodic:
                raise InputError("periodic needs an interval, a rectangle or a box, not a file")
            self.refuse("file", "shape", "size", "cells", "origin", "points", "spacing", "layers")
            return self

        if self.origin and self.shape:
            self.origin = in_dimensions("origin", self.origin, DIMENSIONS[self.shape])
        for table in (self, *(self.layers or ())):
            self.convert_lengths(table)
        layout = self.layout()
        for layer, stretch in zip(self.layers or (), layout.even_stretches(layout.dim - 1)):
            layer.cells = stretch.cells
            layer.spacing = None
        if not self.shape:
            self.spacing = None  # It has done its work, which was to give the layers their cells.
        return self

    @property
    def region_names(self) -> list[str]:
        """The regions that this table makes by itself. They come first among the case's, in this order."""
        return [layer.name for layer in self.layers or ()]

    def layout(self, places: Mapping[str, "PlaceTable"] | None = None) -> Layout:
        """Returns the sample of a mesh with no file, with the scale applied, and with the regions that have places."""
        layers = []
        for layer in self.layers or ():
            try:
                layers.append(Layer(layer.name, cells=layer.cells, **self._scaled_lengths(layer)))
            except InputError as error:
                raise InputError(f"layers: {layer.name}: {error}") from None
        regions = {name: self.region(name, place) for name, place in (places or {}).items() if place.is_given}
        lengths = self._scaled_lengths(self)
        return Layout(self.shape, cells=self.cells, layers=layers, regions=regions, periodic=self.periodic, **lengths)

    def region(self, name: str, place: "PlaceTable") -> Region:
        """Returns the region that has this place, with the scale applied."""
        where = partial(_holds, place.where) if place.where else None
        try:
            return Region(place.shape, where=where, **self._scaled_lengths(place))
        except InputError as error:
            raise InputError(f"regions.{name}: {error}") from None

    def convert_lengths(self, table: Table) -> None:
        """Puts the lengths of this table, of a layer or of a region in the units on which `scale` is still to act."""
        for name, given in self._lengths(table).items():
            setattr(table, name, self._converted(given))

    def _lengths(self, table: Table) -> dict[str, Any]:
        # The thickness of [mesh] is that of a 2D film, and is always in metres.
        names = set(LENGTHS) - {"thickness"} if table is self else LENGTHS
        return {name: value for name, value in table if name in names and value is not None}

    def _converted(self, given: list | float) -> list | float:
        if isinstance(given, list):
            return [self._converted(entry) for entry in given]
        return self.in_mesh_units([given])[0]

    def _scaled_lengths(self, table: Table) -> dict[str, Any]:
        return {name: np.multiply(given, self.scale).tolist() for name, given in self._lengths(table).items()}

    def in_mesh_units(self, lengths: list[float]) -> list[float]:
        """Returns lengths that `scale` is still to act on. One that was given with a unit is divided by it."""
        return [
            values.Measured(length / self.scale) if isinstance(length, values.Measured) else length
            for length in lengths
        ]


class GrainsTable(table_of(GrainKeys)):  # type: ignore[misc]
    """[grains]: divides a built-in shape into grains."""


class PlaceTable(Table):
    """The keys of [regions.NAME] that say where the region is. With none, it is a layer or a group of the mesh."""

    where: Formula | None = setting(
        'A condition on the centres of its cells, with x, y and z as in any formula: `"x > 20e-9"`.',
        default=None,
        kind=_condition,
    )
    shape: str | None = choice(
        "As in `[mesh]`. The cells follow its outline. In a 3D sample, a 2D shape is a column along z.",
        default=None,
        choices=tuple(SHAPES),
    )
    size: list[float] | None = positive("As in `[mesh]`.", default=None, shapes=PER_DIMENSION, unit="m")
    points: list[list[float]] | None = setting(
        "As in `[mesh]`.", default=None, kind=values.WithContext(_corners), unit="m"
    )
    origin: list[float] | None = setting("As in `[mesh]`.", default=None, kind="number", shapes=PER_DIMENSION, unit="m")
    spacing: float | None = positive("That in its shape, if it is to be finer than the mesh's.", default=None, unit="m")

    @property
    def is_given(self) -> bool:
        """Whether the region has any of these keys."""
        return bool(self.model_fields_set)


def _holds(condition: Formula, *coordinates: np.ndarray) -> np.ndarray:
    return condition(np.column_stack(coordinates), 0.0) != 0


def check_axes(places: Mapping[str, PlaceTable], dim: int) -> None:
    """Raises an InputError if a region's condition uses a coordinate that the mesh lacks."""
    for name, place in places.items():
        lacking = sorted(place.where.variables - set(AXES[:dim])) if place.where else []
        if lacking:
            raise InputError(
                f"regions.{name}.where: uses {lacking[0]}, but the mesh is {dim}D; use only {', '.join(AXES[:dim])}"
            )


def check_geometry(mesh: MeshTable, grains: GrainsTable | None, places: dict[str, PlaceTable]) -> None:
    """Raises an InputError unless the grains and the regions suit the mesh. It puts their lengths in its units."""
    for name, place in places.items():
        _check_place(mesh, name, place)
        mesh.convert_lengths(place)
    layout = None if mesh.file else mesh.layout(places)
    if layout:
        check_axes(places, layout.dim)
    if grains:
        (grains.size,) = mesh.in_mesh_units([grains.size])
        check_grains(grains.size * mesh.scale, grains.columns, layout)


def _check_place(mesh: MeshTable, name: str, place: PlaceTable) -> None:
    keys = sorted(place.model_fields_set)
    if mesh.file:
        for key in keys:
            if key != "where":
                raise InputError(f"regions.{name}.{key}: the cells of a mesh.file cannot follow a shape; use where")
    elif name in mesh.region_names:
        if keys:
            raise InputError(
                f"regions.{name}.{keys[0]}: {name} is a layer, whose place and cells stand in mesh.layers; "
                "for a part of it, add a region of another name"
            )
    elif not keys:
        among_layers = f" ({suggest(name, mesh.region_names)})" if mesh.layers else ""
        raise InputError(
            f"regions.{name}: is no layer{among_layers}, and a physical group needs a Gmsh mesh.file; "
            "say where it is, with where or with a shape"
        )
