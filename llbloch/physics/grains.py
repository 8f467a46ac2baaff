"""A granular sample: its mesh, and the coefficients that differ from grain to grain."""

import math
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..meshing.box import Box
from ..meshing.cells import distribute, grain_numbers
from ..meshing.grains import GrainPattern, granular
from ..meshing.layout import Layout
from ..meshing.sample import mesh_of
from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, cellwise_space, from_values, numbers, validate_keys
from ..support.errors import AccuracyWarning, InputError
from ..support.limits import check_size
from ..support.parallel import together
from ..support.simplices import volumes
from .grain_keys import RANDOM, GrainKeys, are_columns, check_grains, check_spread
from .keys import DIRECTIONS

#: The largest spreads, in degrees, that mean what they say. An axis that tilts far comes close to its own opposite, or
#: to another axis of the cube. At these spreads, that leaves the root mean square of the tilt 3% short.
LARGEST_TILTS = {"axis": 45, "cubic_axes": 25}
#: The grains in these shapes can be cut to the outline without Gmsh's help, which is faster.
PLAIN_SHAPES = ("rectangle", "disk", "box")
#: A sublattice with less than this share of a cell's weight is absent from it.
LEAST_SHARE = 1e-20
#: The names of u's components in a table.
U_COLUMNS = ("ux", "uy", "uz")


@dataclass(frozen=True, eq=False, kw_only=True)
class Grains(GrainKeys):
    """Voronoi grains: their mesh, the coupling between them, and the spread of a Material's keys over them.

    Args:
        size: Their mean diameter, in m.
        seed: The seed of their shapes and of their values.
        J: The coupling between them, in J/m², as in `Interfaces`.
        spread: The relative standard deviation of some keys, such as {"K": 0.05}. That of "axis" or "cubic_axes" is
            the root mean square of the tilt in degrees, or "random", which makes all orientations equally likely.
        columns: Whether they run through a 3D sample along z. By default they do if it has layers, or is no thicker
            than `size`.
        continuous: Whether DMI and the current act across their boundaries, as in `Interfaces`.
    """

    def __post_init__(self) -> None:
        validate_keys(self)
        check_spread(dict(self.spread or {}))

    def mesh(
        self,
        shape: str | Layout,
        size: Sequence[float] | None = None,
        cells: Sequence[int] | None = None,
        periodic: Sequence[str] = (),
        origin: Sequence[float] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> fd.MeshGeometry:
        """Returns a mesh whose subdomains are the grains, from 1 up. `magnetic_part` cuts them apart.

        The layers and regions of a Sample keep their numbers, and the grains then have those from 100,001 up.

        Args:
            shape: A `Sample`, or the name of a 2D or 3D shape, which the next four arguments then describe.
            size: The side lengths, or [diameter], in m.
            cells: The number of cells along each of those, which sets the size of the cells.
            periodic: The axes along which the sample repeats, such as ["x", "y"].
            origin: The low corner, or the centre of a round shape. By default it is at zero.
            comm: The ranks that share the mesh.
        """
        if isinstance(shape, Layout):
            if len(periodic) or any(given is not None for given in (size, cells, origin)):
                raise InputError("shape: a Sample has its own size, cells, periodic and origin; leave them out here")
            layout = shape
        elif shape in PLAIN_SHAPES:
            # Along a periodic axis, these get as many cells as they need.
            return self._plain_mesh(Layout(shape, size, cells=cells, origin=origin), periodic, comm)
        else:
            layout = Layout(shape, size, cells=cells, origin=origin, periodic=periodic)
        if layout.shape in PLAIN_SHAPES and not layout.numbers:
            return self._plain_mesh(layout, layout.periodic, comm)
        return mesh_of(layout, self.pattern(layout), comm)

    def on(self, space: Space) -> "Spread":
        """Returns the grains' own values, for a space on their mesh."""
        return Spread(self, space)

    def pattern(self, layout: Layout) -> GrainPattern:
        """Returns what decides the grains' shapes in a sample, if they suit it."""
        check_grains(self.size, self.columns, layout)
        return GrainPattern(self.size, self.seed, are_columns(self.size, self.columns, layout))

    def _plain_mesh(self, layout: Layout, periodic: Sequence[str], comm: MPI.Comm) -> fd.MeshGeometry:
        """Returns the mesh of one of the `PLAIN_SHAPES` with no layers and no regions."""
        pattern = self.pattern(layout)
        check_size(layout.dim, layout.cell_count(), 1, comm)
        # From the size as it was given, since rounding can change a mesh, and stored runs go on with theirs.
        sides = np.resize(np.array(layout.size, dtype=float), layout.dim)
        spacing = sides / [layout.even_stretches(axis)[0].cells for axis in range(layout.dim)]
        low = layout.outline.low
        box = Box(low, low + sides, np.isin(list("xyz"[: layout.dim]), list(periodic)))
        whole = None
        with together(comm):
            if comm.rank == 0:
                whole = granular(box, layout.shape == "disk", spacing, *pattern)
        return distribute(whole, comm)


class Spread:
    """Gives each grain its own value of a key. All grains share one Function, so their number costs nothing.

    Attributes:
        deviations: The spread of each key that has one.
        numbers: The grain of each of this rank's own cells.
        count: The highest number of any grain.
        values: The coefficient of each key that has been given its spread. That of a sublattice is NAME_key.
        weights: That of each of two sublattices by its name, which a Pair sets. It is empty if there is one.
    """

    def __init__(self, grains: Grains, space: Space) -> None:
        self.space = space.single
        self.seed = grains.seed
        self.deviations = check_spread(dict(grains.spread or {}))
        self.numbers = grain_numbers(space.mesh)
        if space.comm.allreduce(int((self.numbers == 0).any())):
            raise InputError("grains: the mesh has cells of no grain; make it with Grains.mesh")
        self.count = space.comm.allreduce(int(self.numbers.max(initial=0)), op=max)
        self.values: dict[str, Expr] = {}
        self.weights: dict[str, Expr] = {}
        self._used: set[str] = set()

    def __call__(self, key: str, value: Coefficient, sublattice: str = "") -> Coefficient:
        """Returns the coefficient `value`, turned or scaled in each grain if `key` has a spread.

        Two sublattices, which are told apart by their names, are turned or scaled alike.
        """
        if not self.deviations.get(key):
            return value
        name = f"{sublattice}_{key}" if sublattice else key
        if name not in self.values:
            vary = self._turned if key in DIRECTIONS else self._scaled
            self.values[name] = vary(key, value)
            self._used.add(key)
        return self.values[name]

    def _turned(self, key: str, value: Coefficient) -> Expr:
        # The value is a row, or two, so it is multiplied from the right by each rotation's transpose.
        turns = self._rotations(key).swapaxes(1, 2)
        array = numbers(value)
        if array is None:
            return fd.dot(as_ufl(value), self._field(turns))
        return self._field(array @ turns)

    def _scaled(self, key: str, value: Coefficient) -> Expr:
        factors = self._factors(key)
        array = numbers(value)
        if array is None:
            return as_ufl(value) * self._field(factors)
        return self._field(array * factors)

    def _normal_draws(self, key: str, columns: int = 3) -> np.ndarray:
        """Returns a row for each grain. A key's draws do not depend on which others have a spread."""
        random = np.random.Generator(np.random.Philox([self.seed, zlib.crc32(key.encode())]))
        return random.standard_normal((self.count + 1, columns))

    def _factors(self, key: str) -> np.ndarray:
        """Returns a log-normal factor for each grain, with a mean of 1."""
        variance = math.log1p(float(self.deviations[key]) ** 2)
        return np.exp(variance**0.5 * self._normal_draws(key)[:, 0] - variance / 2)

    def _rotations(self, key: str) -> np.ndarray:
        """Returns a rotation matrix for each grain: by a Gaussian angle, or uniform over all rotations."""
        from scipy.spatial.transform import Rotation  # Here, since it is slow to import.

        if self.deviations[key] == RANDOM:
            # Four normal numbers point uniformly over the sphere of unit quaternions.
            return Rotation.from_quat(self._normal_draws(key, columns=4)).as_matrix()
        degrees = float(self.deviations[key])
        if degrees > LARGEST_TILTS[key]:
            warnings.warn(
                f"grains.spread.{key} is {degrees:g}°, but above {LARGEST_TILTS[key]}° the axes tilt by less than "
                f'that, and they are not uniformly random either. For that, write {key} = "{RANDOM}".',
                AccuracyWarning,
                stacklevel=2,
            )
        # Two of the three components of a rotation vector tilt any one axis.
        return Rotation.from_rotvec(self._normal_draws(key) * math.radians(degrees) / 2**0.5).as_matrix()

    def check_used(self) -> None:
        """Raises an InputError if a key has a spread, but no coefficient has been given it."""
        for key in self.deviations.keys() - self._used:
            if self.deviations[key]:
                raise InputError(f"grains.spread.{key}: the material has no such coefficient, or leaves it at 0")

    def table(self, u: fd.Function) -> dict[str, np.ndarray]:
        """Returns columns with each grain's centre, size, present values and mean of u. It is collective.

        With two sublattices, ux, uy and uz are the net moment over Ms_a + Ms_b. NAME_ux and so on follow, each as the
        mean over the cells that have that sublattice, or 0 in a grain with none.
        """
        space = self.space
        means = GrainMeans(space, self.numbers, self.count)
        columns = {"grain": means.grains, **dict(zip("xyz", means.centres()))}
        size_name = "volume" if space.dim == 3 or space.section else "area"
        columns[size_name] = means.sizes * (space.section or 1)
        for key, value in self.values.items():
            names = _column_names(key, value.ufl_shape)
            by_cell = self._cell_means(value).reshape(len(self.numbers), len(names))
            columns |= zip(names, means(by_cell))
        return columns | self._means_of_u(u, means)

    def _means_of_u(self, u: fd.Function, means: "GrainMeans") -> dict[str, np.ndarray]:
        by_cell = self._cell_means(u).reshape(len(self.numbers), u.ufl_shape[0])
        if not self.weights:
            return dict(zip(U_COLUMNS, means(by_cell)))
        columns: dict[str, np.ndarray] = {}
        weights = self._cell_means(fd.as_vector(list(self.weights.values()))).reshape(-1, 2, 1)
        shares = weights / weights.sum(axis=1, keepdims=True)
        spins = by_cell.reshape(-1, 2, len(U_COLUMNS))
        columns |= zip(U_COLUMNS, means((shares * spins).sum(axis=1)))
        for place, name in enumerate(self.weights):
            has_it = shares[:, place] > LEAST_SHARE
            fractions = means(has_it)
            own = means(has_it * spins[:, place]) / np.where(fractions > 0, fractions, 1)
            columns |= zip((f"{name}_{column}" for column in U_COLUMNS), own)
        return columns

    def at_nodes(self) -> fd.Function:
        """Returns the grain of each node, on a mesh that is cut."""
        grains = np.zeros((len(self.space.nodes), 1))
        grains[self.space.cells, 0] = self.numbers[:, None]
        return from_values(self.space.scalar, self.space.to_owners(grains, MPI.MAX)[:, 0], "grain")

    def _field(self, by_grain: np.ndarray) -> fd.Function:
        V = cellwise_space(self.space.mesh, by_grain.shape[1:])
        return from_values(V, by_grain[self.numbers], "by_grain")

    def _cell_means(self, value: Expr) -> np.ndarray:
        V = cellwise_space(self.space.mesh, value.ufl_shape)
        if isinstance(value, fd.Function) and value.function_space() == V:
            return value.dat.data_ro
        integrals = fd.assemble(fd.inner(value, fd.TestFunction(V)) * self.space.dx).dat.data_ro
        return (integrals.T / volumes(self.space.vertices)).T


class GrainMeans:
    """Takes means over each grain. All of it is collective.

    Args:
        space: A space on the grains' mesh.
        numbers: The grain of each of this rank's own cells.
        count: The highest number of any grain.

    Attributes:
        grains: The numbers of the grains that have any cells.
        sizes: The volume of each of those, or in 2D its area.
    """

    def __init__(self, space: Space, numbers: np.ndarray, count: int) -> None:
        self._space = space
        self._numbers = numbers
        self._count = count
        self._cell_sizes = volumes(space.vertices)
        (sizes,) = self._integrals(np.ones((len(numbers), 1)))
        self.grains = np.flatnonzero(sizes)
        self.sizes = sizes[self.grains]

    def __call__(self, by_cell: np.ndarray) -> np.ndarray:
        """Returns the means [column, grain] of the values [cell, column]."""
        return self._integrals(by_cell)[:, self.grains] / self.sizes

    def centres(self) -> np.ndarray:
        """Returns the grains' centres as [axis, grain]."""
        low, high, periodic = self._space.box
        cell_centres = self._space.vertices.mean(axis=1)
        # Along a periodic axis a seam may split a grain. The mean of a phase finds its centre even so.
        phases = 2 * np.pi * (cell_centres - low) / (high - low)
        mean_phases = np.arctan2(self(np.sin(phases)), self(np.cos(phases))).T
        around = low + (high - low) * (mean_phases / (2 * np.pi) % 1)
        return np.where(periodic, around, self(cell_centres).T).T

    def _integrals(self, by_cell: np.ndarray) -> np.ndarray:
        own = [np.bincount(self._numbers, self._cell_sizes * column, self._count + 1) for column in by_cell.T]
        return self._space.comm.allreduce(np.array(own, dtype=float))


def _column_names(key: str, shape: tuple[int, ...]) -> list[str]:
    """Returns a name for each entry of a value, such as K, axis_x or cubic_axes_1_x."""
    if not shape:
        return [key]
    rows = [key] if len(shape) == 1 else [f"{key}_1", f"{key}_2"]
    return [f"{row}_{axis}" for row in rows for axis in "xyz"]
