"""The built-in shapes of [mesh], and the check that a mesh has a sensible size."""

import math

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.errors import InputError
from ..support.internals import plex_of
from ..support.limits import check_size
from .reader import CheckedCase
from .schema.mesh import DIMENSIONS
from .values import Measured

#: No [material] is smaller than this many metres.
SMALLEST_MATERIAL = 1e-11
#: A size with no unit that comes to more metres than these was hardly meant so: with no `scale`, and with one.
LARGEST_BARE = 0.05
LARGEST_SCALED = 1.0
#: Any mesh's extent lies within these, so that its volumes and their products stay within floating point.
SMALLEST_EXTENT = 1e-30
LARGEST_EXTENT = 1e30
#: Sides whose ratio is above this were given in different units.
LARGEST_ASPECT_RATIO = 1e12
#: So were a size and an origin whose ratio is above this.
FARTHEST_ORIGIN = 1e5


def build_shape(case: CheckedCase, comm: MPI.Comm) -> fd.MeshGeometry:
    """Returns the mesh of the case's whole shape, with its scale and origin. It is collective."""
    table = case.tables.mesh
    size, origin = checked_size_and_origin(case, comm)
    stretch = 1.0
    if table.shape == "interval":
        mesh = fd.IntervalMesh(*table.cells, *size, comm=comm)
    elif table.shape == "rectangle":
        mesh = fd.RectangleMesh(*table.cells, *size, diagonal="right", comm=comm)  # The paper's diagonals.
    elif table.shape == "box":
        mesh = fd.BoxMesh(*table.cells, *size, comm=comm)
    else:
        mesh = fd.UnitDiskMesh(_disk_refinements(table.cells[0]), comm=comm)
        stretch = size[0] / 2

    # PETSc has its own copy of the coordinates, from which refinement starts.
    for coordinates in (mesh.coordinates.dat.data, plex_of(mesh).getCoordinatesLocal().array):
        points = coordinates.reshape(-1, len(origin))
        points[:] = stretch * points + origin
    return mesh


def checked_size_and_origin(case: CheckedCase, comm: MPI.Comm) -> tuple[list[float], np.ndarray]:
    """Returns the shape's size and origin with the scale applied, once they and the number of cells prove sensible."""
    table = case.tables.mesh
    dim = DIMENSIONS[str(table.shape)]
    size = [side * table.scale for side in table.size]
    check_extent(case, max(size))
    if min(size) < max(size) / LARGEST_ASPECT_RATIO:
        raise InputError("mesh.size: the sides differ by more than a factor of 1e12; give them in one unit")
    origin = table.scale * np.array(table.origin or [0.0] * dim)
    if np.abs(origin).max() > FARTHEST_ORIGIN * max(size):
        raise InputError("mesh.origin: is over 1e5 times the size; give it in the units of mesh.size")

    with case.blame("mesh.cells"):
        # In floats, whose product may be infinite, which is then refused as too large.
        across = [float(cells) for cells in table.cells]
        if table.shape == "disk":
            across = [2.0 ** (_disk_refinements(table.cells[0]) + 1)] * dim
        simplices = math.factorial(dim) * math.prod(across)
        check_size(dim, simplices, table.degree, comm)
    return size, origin


def _disk_refinements(cells: int) -> int:
    """Returns how often the coarsest disk, which is two cells across, is refined to have at least this many."""
    return max(math.ceil(math.log2(cells)) - 1, 0)


def check_extent(case: CheckedCase, extent: float) -> None:
    """Refuses a mesh whose longest side, with the scale applied, shows that a unit or the scale is wrong."""
    table = case.tables.mesh
    if case.kind == "material":
        has_units = bool(table.size) and all(isinstance(side, Measured) for side in table.size)
        largest = LARGEST_BARE if table.scale == 1 else LARGEST_SCALED
        if has_units and extent < SMALLEST_MATERIAL:
            raise InputError(f"mesh.size: the mesh is {extent:g} m across, which is less than an atom; check its unit")
        if not has_units and not SMALLEST_MATERIAL <= extent <= largest:
            raise InputError(
                f"mesh.scale: the mesh is {extent:g} m across, which is no micromagnetic sample; "
                "set scale to the metres per mesh unit, such as 1e-9 for nanometres"
            )
    if not SMALLEST_EXTENT <= extent <= LARGEST_EXTENT:
        raise InputError(f"mesh: is {extent:g} across, outside the limits of 1e-30 and 1e30; check size and scale")
