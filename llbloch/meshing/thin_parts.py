"""Warns where the cells are too coarse for a part that a formula's conditions mark out, such as a thin layer."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

from ..support.errors import AccuracyWarning
from .sides import Reader, Reading, jumps_between, pieces, settled_centres
from .tiles import Tiles

#: A part's true volume is measured at this many points in each tile.
SAMPLES = 32
#: Odd multipliers that spread those points over a cube, each in a slab of its own along every axis.
LATTICE_RULE = np.array([1, 7, 13])
#: The largest error in a part's volume that passes without a warning. The corners round a disk of 8 cells have 12%.
TOLERATED = 0.15


def warn_of_thin_parts(
    name: str,
    tiles: Tiles,
    read: Reader,
    comm: MPI.Comm,
    is_stepped: bool,
    is_outside: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Compares each part's volume with that of the tiles whose centres lie in it. It is collective.

    Args:
        name: What the warning calls the formula.
        tiles: Those of this rank's cells.
        read: Reads the formula.
        comm: The ranks that share the mesh.
        is_stepped: Whether the formula is uniform between its jumps.
        is_outside: Whether each of some points lies beyond the outline of a magnet that a formula has cut out.
    """
    label = _by_value if is_stepped else pieces
    centres = settled_centres(tiles, read)
    own = label(read(centres))
    volumes = tiles.sizes.prod(axis=1)

    # Each sample that lies in another part than its tile's centre takes its share from one part to the other.
    cells, others, places = [], [], centres.copy()
    for points in _samples(tiles):
        found = label(read(points))
        differs = found != own
        if is_outside:
            differs &= ~is_outside(points)
        cells.append(np.flatnonzero(differs))
        others.append(found[differs])
        places[differs] = points[differs]
    cell, other = np.concatenate(cells), np.concatenate(others)
    if not is_stepped and comm.allreduce(len(cell)):
        jumps = jumps_between(centres, places, read)[cell]
        cell, other = cell[jumps], other[jumps]

    on_mesh = _totals(own, volumes, comm)
    lost = _totals(own[cell], volumes[cell] / SAMPLES, comm)
    gained = _totals(other, volumes[cell] / SAMPLES, comm)
    for part in sorted(lost.keys() | gained.keys()):
        exact = on_mesh[part] - lost[part] + gained[part]
        if abs(on_mesh[part] - exact) > TOLERATED * exact:
            nearby = places[cell[(other == part) | (own[cell] == part)]].tolist()
            place = min(point for some in comm.allgather(sorted(nearby)[:1]) for point in some)
            warnings.warn(
                f"{name} has a part near ({', '.join(f'{x:.3g}' for x in place)}) that is too thin for the cells: "
                f"those with their centres in it have {on_mesh[part] / max(exact, 1e-300):.0%} of its volume. "
                "Refine the mesh, or put its borders between cells.",
                AccuracyWarning,
                stacklevel=2,
            )
            return


def _samples(tiles: Tiles) -> Iterator[np.ndarray]:
    """Yields points [cell, axis] that are spread evenly over each tile."""
    dim = tiles.centres.shape[1]
    for number in range(SAMPLES):
        fractions = (number * LATTICE_RULE[:dim] % SAMPLES + 0.5) / SAMPLES
        if len(tiles.corners) > dim + 1:
            yield tiles.corners[0] + fractions * tiles.sizes
        else:
            # The gaps between sorted fractions are barycentric coordinates that fill a simplex evenly.
            yield np.tensordot(np.diff([0, *np.sort(fractions), 1]), tiles.corners, axes=1)


def _by_value(reading: Reading) -> np.ndarray:
    """Returns a number for each point, which those points share that have the same value."""
    keys = np.random.default_rng(0).integers(2**63, size=reading.values.shape[1], dtype=np.uint64) | np.uint64(1)
    # Adding zero turns −0 into 0.
    return (reading.values + 0.0).view(np.uint64) @ keys


def _totals(parts: np.ndarray, volumes: np.ndarray, comm: MPI.Comm) -> dict[int, float]:
    """Returns the sum of the volumes of each part over all ranks, which is 0 for any other part."""
    labels, which = np.unique(parts, return_inverse=True)
    totals: dict[int, float] = defaultdict(float)
    for some in comm.allgather(list(zip(labels.tolist(), np.bincount(which, volumes).tolist()))):
        for part, volume in some:
            totals[part] += volume
    return totals
