"""A case's values on its mesh: as UFL, or as numbers at points."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.classes import ScalarValue, Zero
from ufl.core.expr import Expr

from ..meshing.cells import cells_in, subdomains
from ..meshing.sides import Reading, Sampling, find_sampling, settled_centres
from ..meshing.thin_parts import warn_of_thin_parts
from ..meshing.tiles import Tiles
from ..physics.jumps import SampledCoordinates
from ..space import Space
from ..support.coefficients import from_values
from .formulas import COORDINATES, Formula
from .reader import CheckedCase
from .values import TableFile


def translate(value: Any, mesh: fd.MeshGeometry, time: fd.Constant) -> Any:
    """What the Python API takes for a value of the case, with formulas that are read point by point."""
    if isinstance(value, list):
        return [translate(entry, mesh, time) for entry in value]
    if isinstance(value, Formula):
        return _in_ufl(value, fd.SpatialCoordinate(mesh), time)
    return value.columns if isinstance(value, TableFile) else value


def _in_ufl(formula: Formula, coordinates: Expr, time: fd.Constant) -> Expr | float | partial[Expr]:
    if "T" in formula.variables:
        return partial(formula.ufl, coordinates, time, fd.Constant)
    # UFL may fold a formula such as x**0 to a number, which must then be one for Python too.
    result = formula.ufl(coordinates, time, fd.Constant)
    return float(result) if isinstance(result, ScalarValue | Zero) else result


def has_formula_for_ms(case: CheckedCase) -> bool:
    """Whether a formula may cut the magnet out of the mesh."""
    tables = [case.physics, *case.regions.values()]
    return any(isinstance(getattr(table, "Ms", None), Formula) for table in tables)


class Coefficients:
    """A case's coefficients on a space, with the jumps of its formulas between cells. Its methods are collective."""

    def __init__(self, case: CheckedCase, space: Space) -> None:
        self.space = space
        self._is_cut_out = has_formula_for_ms(case)
        self._Ms = getattr(case.physics, "Ms", None)

    @cached_property
    def tiles(self) -> Tiles:
        return Tiles(self.space.vertices, self.space.comm)

    def translate(self, value: Any, time: fd.Constant) -> Any:
        """Returns what the Python API takes for a value of the case."""
        mesh = self.space.mesh
        if isinstance(value, list):
            return [self.translate(entry, time) for entry in value]
        if not (isinstance(value, Formula) and value.has_sides):
            return translate(value, mesh, time)
        sampling = self.sampling(value)
        check_resolved(value, self.tiles, self.space.comm, outline=self._Ms)
        is_by_cell = self.space.comm.allreduce(not sampling.scale.any(), op=MPI.LAND)
        if is_by_cell and value.variables <= COORDINATES:
            return self.by_cell(value(sampling.offset, 0.0))
        coordinates = SampledCoordinates(mesh)
        coordinates.assign(sampling)
        return _in_ufl(value, coordinates.expression, time)

    def sampling(self, formula: Formula) -> Sampling:
        """Returns where each cell reads a formula."""
        if not formula.has_sides:
            return Sampling(np.ones_like(self.tiles.sizes[:, 0]), np.zeros_like(self.tiles.sizes))
        read = partial(_read, formula)
        return find_sampling(self.tiles, read, self.space.comm, formula.is_stepped, self._is_cut_out)

    def by_cell(self, values: np.ndarray) -> fd.Function:
        return from_values(fd.FunctionSpace(self.space.mesh, "DG", 0), values, "by_cell")


def at_centres(value: Formula | float, tiles: Tiles) -> np.ndarray:
    """Returns a scalar's value at t = 0 at the centre of each tile."""
    if not isinstance(value, Formula):
        return evaluate(value, tiles.centres)
    read = partial(_read, value)
    centres = settled_centres(tiles, read) if value.has_sides else tiles.centres
    return read(centres).values[:, 0]


def check_resolved(formula: Formula, tiles: Tiles, comm: MPI.Comm, outline: object = None) -> None:
    """Warns of a part of a formula that is too thin for the tiles. Where an `outline` formula is 0, nothing counts."""

    def is_outside(points: np.ndarray) -> np.ndarray:
        assert isinstance(outline, Formula)
        return _read(outline, points).values[:, 0] == 0

    name, read = f"The formula {formula.text!r}", partial(_read, formula)
    warn_of_thin_parts(
        name, tiles, read, comm, formula.is_stepped, is_outside if isinstance(outline, Formula) else None
    )


def _read(formula: Formula, points: np.ndarray) -> Reading:
    # A formula in a coordinate that the mesh lacks is refused by the checks.
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    return Reading(formula.sides(points), formula(points, 0.0)[:, None])


def evaluate(value: Any, points: np.ndarray, t: float = 0.0) -> np.ndarray:
    """A number, a formula or nested lists of them, with the points along the first axis."""
    if isinstance(value, list):
        return np.stack([evaluate(entry, points, t) for entry in value], axis=1)
    return value(points, t) if isinstance(value, Formula) else np.full(len(points), value)


class Part(NamedTuple):
    """A region, or with no name the cells of none."""

    name: str | None
    number: int
    table: Any
    #: This rank's own cells in it.
    cells: np.ndarray


def parts(case: CheckedCase, space: Space) -> list[Part]:
    """Those that have cells on any rank, the one with no name last. Every rank must call it."""
    found, rest, present = [], np.ones(len(space.cells), dtype=bool), subdomains(space.mesh)
    for number, (name, table) in enumerate(case.regions.items(), 1):
        if number in present:
            found.append(Part(name, number, table, cells_in(space.mesh, number)))
            rest[found[-1].cells] = False
    return found + [Part(None, 0, case.physics, np.flatnonzero(rest))] * bool(space.comm.allreduce(int(rest.any())))
