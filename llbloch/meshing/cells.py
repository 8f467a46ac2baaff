"""A whole mesh as arrays on rank 0, on its way to or from Firedrake, and the cells of a mesh's subdomains."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from firedrake import PETSc
from mpi4py import MPI

from ..support.internals import cell_nodes, global_numbers, owned_cells, plex_of, subdomain_cells
from ..support.parallel import on_root
from ..support.simplices import kd_tree
from .box import ATTRIBUTE, Box, box_of, corners

#: PETSc's name for the subdomain numbers of cells.
LABEL = "Cell Sets"
#: The points on opposite faces of a periodic mesh match to this fraction of the longest period.
MATCHING = 1e-7
#: In a mesh that has both regions and grains, a cell is in two subdomains. That of the n-th grain is this plus n.
GRAIN_OFFSET = 100_000


@dataclass(frozen=True)
class Cells:
    """A mesh of simplices, as plain arrays. A periodic one has points on both sides of each seam."""

    #: The coordinates [point, axis].
    points: np.ndarray
    #: The points of each cell, as [cell, vertex].
    cells: np.ndarray
    #: The cells of each subdomain, by its number.
    groups: dict[int, np.ndarray]
    #: For a periodic mesh: its box, and a number for each point, which its images on other faces share.
    box: Box | None = None
    nodes: np.ndarray | None = None

    @property
    def joined(self) -> np.ndarray:
        """The cells, with a point and its images taken for one."""
        if self.nodes is None:
            return self.cells
        return self.nodes[self.cells]

    def select(self, keep: np.ndarray) -> "Cells":
        """Returns the mesh of the cells for which `keep` is true, with only the points that they use."""
        used, cells = np.unique(self.cells[keep], return_inverse=True)
        cells = cells.reshape(-1, self.cells.shape[1])
        renumbered = np.cumsum(keep) - 1
        groups = {number: renumbered[members[keep[members]]] for number, members in self.groups.items()}
        nodes = None if self.nodes is None else self.nodes[used]
        return Cells(self.points[used], cells, groups, self.box, nodes)

    def periodic(self, box: Box) -> "Cells":
        """Returns the mesh with opposite faces joined along the box's periodic axes. Their points must match."""
        originals = np.flatnonzero(~box.on_seam(self.points).any(axis=1))
        distances, nearest = kd_tree(self.points[originals]).query(box.wrapped(self.points))
        assert distances.max() < MATCHING * box.periods.max()
        return replace(self, box=box, nodes=originals[nearest])


def distribute(whole: Cells | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Returns the cells as a Firedrake mesh with the same subdomains. It is collective, but reads only rank 0's."""
    dim, box = on_root(comm, lambda: (whole.points.shape[1], whole.box) if whole else (0, None))
    if comm.rank > 0 or whole is None:
        whole = Cells(points=np.empty((0, dim)), cells=np.empty((0, dim + 1)), groups={})
    mesh = fd.Mesh(_plex(whole, comm), comm=comm)
    if box:
        return _with_periodic_coordinates(mesh, box)
    return mesh


def _plex(whole: Cells, comm: MPI.Comm) -> PETSc.DMPlex:
    """Returns the cells as a DMPlex, in which the images of a point are one vertex on the low face."""
    points = whole.points
    cells = whole.cells
    if whole.box and whole.nodes is not None:
        _, first_image, vertex_of_point = np.unique(whole.nodes, return_index=True, return_inverse=True)
        points = whole.box.wrapped(points[first_image])
        cells = vertex_of_point[cells]

    plex = PETSc.DMPlex().createFromCellList(points.shape[1], cells.astype(PETSc.IntType), points, comm=comm)
    plex.createLabel(LABEL)
    for number, members in whole.groups.items():
        stratum = PETSc.IS().createGeneral(members.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        plex.getLabel(LABEL).setStratumIS(number, stratum)
    return plex


def _with_periodic_coordinates(mesh: fd.MeshGeometry, box: Box) -> fd.MeshGeometry:
    """Returns the mesh with discontinuous coordinates, in which a cell at a seam reaches to the high face.

    Such a cell is known by seeming to span more than half the period, so no cell may really do so.
    """
    vertices = corners(mesh)
    behind_the_cell = vertices.max(axis=1, keepdims=True) - vertices
    belongs_on_high_face = box.periodic & (behind_the_cell > box.periods / 2)

    element = fd.FiniteElement("DG", mesh.ufl_cell(), 1, variant="equispaced")
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, element))
    values = coordinates.dat.data_with_halos.reshape(-1, len(box.low))
    values[cell_nodes(coordinates.function_space())] = np.where(belongs_on_high_face, box.high, vertices)
    periodic_mesh = fd.Mesh(coordinates)
    plex_of(periodic_mesh).setAttr(ATTRIBUTE, box)
    return periodic_mesh


def gather(mesh: fd.MeshGeometry) -> Cells | None:
    """Returns the whole mesh on rank 0, and None on the others. It is collective."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    owned = owned_cells(mesh)
    box = box_of(mesh)
    is_periodic = box.periodic.any()

    first_cell = mesh.comm.exscan(owned) or 0
    own_groups = {number: first_cell + cells_in(mesh, number) for number in subdomains(mesh)}
    own_cells = global_numbers(V)[cell_nodes(V)[:owned]]
    # A vertex on a seam has no one place, so a periodic mesh sends those of each cell.
    own_points = corners(mesh)[:owned] if is_periodic else mesh.coordinates.dat.data_ro.reshape(-1, len(box.low))
    parts = mesh.comm.gather(Cells(own_points, own_cells, own_groups))
    if not parts:
        return None

    points = np.concatenate([part.points for part in parts])
    cells = np.concatenate([part.cells for part in parts])
    groups = {number: np.concatenate([part.groups[number] for part in parts]) for number in own_groups}
    if not is_periodic:
        return Cells(points, cells, groups)
    opened = box.opened(cells, points)
    return Cells(opened.points, opened.cells, groups, box, opened.nodes)


def subdomains(mesh: fd.MeshGeometry) -> list[int]:
    """Returns the numbers of the subdomains that have cells on any rank, in ascending order. It is collective."""
    plex = plex_of(mesh)
    own = []
    if plex.hasLabel(LABEL):
        labelled = plex.getLabelIdIS(LABEL).indices.tolist()
        own = [number for number in labelled if plex.getStratumSize(LABEL, number)]
    return sorted(set().union(*mesh.comm.allgather(own)))


def cells_in(mesh: fd.MeshGeometry, number: int) -> np.ndarray:
    """Returns this rank's own cells in the subdomain of this number."""
    cells = subdomain_cells(mesh, number)
    return cells[cells < owned_cells(mesh)]


def cell_numbers(mesh: fd.MeshGeometry, above: int = 0) -> np.ndarray:
    """Returns the lowest subdomain number of each of this rank's own cells, or 0 if it has none. It is collective.

    Only the numbers that exceed `above` count.
    """
    numbers = np.zeros(owned_cells(mesh), dtype=int)
    for number in reversed(subdomains(mesh)):
        if number > above:
            numbers[cells_in(mesh, number)] = number
    return numbers


def grain_numbers(mesh: fd.MeshGeometry) -> np.ndarray:
    """Returns the grain of each of this rank's own cells, or 0 if it is in none. It is collective."""
    offset = GRAIN_OFFSET if max(subdomains(mesh), default=0) > GRAIN_OFFSET else 0
    return np.maximum(cell_numbers(mesh, above=offset) - offset, 0)
