"""A sample of shapes, layers and regions, and its mesh."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.errors import AccuracyWarning, InputError
from ..support.limits import check_size
from ..support.parallel import together
from .box import Box
from .cells import GRAIN_OFFSET, Cells, distribute
from .fitting import Marked, fitted, levels
from .grains import GrainPattern, cells_by_grain
from .lattices import lattice
from .layout import Layout, reach
from .sides import OBLIQUE
from .tiles import ROUNDING


@dataclass(frozen=True, eq=False)
class Sample(Layout):
    """A shape or a stack of layers, with regions in it. Lengths are in m, or in the units of a Model.

    Args:
        shape: "interval", "rectangle", "box", "disk", "ellipse", "cylinder", "ellipsoid" or "polygon". With none, the
            layers make a 1D sample.
        size: The full extent along each axis. One diameter may serve the axes of a round shape.
        origin: The low corner, or the centre of a round shape, or what is added to a polygon's points.
        points: The corners of a polygon, in their order round it.
        cells: The number of cells along each axis of the shape.
        spacing: The size of the cells, or one for each axis, instead of `cells`.
        layers: The `Layer`s from 0 upwards: along x with no shape, and along z on a 2D one.
        regions: Each `Region` by its name. A later one wins, and all win over the layers.
        periodic: The axes along which the sample repeats, such as ["x", "y"].

    Attributes:
        numbers: The subdomain number of each layer and then of each region, by its name, from 1 up.
    """

    def mesh(self, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
        """Returns the whole mesh, from which `magnetic_part` takes holes and substrates out. It is collective."""
        return mesh_of(self, None, comm)


def mesh_of(layout: Layout, pattern: GrainPattern | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Returns the mesh of a layout with any grains. It is collective."""
    check_size(layout.dim, layout.cell_count(), 1, comm)
    whole = None
    with together(comm):
        if comm.rank == 0:
            whole = cells_of(layout, pattern)
    return distribute(whole, comm)


def cells_of(layout: Layout, pattern: GrainPattern | None = None) -> Cells:
    """Returns the cells of a layout. Grains are subdomains too: from 1 up, or beyond `GRAIN_OFFSET` with regions."""
    mesh = _lattice(layout) if layout.is_lattice and not pattern else fitted(layout, pattern)
    whole = Cells(mesh.points, mesh.cells, {})

    claims = {}
    for layer, (start, end, _) in zip(layout.layers, layout.even_stretches(layout.dim - 1)):
        claims[layer.name] = (start < mesh.centres[:, -1]) & (mesh.centres[:, -1] < end)
    for name, region in layout.regions.items():
        claims[name] = mesh.is_inside.get(name, np.ones(len(mesh.cells), dtype=bool))
        if not claims[name].any():
            raise InputError(f"regions.{name}: lies outside the sample, so it gets no cell; check its origin")
        if region.where:
            claims[name] = claims[name] & meeting(name, region.where, whole, mesh.centres)

    groups = shared_out(claims)
    if mesh.grains is not None:
        offset = GRAIN_OFFSET if groups else 0
        groups |= dict(enumerate(cells_by_grain(mesh.grains), start=offset + 1))
    # Mending leaves some points unused.
    whole = Cells(mesh.points, mesh.cells, groups).select(np.ones(len(mesh.cells), dtype=bool))
    if layout.periodic:
        return whole.periodic(Box(layout.outline.low, layout.outline.high, layout.is_periodic))
    return whole


def meeting(name: str, where: Callable[..., np.ndarray], mesh: Cells, centres: np.ndarray) -> np.ndarray:
    """Returns whether the centre of each cell meets the condition of the region of this name."""
    # The centres are moved a little, so that rounding does not decide a comparison that is a tie.
    sizes = np.ptp(mesh.points[mesh.cells], axis=1)
    settled = centres + ROUNDING * OBLIQUE[: centres.shape[1]] * sizes
    is_met = np.asarray(where(*settled.T))
    if is_met.dtype != bool or is_met.shape != (len(centres),):
        raise InputError(f"regions.{name}.where: must give true or false for each point, as x > 0 does")
    hint = f"Its coordinates run {reach(mesh.points.min(axis=0), mesh.points.max(axis=0))}"
    if not is_met.any():
        raise InputError(
            f"regions.{name}.where: holds at the centre of no cell, so the region gets none. {hint}; "
            "check their unit, or refine the mesh"
        )
    if is_met.all():
        warnings.warn(
            f"regions.{name}.where holds in the whole sample. {hint}; check their unit.", AccuracyWarning, stacklevel=2
        )
    return is_met


def shared_out(claims: Mapping[str, np.ndarray]) -> dict[int, np.ndarray]:
    """Returns the cells of each region by its number, given those that each claims. A later claim wins."""
    names = list(claims)
    owners = np.zeros(max(map(len, claims.values()), default=0), dtype=int)
    for number, is_claimed in enumerate(claims.values(), 1):
        owners[is_claimed] = number
    groups = {}
    for number, (name, is_claimed) in enumerate(claims.items(), 1):
        groups[number] = np.flatnonzero(owners == number)
        if not is_claimed.any():
            raise InputError(f"regions.{name}: gets no cell, since none in its shape meets its where; check both")
        if not len(groups[number]):
            winners = " and ".join(names[winner - 1] for winner in np.unique(owners[is_claimed]))
            raise InputError(
                f"regions.{name}: gets no cell, since all of it goes to {winners}; "
                "a later region wins, so put the smaller one last"
            )
    return groups


def _lattice(layout: Layout) -> Marked:
    points, cells = lattice([levels(layout.stretches(axis)) for axis in range(layout.dim)])
    # The first and the last vertex of a simplex are opposite corners of its lattice cell.
    centres = points[cells[:, [0, -1]]].mean(axis=1)
    is_inside = {}
    for name, boxes in layout.inserts.items():
        is_inside[name] = np.any([((box.low < centres) & (centres < box.high)).all(axis=1) for box in boxes], axis=0)
    return Marked(points, cells, centres, is_inside)
