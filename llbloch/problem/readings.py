"""What the history records of u beyond its energy and its means: the charge, probes and means by region."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from FIAT import create_quadrature

from ..meshing.cells import cells_in
from ..physics.keys import in_dimensions
from ..physics.stray.live import StrayProbes
from ..support.errors import InputError
from ..support.internals import fiat_element
from ..support.simplices import Locator, barycentric, volumes
from .charge import Charge
from .problem import Problem

#: A probe may lie this far outside, in cells, since a mesh only comes close to a curved boundary.
MARGIN = 0.25
#: The remedy for one that lies further out.
FOR_THE_FIELD = "a probe reads u, and the field outside the magnet is read by stray_probes"


class Readings:
    """Maps u to the topological charge, to u at each probe and in each region, and to the stray field at its probes.

    Args:
        problem: The equation.
        probes: Points at which u is read, by their names.
        regions: Subdomain numbers over which u is averaged, by their names.
        stray_probes: Points outside the magnet at which its field is read, by their names.

    Attributes:
        names: The columns of the history that it fills.
    """

    def __init__(
        self,
        problem: Problem,
        probes: Mapping[str, Sequence[float]],
        regions: Mapping[str, int],
        stray_probes: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        space = problem.space
        ambiguous = probes.keys() & regions.keys()
        if ambiguous:
            raise InputError(f"probes: {ambiguous.pop()!r} is also the name of a region; rename the probe")
        self._space = space
        self._element = fiat_element(space.scalar)
        self._reference_cell = np.array(self._element.ref_el.vertices)

        rows = [*self._probe_rows(probes), *self._region_rows(regions)]
        #: The weight [probe or region, node] of each of this rank's nodes, with those in the halo.
        self._weights = scipy.sparse.vstack(rows, format="csr") if rows else None
        self._charge = Charge(problem) if space.dim > 1 else None
        self._stray = StrayProbes(problem.model, space, stray_probes) if stray_probes else None

        self.names = [f"{name}_u{axis}" for name in (*probes, *regions) for axis in "xyz"]
        # A script may find the columns of release 0.2 by their places, and that had the charge only in 2D.
        self._charge_place = 0 if space.dim == 2 else len(self.names)
        if self._charge:
            self.names.insert(self._charge_place, "charge")
        self.names += [f"{name}_H{axis}" for name in stray_probes or {} for axis in "xyz"]

    def __call__(self, u: np.ndarray) -> dict[str, float]:
        """Returns the readings by their names, from u at this rank's own nodes. It is collective."""
        if not self.names:
            return {}
        values = []
        if self._weights is not None:
            values += (self._weights @ self._space.with_halo(u)).ravel().tolist()
        if self._charge:
            values.insert(self._charge_place, self._charge(u))
        if self._stray:
            values += self._stray(u).tolist()
        if self._space.comm.size > 1:
            values = self._space.comm.allreduce(np.array(values)).tolist()
        return dict(zip(self.names, values))

    def _probe_rows(self, probes: Mapping[str, Sequence[float]]) -> list[scipy.sparse.csr_array]:
        """Returns the weights that give u at each probe. They are zero on all ranks but the one that has its cell."""
        if not probes:
            return []
        space = self._space
        locate = Locator(space.vertices)
        rows = []
        for name, given in probes.items():
            if space.dim == 2 and len(given) == 3 and given[2]:
                raise InputError(f"probes.{name}: has a z other than 0, but the mesh is 2D; {FOR_THE_FIELD}")
            point = np.array([in_dimensions(f"probes.{name}", given, space.dim)], dtype=float)
            cells, (depth,) = locate(point)
            best_depth, owner = space.comm.allreduce((depth, space.comm.rank), op=max)
            if not best_depth >= -MARGIN:
                box = " to ".join(str(corner.tolist()) for corner in space.bounds)
                raise InputError(
                    f"probes.{name}: {point[0].tolist()} is not in the magnet, which lies within {box}; {FOR_THE_FIELD}"
                )
            if owner == space.comm.rank:
                # A probe that is just outside moves onto the cell's boundary.
                coordinates = np.maximum(barycentric(point, space.vertices[cells]), 0)
                coordinates /= coordinates.sum()
                rows.append(self._row(cells, self._shape_functions(coordinates @ self._reference_cell)))
            else:
                rows.append(scipy.sparse.csr_array((1, len(space.nodes))))
        return rows

    def _region_rows(self, regions: Mapping[str, int]) -> list[scipy.sparse.csr_array]:
        """Returns the weights that give this rank's share of the mean of u over each region."""
        if not regions:
            return []
        space = self._space
        cell_volumes = volumes(space.vertices)
        rule = create_quadrature(self._element.ref_el, space.full_degree)
        shape_means = rule.get_weights() @ self._shape_functions(rule.get_points()) / rule.get_weights().sum()
        rows = []
        for name, number in regions.items():
            cells = cells_in(space.mesh, number)
            volume = space.comm.allreduce(cell_volumes[cells].sum())
            if not volume:
                raise InputError(f"regions: {name!r} has no cells")
            rows.append(self._row(cells, np.outer(cell_volumes[cells] / volume, shape_means)))
        return rows

    def _shape_functions(self, points: np.ndarray) -> np.ndarray:
        """Returns the shape functions [point, node] at points of the reference cell."""
        return self._element.tabulate(0, points)[(0,) * self._space.dim].T

    def _row(self, cells: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_array:
        """Returns the weights [cell, node of the cell] as one row over all nodes."""
        nodes = self._space.cells[cells].ravel()
        entries = weights.ravel(), (np.zeros_like(nodes), nodes)
        return scipy.sparse.csr_array(entries, shape=(1, len(self._space.nodes)))
