"""Chooses how fine the grid is."""

import math

import numpy as np

from ...space import Space
from ...support.simplices import volumes

#: A grid with more points than this for each node is coarsened, as far as the exchange length allows.
POINTS_PER_NODE = 30
#: A mesh is a lattice if every vertex is within this fraction of a step of one.
ON_LATTICE = 1e-3
#: Otherwise the spacing is this fraction of the nodes'. A finer grid would be more accurate still, but could make some
#: energies negative.
FRACTION = 0.85
#: On a graded mesh the grid is up to this many times finer than the nodes' mean spacing.
MOST_REFINEMENT = 3
#: Cells are flat or long if their usual extent along an axis differs from their usual size by more than this factor.
STRETCHED = 1.5


def choose_spacing(space: Space, exchange_length: float) -> np.ndarray:
    """Returns the grid's spacing along each axis of the mesh. It is collective.

    It is that of the mesh if that is a lattice. Otherwise it is that of the nodes, or finer where they are graded.

    Args:
        space: The space of u.
        exchange_length: The shortest in the sample, in m.
    """
    comm = space.comm
    low, high = space.bounds
    most_points = POINTS_PER_NODE * space.scalar.dim()
    extents = np.ptp(space.vertices, axis=1)

    step = comm.allreduce(extents.min(axis=0, initial=np.inf), op=np.minimum)
    in_steps = (space.mesh.coordinates.dat.data_ro - low) / step
    off_lattice = comm.allreduce(np.abs(in_steps - in_steps.round()).max(initial=0), op=max)
    if off_lattice < ON_LATTICE and np.prod((high - low) / step * space.degree) < most_points:
        return step / space.degree

    # The nodes' spacing in each cell, from the side of the cube that would hold the cell on a lattice.
    sides = (math.factorial(space.dim) * volumes(space.vertices)) ** (1 / space.dim) / space.degree
    sums = np.array([len(sides), np.sum(sides**space.dim), np.log(sides).sum()])
    cell_count, sum_of_cubes, sum_of_logs = comm.allreduce(sums)
    # On a graded mesh the few large cells decide the mean by volume, and the many small ones the geometric mean.
    mean = (sum_of_cubes / cell_count) ** (1 / space.dim)
    typical = math.exp(sum_of_logs / cell_count)
    wanted = FRACTION * max(min(mean, exchange_length), typical, mean / MOST_REFINEMENT)

    # Flat or long cells need a grid of their own shape, or a site's moment would fill only a part of its volume.
    typical_extents = np.exp(comm.allreduce(np.log(extents).sum(axis=0)) / cell_count) / space.degree
    stretch = typical_extents / typical
    if np.abs(np.log(stretch)).max() < math.log(STRETCHED):
        stretch = np.ones(space.dim)

    affordable = (np.prod((high - low) / stretch) / most_points) ** (1 / space.dim)
    coarsened = min(exchange_length / stretch.max(), affordable)
    return stretch * max(wanted, coarsened)
