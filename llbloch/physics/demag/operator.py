"""The demagnetising field, as a symmetric operator on u (docs/demag.md).

    N ≈ Pᵀ G P + C + B

G acts on a grid, and each site has a tensor C that gives a uniform u its exact field. B does the same for a u that is
uniform in each of several close bodies.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from ...space import Space
from ...support.changes import Dependencies
from ...support.coefficients import Coefficient, numbers
from ...support.constants import MU_0
from ...support.errors import InputError
from ..terms import Operator
from .bodies import Bodies, find_bodies
from .coupling import Coupling
from .gaps import across_gaps
from .grid import Grid, choose_spacing
from .sites import Sites, sum_by
from .uniform import UniformField


def demag(space: Space, Ms: Coefficient, A: Coefficient) -> "Demag":
    """Returns the operator of the demagnetising field. `Demag` describes the arguments."""
    return Demag(space, Ms, A)


class Demag(Operator):
    """The operator of a Model. It follows the Constants and Functions in `Ms`.

    Args:
        space: The space of u. Models on it share the costly set-up while they have the same Ms and grid.
        Ms: The saturation magnetisation, in A/m.
        A: The exchange stiffness, in J/m. It only sets how fine the grid is on a graded or sparse mesh.
    """

    name = "demag"

    def __init__(self, space: Space, Ms: Coefficient, A: Coefficient) -> None:
        if space.dim == 2 and not space.section:
            raise InputError("demag: a 2D mesh needs its thickness; give mesh.thickness")
        self.space = space
        self.Ms = Ms
        self.A = A
        self._dependencies = Dependencies([Ms], space.comm)
        self._can_change = bool(self._dependencies.constants or self._dependencies.functions)
        self._set_up()

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns μ0 ∫ Ms φ N[Ms u] for the φ of each of this rank's own nodes. It is collective."""
        if self._can_change and self._dependencies.have_changed():
            self._set_up()
        return self._sites.to_nodes(self._field(self._sites.from_nodes(u)))

    def _set_up(self) -> None:
        space = self.space
        Ms = _by_cell(space, self.Ms)
        exchange_lengths = np.sqrt(2 * _by_cell(space, self.A) / (MU_0 * Ms**2))
        spacing = choose_spacing(space, space.comm.allreduce(exchange_lengths.min(initial=np.inf), op=min))
        inputs = np.concatenate([Ms, spacing])
        is_known = "demag" in space.shared and np.array_equal(space.shared["demag"][0], inputs)
        if not all(space.comm.allgather(is_known)):
            sites = Sites(space, Ms)
            space.shared["demag"] = inputs, sites, _DepthField(sites) if space.dim == 1 else _GridField(sites, spacing)
        _, self._sites, self._field = space.shared["demag"]
        self._dependencies.remember()


def _by_cell(space: Space, value: Coefficient) -> np.ndarray:
    if (number := numbers(value)) is not None:
        return np.full(len(space.cells), number)
    return fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(value).dat.data_ro.copy()


class _DepthField:
    """Maps u to the loads at the sites of a 1D mesh, which is the depth of an infinite film: H = −M_x.

    A periodic one fills all space, as a box that repeats along all axes does. It has no surface, so the mean of M_x
    over a period makes no field.
    """

    def __init__(self, sites: Sites) -> None:
        self.comm = sites.space.comm
        self.period = float(sites.space.box.periods[0])
        self.moments = sites.moments.ravel()
        self.Ms = np.repeat(sites.Ms, sites.moments.shape[1])
        self.scale = sites.energy_scale

    def __call__(self, u: np.ndarray) -> np.ndarray:
        magnetisation = self.Ms * u[:, 0]
        if self.period:
            magnetisation -= self.comm.allreduce(self.moments @ u[:, 0]) / self.period
        load = np.zeros((len(u), 3))
        load[:, 0] = self.scale * self.moments * magnetisation
        return load


class _GridField:
    """Maps u to the loads at the sites of a 2D or 3D mesh."""

    def __init__(self, sites: Sites, spacing: np.ndarray) -> None:
        space = sites.space
        moments = sites.to_owners(sum_by(sites.of_cell, sites.moments[..., None], sites.count))[:, 0]
        self.grid = Grid(space, spacing, sites.positions, moments)
        bodies = find_bodies(sites, spacing)
        exact = UniformField(sites, colours=bodies.colours.max() + 1 if bodies else 1)
        everywhere = np.ones(len(space.cells), dtype=bool)
        local = sites.to_owners(exact.loads(everywhere, sites.of_cell, sites.count))
        local -= self.grid.tensor_loads(np.ones(len(moments)))
        self.coupling: Coupling | None = None
        if bodies:
            self.coupling = across_gaps(bodies, self._missing(bodies, exact, moments))
            # A uniform u has its exact field already, so the coupling must add nothing to it.
            local -= self.coupling.row_sums()
        self.grid.local[:] = local

    def __call__(self, u: np.ndarray) -> np.ndarray:
        load = self.grid(u)
        if self.coupling:
            self.coupling.add(u, load)
        return load

    def _missing(self, bodies: Bodies, exact: UniformField, moments: np.ndarray) -> Iterator[np.ndarray]:
        """Yields for each colour the loads on this rank's parts that the grid misses, of a u that is uniform in it."""
        sites, parts = bodies.sites, bodies.parts
        for colour in range(bodies.colours.max() + 1):
            sources = bodies.colours[bodies.of_cell] == colour
            source_moments = sum_by(sites.of_cell[sources], sites.moments[sources, :, None], sites.count)
            shares = sites.to_owners(source_moments)[:, 0] / moments
            grid_fields = sites.with_halo(self.grid.tensor_loads(shares) / moments[:, None])
            grid_loads = parts.moments[:, None] * grid_fields[parts.sites]
            yield exact.loads(sources, parts.of_cell, len(parts.sites)) - grid_loads
