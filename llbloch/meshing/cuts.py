"""Takes the magnet out of a mesh, and cuts it along interfaces so that u may jump there.

A *corner* is a vertex of one cell, and is known by its place in `cells.ravel()`. It also stands for the cell's facet
that lies opposite to it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..support.errors import InputError
from ..support.parallel import on_root, together
from ..support.simplices import Locator, components, facet_keys, twins
from .cells import Cells, distribute, gather, subdomains

#: Pairs of subdomain numbers, or True for every border between two subdomains.
Pairs = Sequence[tuple[int, int]] | bool

#: What lies behind a facet is looked for at this fraction of its cell's height beyond it.
JUST_BEYOND = 1e-4
#: A point is in a cell if no barycentric coordinate is below minus this, which allows for rounding.
ROUNDING = 1e-9


class InnerFacets(NamedTuple):
    """The facets that two cells share."""

    #: The corner opposite to the facet in each of the two cells, as [facet, side].
    opposite: np.ndarray
    #: Whether each facet is to be cut.
    is_cut: np.ndarray


def magnetic_part(mesh: fd.MeshGeometry, without: Iterable[int] = (), cut: Pairs = ()) -> fd.MeshGeometry:
    """Returns the magnet in a mesh: without the parts that are not magnetic, and cut along its interfaces.

    The two sides of a cut have nodes of their own. So u may jump there, and only `Interfaces` couple them. Under MPI
    every rank must call it, and the whole mesh passes through rank 0.

    Args:
        mesh: A mesh with numbered subdomains, which keep their numbers.
        without: The numbers of the subdomains to leave out, such as a substrate.
        cut: The pairs of subdomains to cut apart, such as [(1, 2)], or True to cut between all of them. In a mesh
            that has both regions and grains, True cuts between the grains, and a second call can cut between regions.
    """
    without = list(without)
    known = subdomains(mesh)
    _require_subdomains("without", without, known)
    if not isinstance(cut, bool):
        _require_subdomains("cut", np.ravel(cut).tolist(), known)

    whole = gather(mesh)
    if whole:
        keep = np.ones(len(whole.cells), dtype=bool)
        for number in without:
            keep[whole.groups[number]] = False
        whole = whole.select(keep)
    cell_count = on_root(mesh.comm, lambda: len(whole.cells) if whole else 0)
    if cell_count == 0:
        raise InputError("without: leaves no cell")
    with together(mesh.comm):
        if whole:
            whole = cut_apart(whole, cut)
    return distribute(whole, mesh.comm)


def cut_apart(whole: Cells, pairs: Pairs) -> Cells:
    """Returns the mesh, cut along the borders between these subdomains.

    A vertex on a cut gets a copy for each set of its cells that still meet through facets. So where a cut ends inside
    the mesh, its rim stays joined.
    """
    if not pairs:
        return whole
    facets = _inner_facets(whole, pairs)
    nodes = whole.joined.ravel()
    on_facets = _corners_on(facets.opposite, whole)

    # Across a facet that is not cut, the two corners at each of its vertices stay together.
    stay_together = on_facets[~facets.is_cut].swapaxes(1, 2).reshape(-1, 2)
    _, copies = components(stay_together, len(nodes))
    # Only vertices on a cut are copied. Bodies that meet at a mere vertex elsewhere stay as they are.
    is_on_cut = np.isin(nodes, nodes[on_facets[facets.is_cut]])
    new_nodes = np.where(is_on_cut, nodes.max() + 1 + copies, nodes).astype(np.int64)

    # A new node has one point for each old point among its corners, which on a seam are its images.
    old_points = whole.cells.ravel()
    point_keys = new_nodes * len(whole.points) + old_points
    _, first_corner, cells = np.unique(point_keys, return_index=True, return_inverse=True)
    return Cells(
        points=whole.points[old_points[first_corner]],
        cells=cells.reshape(whole.cells.shape),
        groups=whole.groups,
        box=whole.box,
        nodes=new_nodes[first_corner] if whole.box else None,
    )


def mismatch(whole: Cells, pair: tuple[int, int]) -> str | None:
    """Returns why two subdomains have no interface, or one that covers only a part of their contact, or else None.

    The words go on from "the two subdomains".
    """
    first, second = pair
    behind_free_surface = _beyond_outer_facets(whole, whole.groups[first])
    locate_in_second = Locator(whole.points[whole.cells[whole.groups[second]]])
    _, depths = locate_in_second(behind_free_surface)
    if (depths > -ROUNDING).any():
        return "touch, but their meshes do not match there; in Gmsh, join them with BooleanFragments or Coherence"
    if not _inner_facets(whole, [pair]).is_cut.any():
        return "do not touch; for a spacer, let them touch and leave it out of the mesh"
    return None


def _require_subdomains(argument: str, given: list[int], known: list[int]) -> None:
    missing = set(given) - set(known)
    if missing:
        raise InputError(f"{argument}: the mesh has no subdomain {missing.pop()}; it has {known}")


def _facet_keys(whole: Cells) -> np.ndarray:
    """Returns a key for the facet opposite each corner, which the cell on its other side shares even across a seam."""
    cells = whole.joined
    return facet_keys(cells, cells.max() + 1)


def _inner_facets(whole: Cells, pairs: Pairs) -> InnerFacets:
    """Returns the facets that two cells share, and marks those between these subdomains."""
    # A cell may be in several subdomains, of which only those in the pairs count, or else the last.
    numbers = whole.groups if isinstance(pairs, bool) else set(np.ravel(pairs).tolist())
    subdomain_of_cell = np.zeros(len(whole.cells), dtype=int)
    for number in numbers:
        subdomain_of_cell[whole.groups[number]] = number

    opposite = twins(_facet_keys(whole))
    neighbours = opposite // whole.cells.shape[1]
    sides = np.sort(subdomain_of_cell[neighbours], axis=1)
    is_border = sides[:, 0] != sides[:, 1]
    if isinstance(pairs, bool):
        return InnerFacets(opposite, is_border & pairs)
    is_between_pair = [(sides == sorted(pair)).all(axis=1) for pair in pairs]
    return InnerFacets(opposite, is_border & np.any(is_between_pair, axis=0))


def _corners_on(opposite: np.ndarray, whole: Cells) -> np.ndarray:
    """Returns the corners on some inner facets as [facet, side, vertex], with both sides' vertices in one order."""
    per_cell = whole.cells.shape[1]
    cell, vertex = np.divmod(opposite[..., None], per_cell)
    other_vertices = (vertex + np.arange(1, per_cell)) % per_cell
    corners = cell * per_cell + other_vertices
    by_node = whole.joined.ravel()[corners].argsort(axis=2)
    return np.take_along_axis(corners, by_node, axis=2)


def _beyond_outer_facets(whole: Cells, among: np.ndarray) -> np.ndarray:
    """Returns a point just beyond the middle of each facet of the cells `among` that no other cell shares."""
    per_cell = whole.cells.shape[1]
    keys = _facet_keys(whole)
    unshared = np.delete(np.arange(len(keys)), twins(keys))
    unshared = unshared[np.isin(unshared // per_cell, among)]
    cell, opposite = np.divmod(unshared, per_cell)

    vertices = whole.points[whole.cells[cell]]
    apex = vertices[np.arange(len(cell)), opposite]
    middle = (vertices.sum(axis=1) - apex) / (per_cell - 1)
    return middle + JUST_BEYOND * (middle - apex)
