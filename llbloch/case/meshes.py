"""Builds a case's mesh. The cells of its n-th region, counted from 1, get the subdomain number n."""

import math

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import CELL_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from ..formats.gmsh import GmshMesh, read_gmsh
from ..support.errors import InputError
from ..support.limits import check_size
from ..support.parallel import on_root, together
from ..support.suggest import suggest
from .reader import CheckedCase
from .schema import DIMENSIONS

#: The sizes in metres between which a mesh is plausible for a [material].
SMALLEST, LARGEST = 1e-11, 1e-3


def build_mesh(case: CheckedCase, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
    table = case.tables.mesh
    if table.file:
        return _from_gmsh(case, comm)
    size, cells, dim = [side * table.scale for side in table.size], table.cells, DIMENSIONS[str(table.shape)]
    _check_extent(case, max(size))
    if min(size) < 1e-12 * max(size):
        raise InputError("mesh.size: the sides differ by more than a factor of 1e12; give them in one unit")
    level = max(math.ceil(math.log2(cells[0])) - 1, 0)  # The coarsest disk is two cells across.
    with case.blame("mesh.cells"):
        counts = [2.0 ** (level + 1)] * 2 if table.shape == "disk" else map(float, cells)
        check_size(dim, math.factorial(dim) * math.prod(counts), table.degree, comm)
    if table.shape == "disk":
        mesh = fd.UnitDiskMesh(level, comm=comm)
        mesh.coordinates.dat.data[:] *= size[0] / 2
        mesh.topology_dm.getCoordinatesLocal().scale(size[0] / 2)  # Refinement starts from these.
        return mesh
    if dim == 2:
        return fd.RectangleMesh(*cells, *size, diagonal="right", comm=comm)  # The paper's diagonals.
    return (fd.IntervalMesh if dim == 1 else fd.BoxMesh)(*cells, *size, comm=comm)


def _check_extent(case: CheckedCase, extent: float) -> None:
    if case.kind == "material" and not SMALLEST <= extent <= LARGEST:
        raise InputError(f"mesh.scale: the mesh is {extent:g} m across, which is no micromagnetic sample; "
                         "set scale to the metres per mesh unit, such as 1e-9 for nanometres")  # fmt: skip
    if not 1e-30 <= extent <= 1e30:
        raise InputError(f"mesh: is {extent:g} across, outside the limits of 1e-30 and 1e30; check size and scale")


def _from_gmsh(case: CheckedCase, comm: MPI.Comm) -> fd.MeshGeometry:
    table = case.tables.mesh
    points, cells, regions = np.empty((0, 1)), np.empty((0, 2), dtype=np.int32), np.empty(0, dtype=int)
    with together(comm):
        if comm.rank == 0 and table.file:
            with case.blame("mesh.file"):
                file = read_gmsh(table.file)
            points, cells, regions = file.points * table.scale, file.cells, _mark_regions(case, file)
            _check_extent(case, np.ptp(points, axis=0).max())
    dim, count = on_root(comm, lambda: (points.shape[1], len(cells)))
    with case.blame("mesh.file"):
        check_size(dim, count, table.degree, comm)
    plex = plex_from_cell_list(dim, *((cells, points) if comm.rank == 0 else (None, None)), comm)
    plex.createLabel(CELL_SETS_LABEL)
    for number in np.unique(regions[regions > 0]):
        members = np.flatnonzero(regions == number).astype(fd.PETSc.IntType)
        plex.getLabel(CELL_SETS_LABEL).setStratumIS(number, fd.PETSc.IS().createGeneral(members, comm=MPI.COMM_SELF))
    return fd.Mesh(plex, comm=comm)


def _mark_regions(case: CheckedCase, file: GmshMesh) -> np.ndarray:
    marks, names = np.zeros(len(file.cells), dtype=int), list(case.regions)
    for position, name in enumerate(names, 1):
        number = file.names.get(name, int(name) if name.isdecimal() and len(name) < 12 else None)
        if number not in file.groups:
            if name in file.other_names:
                cause = "is a group of boundaries or points; a region must be a group of cells"
            elif not file.groups:
                cause = "the mesh has no physical groups of cells; define them in Gmsh"
            else:
                cause = f"is no physical group of the mesh; {suggest(name, [*file.names, *map(str, file.groups)])}"
            raise InputError(f"regions.{name}: {cause}")
        if other := marks[file.groups[number]].max(initial=0):
            raise InputError(f"regions.{name}: shares cells with regions.{names[other - 1]}; a cell has one material")
        marks[file.groups[number]] = position
    return marks
