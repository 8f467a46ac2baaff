"""The exact demagnetising field of a uniform u, from the potential of its charges: the jumps of Ms across facets.

The potential is interpolated in each cell, and the field is the interpolant's gradient. That is poor next to an edge of
the charges, where the potential is not smooth. It matters where a small energy is the difference of large ones, as it
is between close bodies and along flat cells. There the potential is integrated over the surface by a finer rule.
"""

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex

from ...meshing.nodes import Nodes
from ...support.internals import cell_nodes, fiat_element
from ...support.simplices import barycentric, hat_slopes, kd_tree, volumes
from .newell import as_symmetric
from .potential import Potential
from .sites import Sites, sum_by
from .surface import Charges, Facets, Surface

#: Cells are taken this many at a time, to bound the memory.
CHUNK = 50_000
#: The potential is found at about this many points at least, by dimension.
TARGETS = {2: 30_000, 3: 150_000}
#: More colours than this share the points that so many would get.
FULL_COLOURS = 3
#: A cell is flat if an edge is this many times its least height. The tetrahedra of a cube reach √6.
FLAT = 3.9
#: The degree of the finer rule, by dimension. It serves facets within so many of their diameters of an edge.
FINE_DEGREE, NEAR_EDGE = {2: 27, 3: 12}, 0.9
#: A facet is broad if its width is this many times its cell's height over it.
BROAD = 2.1


class UniformField:
    """Finds the loads of a u that is uniform in some cells, and zero in the others.

    Args:
        sites: Where the loads act.
        colours: The number of colours that the magnet's bodies have, for each of which the field is wanted.
    """

    def __init__(self, sites: Sites, colours: int) -> None:
        self.sites = sites
        space = sites.space
        low, high = space.bounds
        #: The unit of all lengths here.
        self.size = (high - low).max()
        self.vertices = (space.vertices - low) / self.size
        self.periods = space.box.periods / self.size
        self.surface = Surface(space, self.vertices, self.periods)

        # The potential is interpolated at one degree more. On a small mesh edges weigh more, and it can afford a few.
        budget = TARGETS[space.dim] * min(FULL_COLOURS / colours, 1)
        affordable = int(space.degree * (budget / space.scalar.dim()) ** (1 / space.dim))
        V = fd.FunctionSpace(space.mesh, "CG", int(np.clip(affordable, space.degree + 1, space.degree + 4)))
        nodes_of_cells = cell_nodes(V)[: len(self.vertices)]
        is_used = np.zeros(nodes_of_cells.max(initial=-1) + 1, dtype=bool)
        is_used[nodes_of_cells] = True
        #: The points at which the potential is found, and those of each cell.
        self.targets = np.empty((is_used.sum(), space.dim))
        self.cell_targets = (np.cumsum(is_used, dtype=np.int32) - 1)[nodes_of_cells]
        for targets, coordinates in zip(self.cell_targets.T, Nodes(V).inside):
            self.targets[targets] = coordinates @ self.vertices
        element = fiat_element(V)
        table = element.tabulate(1, sites.points)
        #: The derivatives [axis, target, site] in the reference cell, integrated with each site's weight.
        self.derivatives = np.array([table[tuple(axis)] @ sites.weights.T for axis in np.eye(space.dim, dtype=int)])

        rule = create_quadrature(facet := ufc_simplex(space.dim - 1), FINE_DEGREE[space.dim])
        #: The finer rule on a facet, in barycentric coordinates.
        self.fine_points = barycentric(rule.get_points(), np.array(facet.vertices))
        self.fine_weights = rule.get_weights() / rule.get_weights().sum()
        #: The mean [opposite vertex, target] of each shape function over each facet.
        self.facet_means = np.empty((space.dim + 1, nodes_of_cells.shape[1]))
        for opposite, means in enumerate(self.facet_means):
            corners = np.delete(element.ref_el.vertices, opposite, axis=0)
            means[:] = element.tabulate(0, self.fine_points @ corners)[(0,) * space.dim] @ self.fine_weights

        chunks = np.array_split(self.vertices, len(self.vertices) // CHUNK + 1)
        is_flat = np.concatenate([_are_flat(chunk) for chunk in chunks])
        borders = self.surface.borders(sites.Ms)
        borders = borders[(colours > 1) | is_flat[borders // (space.dim + 1)]]
        # The interpolant errs alike on both broad faces of a flat cell, so it must not be mended on one alone.
        if space.dim == 2:
            between_flat = np.setdiff1d(np.flatnonzero(np.repeat(is_flat, 3)), self.surface.borders(1.0 * is_flat))
            #: Those that get the finer rule if they are near an edge.
            self.fine_facets = self.surface.facets(np.union1d(borders, between_flat))
            #: For each cell, the direction in which the field is found from the trace, or zero.
            self.thin_directions = np.broadcast_to([0.0, 0.0, 1.0], (len(is_flat), 3))
        else:
            # Here the inner facets near edges would be too many, and the trace does their work.
            facets = self.surface.facets(borders)
            is_broad = _widths(facets.corners) > BROAD * facets.heights
            self.fine_facets = facets.select(~is_broad)
            self.thin_directions = self._nearest_normals(is_flat, facets.select(is_broad & is_flat[facets.cells]))

    def loads(self, sources: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """Returns the symmetric tensors μ0 ∫ Ms w N[Ms], for the weight w of each site. It is collective.

        Args:
            sources: Whether each of this rank's own cells makes the field.
            labels: The row of the result that each [cell, site of the cell] is added to.
            count: The number of rows.
        """
        sites, space = self.sites, self.sites.space
        source_Ms = sites.Ms * sources
        charges = self.surface.charges(source_Ms)
        is_charged = np.count_nonzero(charges.densities, axis=0) > 0
        # A film's faces are charged too.
        is_charged[2] |= space.dim == 2
        is_open = np.append(self.periods, 0)[:3] == 0
        traces = source_Ms
        if not is_open.any():
            # A sample that fills all space has no surface, so its mean M makes no field.
            traces = traces - space.comm.allreduce(source_Ms @ volumes(self.vertices)) / self.periods.prod()
        if np.count_nonzero(is_charged | is_open) <= 1:
            # In a stack of infinite layers the field is along the normal, so the trace is all of it.
            tensors = (traces[:, None] * sites.moments)[..., None] * as_symmetric(np.diag(is_charged * 1.0))
            return sites.energy_scale * sum_by(labels, tensors, count)

        psi, corrections = self._potentials(charges)
        loads = np.zeros((count, 6))
        for cells in (slice(start, start + CHUNK) for start in range(0, len(labels), CHUNK)):
            N = self._tensors(psi, corrections, traces, cells)
            # A direction without charges makes no field. As N is symmetric, it feels none either.
            N *= np.outer(is_charged, is_charged)
            moments = sites.Ms[cells] * volumes(self.vertices[cells]) * self.size**space.dim
            for load, values in zip(loads.T, (moments[:, None, None] * as_symmetric(N)).reshape(-1, 6).T):
                np.add.at(load, labels[cells].ravel(), values)
        return sites.energy_scale * loads

    def _potentials(self, charges: Charges) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The potentials at the targets. And some cells, with what the finer rule adds to their mean gradients."""
        space, facets = self.sites.space, self.fine_facets
        if len(facets.cells):
            reach = NEAR_EDGE * _diameters(facets.corners)
            is_near = self.surface.distances_to_edges(charges, facets.corners.mean(axis=1), reach.max()) < reach
            facets = facets.select(is_near)
        potential = Potential(*charges, (space.section or 0) / self.size, space.comm, self.periods)
        fine_targets = (self.fine_points @ facets.corners).reshape(-1, space.dim)
        psi, fine_psi = np.split(potential(np.concatenate([self.targets, fine_targets])), [len(self.targets)])
        fine_means = self.fine_weights @ fine_psi.reshape(-1, len(self.fine_weights), 3)
        coarse_means = np.einsum("fn,fna->fa", self.facet_means[facets.opposite], psi[self.cell_targets[facets.cells]])
        # By Gauss's theorem. A facet's area over its cell's volume is the dimension over the height.
        scaled_normals = space.dim * facets.normals / facets.heights[:, None]
        return psi, (facets.cells, (fine_means - coarse_means)[:, :, None] * scaled_normals[:, None])

    def _tensors(
        self, psi: np.ndarray, corrections: tuple[np.ndarray, np.ndarray], traces: np.ndarray, cells: slice
    ) -> np.ndarray:
        """The means [cell, site, 3, 3] of the potentials' gradients over some cells, times the sites' weights."""
        vertices = self.vertices[cells]
        dim = vertices.shape[2]
        shares = self.sites.weights.sum(axis=1)
        along_edges = np.einsum("cna,kns->csak", psi[self.cell_targets[cells]], self.derivatives, optimize=True)
        gradients = along_edges @ hat_slopes(vertices)[:, None, 1:]
        corrected, changes = corrections
        is_here = (corrected >= cells.start) & (corrected < cells.stop)
        np.add.at(gradients, corrected[is_here] - cells.start, shares[:, None, None] * changes[is_here, None])
        N = np.pad(gradients, [(0, 0)] * 3 + [(0, 3 - dim)])
        # The trace is known. That gives the component across a film, and mends the one across a flat cell.
        lacking = np.outer(traces[cells], shares) - np.trace(N, axis1=2, axis2=3)
        thin = self.thin_directions[cells]
        return N + np.einsum("cs,ca,cb->csab", lacking, thin, thin, optimize=True)

    def _nearest_normals(self, is_wanted: np.ndarray, facets: Facets) -> np.ndarray:
        """For some cells the normal of the nearest of all ranks' `facets`, if one is close. Otherwise zero."""
        corners, normals = map(np.concatenate, zip(*self.surface.comm.allgather((facets.corners, facets.normals))))
        result = np.zeros((len(is_wanted), 3))
        if len(corners):
            tree = kd_tree(corners.mean(axis=1))
            centres = self.vertices[is_wanted].mean(axis=1)
            nearest = tree.query(centres, distance_upper_bound=2 * _diameters(corners).max())[1]
            result[is_wanted] = np.vstack([normals, np.zeros(3)])[nearest]
        return result


def _diameters(simplices: np.ndarray) -> np.ndarray:
    """The longest edge of each, from the coordinates [simplex, vertex, axis]."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    return np.linalg.norm(simplices[:, first] - simplices[:, second], axis=2).max(axis=1)


def _widths(facets: np.ndarray) -> np.ndarray:
    """The least height of each triangle."""
    edges = facets[:, 1:] - facets[:, :1]
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / _diameters(facets)


def _are_flat(cells: np.ndarray) -> np.ndarray:
    return _diameters(cells) * np.linalg.norm(hat_slopes(cells), axis=2).max(axis=1) > FLAT
