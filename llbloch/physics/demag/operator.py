"""The demagnetising field, as a symmetric operator on u (docs/demag.md).

    N ≈ Pᵀ G P + C

G acts on a grid, and each site has a tensor C that gives a uniform u its exact field. At degree 1 the sites are the
nodes. At higher degrees they are quadrature points, since a node's share of the volume need not be positive.
"""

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
from .gaps import Gaps, neighbours
from .grid import Grid, choose_spacing
from .newell import PAIRS
from .uniform import uniform_loads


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
        self.gaps: Gaps | None = None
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
        moments = self._summed(np.bincount(sites.ravel(), moments.ravel())[:, None])[:, 0]
        spacing, (pieces, count) = choose_spacing(space, exchange_length), space.pieces
        self.at_sites = grid = Grid(space, spacing, positions, moments, scale)
        of_cell = space.with_halo(pieces[:, None])[space.cells[:, 0], 0].astype(int)
        of_site = pieces if self.to_sites is None else np.repeat(of_cell, sites.shape[1])
        colours, nearest = (
            neighbours(space.comm, positions / spacing, of_site) if count > 1 else (np.zeros(1, int), None)
        )
        missing = []
        for colour in range(colours.max() + 1):
            exact = scale * self._summed(uniform_loads(space, Ms, colours[of_cell] == colour, points, weights, sites))
            found = [grid(np.outer(colours[of_site] == colour, axis)) for axis in np.eye(3)]
            missing.append(exact - np.column_stack([(found[a][:, b] + found[b][:, a]) / 2 for a, b in PAIRS]))
        grid.local[:] = sum(missing)
        if nearest is not None and len(missing) > 1:
            self.gaps = Gaps(space.comm, nearest, missing)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        u = u if self.to_sites is None else self.to_sites @ self.space.with_halo(u)
        load = self.at_sites(u)
        if self.gaps:
            self.gaps.add(u, load)
        return load if self.to_sites is None else self.space.to_owners(self.to_sites.T @ load, MPI.SUM)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Adds up the shares that the ranks have of a site."""
        if self.to_sites is not None:
            return values
        return self.space.to_owners(np.pad(values, [(0, len(self.space.nodes) - len(values)), (0, 0)]), MPI.SUM)
