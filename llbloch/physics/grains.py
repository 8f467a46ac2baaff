"""A granular sample: its mesh, and the coefficients that differ from grain to grain."""

import math
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.box import Box
from ..meshing.cells import Cells, cell_numbers, distribute
from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, from_values, numbers, validate_keys
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import together
from ..support.simplices import volumes
from .keys import DIRECTIONS, RANDOM, GrainKeys, check_grains, check_spread

#: The largest spreads, in degrees, that mean what they say. An axis that tilts far comes close to its own opposite, or
#: to another axis of the cube. At these spreads, that leaves the root mean square of the tilt 3% short.
LARGEST_TILTS = {"axis": 45, "cubic_axes": 25}


@dataclass(frozen=True, eq=False, kw_only=True)
class Grains(GrainKeys):
    """The keys of a case file's [grains], with `size` in metres."""

    def __post_init__(self) -> None:
        validate_keys(self)
        check_spread(dict(self.spread or {}))

    def mesh(
        self,
        shape: str,
        size: Sequence[float],
        cells: Sequence[int],
        periodic: Sequence[str] = (),
        origin: Sequence[float] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> fd.MeshGeometry:
        """For the keys of [mesh]. Its subdomains are the grains, from 1 up. `magnetic_part` cuts them apart."""
        with together(comm):
            whole = self._cells(shape, size, cells, periodic, origin) if comm.rank == 0 else None
        return distribute(whole, comm)

    def _cells(self, shape: str, size: Any, cells: Any, periodic: Sequence[str], origin: Any) -> Cells:
        from ..meshing.grains import granular  # Here, since it is slow to import.

        check_grains(self.size, self.columns, shape, size, cells)
        size, cells = (np.resize(given, 2) if shape == "disk" else np.array(given) for given in (size, cells))
        low = (np.zeros(len(size)) if origin is None else np.array(origin)) - (shape == "disk") * size / 2
        box = Box(low, low + size, np.isin(list("xyz"[: len(size)]), list(periodic)))
        columns = shape == "box" and (size[2] <= self.size if self.columns is None else self.columns)
        return granular(box, shape == "disk", size / cells, self.size, self.seed, columns)

    def on(self, space: Space) -> "Spread":
        return Spread(self, space)


class Spread:
    """Gives each grain its own value of a key. All grains share one Function, so their number costs nothing."""

    def __init__(self, grains: Grains, space: Space) -> None:
        self.space, self.seed = space, grains.seed
        self.deviations = check_spread(dict(grains.spread or {}))
        #: The grain of each of this rank's own cells.
        self.numbers = cell_numbers(space.mesh)
        if space.comm.allreduce(int((self.numbers == 0).any())):
            raise InputError("grains: the mesh has cells of no grain; make it with Grains.mesh")
        self.count = space.comm.allreduce(int(self.numbers.max(initial=0)), op=max)
        self.values: dict[str, Any] = {}

    def __call__(self, key: str, value: Coefficient) -> Coefficient:
        """Returns the coefficient `value`, turned or scaled in each grain if `key` has a spread."""
        if not self.deviations.get(key):
            return value
        if key not in self.values:
            array = numbers(value)
            if key in DIRECTIONS:
                turns = self._rotations(key).swapaxes(1, 2)
                varied = fd.dot(as_ufl(value), self._field(turns)) if array is None else self._field(array @ turns)
            else:
                factors = self._factors(key)
                varied = as_ufl(value) * self._field(factors) if array is None else self._field(array * factors)
            self.values[key] = varied
        return self.values[key]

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
        for key in self.deviations.keys() - self.values.keys():
            if self.deviations[key]:
                raise InputError(f"grains.spread.{key}: the material has no such coefficient, or leaves it at 0")

    def table(self, u: fd.Function) -> dict[str, np.ndarray]:
        """Columns with each grain's place, size, values at the present time, and mean of u. It is collective."""
        space, (low, high, periodic) = self.space, self.space.box
        sizes, centres = volumes(space.vertices), space.vertices.mean(axis=1)
        total = space.comm.allreduce(np.bincount(self.numbers, sizes, self.count + 1))
        (present,) = total.nonzero()

        def means(by_cell: np.ndarray) -> np.ndarray:
            sums = [np.bincount(self.numbers, sizes * column, self.count + 1) for column in by_cell.T]
            return space.comm.allreduce(np.array(sums, dtype=float))[:, present] / total[present]

        # The mean of a phase finds the centre of a grain that a seam splits.
        phases = 2 * np.pi * (centres - low) / (high - low)
        around = low + (high - low) * (np.arctan2(means(np.sin(phases)), means(np.cos(phases))).T / (2 * np.pi) % 1)
        columns = {"grain": present, **dict(zip("xyz", np.where(periodic, around, means(centres).T).T))}
        columns["volume" if space.dim == 3 or space.section else "area"] = total[present] * (space.section or 1)
        for key, value in (self.values | {"u": u}).items():
            shape, rows = value.ufl_shape, ["_1", "_2"] if len(value.ufl_shape) > 1 else [""]
            names = [f"{key}{row}{'_' * (key != 'u')}{axis}" for row in rows for axis in "xyz"] if shape else [key]
            columns |= zip(names, means(self._cell_means(value).reshape(len(sizes), len(names))))
        return columns

    def at_nodes(self) -> fd.Function:
        """The grain of each node, on a mesh that is cut."""
        grains = np.zeros((len(self.space.nodes), 1))
        grains[self.space.cells, 0] = self.numbers[:, None]
        return from_values(self.space.scalar, self.space.to_owners(grains, MPI.MAX)[:, 0], "grain")

    def _space(self, shape: tuple[int, ...]) -> fd.FunctionSpace:
        mesh = self.space.mesh
        return fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape) if shape else fd.FunctionSpace(mesh, "DG", 0)

    def _field(self, by_grain: np.ndarray) -> fd.Function:
        return from_values(self._space(by_grain.shape[1:]), by_grain[self.numbers], "by_grain")

    def _cell_means(self, value: Any) -> np.ndarray:
        V = self._space(value.ufl_shape)
        if isinstance(value, fd.Function) and value.function_space() == V:
            return value.dat.data_ro
        integrals = fd.assemble(fd.inner(value, fd.TestFunction(V)) * self.space.dx).dat.data_ro
        return (integrals.T / volumes(self.space.vertices)).T
