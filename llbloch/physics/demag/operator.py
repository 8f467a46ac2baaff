"""The demagnetising field, as a symmetric operator on u (docs/demag.md).

    N ≈ Pᵀ G P + C

G acts on a grid, and each site has a tensor C that gives a uniform u its exact field. At degree 1 the sites are the
nodes. At higher degrees they are quadrature points, since a node's share of the volume need not be positive.
"""

import functools
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from FIAT import create_quadrature
from mpi4py import MPI

from ...space import Space
from ...support.coefficients import numbers
from ...support.constants import MU_0
from ...support.errors import InputError
from ...support.simplices import barycentric, volumes
from ...support.sparse import Product
from .gaps import across_gaps, neighbours
from .grid import Grid, choose_spacing
from .newell import PAIRS
from .uniform import layer_normal, uniform_loads

#: The images that C is found from reach this many of the grid's spacings beyond a seam.
MARGIN = 16


def demag(space: Space, Ms: Any, A: Any) -> "Demag":
    """Models that differ only in other coefficients share it."""
    if space.dim == 2 and not space.section:
        raise InputError("demag: a 2D mesh needs its thickness; give mesh.thickness")
    Ms, A = (_by_cell(space, value) for value in (Ms, A))
    known = space.shared.get("demag")
    if not space.comm.allreduce(bool(known and np.array_equal(known.Ms, Ms)), op=MPI.LAND):
        length = space.comm.allreduce(np.sqrt(2 * A / (MU_0 * Ms**2)).min(initial=np.inf), op=min)
        space.shared["demag"] = Demag(space, Ms, length)
    return space.shared["demag"]


def _by_cell(space: Space, value: Any) -> np.ndarray:
    if (number := numbers(value)) is not None:
        return np.full(len(space.cells), number)
    return fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(value).dat.data_ro.copy()


def _rule(element: Any, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in the reference cell, the shape functions [node, point] there, and weights that add up to 1."""
    rule = create_quadrature(element.ref_el, degree)
    points, weights = rule.get_points(), rule.get_weights()
    return points, element.tabulate(0, points)[(0,) * points.shape[1]], weights / weights.sum()


class Demag:
    name = "demag"

    def __init__(self, space: Space, Ms: np.ndarray, exchange_length: float) -> None:
        self.space, self.Ms, scale = space, Ms, MU_0 * (space.section or 1)
        self.gaps: Product | None = None
        element = space.scalar.finat_element.fiat_equivalent
        # Each site has weights on the points of a rule that is fine enough for the exact field.
        points, shapes, weights = _rule(element, space.full_degree + space.degree + 3)
        weights = shapes * weights
        #: Gives u at the sites from u at the nodes with their halo, unless the sites are the nodes.
        self.to_sites: scipy.sparse.csr_array | None = None
        if space.degree == 1 and space.dim > 1:
            sites, positions = space.cells, space.nodes[: space.scalar.node_set.size]
        else:
            mass, (inside, shapes, shares) = weights @ shapes.T, _rule(element, 2 * space.full_degree)
            weights = (shapes * shares).T @ np.linalg.solve(mass, weights)
            sites = np.arange(len(Ms) * len(shares)).reshape(len(Ms), len(shares))
            positions = (barycentric(inside, np.array(element.ref_el.vertices)) @ space.vertices).reshape(-1, space.dim)
            rows, columns, values = np.broadcast_arrays(sites[:, None], space.cells[..., None], shapes)
            entries = values.ravel(), (rows.ravel(), columns.ravel())
            self.to_sites = scipy.sparse.csr_array(entries, shape=(sites.size, len(space.nodes)))
        moments = np.outer(Ms * volumes(space.vertices), weights.sum(axis=1))
        if space.dim == 1:  # The depth of an infinite film.
            local = scale * (Ms[:, None] * moments).reshape(-1, 1) * [1, 0, 0]
            self.at_sites: Any = lambda u: local * u
            return
        self.spacing, (pieces, count) = choose_spacing(space, exchange_length), space.pieces
        self.sites, self.positions, self.moments, self.rule = sites, positions, moments, (points, weights)
        self.at_sites = Grid(space, self.spacing, positions, self._summed(sites, moments[..., None])[:, 0])
        of_cell = space.with_halo(pieces[:, None])[space.cells[:, 0], 0].astype(int)
        of_site = pieces if self.to_sites is None else np.repeat(of_cell, sites.shape[1])
        colours, nearest = (
            neighbours(space, positions, self.spacing, of_site) if count > 1 else (np.zeros(1, int), None)
        )
        missing = [self._missing(colours[of_cell] == c, colours[of_site] == c) for c in range(colours.max() + 1)]
        self.at_sites.local[:] = sum(missing)
        if nearest is not None and len(missing) > 1:
            self.gaps = across_gaps(space.comm, nearest, missing)
        for name in ("sites", "positions", "moments", "_tile"):
            vars(self).pop(name, None)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        u = u if self.to_sites is None else self.to_sites @ self.space.with_halo(u)
        load = self.at_sites(u)
        if self.gaps:
            load += self.gaps(u)
        return load if self.to_sites is None else self.space.to_owners(self.to_sites.T @ load, MPI.SUM)

    def _missing(self, cells: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The loads at each site that the grid misses, of a u that is uniform in some cells and their sites."""
        space, scale, images = self.space, MU_0 * (self.space.section or 1), np.zeros(self.space.dim, int)
        if not space.box.periodic.any():
            exact = uniform_loads(space, self.Ms, cells, self.rule, self.sites, images)
            return scale * self._summed(np.arange(len(exact)), exact) - _loads(self.at_sites, sites)
        if (normal := layer_normal(space, self.Ms * cells)) is not None:
            exact = ((cells * self.Ms)[:, None] * self.moments)[..., None] * [normal[a] * normal[b] for a, b in PAIRS]
            return scale * self._summed(self.sites, exact) - _loads(self.at_sites, sites)
        # What the grid misses has a short range, so a few images are as good as all.
        owners, opened, images, tile = self._tile
        exact = uniform_loads(space, self.Ms, cells, self.rule, opened, images)
        return self._summed(owners, scale * exact - _loads(tile, np.isin(np.arange(len(owners)), opened[cells])))

    @functools.cached_property
    def _tile(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Grid]:
        """The sites with no seam, by the site that each is an image of and by cell. And the images, and their grid."""
        space, (low, high, periodic) = self.space, self.space.box
        owners, positions, opened = np.arange(self.sites.size), self.positions, self.sites
        if self.to_sites is None:
            owners, positions, opened = space.opened()
        images = np.ceil(MARGIN * self.spacing / (high - low)).astype(int) * periodic
        moments = np.bincount(opened.ravel(), self.moments.ravel())
        return owners, opened, images, Grid(space, self.spacing, positions, moments, images)

    def _summed(self, sites: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Adds up the shares [..., column] that cells and ranks have of each site."""
        size = len(self.space.nodes) if self.to_sites is None else self.sites.size
        total = np.column_stack([np.bincount(sites.ravel(), c.ravel(), size) for c in np.moveaxis(shares, -1, 0)])
        return self.space.to_owners(total, MPI.SUM) if self.to_sites is None else total


def _loads(grid: Grid, sites: np.ndarray) -> np.ndarray:
    found = [grid(np.outer(sites, axis)) for axis in np.eye(3)]
    return np.column_stack([(found[a][:, b] + found[b][:, a]) / 2 for a, b in PAIRS])
