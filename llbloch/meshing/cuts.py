"""Takes the magnet out of a mesh, and cuts it along interfaces so that u may jump there."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np

from ..support.errors import InputError
from ..support.parallel import on_root, together
from ..support.simplices import Locator, components, facet_keys, twins
from .cells import Cells, distribute, gather, subdomains

#: Pairs of subdomain numbers, or True for every border between two subdomains.
Pairs = Sequence[tuple[int, int]] | bool


def _borders(whole: Cells, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The inner facets, each as the two corners opposite to it in `cells.ravel()`, and which of them are to be cut."""
    number = np.zeros(len(whole.cells), dtype=int)
    for n in whole.groups if isinstance(pairs, bool) else {n for pair in pairs for n in pair}:
        number[whole.groups[n]] = n
    facets = twins(facet_keys(whole.joined, whole.joined.max() + 1))
    sides = np.sort(number[facets // whole.cells.shape[1]], axis=1)
    wanted = pairs if isinstance(pairs, bool) else np.any([(sides == sorted(p)).all(axis=1) for p in pairs], axis=0)
    return facets, wanted & (sides[:, 0] != sides[:, 1])


def cut_apart(whole: Cells, pairs: Pairs) -> Cells:
    """A vertex gets a copy for each set of its cells that still meet through facets."""
    if not pairs:
        return whole
    (facets, is_cut), nodes, width = _borders(whole, pairs), whole.joined.ravel(), whole.cells.shape[1]
    corners = (facets // width * width)[..., None] + (facets[..., None] + np.arange(1, width)) % width
    corners = np.take_along_axis(corners, nodes[corners].argsort(axis=2), axis=2)
    copies = components(corners[~is_cut].swapaxes(1, 2).reshape(-1, 2), len(nodes))[1]
    # Bodies that meet only at a vertex elsewhere stay as they are.
    nodes = np.where(np.isin(nodes, nodes[corners[is_cut]]), nodes.max() + 1 + copies, nodes).astype(np.int64)
    _, first, cells = np.unique(nodes * len(whole.points) + whole.cells.ravel(), return_index=True, return_inverse=True)
    points = whole.points[whole.cells.ravel()[first]]
    return Cells(points, cells.reshape(-1, width), whole.groups, whole.box, nodes[first] if whole.box else None)


def mismatch(whole: Cells, pair: tuple[int, int]) -> str | None:
    """Why two subdomains have no interface, or one that covers only a part of their contact."""
    width = whole.cells.shape[1]
    keys, sides = facet_keys(whole.joined, whole.joined.max() + 1), [whole.groups[number] for number in pair]
    outer = np.delete(np.arange(len(keys)), twins(keys))
    cell, opposite = np.divmod(outer[np.isin(outer // width, sides[0])], width)
    vertices = whole.points[whole.cells[cell]]
    apex = vertices[np.arange(len(cell)), opposite]
    middle = (vertices.sum(axis=1) - apex) / (width - 1)
    touching = (Locator(whole.points[whole.cells[sides[1]]])(middle + 1e-4 * (middle - apex))[1] > -1e-9).any()
    if touching:
        return "touch, but their meshes do not match there; in Gmsh, join them with BooleanFragments or Coherence"
    if not _borders(whole, [pair])[1].any():
        return "do not touch; for a spacer, let them touch and leave it out of the mesh"
    return None


def magnetic_part(mesh: fd.MeshGeometry, without: Iterable[int] = (), cut: Pairs = ()) -> fd.MeshGeometry:
    """The mesh `without` some subdomains, and `cut` between pairs of them, or if True between all.

    The subdomains keep their numbers.
    """
    known, whole, without = subdomains(mesh), gather(mesh), list(without)
    for name, given in (("without", without), ("cut", [] if isinstance(cut, bool) else np.ravel(cut).tolist())):
        if missing := set(given) - set(known):
            raise InputError(f"{name}: the mesh has no subdomain {missing.pop()}; it has {known}")
    if whole:
        keep = np.ones(len(whole.cells), dtype=bool)
        for number in without:
            keep[whole.groups[number]] = False
        whole = whole.select(keep)
    if not on_root(mesh.comm, lambda: whole and len(whole.cells)):
        raise InputError("without: leaves no cell")
    with together(mesh.comm):
        whole = whole and cut_apart(whole, cut)
    return distribute(whole, mesh.comm)
