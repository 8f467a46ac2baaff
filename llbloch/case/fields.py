"""A case's values on its mesh: as coefficients for the Python API, or as numbers at points."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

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
from ..support.coefficients import Coefficient, from_values
from ..support.parallel import everywhere
from .composition import Composition
from .formulas import Formula
from .reader import CheckedCase
from .schema.whole import PhysicsTable
from .trees import AXES, COORDINATES, TEMPERATURES
from .values import TableFile, Value

#: Keyword arguments of a class of the Python API.
Arguments: TypeAlias = dict[str, Coefficient]


class Part(NamedTuple):
    """A region of the mesh, or the cells that are in no region."""

    #: None for the cells of no region.
    name: str | None
    #: Its subdomain number, or 0 for the cells of no region.
    number: int
    #: What it is made of.
    composition: Composition
    #: This rank's own cells in it.
    cells: np.ndarray

    @property
    def table(self) -> PhysicsTable:
        """[model] or [material] as it stands there, for the first sublattice that it has."""
        return self.composition.leading.table

    @property
    def tables(self) -> dict[str, PhysicsTable]:
        """The same for each sublattice that it has, by name."""
        return {name: own.table for name, own in self.composition.present.items()}


def parts(case: CheckedCase, space: Space) -> list[Part]:
    """Returns the parts that have cells on any rank, with the cells of no region last. It is collective."""
    present = subdomains(space.mesh)
    is_in_no_region = np.ones(len(space.cells), dtype=bool)
    found = []
    for number, name in enumerate(case.regions, 1):
        if number in present:
            cells = cells_in(space.mesh, number)
            is_in_no_region[cells] = False
            found.append(Part(name, number, case.compositions[name], cells))
    if not everywhere(space.comm, not is_in_no_region.any()):
        found.append(Part(None, 0, case.compositions[None], np.flatnonzero(is_in_no_region)))
    return found


class CaseOnSpace:
    """A case on a space, with the jumps of its formulas put between cells. Making it and its methods are collective.

    The checks and the model share one, so that the jumps of each formula are found only once.

    Attributes:
        parts: The regions that have cells, and last the cells of no region, if there are any.
    """

    def __init__(self, case: CheckedCase, space: Space) -> None:
        self.case = case
        self.space = space
        self.parts = parts(case, space)
        self._samplings: dict[str, Sampling] = {}

    @cached_property
    def tiles(self) -> Tiles:
        """Those of this rank's cells. A tile is what a condition takes or leaves as a whole."""
        return Tiles(self.space.vertices, self.space.comm)

    def coefficient(self, value: Value, time: fd.Constant) -> Coefficient:
        """Returns what the Python API takes for a value, with each cell on one side of its jumps.

        Args:
            value: That of a key.
            time: The Constant that stands for t.
        """
        if isinstance(value, list):
            return [self.coefficient(entry, time) for entry in value]
        if not (isinstance(value, Formula) and value.has_sides):
            return pointwise_coefficient(value, self.space.mesh, time)

        sampling = self.sampling(value)
        check_resolved(value, self.tiles, self.space.comm, outline=getattr(self.case.physics, "Ms", None))
        is_uniform_in_cells = everywhere(self.space.comm, not sampling.scale.any())
        if is_uniform_in_cells and value.variables <= COORDINATES:
            return self.by_cell(value(sampling.offset, 0.0))
        coordinates = SampledCoordinates(self.space.mesh)
        coordinates.assign(sampling)
        return _in_ufl(value, coordinates.expression, time)

    def sampling(self, formula: Formula) -> Sampling:
        """Returns where each cell reads a formula."""
        if not formula.has_sides:
            sizes = self.tiles.sizes
            return Sampling(scale=np.ones(len(sizes)), offset=np.zeros_like(sizes))
        if formula.text not in self._samplings:
            read = partial(_read, formula)
            is_cut_out = has_formula_for_ms(self.case)
            sampling = find_sampling(self.tiles, read, self.space.comm, formula.is_stepped, is_cut_out)
            self._samplings[formula.text] = sampling
        return self._samplings[formula.text]

    def by_cell(self, values: np.ndarray) -> fd.Function:
        """Returns the piecewise constant Function with a value for each of this rank's own cells."""
        return from_values(fd.FunctionSpace(self.space.mesh, "DG", 0), values, "by_cell")


def pointwise_coefficient(value: Value, mesh: fd.MeshGeometry, time: fd.Constant) -> Coefficient:
    """Returns what the Python API takes for a value, with formulas that are read point by point."""
    if isinstance(value, list):
        return [pointwise_coefficient(entry, mesh, time) for entry in value]
    if isinstance(value, Formula):
        return _in_ufl(value, fd.SpatialCoordinate(mesh), time)
    if isinstance(value, TableFile):
        return value.columns
    return value


def _in_ufl(formula: Formula, coordinates: Expr, time: fd.Constant) -> Expr | float | Callable[..., Expr]:
    """Returns a formula's expression, or a function of the temperatures that returns it if the formula has any."""
    if formula.variables & TEMPERATURES:
        return lambda T, Te, Tl: formula.ufl(coordinates, time, fd.Constant, T=T, Te=Te, Tl=Tl)
    expression = formula.ufl(coordinates, time, fd.Constant)
    # UFL may fold a formula such as x**0 to a number, which must then be one for Python too.
    return float(expression) if isinstance(expression, ScalarValue | Zero) else expression


def has_formula_for_ms(case: CheckedCase) -> bool:
    """Returns whether a formula may cut the magnet out of the mesh."""
    return any(isinstance(getattr(table, "Ms", None), Formula) for table in case.all_physics)


def evaluate(value: Value, points: np.ndarray, t: float = 0.0) -> np.ndarray:
    """Returns a number, a formula or nested lists of them at some points, which run along the first axis."""
    if isinstance(value, list):
        return np.stack([evaluate(entry, points, t) for entry in value], axis=1)
    if isinstance(value, Formula):
        return value(points, t)
    return np.full(len(points), value)


def at_centres(value: Formula | float, tiles: Tiles) -> np.ndarray:
    """Returns a scalar's value at t = 0 at the centre of each tile."""
    if not isinstance(value, Formula):
        return evaluate(value, tiles.centres)
    read = partial(_read, value)
    centres = settled_centres(tiles, read) if value.has_sides else tiles.centres
    return read(centres).values[:, 0]


def check_resolved(formula: Formula, tiles: Tiles, comm: MPI.Comm, outline: Formula | float | None = None) -> None:
    """Warns of a part of a formula that is too thin for the tiles. Where an `outline` formula is 0, nothing counts."""
    is_outside = partial(_is_zero, outline) if isinstance(outline, Formula) else None
    name = f"The formula {formula.text!r}"
    warn_of_thin_parts(name, tiles, partial(_read, formula), comm, formula.is_stepped, is_outside)


def with_all_axes(points: np.ndarray) -> np.ndarray:
    """Returns the points with zeros for the coordinates that the mesh lacks.

    A formula in such a coordinate is refused, but some are read before that check.
    """
    missing = len(AXES) - points.shape[1]
    return np.pad(points, [(0, 0), (0, missing)])


def _read(formula: Formula, points: np.ndarray) -> Reading:
    points = with_all_axes(points)
    return Reading(formula.sides(points), formula(points, 0.0)[:, None])


def _is_zero(formula: Formula, points: np.ndarray) -> np.ndarray:
    return formula(with_all_axes(points), 0.0) == 0
