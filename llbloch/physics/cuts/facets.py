"""Finds the facets at which a mesh has been cut, and for each the nodes on its other side."""

import dataclasses
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex

from ...meshing.box import Box
from ...space import Space
from ...support.internals import cell_nodes, fiat_element, global_numbers
from ...support.simplices import barycentric, extents, facet_keys, hat_slopes, kd_tree, twins, volumes

#: Two facets face each other if their centres are closer than this fraction of the smallest cell.
SAME_PLACE = 1e-5


@dataclass(frozen=True, eq=False)
class CutFacets:
    """The facets of this rank's own cells that lie on a cut. Each cut is listed twice, once from either side.

    The first axis of every array is the facet. Nodes have their global numbers.
    """

    #: The cell that has the facet, and which of its vertices is opposite to it.
    cell: np.ndarray
    opposite: np.ndarray
    #: The nodes on the facet, and the nodes in the same places on the other side.
    nodes: np.ndarray
    across: np.ndarray
    #: The subdomain of the cell, and that on the other side.
    subdomains: np.ndarray
    #: The unit normal, which points out of the cell.
    normal: np.ndarray
    #: The mass matrix of the facet's nodes.
    mass: np.ndarray

    def __len__(self) -> int:
        return len(self.cell)

    def select(self, chosen: np.ndarray) -> "CutFacets":
        """Returns those for which the Boolean array `chosen` is true."""
        return CutFacets(**{field.name: getattr(self, field.name)[chosen] for field in dataclasses.fields(self)})

    def between(self, pair: tuple[int, int]) -> np.ndarray:
        """Returns whether each lies between these two subdomains."""
        return (np.sort(self.subdomains, axis=1) == sorted(pair)).all(axis=1)


def nodes_on_facets(space: Space) -> np.ndarray:
    """Returns, for the facet opposite each vertex of a cell, which of the cell's nodes lie on it."""
    return np.array([np.flatnonzero(np.abs(depth) < 1e-9) for depth in space.inside.T])


def find_cuts(space: Space, subdomain: np.ndarray) -> CutFacets:
    """Returns the cut facets, given the subdomain number of each of this rank's own cells. It is collective."""
    corners = fd.FunctionSpace(space.mesh, "CG", 1)
    vertex_numbers = global_numbers(corners)[cell_nodes(corners)[: len(space.cells)]]
    keys = facet_keys(vertex_numbers, corners.dim())
    # A facet that two cells share is on no cut.
    unshared = np.delete(np.arange(len(keys)), twins(keys))
    cell, opposite = np.divmod(unshared, space.dim + 1)

    vertices = space.vertices[cell]
    on_facet = nodes_on_facets(space)[opposite]
    nodes = global_numbers(space.scalar)[space.cells[cell[:, None], on_facet]]
    positions = space.inside[on_facet] @ vertices
    found, across, other_subdomain = _other_sides(
        space, keys[unshared], positions, extents(vertices), nodes, subdomain[cell]
    )

    # The hat function of the opposite vertex rises from 0 on the facet to 1 at the cell's height.
    slope = hat_slopes(vertices)[np.arange(len(cell)), opposite]
    height = 1 / np.linalg.norm(slope, axis=1)
    area = space.dim * volumes(vertices) / height
    facets = CutFacets(
        cell=cell,
        opposite=opposite,
        nodes=nodes,
        across=across,
        subdomains=np.column_stack([subdomain[cell], other_subdomain]),
        normal=-height[:, None] * slope,
        mass=area[:, None, None] * _unit_masses(space)[opposite],
    )
    return facets.select(found)


def _unit_masses(space: Space) -> np.ndarray:
    """Returns the mass matrix of the facet opposite each vertex, for an area of 1."""
    element = fiat_element(space.scalar)
    if space.dim == 1 or (space.quadrature, space.degree) == ("nodal", 1):
        # Lumped where the cells' own mass is, or else the points of the facet would be the stiffest of all.
        points = np.eye(space.dim)
        weights = np.ones(space.dim)
    else:
        facet = ufc_simplex(space.dim - 1)
        rule = create_quadrature(facet, 2 * space.full_degree)
        points = barycentric(rule.get_points(), np.array(facet.vertices))
        weights = rule.get_weights()
    masses = []
    for opposite, on_facet in enumerate(nodes_on_facets(space)):
        in_cell = np.insert(points, opposite, 0, axis=1) @ np.array(element.ref_el.vertices)
        shapes = element.tabulate(0, in_cell)[(0,) * space.dim][on_facet]
        masses.append((shapes * weights) @ shapes.T / weights.sum())
    return np.array(masses)


def _other_sides(space: Space, *facets: np.ndarray) -> list[np.ndarray]:
    """Runs `_pair_up` on the facets of all ranks together, and returns this rank's part of each result."""
    by_rank = space.comm.gather(facets)
    box = space.box
    answers = None
    if by_rank:
        results = _pair_up(box, *(np.concatenate(parts) for parts in zip(*by_rank)))
        ends = np.cumsum([len(keys) for keys, *_ in by_rank])[:-1]
        answers = list(zip(*(np.split(result, ends) for result in results)))
    return space.comm.scatter(answers)


def _pair_up(
    box: Box, keys: np.ndarray, positions: np.ndarray, sizes: np.ndarray, nodes: np.ndarray, subdomain: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns whether each facet faces another, and if so that one's nodes, in the same order, and its subdomain."""
    # A key that comes twice belongs to a facet between two ranks' cells.
    candidates = np.delete(np.arange(len(keys)), twins(keys))
    centres = positions.mean(axis=1)
    points, periods = box.tree(centres[candidates])
    distance = SAME_PLACE * sizes[candidates].min(initial=np.inf)
    pairs = candidates[kd_tree(points, boxsize=periods).query_pairs(distance, output_type="ndarray")]
    own = pairs.ravel()
    other = pairs[:, ::-1].ravel()

    # Offsets from the centre are the same on both sides, even across a periodic seam.
    offsets = positions - centres[:, None]
    distances = np.linalg.norm(offsets[own, :, None] - offsets[other, None], axis=3)
    across = nodes.copy()
    across[own] = np.take_along_axis(nodes[other], distances.argmin(axis=2), axis=1)
    other_subdomain = subdomain.copy()
    other_subdomain[own] = subdomain[other]
    return np.isin(np.arange(len(keys)), own), across, other_subdomain
