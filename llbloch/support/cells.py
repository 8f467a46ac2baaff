"""A whole mesh as arrays on rank 0, from which a part can be taken."""

from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import PETSc
from mpi4py import MPI

from .errors import InputError
from .parallel import on_root

#: PETSc's name for the subdomain numbers of cells.
LABEL = "Cell Sets"


@dataclass(frozen=True)
class Cells:
    points: np.ndarray
    cells: np.ndarray
    #: The cells of each subdomain.
    groups: dict[int, np.ndarray]

    def select(self, keep: np.ndarray) -> "Cells":
        used, cells = np.unique(self.cells[keep], return_inverse=True)
        groups = {number: (np.cumsum(keep) - 1)[members[keep[members]]] for number, members in self.groups.items()}
        return Cells(self.points[used], cells.reshape(-1, self.cells.shape[1]), groups)


def distribute(whole: Cells | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Only rank 0 needs to have the cells."""
    dim = on_root(comm, lambda: whole.points.shape[1] if whole else 0)
    part = whole if whole and comm.rank == 0 else Cells(np.empty((0, dim)), np.empty((0, dim + 1)), {})
    plex = PETSc.DMPlex().createFromCellList(dim, part.cells.astype(PETSc.IntType), part.points, comm=comm)
    plex.createLabel(LABEL)
    for number, members in part.groups.items():
        cells = PETSc.IS().createGeneral(members.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        plex.getLabel(LABEL).setStratumIS(number, cells)
    return fd.Mesh(plex, comm=comm)


def subdomains(mesh: fd.MeshGeometry) -> list[int]:
    """The numbers that have cells on any rank."""
    plex = mesh.topology_dm
    local = (
        [n for n in plex.getLabelIdIS(LABEL).indices.tolist() if plex.getStratumSize(LABEL, n)]
        if plex.hasLabel(LABEL)
        else []
    )
    return sorted(set().union(*mesh.comm.allgather(local)))


def cells_in(mesh: fd.MeshGeometry, number: int) -> np.ndarray:
    """This rank's own cells in a subdomain."""
    cells = mesh.cell_subset(number).indices
    return cells[cells < mesh.cell_set.size]


def gather(mesh: fd.MeshGeometry) -> Cells | None:
    """The whole mesh on rank 0, and None on the others."""
    V, comm, owned = fd.FunctionSpace(mesh, "CG", 1), mesh.comm, mesh.cell_set.size
    first = comm.exscan(owned) or 0
    groups = {number: first + cells_in(mesh, number) for number in subdomains(mesh)}
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    if not (parts := comm.gather(Cells(points, V.dof_dset.lgmap.indices[V.cell_node_list[:owned]], groups))):
        return None
    groups = {number: np.concatenate([part.groups[number] for part in parts]) for number in groups}
    return Cells(np.concatenate([p.points for p in parts]), np.concatenate([p.cells for p in parts]), groups)


def magnetic_part(mesh: fd.MeshGeometry, without: Iterable[int] = ()) -> fd.MeshGeometry:
    """The mesh `without` some subdomains. The others keep their numbers."""
    known, whole, without = subdomains(mesh), gather(mesh), list(without)
    if missing := set(without) - set(known):
        raise InputError(f"without: the mesh has no subdomain {missing.pop()}; it has {known}")
    if whole:
        keep = np.ones(len(whole.cells), dtype=bool)
        for number in without:
            keep[whole.groups[number]] = False
        whole = whole.select(keep)
    if not on_root(mesh.comm, lambda: whole and len(whole.cells)):
        raise InputError("without: leaves no cell")
    return distribute(whole, mesh.comm)
