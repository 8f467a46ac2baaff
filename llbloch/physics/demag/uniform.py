"""The exact demagnetising field of a uniform u, from the potential of its charges: the jumps of Ms across facets."""

import itertools

import firedrake as fd
import numpy as np

from ...meshing.nodes import Nodes
from ...space import Space
from ...support.simplices import facet_keys, hat_slopes, twins, volumes
from .newell import PAIRS
from .potential import Potential

#: Cells are taken this many at a time, to bound the memory.
CHUNK = 50_000
#: The potential is found at about this many points at least, by dimension.
TARGETS = {2: 30_000, 3: 150_000}


def layer_normal(space: Space, Ms: np.ndarray) -> np.ndarray | None:
    """That of a periodic sample which is a stack of infinite layers, or zero if it fills all space."""
    normal = np.append(~space.box.periodic, True)[:3]
    if normal.sum() > 1 or _charges(space, space.vertices, Ms, opened=False)[1][:, ~normal].round(3).any():
        return None
    return normal.astype(float)


def uniform_loads(
    space: Space,
    Ms: np.ndarray,
    sources: np.ndarray,
    rule: tuple[np.ndarray, np.ndarray],
    sites: np.ndarray,
    images: np.ndarray,
) -> np.ndarray:
    """The symmetric tensors ∫ Ms w N[Ms], for the weight w of each site.

    `Ms` is by cell, and only the cells among `sources` make the field. The `rule` has points in the reference cell
    and weights [site of a cell, point], and `sites` number them. Each axis has so many `images` on either side.
    """
    (low, high), dim, (points, weights) = space.bounds, space.dim, rule
    # The potential is interpolated at one degree more. On a small mesh edges weigh more, and it can afford a few.
    affordable = int(space.degree * (TARGETS[dim] / space.scalar.dim()) ** (1 / dim))
    V = fd.FunctionSpace(space.mesh, "CG", int(np.clip(affordable, space.degree + 1, space.degree + 4)))
    size = (high - low).max()
    vertices, element = (space.vertices - low) / size, V.finat_element.fiat_equivalent
    cells, inside = V.cell_node_list[: len(vertices)], Nodes(V).inside
    if images.any():
        cells = space.box.opened(cells, inside @ space.vertices)[2]
    targets, used = np.zeros((cells.max(initial=0) + 1, dim)), np.zeros(cells.max(initial=0) + 1, dtype=bool)
    for nodes, coordinates in zip(cells.T, inside):
        targets[nodes], used[nodes] = coordinates @ vertices, True
    psi = np.zeros((len(targets), 3))
    facets, charges = _charges(space, vertices, Ms * sources, opened=True)
    shifts = np.array(list(itertools.product(*(range(-m, m + 1) for m in images)))) * (high - low) / size
    facets, charges = np.concatenate(facets + shifts[:, None, None]), np.tile(charges, (len(shifts), 1))
    potential = Potential(facets, charges, (space.section or 0) / size, space.comm)
    psi[used] = potential(targets[used])

    table = element.tabulate(1, points)
    derivatives = np.array([table[tuple(axis)] @ weights.T for axis in np.eye(dim, dtype=int)])
    loads = np.zeros((6, sites.max(initial=-1) + 1))
    for part in (slice(start, start + CHUNK) for start in range(0, len(cells), CHUNK)):
        moments = Ms[part] * volumes(vertices[part]) * size**dim
        along_edges = np.einsum("cna,kns->csak", psi[cells[part]], derivatives, optimize=True)
        N = np.pad(along_edges @ hat_slopes(vertices[part])[:, None, 1:], [(0, 0)] * 3 + [(0, 3 - dim)])
        if dim == 2:  # The trace is Ms.
            N[..., 2, 2] = np.outer(Ms[part] * sources[part], weights.sum(axis=1)) - N[..., 0, 0] - N[..., 1, 1]
        for load, (a, b) in zip(loads, PAIRS):
            np.add.at(load, sites[part].ravel(), (moments[:, None] * (N[..., a, b] + N[..., b, a]) / 2).ravel())
    return loads.T


def _charges(space: Space, vertices: np.ndarray, Ms: np.ndarray, opened: bool) -> tuple[np.ndarray, np.ndarray]:
    """The corners of all ranks' charged facets, and the jump of Ms times the normal on each.

    If a periodic sample is `opened`, its seams are faces.
    """
    V, corners = fd.FunctionSpace(space.mesh, "CG", 1), space.dim + 1
    numbers, copies = V.dof_dset.lgmap.indices[V.cell_node_list[: len(Ms)]], 1
    if opened and space.box.periodic.any():
        numbers, copies = space.box.keys(numbers, space.vertices), 8
    keys = facet_keys(numbers, copies * V.dim())
    inner = twins(keys)
    uncharged = inner[Ms[inner[:, 0] // corners] == Ms[inner[:, 1] // corners]]
    cell, opposite = np.divmod(np.delete(np.arange(len(keys)), uncharged), corners)
    normals = -hat_slopes(vertices[cell])[np.arange(len(cell)), opposite]
    charges = Ms[cell, None] * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets = vertices[cell[:, None], (opposite[:, None] + np.arange(1, corners)) % corners]

    local = keys[corners * cell + opposite], facets, np.pad(charges, [(0, 0), (0, 3 - space.dim)])
    keys, facets, charges = map(np.concatenate, zip(*space.comm.allgather(local)))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    total = np.zeros((len(first), 3))
    np.add.at(total, which, charges)
    charged = np.abs(total).max(axis=1) > 1e-9 * np.abs(charges).max(initial=0)
    return facets[first[charged]], total[charged]
