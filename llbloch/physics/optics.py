"""Where a sample absorbs light that arrives from vacuum, by the transfer matrices of the library `tmm`.

The light runs along the mesh's last axis, or into the plane of a 2D film. The *flux* is the share of its power that
passes a depth. Each cell absorbs the flux that enters it less the flux that leaves, so that a coarse mesh loses none.
Everything here works on plain arrays with all cells of the mesh, on one rank.
"""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.simplices import Locator, hat_slopes, volumes
from .heat_keys import LaserKeys

VACUUM = 1 + 0j
#: Places are compared on a grid of so many steps along each axis, which is far coarser than rounding errors.
GRID_STEPS = 2**32
#: A layer's volume may differ from its thickness times the lit area by this fraction, and its middle may lie this
#: fraction of the sample's width aside. That allows for the facets of a round outline.
FACETING = 0.02
#: The number of Gauss points along each part of a face, over which the flux is averaged.
FACE_POINTS = 8
#: That flux is interpolated between so many depths in each layer.
LEVELS = 1000
#: A column that overlaps another is looked for among so many of its neighbours.
NEIGHBOURS = 6
#: The light counts as gone after so many of its amplitude's decay lengths. From 35 on, `tmm` no longer follows it.
OPAQUE = 30

NO_STACK = (
    "laser: needs a sample of flat layers across z, but {}. Use `mesh.layers` or an extruded mesh, on which each "
    "column of cells has its own stack, or else give the absorbed power as `heat.source`"
)


class Fates(NamedTuple):
    """What becomes of the light, for each cell. Each is a share of the power on a unit area, per unit depth."""

    absorbed: np.ndarray
    #: Those of the cell's column, spread evenly over the column's cells.
    reflected: np.ndarray
    transmitted: np.ndarray


class Stack:
    """Flat layers under a laser. The last is optically without end.

    Args:
        laser: Gives the wavelength, the angle and the polarisation.
        indices: The complex refractive index of each layer.
        tops: The depth at which each begins.

    Attributes:
        tops: Those depths.
        reflected: The share of the light that comes back.
    """

    def __init__(self, laser: LaserKeys, indices: tuple[complex, ...], tops: tuple[float, ...]) -> None:
        import tmm  # Here, since few runs need it.

        self.tops = np.array(tops)
        thicknesses = [np.inf, *np.diff(tops), np.inf]
        angle = np.radians(laser.angle)
        # It prints a note on layers that are opaque.
        with contextlib.redirect_stdout(io.StringIO()):
            waves = tmm.coh_tmm(laser.polarisation, [VACUUM, *indices], thicknesses, angle, laser.wavelength)
        self.reflected = float(waves["R"])
        self._decay_rates = np.abs(waves["kz_list"][1:].imag)
        # Its layer 0 is the vacuum.
        self._flux_in = functools.cache(lambda layer, depth: tmm.position_resolved(layer + 1, depth, waves)["poyn"])

    def flux(self, depths: np.ndarray) -> np.ndarray:
        """Returns the share of the light that passes each depth."""
        distinct, places = np.unique(np.maximum(depths, self.tops[0]), return_inverse=True)
        layers = np.searchsorted(self.tops, distinct, side="right") - 1
        fluxes = np.zeros(len(distinct))
        for i, (layer, depth) in enumerate(zip(layers.tolist(), (distinct - self.tops[layers]).tolist())):
            if depth * self._decay_rates[layer] < OPAQUE:
                fluxes[i] = self._flux_in(layer, depth)
        return fluxes[places].reshape(np.shape(depths))


def in_film(laser: LaserKeys, indices: np.ndarray, thickness: float) -> Fates:
    """Returns the fates in a 2D film, whose cells have these complex indices. Each is optically without end."""
    distinct, of_cell = np.unique(indices, return_inverse=True)
    shares = []
    for index in distinct:
        stack = Stack(laser, (index,), tops=(0.0,))
        entering, leaving = stack.flux(np.array([0, thickness]))
        shares.append([entering - leaving, stack.reflected, leaving])
    return Fates(*(np.array(shares)[of_cell].T / thickness))


def in_depth(laser: LaserKeys, indices: np.ndarray, vertices: np.ndarray) -> Fates:
    """Returns the fates in a 1D or a 3D sample.

    Args:
        laser: Gives the wavelength, the angle and the polarisation.
        indices: The complex refractive index of each cell.
        vertices: The coordinates [cell, vertex, axis].
    """
    low = vertices.min(axis=(0, 1))
    size = vertices.max(axis=(0, 1)) - low
    places = np.round((vertices - low) / size * GRID_STEPS).astype(np.int64)
    # Depths that differ only by rounding become one.
    vertices = low + places / GRID_STEPS * size
    depths = vertices[:, :, -1]
    stack_of = functools.cache(functools.partial(Stack, laser))

    columns = _columns(places)
    if columns is None:
        return _in_one_stack(stack_of, indices, vertices)

    tops = depths.min(axis=1)
    bottoms = depths.max(axis=1)
    fates = Fates(*np.zeros((len(Fates._fields), len(indices))))
    for cells in columns:
        layers = _layers(indices[cells], tops[cells], bottoms[cells])
        stack = stack_of(layers.indices, layers.tops)
        entering, leaving = stack.flux(np.array([tops[cells], bottoms[cells]]))
        fates.absorbed[cells] = (entering - leaving) / (bottoms[cells] - tops[cells])
        fates.reflected[cells] = stack.reflected / layers.filled
        fates.transmitted[cells] = leaving.min() / layers.filled
    return fates


class Layers(NamedTuple):
    """The layers that some cells make, with vacuum in any gaps."""

    indices: tuple[complex, ...]
    #: The depth at which each begins.
    tops: tuple[float, ...]
    #: The thickness of all but the gaps.
    filled: float


def _layers(indices: np.ndarray, tops: np.ndarray, bottoms: np.ndarray) -> Layers:
    """Returns the layers of cells with these refractive indices, which reach from `tops` to `bottoms`."""
    found: list[tuple[complex, float]] = []
    reached = tops.min()
    filled = 0.0
    order = tops.argsort()
    for index, top, bottom in zip(indices[order].tolist(), tops[order].tolist(), bottoms[order].tolist()):
        if top > reached:
            found.append((VACUUM, reached))
        if not found or index != found[-1][0]:
            if top < reached:
                raise InputError(NO_STACK.format(f"cells with different refractive indices share z = {top:.4g}"))
            found.append((index, top))
        filled += max(bottom - max(top, reached), 0)
        reached = max(reached, bottom)
    layer_indices, layer_tops = zip(*found)
    return Layers(layer_indices, layer_tops, filled)


def _columns(places: np.ndarray) -> list[np.ndarray] | None:
    """Returns the cells of each column, or None unless the mesh consists of upright prisms with flat ends.

    `places` are the whole numbers [cell, vertex, axis] that stand for the coordinates.
    """
    if places.shape[2] == 1:
        return [np.arange(len(places))]
    levels = np.sort(places[:, :, -1], axis=1)
    _, shadows = np.unique(places[:, :, :-1].reshape(-1, 2), axis=0, return_inverse=True)
    shadows = np.sort(shadows.reshape(levels.shape), axis=1)
    is_new = np.diff(shadows, axis=1, prepend=-1) > 0
    # A tetrahedron in such a prism has its vertices at two depths, and under the corners of one triangle.
    has_two_levels = np.count_nonzero(np.diff(levels, axis=1), axis=1) == 1
    if not (has_two_levels & (is_new.sum(axis=1) == 3)).all():
        return None
    _, column, sizes = np.unique(shadows[is_new].reshape(-1, 3), axis=0, return_inverse=True, return_counts=True)
    columns = np.split(column.ravel().argsort(), np.cumsum(sizes)[:-1])
    return None if _overlap(places[[cells[0] for cells in columns], :, :-1]) else columns


def _overlap(shadows: np.ndarray) -> bool:
    """Returns whether any column's middle lies in another, as with two layers that were meshed apart.

    `shadows` are the places [column, vertex, axis] in the plane of the vertices of one cell of each.
    """
    triangles = np.array([np.unique(shadow, axis=0) for shadow in shadows]) / GRID_STEPS
    near = Locator(triangles).near(triangles.mean(axis=1), NEIGHBOURS)
    return bool((np.count_nonzero(near.depths > 0, axis=1) > 1).any())


def _in_one_stack(stack_of: Callable[..., Stack], indices: np.ndarray, vertices: np.ndarray) -> Fates:
    """Returns the fates in tetrahedra that stand in no columns, and so must all belong to one stack."""
    depths = vertices[:, :, -1]
    layers = _layers(indices, depths.min(axis=1), depths.max(axis=1))
    _require_one_outline(vertices, layers)
    stack = stack_of(layers.indices, layers.tops)

    # By Gauss's theorem. The face opposite a vertex has the area 3 V ∂z λ in the plane, which is negative if it is lit.
    slopes = hat_slopes(vertices)[:, :, -1]
    through_faces = np.column_stack(list(_mean_fluxes(stack, depths)))
    absorbed = 3 * (slopes * through_faces).sum(axis=1)
    evenly = np.full(len(indices), 1 / layers.filled)
    return Fates(absorbed, stack.reflected * evenly, stack.flux(depths.max()) * evenly)


def _mean_fluxes(stack: Stack, depths: np.ndarray) -> Iterator[np.ndarray]:
    """Yields the mean flux over the face of each cell that is opposite its first vertex, its second, and so on.

    The two cells at a face get the same mean, and so its error moves energy between them, but loses none.
    """
    levels = _telling_depths(stack, depths)
    fluxes = stack.flux(levels)
    points, weights = np.polynomial.legendre.leggauss(FACE_POINTS)
    s = (points + 1) / 2
    for vertex in range(depths.shape[1]):
        top, middle, bottom = np.sort(np.delete(depths, vertex, axis=1), axis=1).T
        # The face is two triangles that meet at the middle depth, and each widens linearly from its tip.
        upper, lower = (
            np.interp(tip[:, None] + np.outer(middle - tip, s), levels, fluxes) @ (s * weights) for tip in (top, bottom)
        )
        upper_part = np.divide(middle - top, bottom - top, out=np.ones(len(top)), where=bottom > top)
        yield upper_part * upper + (1 - upper_part) * lower


def _telling_depths(stack: Stack, depths: np.ndarray) -> np.ndarray:
    """Returns depths between which the flux is as good as linear, since `tmm` is too slow for every Gauss point."""
    borders = [*stack.tops, depths.max()]
    fractions = np.linspace(0, 1, LEVELS) ** 2  # Closest at the top, where the flux of an opaque layer falls.
    return np.unique([top + fractions * (bottom - top) for top, bottom in zip(borders, borders[1:])])


def _require_one_outline(vertices: np.ndarray, layers: Layers) -> None:
    """Refuses tetrahedra unless each layer of them fills the room under the face that the light meets first."""
    depths = vertices[:, :, -1]
    is_on_top = depths == layers.tops[0]
    is_lit = is_on_top.sum(axis=1) == 3
    if not is_lit.any():
        raise InputError(NO_STACK.format("its low end is not flat"))
    lit_faces = vertices[is_lit][is_on_top[is_lit]].reshape(-1, 3, 3)[:, :, :-1]
    areas = volumes(lit_faces)
    lit_middle = np.average(lit_faces.mean(axis=1), axis=0, weights=areas)

    centres = vertices.mean(axis=1)
    cell_volumes = volumes(vertices)
    layer_of_cell = np.searchsorted(layers.tops, centres[:, -1]) - 1
    borders = [*layers.tops, depths.max()]
    for layer in np.unique(layer_of_cell):
        cells = layer_of_cell == layer
        room = areas.sum() * (borders[layer + 1] - borders[layer])
        aside = np.average(centres[cells, :-1], axis=0, weights=cell_volumes[cells]) - lit_middle
        if abs(cell_volumes[cells].sum() / room - 1) > FACETING or aside @ aside > FACETING**2 * areas.sum():
            raise InputError(NO_STACK.format(f"its outline changes with z, beyond z = {borders[layer]:.4g}"))
