"""A mesh that follows the boundaries of Voronoi grains.

The grains are laid out by voronoi.py, and meshed by grain_mesher.py. Then mending.py takes out the thin cells. Columnar
grains are made in the plane, and extruded here.
"""

import math

import numpy as np

from . import voronoi
from .box import Box
from .cells import Cells
from .grain_mesher import GrainMesh, mesh_grains
from .mending import mended

#: The side of the square or the cube that is as large as a grain of diameter 1.
PITCH = {2: (math.pi / 4) ** (1 / 2), 3: (math.pi / 6) ** (1 / 3)}
#: However few cells are asked for, a grain is this many across, and a period this many. A cell that spanned half a
#: period would be taken for one at a seam.
CELLS_PER_GRAIN, CELLS_PER_PERIOD = 2, 4
#: A disk is a polygon with a side for each cell along its rim, but with at least so many.
LEAST_SIDES = 12
#: A point and its image agree to so many decimals, as fractions of the box.
DECIMALS = 7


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
        mesh = _extruded(mesh, box, layers=round(box.size[2] / spacing[2]))
    whole = _with_subdomains(mesh)
    if box.periodic.any():
        return whole.periodic(box)
    return whole


def _scaled_mesh(box: Box, is_disk: bool, h: float, seed: int) -> GrainMesh:
    """Returns a mesh of grains of size 1 with cells of size h, in a box whose low corner is the origin."""
    # A box that is thinner than a grain still holds a layer of them.
    count = np.maximum(box.size / PITCH[len(box.low)], 1).prod()
    if is_disk:
        count *= math.pi / 4
        circumference = math.pi * box.size[0]
        walls = voronoi.polygon_walls(box, sides=max(math.ceil(circumference / h), LEAST_SIDES))
    else:
        walls = voronoi.box_walls(box)

    centres = voronoi.grain_centres(box, walls, max(round(count), 1), seed)
    tessellation = voronoi.tessellate(box, walls, centres)
    mesh = mended(mesh_grains(tessellation, box, h), walls, box, h)

    points = mesh.points
    for face in (box.low, box.high):
        is_on_face = np.abs(points - face) < voronoi.ON_WALL
        points = np.where(is_on_face, face, points)
    return mesh._replace(points=points)


def _extruded(plane: GrainMesh, box: Box, layers: int) -> GrainMesh:
    """Returns a mesh of triangles extruded through the box along z, with three tetrahedra for each prism.

    The sides of a prism are split by the order of their vertices in space. Its neighbour then splits them alike, even
    across a seam, since a point and its image have one place in that order.
    """
    base = Box(box.low[:2], box.high[:2], box.periodic[:2])
    fractions = np.round(base.wrapped(plane.points) / base.size, DECIMALS)
    _, place_in_order = np.unique(fractions, axis=0, return_inverse=True)
    by_place = place_in_order.ravel()[plane.cells].argsort(axis=1)

    # The prism has the vertices a, b and c below, and A, B and C above them.
    points_per_plane = len(plane.points)
    below = np.take_along_axis(plane.cells, by_place, axis=1).T
    a, b, c = below
    A, B, C = below + points_per_plane
    tetrahedra = [(a, b, c, C), (a, b, B, C), (a, A, B, C)]
    lowest_layer = np.concatenate([np.column_stack(vertices) for vertices in tetrahedra])

    levels = np.linspace(box.low[2], box.high[2], layers + 1)
    xy = np.tile(plane.points, (len(levels), 1))
    z = np.repeat(levels, points_per_plane)
    return GrainMesh(
        points=np.column_stack([xy, z]),
        cells=np.concatenate([lowest_layer + layer * points_per_plane for layer in range(layers)]),
        grains=np.tile(plane.grains, len(tetrahedra) * layers),
    )


def _with_subdomains(mesh: GrainMesh) -> Cells:
    """Returns the mesh with a subdomain for each grain, and without the points that mending has left unused.

    The grains are counted anew, since mending may have removed a speck on the outline.
    """
    by_grain = mesh.grains.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(mesh.grains[by_grain])) + 1
    groups = dict(enumerate(np.split(by_grain, starts), start=1))
    every_cell = np.ones(len(mesh.cells), dtype=bool)
    return Cells(mesh.points, mesh.cells, groups).select(every_cell)
