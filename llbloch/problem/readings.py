"""What the history records of u beyond its energy and its means: the charge, probes and means by region."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from FIAT import create_quadrature

from ..meshing.cells import cells_in
from ..physics.keys import in_dimensions
from ..physics.pair_keys import NEEL
from ..physics.shares import shares_by_cell
from ..physics.stray.live import StrayProbes
from ..support.changes import Dependencies
from ..support.errors import InputError
from ..support.internals import fiat_element
from ..support.simplices import Locator, barycentric, volumes
from .charge import Charge, cells_with
from .problem import Problem

#: A probe may lie this far outside, in cells, since a mesh only comes close to a curved boundary.
MARGIN = 0.25
#: The remedy for one that lies further out.
FOR_THE_FIELD = "a probe reads u, and the field outside the magnet is read by stray_probes"
#: A probe whose depth in a cell falls short of the best by no more than this is on the boundary of that cell too.
ON_BOUNDARY = 1e-9


class Site(NamedTuple):
    """A probe or a region, as some of this rank's own cells and the weights [cell, node of the cell] of their nodes."""

    cells: np.ndarray
    weights: np.ndarray


class Readings:
    """Maps u to the topological charge, to u at each probe and in each region, and to the stray field at its probes.

    With two sublattices, u is the net moment. Each sublattice and the Néel vector have columns of their own, at the
    probes and in the regions that have them.

    Args:
        problem: The equation.
        probes: Points at which u is read, by their names.
        regions: Subdomain numbers over which u is averaged, by their names.
        stray_probes: Points outside the magnet at which its field is read, by their names.

    Attributes:
        names: The columns of the history that it fills.
        of_sublattices: The last of those, which only two sublattices have.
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
        self._problem = problem
        self._space = space
        self._element = fiat_element(space.scalar)
        self._reference_cell = np.array(self._element.ref_el.vertices)
        self._is_pair = len(problem.sublattices) > 1
        #: Whether each own cell has each sublattice, as [cell, sublattice].
        self._presence = np.column_stack([cells_with(each, space) for each in problem.sublattices])

        self._sites = self._probe_sites(probes) | self._region_sites(regions)
        self._dependencies = Dependencies([each.weight for each in problem.sublattices], space.comm)
        vector_names, self._weights = self._vectors()
        self._charges = {}
        if space.dim > 1:
            is_somewhere = space.comm.allreduce(self._presence.any(axis=0), op=np.logical_or)
            present = [each for each, is_present in zip(problem.sublattices, is_somewhere) if is_present]
            self._charges = {each.name: Charge(problem, each) for each in present}
        self._stray = StrayProbes(problem.model, space, stray_probes) if stray_probes else None

        self._u_columns = [f"{name}_u{axis}" for name in vector_names for axis in "xyz"]
        self._stray_columns = [f"{name}_H{axis}" for name in stray_probes or {} for axis in "xyz"]
        net_count = 3 * len(self._sites)
        self.names = self._u_columns[:net_count]
        if self._charges:
            # A script may find the columns of release 0.2 by their places, and that had the charge only in 2D.
            self.names.insert(0 if space.dim == 2 else net_count, "charge")
        self.of_sublattices = self._u_columns[net_count:]
        if self._is_pair:
            self.of_sublattices += [f"{name}_charge" for name in self._charges]
            self._refuse_collisions(vector_names)
        self.names += self._stray_columns + self.of_sublattices

    def __call__(self, u: np.ndarray) -> dict[str, float]:
        """Returns the readings by their names, from u at this rank's own nodes. It is collective."""
        if not self.names:
            return {}
        found: dict[str, float] = {}
        if self._sites:
            if self._is_pair and self._dependencies.have_changed():
                _, self._weights = self._vectors()
            spins = self._problem.spins(self._space.with_halo(u))
            found.update(zip(self._u_columns, (self._weights @ spins).ravel().tolist()))
        for name, charge in self._charges.items():
            found[f"{name}_charge"] = charge(u)
            # The net moment of a compensated pair has no direction, so the first sublattice stands for the whole.
            found.setdefault("charge", found[f"{name}_charge"])
        if self._stray:
            found.update(zip(self._stray_columns, self._stray(u).tolist()))
        values = [found[name] for name in self.names]
        if self._space.comm.size > 1:
            values = self._space.comm.allreduce(np.array(values)).tolist()
        return dict(zip(self.names, values))

    def _vectors(self) -> tuple[list[str], scipy.sparse.csr_array]:
        """Returns the names of the vectors that are read, and their weights [vector, spin], with the halo's spins."""
        if not self._sites:
            return [], scipy.sparse.csr_array((0, 0))
        shares = shares_by_cell(self._problem.model, self._space)
        names = list(self._sites)
        rows = [self._row(site, shares) for site in self._sites.values()]
        for site_name, site in self._sites.items():
            for name, factors in self._pair_factors().items():
                # Each is a mean over the cells that have it.
                own_part = site.weights[factors[site.cells].any(axis=1)].sum()
                if part := self._space.comm.allreduce(own_part):
                    names.append(f"{site_name}_{name}")
                    rows.append(self._row(site, factors / part))
        return names, scipy.sparse.vstack(rows, format="csr")

    def _pair_factors(self) -> dict[str, np.ndarray]:
        """Returns the factors [cell, sublattice] that give each sublattice and the Néel vector, or none for one."""
        if not self._is_pair:
            return {}
        factors = {each.name: self._presence * unit for each, unit in zip(self._problem.sublattices, np.eye(2))}
        return factors | {NEEL: np.outer(self._presence.all(axis=1), [0.5, -0.5])}

    def _refuse_collisions(self, vector_names: list[str]) -> None:
        """Refuses a probe or a region whose columns would be those of a sublattice, or of another probe or region."""
        counts = Counter([*self._problem.model.sublattices, NEEL, *vector_names])
        for name, count in counts.items():
            if count > 1:
                raise InputError(
                    f"sublattices: the history would have two columns {name}_ux, since each sublattice and {NEEL!r} "
                    "names columns by itself and after each probe and region; rename the probe, region or sublattice"
                )

    def _probe_sites(self, probes: Mapping[str, Sequence[float]]) -> dict[str, Site]:
        """Returns the site that gives u at each probe. It is empty on all ranks but the one that has its cell."""
        if not probes:
            return {}
        space = self._space
        # A probe between two regions takes the one that has both sublattices, or else the first, on any ranks.
        choices = [np.arange(len(space.cells))]
        if any(each.presence is not None for each in self._problem.sublattices):
            choices = [np.flatnonzero(self._presence.all(axis=1)), np.flatnonzero(self._presence[:, 0]), *choices]
        locators = [Locator(space.vertices[cells]) for cells in choices]
        sites = {}
        for name, given in probes.items():
            if space.dim == 2 and len(given) == 3 and given[2]:
                raise InputError(f"probes.{name}: has a z other than 0, but the mesh is 2D; {FOR_THE_FIELD}")
            point = np.array([in_dimensions(f"probes.{name}", given, space.dim)], dtype=float)
            found = [locate(point) for locate in locators]
            depths, owners = zip(*(space.comm.allreduce((depth, space.comm.rank), op=max) for _, (depth,) in found))
            if not depths[-1] >= -MARGIN:
                box = " to ".join(str(corner.tolist()) for corner in space.bounds)
                raise InputError(
                    f"probes.{name}: {point[0].tolist()} is not in the magnet, which lies within {box}; {FOR_THE_FIELD}"
                )
            choice = next(number for number, depth in enumerate(depths) if depth >= depths[-1] - ON_BOUNDARY)
            if owners[choice] == space.comm.rank:
                places, _ = found[choice]
                cells = choices[choice][places]
                # A probe that is just outside moves onto the cell's boundary.
                coordinates = np.maximum(barycentric(point, space.vertices[cells]), 0)
                coordinates /= coordinates.sum()
                sites[name] = Site(cells, self._shape_functions(coordinates @ self._reference_cell))
            else:
                sites[name] = Site(np.empty(0, dtype=int), np.empty((0, space.cells.shape[1])))
        return sites

    def _region_sites(self, regions: Mapping[str, int]) -> dict[str, Site]:
        """Returns the site that gives this rank's share of the mean of u over each region."""
        if not regions:
            return {}
        space = self._space
        cell_volumes = volumes(space.vertices)
        rule = create_quadrature(self._element.ref_el, space.full_degree)
        shape_means = rule.get_weights() @ self._shape_functions(rule.get_points()) / rule.get_weights().sum()
        sites = {}
        for name, number in regions.items():
            cells = cells_in(space.mesh, number)
            volume = space.comm.allreduce(cell_volumes[cells].sum())
            if not volume:
                raise InputError(f"regions: {name!r} has no cells")
            sites[name] = Site(cells, np.outer(cell_volumes[cells] / volume, shape_means))
        return sites

    def _shape_functions(self, points: np.ndarray) -> np.ndarray:
        """Returns the shape functions [point, node] at points of the reference cell."""
        return self._element.tabulate(0, points)[(0,) * self._space.dim].T

    def _row(self, site: Site, factors: np.ndarray) -> scipy.sparse.csr_array:
        """Returns a site's weights times the factors [cell, sublattice], as one row over all spins."""
        count = self._space.sublattices
        spins = (count * self._space.cells[site.cells, :, None] + np.arange(count)).ravel()
        weights = site.weights[:, :, None] * factors[site.cells, None, :]
        entries = weights.ravel(), (np.zeros_like(spins), spins)
        return scipy.sparse.csr_array(entries, shape=(1, count * len(self._space.nodes)))
