"""Builds a case's mesh, which holds only its magnetic cells.

The whole mesh comes to rank 0 as arrays. There the non-magnetic cells are left out and the interfaces are cut, and then
it is distributed. A built-in shape that needs none of this is used as Firedrake makes it.

The cells of the case's n-th region, counted from 1, get the subdomain number n. Other named groups get the next ones,
and grains those that `cells_of` gives them.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.box import Box
from ..meshing.cells import Cells, distribute, gather
from ..meshing.cuts import cut_apart, mismatch
from ..meshing.lattices import refined
from ..meshing.sample import cells_of
from ..physics.grains import Grains
from ..space import Space
from ..storage.series import Entry
from ..support.errors import InputError
from ..support.limits import check_size
from ..support.parallel import on_root, together
from .fields import has_formula_for_ms
from .mesh_files import read_mesh_file
from .outline import find_magnet
from .reader import CheckedCase
from .schema.sublattices import check_names_differ
from .shapes import build_shape, checked_layout, plain_counts
from .trees import AXES

#: The low and the high corner of a box.
Bounds: TypeAlias = tuple[np.ndarray, np.ndarray]


class Geometry(NamedTuple):
    """The mesh of a case's magnet, and what is known of the cells that were left out of it."""

    mesh: fd.MeshGeometry
    #: The subdomain number of each magnetic region, by the name of its columns in the history.
    regions: dict[str, int]
    #: Those of all cells, if some were left out.
    bounds: Bounds | None = None
    #: The mesh with those cells and with no cuts, if heat needs it.
    whole: fd.MeshGeometry | None = None


class Summary(NamedTuple):
    """What rank 0 tells the others about the magnet."""

    dim: int
    cells: int
    regions: dict[str, int]
    bounds: Bounds | None


def build_space(case: CheckedCase, mesh: fd.MeshGeometry) -> Space:
    """Returns the space on a mesh with the degree, the quadrature and the thickness or area of the case's [mesh]."""
    table = case.tables.mesh
    with case.blame("mesh"):
        return Space(
            mesh,
            table.degree,
            str(table.quadrature),
            thickness=table.thickness,
            area=table.area,
            sublattices=len(case.sublattices) or 1,
        )


def build_geometry(
    case: CheckedCase, comm: MPI.Comm = MPI.COMM_WORLD, checkpoint: Entry | None = None, refinements: int = 0
) -> Geometry:
    """Returns the mesh of a case's magnet. It is collective.

    Args:
        case: What is to be meshed.
        comm: The ranks that are to share the mesh.
        checkpoint: The one that a run goes on from. Such a run keeps the sample that it began with.
        refinements: How often every edge is halved. The sample and its regions stay those of the case's own cells.
    """
    table = case.tables.mesh
    shape = _plain_shape(case, comm)
    may_stay_plain = shape is not None and not table.periodic and not refinements
    if may_stay_plain and _is_all_magnetic(case):
        return Geometry(shape, regions={})
    # `whole` and `magnet` stay None on all ranks but 0.
    whole, group_names = _whole(case, shape, comm)
    magnet = None

    with together(comm):
        if whole:
            whole, is_magnetic = find_magnet(case, whole, checkpoint)
            for _ in range(refinements):
                whole = refined(whole)
                is_magnetic = is_magnetic.repeat(len(whole.cells) // len(is_magnetic))
            magnet = _cut_at_interfaces(case, whole.select(is_magnetic))
    summary = on_root(comm, lambda: _summary(whole, magnet, group_names))
    check_names_differ(case.sublattices, {"group of the mesh": summary.regions})
    with case.blame("mesh.file" if table.file else "mesh"):
        check_size(summary.dim, summary.cells, table.degree, comm, len(case.sublattices) or 1)

    differs_from_whole = summary.bounds is not None or case.is_cut
    mesh = shape if may_stay_plain and not differs_from_whole else distribute(magnet, comm)
    mesh_of_heat = distribute(whole, comm) if case.tables.heat and differs_from_whole else None
    return Geometry(mesh, summary.regions, summary.bounds, mesh_of_heat)


def whole_cells(case: CheckedCase) -> tuple[Cells, list[str]]:
    """Returns all cells of a case, magnetic or not and with no cuts, and the names of the subdomains 1, 2, …

    It involves no other rank. Any subdomains beyond those that have names are grains.
    """
    whole, names = _whole(case, _plain_shape(case, MPI.COMM_SELF), MPI.COMM_SELF)
    assert whole
    return find_magnet(case, whole, None)[0], names


def refined_geometry(case: CheckedCase, space: Space) -> Geometry:
    """Returns the geometry of a mesh that was refined from the case's own, and so has only the magnet."""
    if case.tables.heat:
        may_have_gaps = has_formula_for_ms(case) or not all(each.present for each in case.compositions.values())
        if case.is_cut or may_have_gaps:
            raise InputError(
                "heat: its mesh cannot be refined with the magnet's, if they differ; compare separate runs"
            )
    return Geometry(space.mesh, regions={})


def build_grains(case: CheckedCase) -> Grains | None:
    """Returns the case's [grains], with `mesh.scale` applied to their size."""
    table = case.tables.grains
    if not table:
        return None
    return Grains(**dict(table) | {"size": table.size * case.tables.mesh.scale})


def couplings(case: CheckedCase) -> dict[tuple[int, int], float]:
    """Returns J by the pair of subdomain numbers, in the order of the case's interfaces."""
    numbers = {name: number for number, name in enumerate(case.regions, 1)}
    J = {}
    for table in case.interfaces.values():
        first, second = table.between
        J[numbers[first], numbers[second]] = table.J
    return J


def _plain_shape(case: CheckedCase, comm: MPI.Comm) -> fd.MeshGeometry | None:
    """Returns the case's shape if Firedrake makes it, before any periodicity, and else None."""
    counts = plain_counts(case)
    if not counts or case.tables.grains:
        return None
    checked_layout(case, comm)
    return build_shape(case, counts, comm)


def _whole(case: CheckedCase, shape: fd.MeshGeometry | None, comm: MPI.Comm) -> tuple[Cells | None, list[str]]:
    """Returns on rank 0 all cells, and the names of their subdomains. `shape` is the case's `_plain_shape`."""
    table = case.tables.mesh
    if shape is not None:
        whole = gather(shape)
        return (_periodic(whole, table.periodic) if whole and table.periodic else whole), []

    layout = None if table.file else checked_layout(case, comm)
    grains = build_grains(case)
    if grains and layout and not case.regions:
        return gather(grains.mesh(layout, comm=comm)), []
    whole = None
    names = list(case.regions)
    with together(comm):
        if comm.rank == 0 and layout:
            whole = cells_of(layout, grains.pattern(layout) if grains else None)
        elif comm.rank == 0:
            whole, names = read_mesh_file(case)
    return whole, names


def _is_all_magnetic(case: CheckedCase) -> bool:
    """Returns whether a case with no regions is sure to have no cell to leave out."""
    if case.kind == "model":
        return True
    return not has_formula_for_ms(case) and case.physics.Ms != 0


def _periodic(whole: Cells, axes: list[str]) -> Cells:
    dim = whole.points.shape[1]
    is_periodic = np.array([axis in axes for axis in AXES[:dim]])
    return whole.periodic(Box(*_bounds(whole), is_periodic))


def _bounds(cells: Cells) -> Bounds:
    return cells.points.min(axis=0), cells.points.max(axis=0)


def _cut_at_interfaces(case: CheckedCase, magnet: Cells) -> Cells:
    """Returns the magnet with separate points on either side of each interface, and of every grain boundary."""
    pairs = list(couplings(case))
    for (name, table), pair in zip(case.interfaces.items(), pairs):
        place = f"interfaces.{name}.between"
        for region, number in zip(table.between, pair):
            if not len(magnet.groups[number]):
                raise InputError(f"{place}: {region} is not magnetic; name the two magnets, which must touch")
        problem = mismatch(magnet, pair)
        if problem:
            raise InputError(f"{place}: {' and '.join(table.between)} {problem}")
    return cut_apart(cut_apart(magnet, bool(case.tables.grains)), pairs)


def _summary(whole: Cells | None, magnet: Cells | None, group_names: list[str]) -> Summary:
    assert whole and magnet
    has_left_out = len(magnet.cells) < len(whole.cells)
    magnetic_groups = {number: name for number, name in enumerate(group_names, 1) if len(magnet.groups[number])}
    return Summary(
        dim=magnet.points.shape[1],
        cells=len(magnet.cells),
        regions=column_names(magnetic_groups),
        bounds=_bounds(whole) if has_left_out else None,
    )


def column_names(names: Mapping[int, str]) -> dict[str, int]:
    """Returns the numbers of some named subdomains, each by a word that no spreadsheet takes for a formula."""
    numbers: dict[str, int] = {}
    for number, name in names.items():
        word = re.sub(r"^-|[^\w-]", "_", name)
        if word in numbers:
            word = f"{word}_{number}"
        numbers[word] = number
    return numbers
