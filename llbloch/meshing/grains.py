"""A mesh that follows the boundaries of Voronoi grains.

The grains are laid out by voronoi.py, and meshed by grain_mesher.py. Then mending.py takes out the thin cells. Columnar
grains are made in the plane, and extruded. This serves a plain rectangle, disk or box, and fitting.py all else.
"""

import math
from typing import NamedTuple

import numpy as np

from . import voronoi
from .box import Box
from .cells import Cells
from .grain_mesher import GrainMesh, mesh_grains
from .lattices import extruded
from .mending import mended

#: The side of the square or the cube that is as large as a grain of diameter 1.
PITCH = {2: (math.pi / 4) ** (1 / 2), 3: (math.pi / 6) ** (1 / 3)}
#: However few cells are asked for, a grain is this many across, and a period this many. A cell that spanned half a
#: period would be taken for one at a seam.
CELLS_PER_GRAIN, CELLS_PER_PERIOD = 2, 4
#: A disk is a polygon with a side for each cell along its rim, but with at least so many.
LEAST_SIDES = 12


class GrainPattern(NamedTuple):
    """What decides the shapes of the grains. The fields are those of `granular`."""

    size: float
    seed: int
    columns: bool


def granular(box: Box, is_disk: bool, spacing: np.ndarray, size: float, seed: int, columns: bool) -> Cells:
    """Returns a mesh whose subdomains are random grains, counted from 1.

    Args:
        box: The sample, or the square around a disk.
        is_disk: Whether the sample is that disk.
        spacing: The size of the cells along each axis. Along the axes that are not extruded, their mean is taken.
        size: The diameter of the circle or the sphere that is as large as the mean grain.
        seed: Chooses the grains.
        columns: Whether the grains run through a box along z.
    """
    dim = 2 if columns else len(box.low)
    # Gmsh's tolerances are absolute, so lengths are in units of a grain's size meanwhile.
    scaled_box = Box(np.zeros(dim), box.size[:dim] / size, box.periodic[:dim])
    mean_spacing = spacing[:dim].prod() ** (1 / dim) / size
    periods = scaled_box.periods[scaled_box.periodic]
    h = min(mean_spacing, 1 / CELLS_PER_GRAIN, *(periods / CELLS_PER_PERIOD))
    mesh = _scaled_mesh(scaled_box, is_disk, h, seed)

    mesh = mesh._replace(points=box.low[:dim] + mesh.points / scaled_box.high * box.size[:dim])
    if columns:
        levels = np.linspace(box.low[2], box.high[2], round(box.size[2] / spacing[2]) + 1)
        points, cells = extruded(mesh.points, mesh.cells, box, levels)
        mesh = GrainMesh(points, cells, np.resize(mesh.grains, len(cells)))
    groups = dict(enumerate(cells_by_grain(mesh.grains), start=1))
    # Mending leaves some points unused.
    whole = Cells(mesh.points, mesh.cells, groups).select(np.ones(len(mesh.cells), dtype=bool))
    if box.periodic.any():
        return whole.periodic(box)
    return whole


def _scaled_mesh(box: Box, is_disk: bool, h: float, seed: int) -> GrainMesh:
    """Returns a mesh of grains of size 1 with cells of size h, in a box whose low corner is the origin."""
    count = grains_in_box(box)
    if is_disk:
        count *= math.pi / 4
        circumference = math.pi * box.size[0]
        walls = voronoi.polygon_walls(box, sides=max(math.ceil(circumference / h), LEAST_SIDES))
    else:
        walls = voronoi.box_walls(box)

    centres = voronoi.grain_centres(box, walls, max(round(count), 1), seed)
    tessellation = voronoi.tessellate(box, walls, centres)
    mesh = mesh_grains(tessellation, box, h)
    is_on_wall = np.abs(voronoi.heights(walls, mesh.points)) < voronoi.ON_WALL
    mesh, _ = mended(mesh, is_on_wall, box, h)

    points = mesh.points
    for face in (box.low, box.high):
        is_on_face = np.abs(points - face) < voronoi.ON_WALL
        points = np.where(is_on_face, face, points)
    return mesh._replace(points=points)


def grains_in_box(box: Box) -> float:
    """Returns how many grains of size 1 a box holds. One that is thinner than a grain still holds a layer of them."""
    return np.maximum(box.size / PITCH[len(box.low)], 1).prod()


def cells_by_grain(grains: np.ndarray) -> list[np.ndarray]:
    """Returns the cells of each grain that has any, given the grain of each cell.

    The grains are so counted anew, since mending may have removed a speck on the outline.
    """
    by_grain = grains.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(grains[by_grain])) + 1
    return np.split(by_grain, starts)
