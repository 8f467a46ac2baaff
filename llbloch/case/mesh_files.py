"""Reads a case's Gmsh file, and finds the case's regions among its physical groups."""

import numpy as np
from mpi4py import MPI

from ..formats.gmsh import GmshMesh, read_gmsh
from ..meshing.cells import Cells
from ..meshing.sample import meeting, shared_out
from ..meshing.tiles import Tiles
from ..support.errors import InputError
from ..support.suggest import suggest
from .reader import CheckedCase
from .schema.mesh import check_axes
from .shapes import check_extent

#: With more named groups than this, only those that have a table in the case get columns in the history.
MAX_GROUPS = 20
#: A longer run of digits is no group's number.
MAX_DIGITS = 11


def read_mesh_file(case: CheckedCase) -> tuple[Cells, list[str]]:
    """Returns the cells with the scale applied, and the names of their subdomains in the order of their numbers."""
    table = case.tables.mesh
    assert table.file
    with case.blame("mesh.file"):
        file = read_gmsh(table.file)
    groups = _groups_of_regions(case, file)
    check_extent(case, table.scale * np.ptp(file.points, axis=0).max())
    check_axes(case.places, file.points.shape[1])
    whole = Cells(file.points * table.scale, file.cells, {})

    claims = {}
    for name, place in case.places.items():
        where = table.region(name, place).where if place.where else None
        if where:
            centres = Tiles(whole.points[whole.cells], MPI.COMM_SELF).centres
            claims[name] = meeting(name, where, whole, centres)
        else:
            claims[name] = np.isin(np.arange(len(file.cells)), file.groups[groups[name]])
    subdomains = shared_out(claims)

    names = list(claims)
    if len(file.names) <= MAX_GROUPS:
        for name, group in file.names.items():
            if group not in groups.values():
                names.append(name)
                subdomains[len(names)] = file.groups[group]
    return Cells(whole.points, whole.cells, subdomains), names


def _groups_of_regions(case: CheckedCase, file: GmshMesh) -> dict[str, int]:
    """Returns the physical group of each of the case's regions that has no `where`. They must not overlap."""
    names = list(case.regions)
    subdomain_of_cell = np.zeros(len(file.cells), dtype=int)
    groups = {}
    for number, name in enumerate(names, 1):
        if case.places[name].where:
            if name in file.names:
                raise InputError(f"regions.{name}.where: {name} is a physical group already; choose another name")
            continue
        groups[name] = _group(case, file, name)
        cells = file.groups[groups[name]]
        earlier = subdomain_of_cell[cells].max(initial=0)
        if earlier:
            raise InputError(f"regions.{name}: shares cells with regions.{names[earlier - 1]}; a cell has one material")
        subdomain_of_cell[cells] = number
    return groups


def _group(case: CheckedCase, file: GmshMesh, region: str) -> int:
    """Returns the number of the physical group of cells that has the region's name, or that name as its number."""
    if region in file.names:
        return file.names[region]
    if region.isdecimal() and len(region) <= MAX_DIGITS and int(region) in file.groups:
        return int(region)

    if region in file.other_names:
        cause = "is a group of boundaries or points; a region must be a group of cells"
    elif not file.groups:
        cause = "the mesh has no physical groups of cells; define them in Gmsh"
    else:
        cause = f"is no physical group of the mesh; {suggest(region, [*file.names, *map(str, file.groups)])}"
    raise InputError(f"{_where_named(case, region)} {cause}")


def _where_named(case: CheckedCase, region: str) -> str:
    """Returns how a message about a region begins. One with no keys of its own may stand only in an interface."""
    if not case.given_in(region):
        for name, interface in case.interfaces.items():
            if region in interface.between:
                return f"interfaces.{name}.between: {region}"
    return f"regions.{region}:"
