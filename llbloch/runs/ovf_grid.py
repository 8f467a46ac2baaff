"""The regular grid on which a frame's u is written as OVF, for finite difference codes and their tools."""

import numpy as np

from ..case.case import Case
from ..case.shapes import plain_counts
from ..formats.grid import Grid
from ..meshing.cells import GRAIN_OFFSET, cells_in, subdomains
from ..space import Space
from ..storage.snapshot import Snapshot
from ..support.simplices import extents

#: An OVF file has three axes, whatever the dimension of the mesh.
AXES = 3
#: A grid that follows the mesh's cell size is coarsened to about this many cells, which take 400 MB.
MAX_CELLS = 2**24
#: A number of cells that exceeds a whole one by no more than this is that whole one.
ROUNDING = 1e-6


class OvfGrid:
    """The cells of a rectangle or a box, or else cells about as large as the mesh's. Making one is collective."""

    def __init__(self, case: Case, space: Space) -> None:
        mesh = case.tables.mesh
        self.thickness = mesh.thickness
        # Vectors that came out short between the nodes would cost a stiff material a huge energy.
        self.keep_length = case.kind == "material"

        # A formula for Ms may cut a shape out of the box.
        fills_box = mesh.shape != "disk" and isinstance(getattr(case.physics, "Ms", 1.0), float)
        #: The number of cells along each axis, if the case gives it.
        self.counts = plain_counts(case) if fills_box else None
        #: Whether the cells may be flat or long, as those of layers are.
        self.follows_each_axis = not mesh.file and not plain_counts(case)
        #: The largest cell in which each layer, and each side of an interface, still has cells of its own.
        self.largest_cell = _thinnest_subdomain(space) if case.tables.interfaces or mesh.layers else np.inf

    def sampled(self, snapshot: Snapshot, field: str = "u") -> Grid:
        """Returns a field at the centres of the cells, and zero where there is none. A flat mesh is one cell thick."""
        dim = snapshot.points.shape[1]
        low = snapshot.points.min(axis=0)
        extent = np.ptp(snapshot.points, axis=0)
        counts = self._counts_like_the_mesh(snapshot, extent) if self.counts is None else self.counts
        cell_size = extent / counts

        missing_axes = AXES - dim
        origin = np.append(low, [0] * missing_axes)
        step = np.append(cell_size, [self.thickness or cell_size.min()] * missing_axes)
        shape = [*counts] + [1] * missing_axes
        components = snapshot.fields[field].shape[-1]
        grid = Grid(origin, step, np.zeros((*shape, components)))

        centres = grid.centres().reshape(-1, AXES)[:, :dim]
        values = snapshot.evaluate(centres, field, keep_length=self.keep_length, blank=True)
        grid.values[:] = np.nan_to_num(values).reshape(grid.values.shape)
        return grid

    def _counts_like_the_mesh(self, snapshot: Snapshot, extent: np.ndarray) -> list[int]:
        vertices = snapshot.points[snapshot.cells]
        sizes = np.ptp(vertices, axis=1) if self.follows_each_axis else extents(vertices)
        counts = extent / np.median(sizes, axis=0)
        excess = max(counts.prod() / MAX_CELLS, 1)
        counts = (counts / excess ** (1 / len(extent))).round()
        least_counts = np.ceil(extent / self.largest_cell - ROUNDING).clip(min=1)
        return np.maximum(counts, least_counts).astype(int).tolist()


def _thinnest_subdomain(space: Space) -> np.ndarray:
    """Returns the least extent along each axis of any subdomain that is no grain. It is collective."""
    vertices = space.vertices
    widths = [np.full(space.dim, np.inf)]
    for number in subdomains(space.mesh):
        if number > GRAIN_OFFSET:
            break
        own = vertices[cells_in(space.mesh, number)].reshape(-1, space.dim)
        highest = space.comm.allreduce(own.max(axis=0, initial=-np.inf), op=np.maximum)
        lowest = space.comm.allreduce(own.min(axis=0, initial=np.inf), op=np.minimum)
        widths.append(highest - lowest)
    return np.min(widths, axis=0)
