"""Finds the magnet in a whole mesh, which is where Ms is not 0. All of this happens on one rank."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from ..meshing.cells import Cells
from ..meshing.tiles import ROUNDING, Tiles, mirror_diagonals
from ..storage.series import Entry
from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import extents, kd_tree
from .fields import at_centres, check_resolved, evaluate, has_formula_for_ms, with_all_axes
from .formulas import Formula
from .reader import CheckedCase
from .shapes import is_lattice


def find_magnet(case: CheckedCase, whole: Cells, checkpoint: Entry | None) -> tuple[Cells, np.ndarray]:
    """Returns the mesh to take the magnet from, and whether Ms is other than 0 at the centre of each cell's tile.

    Args:
        case: Gives Ms.
        whole: All cells. Those of a lattice come back with their diagonals mirrored about the middle of the magnet.
        checkpoint: The one that a run goes on from. Such a run keeps the sample that it began with.
    """
    tiles = Tiles(whole.points[whole.cells], MPI.COMM_SELF)
    is_magnetic = _is_magnetic(case, whole, partial(at_centres, tiles=tiles))
    for place in case.places.values():
        if place.where:
            check_resolved(place.where, tiles, MPI.COMM_SELF)
    mirrored = whole
    if is_magnetic.any():
        Ms = getattr(case.physics, "Ms", None)
        if isinstance(Ms, Formula) and Ms.has_sides:
            check_resolved(Ms, tiles, MPI.COMM_SELF)
        if whole.points.shape[1] > 1 and is_lattice(case):
            mirrored = mirror_diagonals(whole, is_magnetic)

    if checkpoint and has_formula_for_ms(case) and not _has_cells(checkpoint, mirrored.select(is_magnetic)):
        was_magnetic = _is_magnetic_by_simplex(case, whole)
        if _has_cells(checkpoint, whole.select(was_magnetic)):
            warnings.warn(
                "This run goes on with the sample as llbloch 0.2 cut it out, which prefers the direction of the mesh's "
                "diagonals. Run it again with --overwrite for a sample that does not.",
                AccuracyWarning,
                stacklevel=2,
            )
            return whole, was_magnetic
    if not is_magnetic.any():
        raise InputError("material.Ms: is 0 everywhere, or at least at the centre of every cell, so there is no magnet")
    return mirrored, is_magnetic


def _is_magnetic(case: CheckedCase, whole: Cells, in_cells: Callable[[Formula | float], np.ndarray]) -> np.ndarray:
    """Returns whether Ms is other than 0 in each cell. `in_cells` gives the values of one table's Ms in all cells."""
    if case.kind != "material":
        return np.ones(len(whole.cells), dtype=bool)
    region_of_cell = np.zeros(len(whole.cells), dtype=int)
    for number in range(1, len(case.compositions)):
        region_of_cell[whole.groups[number]] = number
    is_magnetic = np.zeros(len(whole.cells), dtype=bool)
    for number, composition in enumerate(case.compositions.values()):
        cells = region_of_cell == number
        has_each = [(own, in_cells(own.table.Ms)[cells] != 0) for own in composition.present.values()]
        for _, has_it in has_each:
            is_magnetic[cells] |= has_it
        for own, has_it in has_each:
            if (has_it != is_magnetic[cells]).any():
                raise InputError(
                    f"{own.origin('Ms')}.Ms: is 0 in cells that have the other sublattice. A formula may cut out only "
                    "both at once; to leave out one, give it Ms = 0 in a region, which may have a `where`"
                )
    return is_magnetic


def _is_magnetic_by_simplex(case: CheckedCase, whole: Cells) -> np.ndarray:
    """Returns the magnet as release 0.2 found it, which read Ms at the centre of each simplex."""
    centres = with_all_axes(whole.points[whole.cells].mean(axis=1))
    return _is_magnetic(case, whole, partial(evaluate, points=centres))


def _has_cells(checkpoint: Entry, magnet: Cells) -> bool:
    """Returns whether the checkpoint's mesh has just these cells."""
    stored = checkpoint.snapshot()
    stored_centres = stored.points[stored.cells[:, stored.corners]].mean(axis=1)
    vertices = magnet.points[magnet.cells]
    centres = vertices.mean(axis=1)
    if stored_centres.shape != centres.shape:
        return False
    distances, _ = kd_tree(stored_centres).query(centres)
    return bool((distances < ROUNDING * extents(vertices)).all())
