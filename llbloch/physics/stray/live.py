"""The stray field of a model's u: at any points, or at the fixed probes of a history."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...space import COMPONENTS, Space
from ...support.changes import Dependencies
from ...support.coefficients import Coefficient, numbers
from ...support.constants import MU_0
from ...support.errors import InputError
from ..demag.sites import sum_by
from ..pair import AnyModel
from ..shares import shares_by_cell, weights_by_cell
from .images import PeriodicMagnet, Repetition
from .magnet import NEEDS_MS, Magnet, check_sample, checked_points, refuse_inside


def stray_field(model: AnyModel, space: Space, u: Coefficient, points: ArrayLike) -> np.ndarray:
    """Computes the field that the magnet makes outside itself, H = −∇ ∫ M·r/(4π|r|³) with M = Ms u.

    With two sublattices M = Ms_a u_a + Ms_b u_b. It does not need `demag`, and leaves out the applied field. Under MPI
    every rank gives the same points.

    Args:
        model: That of a Material, which gives Ms.
        space: A 3D space, or a 2D one with a thickness. That film reaches from z = 0 to its thickness.
        u: A Function in `space.V`, such as `state.u`, or anything that `space.project` takes.
        points: The coordinates [..., 3] in metres, outside the magnet.

    Returns:
        H in A/m, in the shape of the points.
    """
    given = checked_points("points", points)
    listed = given.reshape(-1, 3)
    magnet = _own_cells("stray_field", model, space)
    _check_outside("points", listed, magnet, space)
    function = u if isinstance(u, fd.Function) and space.holds(u) else space.project(u)
    spins = function.dat.data_ro_with_halos[space.cells].reshape(*space.cells.shape, space.sublattices, COMPONENTS)
    net = np.einsum("cs,cnsi->cni", shares_by_cell(model, space), spins)
    own_share = magnet.field(net, listed)
    return space.comm.allreduce(own_share).reshape(given.shape)


class StrayProbes:
    """Maps u to the stray field at some points. That is linear, so it is one product with a matrix.

    Args:
        model: Gives Ms, whose Constants and Functions are followed.
        space: The space of u.
        probes: The points, by their names.
    """

    def __init__(self, model: AnyModel, space: Space, probes: Mapping[str, Sequence[float]]) -> None:
        self._model = model
        self._space = space
        self._points = []
        magnet = _own_cells("stray_probes", model, space)
        for name, given in probes.items():
            point = checked_points(f"stray_probes.{name}", given)
            if point.ndim > 1:
                raise InputError(f"stray_probes.{name}: must be one point; give each a name of its own")
            _check_outside(f"stray_probes.{name}", point[None], magnet, space)
            self._points.append(point)
        self._dependencies = Dependencies([own.weight for own in model.sublattices.values()], space.comm)
        self._matrix = self._assembled(magnet)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns this rank's share of Hx, Hy and Hz at each probe, from u at its own nodes. It is collective."""
        if self._dependencies.have_changed():
            self._matrix = self._assembled(_own_cells("stray_probes", self._model, self._space))
        return self._matrix @ u.ravel()

    def _assembled(self, magnet: Magnet) -> np.ndarray:
        space = self._space
        shares = shares_by_cell(self._model, space)
        width = COMPONENTS * space.sublattices
        rows = []
        for point in self._points:
            response = np.einsum("cs,cnij->cnisj", shares, magnet.response(point))
            by_cell = response.reshape(*space.cells.shape, 3 * width)
            by_node = space.to_owners(sum_by(space.cells, by_cell, len(space.nodes)), MPI.SUM)
            rows.append(by_node.reshape(-1, 3, width).swapaxes(0, 1).reshape(3, width * space.owned))
        return np.vstack(rows)


def saturation_by_cell(model: AnyModel, space: Space) -> np.ndarray | None:
    """Returns Ms at the centre of each own cell, or None if the model has no units. It is collective.

    A Material's weight is μ0 Ms, and any other model has the weight 1 unless it is given that. With two sublattices it
    returns Ms_a + Ms_b.
    """
    if any(numbers(own.weight) == 1 for own in model.sublattices.values()):
        return None
    return weights_by_cell(model, space).sum(axis=1) / MU_0


def _own_cells(name: str, model: AnyModel, space: Space) -> Magnet:
    """Returns this rank's part of the magnet. The message of an error begins with `name`."""
    Ms = saturation_by_cell(model, space)
    if Ms is None:
        raise InputError(f"{name}: {NEEDS_MS}")
    check_sample(name, space.dim, space.section)
    if space.mesh.coordinates.ufl_element().degree() > 1:
        raise InputError(f"{name}: needs straight cells, but the mesh has curved ones; give it coordinates of degree 1")
    reference_cell = np.array(space.element.ref_el.vertices)

    def shapes(coordinates: np.ndarray) -> np.ndarray:
        return space.element.tabulate(0, coordinates @ reference_cell)[(0,) * space.dim].T

    if not space.box.periodic.any():
        return Magnet(space.vertices, Ms, shapes, space.full_degree, space.section)
    repetition = Repetition(*space.bounds, space.box.periods)
    repetition.check(name)
    return PeriodicMagnet(space.vertices, Ms, shapes, space.full_degree, space.section, repetition)


def _check_outside(name: str, points: np.ndarray, magnet: Magnet, space: Space) -> None:
    is_inside = space.comm.allreduce(magnet.holds(points), op=np.logical_or)
    refuse_inside(name, points, is_inside, space.section)
