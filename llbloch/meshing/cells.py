"""A whole mesh as arrays on rank 0, on its way to or from Firedrake."""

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


@dataclass(frozen=True)
class Cells:
    points: np.ndarray
    cells: np.ndarray
    #: The cells of each subdomain.
    groups: dict[int, np.ndarray]
    #: For a periodic mesh: its box, and a number for each point, which its images on other faces share.
    box: Box | None = None
    nodes: np.ndarray | None = None

    @property
    def joined(self) -> np.ndarray:
        """The cells, with a point and its images taken for one."""
        return self.cells if self.nodes is None else self.nodes[self.cells]

    def select(self, keep: np.ndarray) -> "Cells":
        used, cells = np.unique(self.cells[keep], return_inverse=True)
        places, nodes = np.cumsum(keep) - 1, None if self.nodes is None else self.nodes[used]
        groups = {number: places[members[keep[members]]] for number, members in self.groups.items()}
        return Cells(self.points[used], cells.reshape(-1, self.cells.shape[1]), groups, self.box, nodes)

    def periodic(self, box: Box) -> "Cells":
        """Joins opposite faces, whose points must match."""
        (inner,) = np.nonzero(~box.on_seam(self.points).any(axis=1))
        distances, nearest = kd_tree(self.points[inner]).query(box.wrapped(self.points))
        assert distances.max() < 1e-7 * box.periods.max()
        return replace(self, box=box, nodes=inner[nearest])


def distribute(whole: Cells | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Only rank 0 needs to have the cells."""
    dim, box = on_root(comm, lambda: (whole.points.shape[1], whole.box) if whole else (0, None))
    part = whole if whole and comm.rank == 0 else Cells(np.empty((0, dim)), np.empty((0, dim + 1)), {})
    points, cells = part.points, part.cells
    if part.box and part.nodes is not None:
        _, first, numbers = np.unique(part.nodes, return_index=True, return_inverse=True)
        points, cells = part.box.wrapped(points[first]), numbers[cells]
    plex = PETSc.DMPlex().createFromCellList(dim, cells.astype(PETSc.IntType), points, comm=comm)
    plex.createLabel(LABEL)
    for number, members in part.groups.items():
        cells = PETSc.IS().createGeneral(members.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        plex.getLabel(LABEL).setStratumIS(number, cells)
    mesh = fd.Mesh(plex, comm=comm)
    return _unwrapped(mesh, box) if box else mesh


def _unwrapped(mesh: fd.MeshGeometry, box: Box) -> fd.MeshGeometry:
    """A cell at a seam gets coordinates of its own. It must span less than half the period."""
    vertices, element = corners(mesh), fd.FiniteElement("DG", mesh.ufl_cell(), 1, variant="equispaced")
    is_behind = box.periodic & (vertices.max(axis=1, keepdims=True) - vertices > box.periods / 2)
    x = fd.Function(fd.VectorFunctionSpace(mesh, element))
    values = x.dat.data_with_halos.reshape(-1, len(box.low))
    values[cell_nodes(x.function_space())] = np.where(is_behind, box.high, vertices)
    mesh = fd.Mesh(x)
    plex_of(mesh).setAttr(ATTRIBUTE, box)
    return mesh


def subdomains(mesh: fd.MeshGeometry) -> list[int]:
    """The numbers that have cells on any rank."""
    plex = plex_of(mesh)
    numbers = plex.getLabelIdIS(LABEL).indices.tolist() if plex.hasLabel(LABEL) else []
    return sorted(set().union(*mesh.comm.allgather([n for n in numbers if plex.getStratumSize(LABEL, n)])))


def cells_in(mesh: fd.MeshGeometry, number: int) -> np.ndarray:
    """This rank's own cells in a subdomain."""
    cells = subdomain_cells(mesh, number)
    return cells[cells < owned_cells(mesh)]


def cell_numbers(mesh: fd.MeshGeometry) -> np.ndarray:
    """The lowest subdomain number of each of this rank's own cells, or 0."""
    numbers = np.zeros(owned_cells(mesh), dtype=int)
    for number in subdomains(mesh)[::-1]:
        numbers[cells_in(mesh, number)] = number
    return numbers


def gather(mesh: fd.MeshGeometry) -> Cells | None:
    """The whole mesh on rank 0, and None on the others."""
    V, comm, owned, box = fd.FunctionSpace(mesh, "CG", 1), mesh.comm, owned_cells(mesh), box_of(mesh)
    first = comm.exscan(owned) or 0
    groups = {number: first + cells_in(mesh, number) for number in subdomains(mesh)}
    is_open = not box.periodic.any()
    points = mesh.coordinates.dat.data_ro.reshape(-1, len(box.low)) if is_open else corners(mesh)[:owned]
    if not (parts := comm.gather(Cells(points, global_numbers(V)[cell_nodes(V)[:owned]], groups))):
        return None
    groups = {number: np.concatenate([part.groups[number] for part in parts]) for number in groups}
    points, cells = np.concatenate([p.points for p in parts]), np.concatenate([p.cells for p in parts])
    if is_open:
        return Cells(points, cells, groups)
    nodes, points, cells = box.opened(cells, points)
    return Cells(points, cells, groups, box, nodes)
