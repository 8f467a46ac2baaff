"""The exact demagnetising field of a uniform u, from the potential of its charges: the jumps of Ms across facets."""

import firedrake as fd
import numpy as np

from ...space import Space
from ...support.simplices import barycentric, hat_slopes, volumes
from .newell import PAIRS
from .potential import Potential

#: Cells are taken this many at a time, to bound the memory.
CHUNK = 50_000
#: The potential is found at about this many points at least, by dimension.
TARGETS = {2: 30_000, 3: 150_000}


def uniform_loads(
    space: Space, Ms: np.ndarray, sources: np.ndarray, points: np.ndarray, weights: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """The symmetric tensors ∫ Ms w N[Ms], for the weight w of each site.

    `Ms` is by cell, and only the cells among `sources` make the field. `weights` are [site of a cell, point], for
    `points` in the reference cell, and `sites` number them.
    """
    (low, high), dim = space.bounds, space.dim
    # The potential is interpolated at one degree more. On a small mesh edges weigh more, and it can afford a few.
    affordable = int(space.degree * (TARGETS[dim] / space.scalar.dim()) ** (1 / dim))
    V = fd.FunctionSpace(space.mesh, "CG", int(np.clip(affordable, space.degree + 1, space.degree + 4)))
    size = (high - low).max()
    vertices, element = (space.vertices - low) / size, V.finat_element.fiat_equivalent
    corners, cells = np.array(element.ref_el.vertices), V.cell_node_list[: len(vertices)]
    inside = barycentric(np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()]), corners)
    targets, used = np.zeros((V.node_set.total_size, dim)), np.zeros(V.node_set.total_size, dtype=bool)
    for nodes, coordinates in zip(cells.T, inside):
        targets[nodes], used[nodes] = coordinates @ vertices, True
    psi = np.zeros((len(targets), 3))
    potential = Potential(*_charges(space, vertices, Ms * sources), (space.section or 0) / size, space.comm)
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


def _charges(space: Space, vertices: np.ndarray, Ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of all ranks' charged facets, and the jump of Ms times the normal on each."""
    V, corners = fd.FunctionSpace(space.mesh, "CG", 1), space.dim + 1
    # A facet is known by the sum of its vertices' random keys, which sorts far faster than their numbers.
    keys = np.random.default_rng(0).integers(2**63, size=V.dim(), dtype=np.uint64)
    keys = keys[V.dof_dset.lgmap.indices[V.cell_node_list[: len(Ms)]]]
    keys = (keys.sum(axis=1, keepdims=True) - keys).ravel()
    order = keys.argsort()
    same = (keys[order[1:]] == keys[order[:-1]]) & (Ms[order[1:] // corners] == Ms[order[:-1] // corners])
    cell, opposite = np.divmod(order[~(np.append(same, False) | np.append(False, same))[: len(order)]], corners)
    normals = -hat_slopes(vertices[cell])[np.arange(len(cell)), opposite]
    charges = Ms[cell, None] * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets = vertices[cell[:, None], (opposite[:, None] + np.arange(1, corners)) % corners]

    local = keys[corners * cell + opposite], facets, np.pad(charges, [(0, 0), (0, 3 - space.dim)])
    keys, facets, charges = map(np.concatenate, zip(*space.comm.allgather(local)))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    total = np.zeros((len(first), 3))
    np.add.at(total, which, charges)
    charged = np.abs(total).max(axis=1) > 1e-9 * np.abs(charges).max()
    return facets[first[charged]], total[charged]
