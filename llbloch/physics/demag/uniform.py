"""The exact demagnetising field of a uniform u, from the potential of its charges: the jumps of Ms across facets.

With ψ_a the potential for a u along the axis a, the field is −N u, where N_ab = ∂ψ_a/∂x_b. The trace of N is the Ms of
the source, and so is 0 outside it.

The potential is interpolated in each cell, and the field is the interpolant's gradient. That is poor next to an edge of
the charges, where the potential is not smooth. It matters where a small energy is the difference of large ones, as it
is between close bodies and along flat cells. There the potential is integrated over the surface by a finer rule.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from FIAT import FiniteElement, create_quadrature, ufc_simplex

from ...meshing.nodes import Nodes
from ...space import Space
from ...support.internals import cell_nodes, fiat_element
from ...support.simplices import barycentric, hat_slopes, kd_tree, volumes
from .potential import Potential
from .sites import MOST_EXTRA_DEGREES, MomentSites, sum_by
from .surface import Charges, Facets, Surface
from .tensors import PAIRS, as_symmetric

#: Cells are taken this many at a time, to bound the memory.
BATCH = 50_000
#: The potential is found at about this many points at least, by dimension.
TARGETS = {2: 30_000, 3: 150_000}
#: More colours than this share the points that so many would get.
FULL_COLOURS = 3
#: A cell is flat if an edge is this many times its least height. The tetrahedra of a cube reach √6.
FLAT = 3.9
#: The degree of the finer rule, by dimension.
FINE_DEGREE = {2: 27, 3: 12}
#: It serves facets within so many of their diameters of an edge.
NEAR_EDGE = 0.9
#: A facet is broad if its width is this many times its cell's height over it.
BROAD = 2.1
#: A flat cell takes the normal of a broad facet that lies within so many of the largest one's diameters.
NEAR_BROAD = 2


class _FineRule(NamedTuple):
    """The finer rule on a facet."""

    #: Barycentric coordinates, and weights that add up to 1.
    points: np.ndarray
    weights: np.ndarray
    #: The mean [opposite vertex, node] of each of the potential's shape functions over each facet of a cell.
    shape_means: np.ndarray


class _Corrections(NamedTuple):
    """What the finer rule adds to the mean of N [3, axis] over some cells. A cell comes once for each of its facets."""

    cells: np.ndarray
    changes: np.ndarray


class UniformField:
    """Finds the loads of a u that is uniform in some cells, and zero in the others.

    Args:
        sites: Where the loads act.
        colours: The number of colours that the magnet's bodies have, for each of which the field is wanted.
    """

    def __init__(self, sites: MomentSites, colours: int) -> None:
        space = sites.space
        self._sites = sites
        self._space = space
        low, high = space.bounds
        #: The unit of all lengths here.
        self._size = (high - low).max()
        self._vertices = (space.vertices - low) / self._size
        self._periods = space.box.periods / self._size
        self._surface = Surface(space, self._vertices, self._periods)

        V = fd.FunctionSpace(space.mesh, "CG", _potential_degree(space, colours))
        #: The points at which the potential is found, and the numbers [cell, node] of those of each cell.
        self._targets, self._cell_targets = _nodes_of_own_cells(V, self._vertices)
        element = fiat_element(V)
        table = element.tabulate(1, sites.rule_points)
        first_derivatives = [table[tuple(axis)] for axis in np.eye(space.dim, dtype=int)]
        #: The shape functions' derivatives [axis, node, site] in the reference cell, integrated with each weight w.
        self._derivatives = np.array(first_derivatives) @ sites.rule_weights.T
        self._fine_rule = _fine_rule(element, space.dim)

        #: The facets that get the finer rule if they are near an edge. And for each cell, the direction in which the
        #: field is found from the trace, or zero.
        self._fine_facets, self._thin_directions = self._where_to_mend(has_close_bodies=colours > 1)

    def loads(self, is_source: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """Returns the symmetric tensors μ0 ∫ Ms w N, for the weight w of each site. It is collective.

        Args:
            is_source: Whether each of this rank's own cells makes the field.
            labels: The row of the result that each [cell, site of the cell] is added to.
            count: The number of rows.
        """
        sites = self._sites
        space = self._space
        source_Ms = sites.Ms * is_source
        charges = self._surface.charges(source_Ms)
        # These two are by the axes x, y and z.
        is_charged = np.count_nonzero(charges.densities, axis=0) > 0
        is_open = np.pad(self._periods, (0, 3 - space.dim)) == 0
        if space.dim == 2:
            is_charged[2] = True  # A film's faces are charged too.

        traces = source_Ms
        if not is_open.any():
            # A sample that fills all space has no surface, so its mean M makes no field.
            mean_Ms = space.comm.allreduce(source_Ms @ volumes(self._vertices)) / self._periods.prod()
            traces = source_Ms - mean_Ms

        if np.count_nonzero(is_charged | is_open) <= 1:
            # In a stack of infinite layers the field is along the normal, so the trace is all of it.
            along_normal = as_symmetric(np.diag(is_charged.astype(float)))
            strengths = traces[:, None] * sites.moments
            return sites.energy_scale * sum_by(labels, strengths[..., None] * along_normal, count)

        psi, corrections = self._potentials(charges)
        loads = np.zeros((count, len(PAIRS)))
        for start in range(0, len(labels), BATCH):
            cells = slice(start, start + BATCH)
            N = self._weighted_means(psi, corrections, traces, cells)
            # A direction without charges makes no field. As N is symmetric, it feels none either.
            N *= np.outer(is_charged, is_charged)
            cell_moments = sites.Ms[cells] * volumes(self._vertices[cells]) * self._size**space.dim
            cell_loads = cell_moments[:, None, None] * as_symmetric(N)
            for component, values in zip(loads.T, cell_loads.reshape(-1, len(PAIRS)).T):
                np.add.at(component, labels[cells].ravel(), values)
        return sites.energy_scale * loads

    def _where_to_mend(self, has_close_bodies: bool) -> tuple[Facets, np.ndarray]:
        """Returns the facets that may get the finer rule, and each cell's thin direction. It is collective."""
        surface = self._surface
        corner_count = self._space.dim + 1
        batches = np.array_split(self._vertices, len(self._vertices) // BATCH + 1)
        is_flat = np.concatenate([_are_flat(batch) for batch in batches])
        borders = surface.borders(self._sites.Ms)
        if not has_close_bodies:
            borders = borders[is_flat[borders // corner_count]]

        # The interpolant errs alike on both broad faces of a flat cell, so it must not be mended on one alone.
        if self._space.dim == 2:
            of_flat_cells = np.flatnonzero(np.repeat(is_flat, corner_count))
            between_flat_cells = np.setdiff1d(of_flat_cells, surface.borders(is_flat.astype(float)))
            across_film = np.broadcast_to([0.0, 0.0, 1.0], (len(is_flat), 3))
            return surface.facets(np.union1d(borders, between_flat_cells)), across_film
        # In 3D the inner facets near edges would be too many, and the trace does their work.
        facets = surface.facets(borders)
        is_broad = _widths(facets.corners) > BROAD * facets.heights
        broad_faces = facets.select(is_broad & is_flat[facets.cells])
        return facets.select(~is_broad), self._nearest_normals(is_flat, broad_faces)

    def _nearest_normals(self, is_wanted: np.ndarray, facets: Facets) -> np.ndarray:
        """Returns for the wanted cells the normal of the nearest of all ranks' `facets`, if one is close, or zero."""
        by_rank = self._space.comm.allgather((facets.corners, facets.normals))
        corners, normals = map(np.concatenate, zip(*by_rank))
        result = np.zeros((len(is_wanted), 3))
        if len(corners):
            centres = self._vertices[is_wanted].mean(axis=1)
            limit = NEAR_BROAD * _diameters(corners).max()
            _, nearest = kd_tree(corners.mean(axis=1)).query(centres, distance_upper_bound=limit)
            # Where none is close, the tree gives the place after the last.
            result[is_wanted] = np.vstack([normals, np.zeros(3)])[nearest]
        return result

    def _potentials(self, charges: Charges) -> tuple[np.ndarray, _Corrections]:
        """Returns the potentials [target, 3], and the corrections by the finer rule."""
        dim = self._space.dim
        rule = self._fine_rule
        facets = self._fine_facets
        if len(facets.cells):
            reaches = NEAR_EDGE * _diameters(facets.corners)
            distances = self._surface.distances_to_edges(charges, facets.corners.mean(axis=1), reaches.max())
            facets = facets.select(distances < reaches)

        thickness = (self._space.section or 0) / self._size
        potential = Potential(charges.corners, charges.densities, thickness, self._periods)
        fine_targets = (rule.points @ facets.corners).reshape(-1, dim)
        both = potential(np.concatenate([self._targets, fine_targets]))
        psi, fine_psi = np.split(both, [len(self._targets)])

        # By Gauss's theorem, a cell's mean gradient is the sum over its facets of the mean of ψ, times the normal,
        # times the facet's area over the cell's volume. That ratio is the dimension over the height.
        fine_means = rule.weights @ fine_psi.reshape(-1, len(rule.weights), 3)
        at_nodes = psi[self._cell_targets[facets.cells]]
        interpolant_means = np.einsum("fn,fna->fa", rule.shape_means[facets.opposite], at_nodes)
        scaled_normals = dim * facets.normals / facets.heights[:, None]
        changes = (fine_means - interpolant_means)[:, :, None] * scaled_normals[:, None]
        return psi, _Corrections(facets.cells, changes)

    def _weighted_means(
        self, psi: np.ndarray, corrections: _Corrections, traces: np.ndarray, cells: slice
    ) -> np.ndarray:
        """Returns the means [cell, site, 3, 3] of w N over some cells, for the weight w of each of their sites."""
        shares = self._sites.volume_shares
        at_nodes = psi[self._cell_targets[cells]]
        along_edges = np.einsum("cna,kns->csak", at_nodes, self._derivatives, optimize=True)
        gradients = along_edges @ hat_slopes(self._vertices[cells])[:, None, 1:]

        is_here = (corrections.cells >= cells.start) & (corrections.cells < cells.stop)
        changes = shares[:, None, None] * corrections.changes[is_here, None]
        np.add.at(gradients, corrections.cells[is_here] - cells.start, changes)

        N = np.zeros((*gradients.shape[:2], 3, 3))
        N[..., : self._space.dim] = gradients
        # The trace is known. That gives the component across a film, and mends the one across a flat cell.
        lacking = np.outer(traces[cells], shares) - np.trace(N, axis1=2, axis2=3)
        thin = self._thin_directions[cells]
        return N + np.einsum("cs,ca,cb->csab", lacking, thin, thin, optimize=True)


def _potential_degree(space: Space, colours: int) -> int:
    """Returns the degree at which the potential is interpolated.

    It is one more than that of u. On a small mesh the edges weigh more, and it can afford a few more.
    """
    budget = TARGETS[space.dim] * min(FULL_COLOURS / colours, 1)
    affordable = int(space.degree * (budget / space.scalar.dim()) ** (1 / space.dim))
    lowest = space.degree + 1
    return int(np.clip(affordable, lowest, lowest + MOST_EXTRA_DEGREES))


def _nodes_of_own_cells(V: fd.FunctionSpace, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the coordinates of the nodes of V in this rank's own cells, and the numbers [cell, node] among them."""
    nodes = cell_nodes(V)[: len(vertices)]
    is_used = np.zeros(nodes.max(initial=-1) + 1, dtype=bool)
    is_used[nodes] = True
    new_numbers = np.cumsum(is_used, dtype=np.int32) - 1
    of_cell = new_numbers[nodes]
    coordinates = np.empty((is_used.sum(), vertices.shape[2]))
    for numbers, in_cell in zip(of_cell.T, Nodes(V).inside):
        coordinates[numbers] = in_cell @ vertices
    return coordinates, of_cell


def _fine_rule(element: FiniteElement, dim: int) -> _FineRule:
    facet = ufc_simplex(dim - 1)
    rule = create_quadrature(facet, FINE_DEGREE[dim])
    points = barycentric(rule.get_points(), np.array(facet.vertices))
    weights = rule.get_weights() / rule.get_weights().sum()
    shape_means = []
    for opposite in range(dim + 1):
        corners = np.delete(element.ref_el.vertices, opposite, axis=0)
        shapes = element.tabulate(0, points @ corners)[(0,) * dim]
        shape_means.append(shapes @ weights)
    return _FineRule(points, weights, np.array(shape_means))


def _diameters(simplices: np.ndarray) -> np.ndarray:
    """Returns the longest edge of each, from the coordinates [simplex, vertex, axis]."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    return np.linalg.norm(simplices[:, first] - simplices[:, second], axis=2).max(axis=1)


def _widths(triangles: np.ndarray) -> np.ndarray:
    """Returns the least height of each."""
    edges = triangles[:, 1:] - triangles[:, :1]
    twice_areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return twice_areas / _diameters(triangles)


def _are_flat(cells: np.ndarray) -> np.ndarray:
    """Returns whether each is flat. Its steepest hat function has a slope of one over its least height."""
    steepest_slopes = np.linalg.norm(hat_slopes(cells), axis=2).max(axis=1)
    return _diameters(cells) * steepest_slopes > FLAT
