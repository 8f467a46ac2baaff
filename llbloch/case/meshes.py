"""Builds a case's mesh, which holds only its magnetic cells.

The cells of its n-th region, counted from 1, get the subdomain number n. Other named groups get the next numbers.
"""

import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..formats.gmsh import GmshMesh, read_gmsh
from ..meshing.box import Box
from ..meshing.cells import Cells, distribute, gather
from ..meshing.cuts import cut_apart, mismatch
from ..meshing.tiles import ROUNDING, Tiles, mirror_diagonals
from ..physics.grains import Grains
from ..space import Space
from ..storage.series import Entry
from ..support.errors import AccuracyWarning, InputError
from ..support.internals import plex_of
from ..support.limits import check_size
from ..support.parallel import on_root, together
from ..support.simplices import extents, kd_tree
from ..support.suggest import suggest
from .fields import at_centres, check_resolved, evaluate, has_formula_for_ms
from .formulas import Formula
from .reader import CheckedCase
from .schema import DIMENSIONS
from .values import Measured

#: No [material] is smaller than this many metres.
SMALLEST = 1e-11
#: A size with no unit that comes to more metres than these was hardly meant so: with no `scale`, and with one.
LARGEST_BARE = 0.05
LARGEST_SCALED = 1.0
#: With more named groups than this, only those that have a table in the case get columns in the history.
MAX_GROUPS = 20


class Geometry(NamedTuple):
    mesh: fd.MeshGeometry
    #: The subdomain number of each magnetic region, by the name of its columns.
    regions: dict[str, int]
    #: The corners of the box around all cells, if some were left out.
    bounds: tuple[np.ndarray, np.ndarray] | None
    #: The mesh with those cells and with no cuts, if heat needs it.
    whole: fd.MeshGeometry | None = None


def build_space(case: CheckedCase, mesh: fd.MeshGeometry) -> Space:
    table = case.tables.mesh
    with case.blame("mesh"):
        return Space(mesh, table.degree, str(table.quadrature), thickness=table.thickness, area=table.area)


def build_geometry(case: CheckedCase, comm: MPI.Comm = MPI.COMM_WORLD, checkpoint: Entry | None = None) -> Geometry:
    """A run that goes on from a `checkpoint` keeps the sample that it began with."""
    table, whole, names = case.tables.mesh, None, list[str]()
    if table.file:
        with together(comm):
            whole, names = _from_gmsh(case) if comm.rank == 0 else (None, [])
    elif grains := build_grains(case):
        size, origin = _checked_shape(case, comm)
        whole = gather(grains.mesh(str(table.shape), size, table.cells, table.periodic, origin.tolist(), comm))
    else:
        shape, Ms = _shape(case, comm), getattr(case.physics, "Ms", 1)
        if Ms and not isinstance(Ms, Formula) and not table.periodic:
            return Geometry(shape, {}, None)
        if (whole := gather(shape)) and table.periodic:
            points, axes = whole.points, "xyz"[: whole.points.shape[1]]
            whole = whole.periodic(Box(points.min(axis=0), points.max(axis=0), np.isin(list(axes), table.periodic)))
    magnet = None
    with together(comm):
        if whole:
            whole, is_magnetic = _cut_out(case, whole, checkpoint)
            magnet = _cut(case, whole.select(is_magnetic))

    def describe() -> tuple[int, int, dict[str, int], tuple[np.ndarray, np.ndarray] | None]:
        assert whole and magnet
        bounds = (whole.points.min(axis=0), whole.points.max(axis=0)) if len(magnet.cells) < len(whole.cells) else None
        return magnet.points.shape[1], len(magnet.cells), _columns(names, magnet), bounds

    dim, count, regions, bounds = on_root(comm, describe)
    with case.blame("mesh.file"):
        check_size(dim, count, case.tables.mesh.degree, comm)
    mesh = distribute(magnet, comm) if bounds or table.file or table.periodic or case.is_cut else shape
    return Geometry(
        mesh, regions, bounds, distribute(whole, comm) if case.tables.heat and (bounds or case.is_cut) else None
    )


def build_grains(case: CheckedCase) -> Grains | None:
    table = case.tables.grains
    return table and Grains(**dict(table) | {"size": table.size * case.tables.mesh.scale})


def couplings(case: CheckedCase) -> dict[tuple[int, int], float]:
    """J by the pair of subdomain numbers, in the order of the case's interfaces."""
    number = {name: n for n, name in enumerate(case.regions, 1)}
    return {(number[table.between[0]], number[table.between[1]]): table.J for table in case.interfaces.values()}


def _cut(case: CheckedCase, magnet: Cells) -> Cells:
    for (name, table), pair in zip(case.interfaces.items(), couplings(case)):
        for region in (region for region, number in zip(table.between, pair) if not len(magnet.groups[number])):
            raise InputError(
                f"interfaces.{name}.between: {region} is not magnetic; name the two magnets, which must touch"
            )
        if problem := mismatch(magnet, pair):
            raise InputError(f"interfaces.{name}.between: {' and '.join(table.between)} {problem}")
    return cut_apart(magnet, bool(case.tables.grains) or list(couplings(case)))


def _cut_out(case: CheckedCase, whole: Cells, checkpoint: Entry | None) -> tuple[Cells, np.ndarray]:
    """Returns the mesh to cut the magnet from, and whether Ms is other than 0 at the centre of each cell's tile."""
    vertices = whole.points[whole.cells]
    tiles = Tiles(vertices, MPI.COMM_SELF)
    is_magnetic = _is_magnetic(case, whole, partial(at_centres, tiles=tiles))
    if isinstance(Ms := getattr(case.physics, "Ms", None), Formula) and Ms.has_sides and is_magnetic.any():
        check_resolved(Ms, tiles, MPI.COMM_SELF)
    mirrored = whole
    if is_magnetic.any() and case.tables.mesh.shape in ("rectangle", "box") and not case.tables.grains:
        mirrored = mirror_diagonals(whole, is_magnetic)
    if checkpoint and has_formula_for_ms(case) and not _has_cells(checkpoint, mirrored.select(is_magnetic)):
        # A formula in a coordinate that the mesh lacks is refused later.
        centres = np.pad(vertices.mean(axis=1), [(0, 0), (0, 3 - vertices.shape[2])])
        by_simplex = _is_magnetic(case, whole, partial(evaluate, points=centres))
        if _has_cells(checkpoint, whole.select(by_simplex)):
            warnings.warn("This run goes on with the sample as llbloch 0.2 cut it out, which prefers the direction of "
                          "the mesh's diagonals. Run it again with --overwrite for a sample that does not.",
                          AccuracyWarning, stacklevel=2)  # fmt: skip
            return whole, by_simplex
    if not is_magnetic.any():
        raise InputError("material.Ms: is 0 everywhere, or at least at the centre of every cell, so there is no magnet")
    return mirrored, is_magnetic


def _has_cells(checkpoint: Entry, magnet: Cells) -> bool:
    """Whether the checkpoint's mesh has just these cells."""
    stored = checkpoint.snapshot()
    centres = stored.points[stored.cells[:, stored.corners]].mean(axis=1)
    vertices = magnet.points[magnet.cells]
    if centres.shape != (len(vertices), vertices.shape[2]):
        return False
    distances, _ = kd_tree(centres).query(vertices.mean(axis=1))
    return bool((distances < ROUNDING * extents(vertices)).all())


def _is_magnetic(case: CheckedCase, whole: Cells, by_cell: Callable[[Formula | float], np.ndarray]) -> np.ndarray:
    """Whether Ms is other than 0 in each cell, where `by_cell` gives the values of one table's Ms in all of them."""
    magnetic = np.ones(len(whole.cells), dtype=bool)
    parts: list = [(slice(None), case.physics)]
    parts += [(whole.groups[number], table) for number, table in enumerate(case.regions.values(), 1)]
    for cells, table in parts if case.kind == "material" else []:
        magnetic[cells] = by_cell(table.Ms)[cells] != 0
    return magnetic


def _columns(names: list[str], magnet: Cells) -> dict[str, int]:
    """A group's name becomes a word that no spreadsheet takes for a formula."""
    columns: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if len(magnet.groups[number]):
            word = re.sub(r"^-|[^\w-]", "_", name)
            columns[f"{word}_{number}" if word in columns else word] = number
    return columns


def _checked_shape(case: CheckedCase, comm: MPI.Comm) -> tuple[list[float], np.ndarray]:
    """Its size and its origin, with the scale applied."""
    table = case.tables.mesh
    size, cells, dim = [side * table.scale for side in table.size], table.cells, DIMENSIONS[str(table.shape)]
    _check_extent(case, max(size))
    if min(size) < 1e-12 * max(size):
        raise InputError("mesh.size: the sides differ by more than a factor of 1e12; give them in one unit")
    origin = table.scale * np.array(table.origin or [0.0] * dim)
    if np.abs(origin).max() > 1e5 * max(size):
        raise InputError("mesh.origin: is over 1e5 times the size; give it in the units of mesh.size")
    with case.blame("mesh.cells"):
        counts = [2.0 ** (_disk_level(cells[0]) + 1)] * 2 if table.shape == "disk" else map(float, cells)
        check_size(dim, math.factorial(dim) * math.prod(counts), table.degree, comm)
    return size, origin


def _disk_level(cells: int) -> int:
    return max(math.ceil(math.log2(cells)) - 1, 0)  # The coarsest disk is two cells across.


def _shape(case: CheckedCase, comm: MPI.Comm) -> fd.MeshGeometry:
    table, (size, origin) = case.tables.mesh, _checked_shape(case, comm)
    cells, dim = table.cells, len(origin)
    if table.shape == "disk":
        mesh, stretch = fd.UnitDiskMesh(_disk_level(cells[0]), comm=comm), size[0] / 2
    elif dim == 2:
        mesh, stretch = fd.RectangleMesh(*cells, *size, diagonal="right", comm=comm), 1  # The paper's diagonals.
    else:
        mesh, stretch = (fd.IntervalMesh if dim == 1 else fd.BoxMesh)(*cells, *size, comm=comm), 1
    # Refinement starts from PETSc's copy.
    for points in (mesh.coordinates.dat.data, plex_of(mesh).getCoordinatesLocal().array):
        points.reshape(-1, dim)[:] = stretch * points.reshape(-1, dim) + origin
    return mesh


def _check_extent(case: CheckedCase, extent: float) -> None:
    table = case.tables.mesh
    has_units = bool(table.size) and all(isinstance(side, Measured) for side in table.size)
    if case.kind == "material" and has_units and extent < SMALLEST:
        raise InputError(f"mesh.size: the mesh is {extent:g} m across, which is less than an atom; check its unit")
    lacks_scale = not has_units and extent > (LARGEST_BARE if table.scale == 1 else LARGEST_SCALED)
    if case.kind == "material" and (extent < SMALLEST or lacks_scale):
        raise InputError(f"mesh.scale: the mesh is {extent:g} m across, which is no micromagnetic sample; "
                         "set scale to the metres per mesh unit, such as 1e-9 for nanometres")  # fmt: skip
    if not 1e-30 <= extent <= 1e30:
        raise InputError(f"mesh: is {extent:g} across, outside the limits of 1e-30 and 1e30; check size and scale")


def _from_gmsh(case: CheckedCase) -> tuple[Cells, list[str]]:
    """The cells, and the names of their subdomains."""
    table = case.tables.mesh
    with case.blame("mesh.file"):
        file = read_gmsh(table.file or case.path)
    numbers = _regions(case, file)
    if len(file.names) <= MAX_GROUPS:
        numbers |= {name: number for name, number in file.names.items() if number not in numbers.values()}
    _check_extent(case, table.scale * np.ptp(file.points, axis=0).max())
    groups = {position: file.groups[number] for position, number in enumerate(numbers.values(), 1)}
    return Cells(file.points * table.scale, file.cells, groups), list(numbers)


def _regions(case: CheckedCase, file: GmshMesh) -> dict[str, int]:
    """The physical group of each of the case's regions."""
    marks, names, numbers = np.zeros(len(file.cells), dtype=int), list(case.regions), {}
    for position, name in enumerate(names, 1):
        number = file.names.get(name, int(name) if name.isdecimal() and len(name) < 12 else None)
        if number not in file.groups:
            if name in file.other_names:
                cause = "is a group of boundaries or points; a region must be a group of cells"
            elif not file.groups:
                cause = "the mesh has no physical groups of cells; define them in Gmsh"
            else:
                cause = f"is no physical group of the mesh; {suggest(name, [*file.names, *map(str, file.groups)])}"
            named = [f"interfaces.{key}.between: {name}" for key, t in case.interfaces.items() if name in t.between]
            raise InputError(f"{named[0] if named and not case.tables.regions[name] else f'regions.{name}:'} {cause}")
        if other := marks[file.groups[number]].max(initial=0):
            raise InputError(f"regions.{name}: shares cells with regions.{names[other - 1]}; a cell has one material")
        marks[file.groups[number]], numbers[name] = position, number
    return numbers
