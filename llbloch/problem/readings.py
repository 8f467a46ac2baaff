"""What the history records of u beyond its energy and its means: the charge, probes, and means by region."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from FIAT import create_quadrature

from ..meshing.cells import cells_in
from ..physics.charge import Charge
from ..physics.interfaces import Interfaces
from ..physics.keys import in_dimensions
from ..space import Space
from ..support.errors import InputError
from ..support.internals import fiat_element
from ..support.simplices import Locator, barycentric, volumes

#: A probe may lie this far outside, in cells, since a mesh only comes close to a curved boundary.
MARGIN = 0.25


class Readings:
    def __init__(
        self,
        space: Space,
        probes: Mapping[str, Sequence[float]],
        regions: Mapping[str, int],
        interfaces: Interfaces | None = None,
    ) -> None:
        if both := probes.keys() & regions.keys():
            raise InputError(f"probes: {both.pop()!r} is also the name of a region; rename the probe")
        self.space, self.element = space, fiat_element(space.scalar)
        self.charge = Charge(space, interfaces.aligned_facets if interfaces else None) if space.dim == 2 else None
        self.names = ["charge"] * (space.dim == 2) + [
            f"{name}_u{axis}" for name in (*probes, *regions) for axis in "xyz"
        ]
        rows = [*self._probes(probes), *self._means(regions)]
        self.weights = scipy.sparse.vstack(rows, format="csr") if rows else None

    def __call__(self, u: np.ndarray) -> dict[str, float]:
        if not self.names:
            return {}
        comm = self.space.comm
        values = [self.charge(u)] if self.charge else []
        values += [] if self.weights is None else (self.weights @ self.space.with_halo(u)).ravel().tolist()
        return dict(zip(self.names, values if comm.size == 1 else comm.allreduce(np.array(values)).tolist()))

    def _probes(self, probes: Mapping[str, Sequence[float]]) -> list[scipy.sparse.csr_array]:
        space, rows = self.space, []
        locate = Locator(space.vertices) if probes else None
        for name, given in probes.items():
            point = np.array([in_dimensions(f"probes.{name}", given, space.dim)], dtype=float)
            assert locate
            cells, (depth,) = locate(point)
            best, rank = space.comm.allreduce((depth, space.comm.rank), op=max)
            if not best >= -MARGIN:
                box = " to ".join(str(corner.tolist()) for corner in space.bounds)
                raise InputError(f"probes.{name}: {point[0].tolist()} is not in the magnet, which lies within {box}")
            cells = cells[: int(rank == space.comm.rank)]
            inside = np.maximum(barycentric(point, locate.vertices[cells]), 0)
            rows.append(self._row(cells, self._shapes(inside / inside.sum(axis=1, keepdims=True))))
        return rows

    def _means(self, regions: Mapping[str, int]) -> list[scipy.sparse.csr_array]:
        if not regions:
            return []
        space, rows, sizes = self.space, [], volumes(self.space.vertices)
        rule = create_quadrature(self.element.ref_el, space.full_degree)
        inside = barycentric(rule.get_points(), np.array(self.element.ref_el.vertices))
        shares = rule.get_weights() @ self._shapes(inside) / rule.get_weights().sum()
        for name, number in regions.items():
            cells = cells_in(space.mesh, number)
            if not (volume := space.comm.allreduce(sizes[cells].sum())):
                raise InputError(f"regions: {name!r} has no cells")
            rows.append(self._row(cells, np.outer(sizes[cells] / volume, shares)))
        return rows

    def _shapes(self, inside: np.ndarray) -> np.ndarray:
        """The shape functions [point, node] at barycentric coordinates."""
        if not len(inside):
            return inside
        return self.element.tabulate(0, inside @ np.array(self.element.ref_el.vertices))[(0,) * self.space.dim].T

    def _row(self, cells: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_array:
        nodes = self.space.cells[cells].ravel()
        return scipy.sparse.csr_array((weights.ravel(), (0 * nodes, nodes)), shape=(1, len(self.space.nodes)))
