"""The built-in shapes of [mesh], and the check that a mesh has a sensible size."""

import math

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.layout import Layout
from ..support.errors import InputError
from ..support.internals import plex_of
from ..support.limits import check_size
from .reader import CheckedCase
from .values import Measured, entries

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
#: And so were a sample and one of its layers whose ratio is above this.
THINNEST_LAYER = 1e8


def plain_counts(case: CheckedCase) -> list[int] | None:
    """Returns the cells along each axis if the mesh is one of Firedrake's, with no layers or regions, else None."""
    table = case.tables.mesh
    if table.file or case.regions:
        return None
    if table.shape == "disk" and table.cells:
        return table.cells[:1] if len(set(table.cells)) == 1 else None
    layout = table.layout()
    if not layout.is_lattice:
        return None
    return table.cells or [layout.even_stretches(axis)[0].cells for axis in range(layout.dim)]


def is_lattice(case: CheckedCase) -> bool:
    """Returns whether the points of the case's mesh form a lattice."""
    table = case.tables.mesh
    return not table.file and not case.tables.grains and table.layout(case.places).is_lattice


def build_shape(case: CheckedCase, counts: list[int], comm: MPI.Comm) -> fd.MeshGeometry:
    """Returns the mesh of a shape that has these `plain_counts`, with its scale and origin. It is collective."""
    table = case.tables.mesh
    size = [side * table.scale for side in table.size]
    stretch = 1.0
    if table.shape == "interval":
        mesh = fd.IntervalMesh(*counts, *size, comm=comm)
    elif table.shape == "rectangle":
        mesh = fd.RectangleMesh(*counts, *size, diagonal="right", comm=comm)  # The paper's diagonals.
    elif table.shape == "box":
        mesh = fd.BoxMesh(*counts, *size, comm=comm)
    else:
        mesh = fd.UnitDiskMesh(_disk_refinements(counts[0]), comm=comm)
        stretch = size[0] / 2

    origin = table.scale * np.array(table.origin or [0.0] * mesh.geometric_dimension)
    # PETSc has its own copy of the coordinates, from which refinement starts.
    for coordinates in (mesh.coordinates.dat.data, plex_of(mesh).getCoordinatesLocal().array):
        points = coordinates.reshape(-1, len(origin))
        points[:] = stretch * points + origin
    return mesh


def checked_layout(case: CheckedCase, comm: MPI.Comm) -> Layout:
    """Returns the sample of a case with no file, once its size and its number of cells prove sensible."""
    table = case.tables.mesh
    layout = table.layout(case.places)
    size = layout.outline.size
    if np.abs(table.origin or 0).max() * table.scale > FARTHEST_ORIGIN * size.max():
        raise InputError("mesh.origin: is over 1e5 times the size; give it in the units of mesh.size")
    check_extent(case, size.max())
    if size.min() < size.max() / LARGEST_ASPECT_RATIO:
        raise InputError("mesh.size: the sides differ by more than a factor of 1e12; give them in one unit")
    for layer in layout.layers:
        if layer.thickness < size.max() / THINNEST_LAYER:
            raise InputError(
                f"mesh.layers: {layer.name} is {layer.thickness:g} thick, but the sample {size.max():g} across; "
                "give all lengths in one unit"
            )

    simplices = layout.cell_count()
    counts = plain_counts(case)
    if counts and table.shape == "disk":
        across = 2.0 ** (_disk_refinements(counts[0]) + 1)
        simplices = 2 * across * across
    with case.blame(_keys_of_cells(case)):
        check_size(layout.dim, simplices, table.degree, comm, len(case.sublattices) or 1)
    return layout


def _keys_of_cells(case: CheckedCase) -> str:
    """Returns the keys that decide how many cells there are."""
    keys = [f"mesh.{key}" for key in ("cells", "spacing", "layers") if getattr(case.tables.mesh, key)]
    keys += [f"regions.{name}.spacing" for name, place in case.places.items() if place.spacing]
    return " or ".join(keys)


def _disk_refinements(cells: int) -> int:
    """Returns how often the coarsest disk, which is two cells across, is refined to have at least this many."""
    return max(math.ceil(math.log2(cells)) - 1, 0)


def check_extent(case: CheckedCase, extent: float) -> None:
    """Refuses a mesh whose longest side, with the scale applied, shows that a unit or the scale is wrong."""
    table = case.tables.mesh
    if case.kind == "material":
        lengths = entries([table.size or table.points or [], [layer.thickness for layer in table.layers or ()]])
        has_units = bool(lengths) and all(isinstance(length, Measured) for length in lengths if length)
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
