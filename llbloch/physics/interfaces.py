"""The coupling across cuts in the mesh, with an energy per area of |J|/2 |u₁ − sign(J) u₂|²."""

import math
from collections.abc import Mapping

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex

from ..meshing.box import Box
from ..meshing.cells import cells_in, subdomains
from ..space import Space
from ..support.errors import InputError
from ..support.parallel import together
from ..support.simplices import barycentric, extents, facet_keys, hat_slopes, kd_tree, twins, volumes
from ..support.sparse import Product, from_entries

Couplings = Mapping[tuple[int, int], float] | float
Continuity = Mapping[tuple[int, int], bool | None] | bool | None


class Interfaces:
    """An operator for `Model` or `Material.model`, on a mesh that `magnetic_part` has cut.

    `J` maps pairs of subdomain numbers to their coupling, or is one number for all cuts.
    """

    name = "interfaces"

    def __init__(self, space: Space, J: Couplings, continuous: Continuity = None) -> None:
        self.continuous = continuous
        self.space, by_pair = space, J if isinstance(J, Mapping) else {}
        for value in by_pair.values() if isinstance(J, Mapping) else [J]:
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise InputError(f"J: must be a finite number, but is {value!r}")
        number, known = np.zeros(len(space.cells), dtype=int), subdomains(space.mesh)
        for n in sorted({n for pair in by_pair for n in pair}):
            if n not in known:
                raise InputError(f"J: the mesh has no subdomain {n}; it has {known}")
            number[cells_in(space.mesh, n)] = n
        parts, box, empty = space.comm.gather(_open_facets(space, number)), space.box, np.empty(0, dtype=int)
        #: The rows, columns and values of its matrix for one component. Rank 0 has them all.
        self.entries = empty, empty, np.empty(0)
        with together(space.comm):
            if parts:
                self.entries = _entries(box, J, len(known), *map(np.concatenate, zip(*parts)))
        self._product = Product(self.matrix(3, blocks=False))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._product(u)

    def matrix(self, components: int, fields: int = 1, blocks: bool = True) -> fd.PETSc.Mat:
        """With `blocks` it stores the zeros between components, or PETSc would no longer smooth a node's together."""
        owned, (rows, columns, values) = self.space.scalar.node_set.size, self.entries
        starts = np.cumsum([0, *self.space.comm.allgather(owned)])

        def places(nodes: np.ndarray) -> np.ndarray:
            start = starts[np.searchsorted(starts, nodes, side="right") - 1]
            return components * (nodes + (fields - 1) * start)[:, None] + np.arange(components)

        size = fields * components * owned
        if not blocks:
            return from_entries(self.space.comm, size, places(rows), places(columns), values[:, None])
        entries = places(rows)[..., None], places(columns)[:, None], values[:, None, None] * np.eye(components)
        return from_entries(self.space.comm, size, *entries)


def _open_facets(space: Space, number: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those that only one of this rank's cells has: their keys, subdomains, nodes, nodes' positions and masses."""
    V, width = fd.FunctionSpace(space.mesh, "CG", 1), space.dim + 1
    keys = facet_keys(V.dof_dset.lgmap.indices[V.cell_node_list[: len(number)]], V.dim())
    cell, opposite = np.divmod(np.delete(np.arange(len(keys)), twins(keys)), width)
    vertices, (on, masses) = space.vertices[cell], _reference(space)
    slopes = hat_slopes(vertices)[np.arange(len(cell)), opposite]
    areas = space.dim * volumes(vertices) * np.linalg.norm(slopes, axis=1) * (space.section or 1)
    nodes = space.scalar.dof_dset.lgmap.indices[space.cells[cell[:, None], on[opposite]]]
    positions = space.inside[on[opposite]] @ vertices
    masses = areas[:, None, None] * masses[opposite]
    return keys[width * cell + opposite], number[cell], nodes, positions, masses, extents(vertices)


def _reference(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """For the facet opposite each vertex: the cell's nodes on it, and their mass matrix for an area of 1."""
    element, points, weights = space.scalar.finat_element.fiat_equivalent, np.eye(space.dim), np.ones(space.dim)
    # Lumped where the cells' own mass is, or else the points of the facet would be the stiffest of all.
    if space.dim > 1 and (space.quadrature, space.degree) != ("nodal", 1):
        rule = create_quadrature(facet := ufc_simplex(space.dim - 1), 2 * space.full_degree)
        points, weights = barycentric(rule.get_points(), np.array(facet.vertices)), rule.get_weights()
    on, masses = [], []
    for opposite in range(space.dim + 1):
        on.append(np.flatnonzero(np.abs(space.inside[:, opposite]) < 1e-9))
        at = np.insert(points, opposite, 0, axis=1) @ np.array(element.ref_el.vertices)
        shapes = element.tabulate(0, at)[(0,) * space.dim][on[-1]]
        masses.append((shapes * weights) @ shapes.T / weights.sum())
    return np.array(on), np.array(masses)


def _entries(box: Box, J: Couplings, parts: int, keys: np.ndarray, *facets: np.ndarray) -> tuple:
    # Those that two ranks have are not open after all.
    number, nodes, positions, masses, sizes = (np.delete(array, twins(keys), axis=0) for array in facets)
    centres, boxsize = box.tree(positions.mean(axis=1))
    pairs = kd_tree(centres, boxsize=boxsize).query_pairs(1e-5 * sizes.min(initial=np.inf), output_type="ndarray")
    if isinstance(J, Mapping):
        strengths, sides = np.zeros(len(pairs)), np.sort(number[pairs], axis=1)
        for pair, value in J.items():
            if pair[0] == pair[1] or (pair[::-1] in J):
                raise InputError(f"J: {pair} must name two subdomains, and only once")
            if not (found := (sides == sorted(pair)).all(axis=1)).any():
                raise InputError(f"J: the subdomains {pair} meet at no cut; see `cut` of llbloch.magnetic_part")
            strengths[found] = value
    elif parts > 1 and not len(pairs):
        raise InputError("J: the mesh has no cuts; make them with llbloch.magnetic_part(mesh, cut=True)")
    else:
        strengths = np.full(len(pairs), J)
    first, second = pairs.T
    offsets = positions - positions.mean(axis=1, keepdims=True)
    match = np.linalg.norm(offsets[first, :, None] - offsets[second, None], axis=3).argmin(axis=2)
    both = np.hstack([nodes[first], np.take_along_axis(nodes[second], match, axis=1)])
    own, other = (factor[:, None, None] * masses[first] for factor in (np.abs(strengths), -strengths))
    rows, columns, values = np.broadcast_arrays(both[..., None], both[:, None], np.block([[own, other], [other, own]]))
    kept = np.abs(values) > 1e-13 * np.abs(values).max(axis=(1, 2), keepdims=True, initial=0)
    return rows[kept], columns[kept], values[kept]
