"""Finds the layers of a case on its mesh, for the frames and for the picture of the case."""

from typing import Any

import numpy as np

from ..case.reader import CheckedCase
from ..meshing.cells import Cells, gather
from ..physics.heat import has_electrons
from ..space import Space
from ..storage.layers import StoredLayer
from ..support.parallel import on_root


def layers_on(case: CheckedCase, space: Space) -> list[StoredLayer]:
    """Returns the case's layers on a distributed mesh. It is collective."""
    if not _has_layers(case, space.dim):
        return []
    whole = gather(space.mesh)
    return on_root(space.comm, lambda: layers_of(case, whole) if whole else [])


def layers_of(case: CheckedCase, whole: Cells) -> list[StoredLayer]:
    """Returns the layers from the lowest up: in 1D each stretch of one region, and in 3D those of `mesh.layers`."""
    dim = whole.points.shape[1]
    if not _has_layers(case, dim):
        return []
    names = ["", *case.regions]
    numbers = region_numbers(whole, len(case.regions))
    heights = whole.points[whole.cells, -1]
    lows = heights.min(axis=1)
    highs = heights.max(axis=1)
    if dim == 1:
        order = lows.argsort()
        is_new_region = np.diff(numbers[order]) != 0
        is_after_gap = lows[order[1:]] - highs[order[:-1]] > (highs - lows).min() / 2
        parts = np.split(order, 1 + np.flatnonzero(is_new_region | is_after_gap))
    else:
        parts = [np.flatnonzero(numbers == names.index(name)) for name in case.tables.mesh.region_names]

    layers = []
    for cells in filter(len, parts):
        name = names[numbers[cells[0]]]
        heat: Any = case.subtables["heat"].get(name, case.tables.heat)
        layers.append(
            StoredLayer(name, float(lows[cells].min()), float(highs[cells].max()), bool(heat and has_electrons(heat)))
        )
    return layers


def region_numbers(whole: Cells, count: int) -> np.ndarray:
    """Returns the first of so many named groups that each cell is in, counted from 1, or 0 if it is in none."""
    numbers = np.zeros(len(whole.cells), dtype=int)
    for number in range(count, 0, -1):
        numbers[whole.groups.get(number, [])] = number
    return numbers


def _has_layers(case: CheckedCase, dim: int) -> bool:
    return dim == 1 or (dim == 3 and bool(case.tables.mesh.region_names))
