"""The sparse matrices of the terms with a gradient. Each is scalar, and is applied to all components at once.

NumPy assembles them, since compiling their forms would take Firedrake longer than most runs. The rule is the forms'
own, which at degree 1 is the midpoint.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .patch import Patch
from .sites import Sites

#: In place of a direction: the value of a hat function, instead of a derivative.
VALUE = -1


class Matrix(NamedTuple):
    """Row r of its product is sums[r] u[own] + Σ values (u[columns] − u[own]), which is exact for a uniform u."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    sums: np.ndarray


def weak_form(patch: Patch, coefficients: Mapping[tuple[int, int], Any], mass: np.ndarray) -> Matrix:
    """M⁻¹ Σ ⟨c ∂j u, ∂i φ⟩, for the coefficient c in each cell by (i, j)."""

    def hat(direction: int, vertex: Any) -> Any:
        return 1 / (patch.dim + 1) if direction == VALUE else patch.slopes[direction, vertex]

    def row(vertex: int) -> tuple[Any, np.ndarray]:
        tested = [(j, c * patch.volume * hat(i, vertex)) for (i, j), c in coefficients.items()]
        entries = sum(factor * hat(j, slice(None)) for j, factor in tested)
        return entries, sum((factor for j, factor in tested if j == VALUE), np.zeros(len(patch.volume)))

    return _assemble(patch, np.where(patch.is_owned, patch.nodes, -1), row, mass)


def derivative(sites: Sites, direction: int) -> Matrix:
    """The mean derivative over each site's cells, with half of the jump at each cut that the patch crosses."""
    patch = sites.patch
    entries = patch.volume / (patch.dim + 1) * patch.slopes[direction]
    cell, facet, vertex = np.nonzero((patch.across != patch.nodes[:, None]) & patch.is_owned[:, None])
    # A vertex's share of a facet's area, times the normal, is minus the volume times the opposite hat's gradient.
    half_areas = -patch.volume[cell] * patch.slopes[direction, facet, cell] / 2
    jumps = half_areas, sites.of_vertex[cell, vertex], patch.across[cell, facet, vertex]
    return _assemble(
        patch, sites.of_vertex, lambda vertex: (entries, np.zeros(len(patch.volume))), sites.volume, [jumps]
    )


def _assemble(
    patch: Patch, rows: np.ndarray, row: Callable[[int], tuple], divisor: np.ndarray, others: Sequence[tuple] = ()
) -> Matrix:
    """`row(vertex)` gives that vertex's entries [vertex, cell] of the cells' matrices, and their exact sums.

    `others` are further entries, each as arrays of values, rows and columns.
    """
    size, parts = len(divisor), list(others)
    sums, scale = np.zeros(size), np.divide(1, divisor, out=np.zeros(size), where=divisor > 0)
    for vertex, here in enumerate(rows.T):
        entries, total = row(vertex)
        entries = np.broadcast_to(entries, patch.nodes.T.shape)
        # Right angles leave entries that only rounding tells from zero: over half of them, on a lattice in 3D.
        wanted = ~(np.abs(entries) <= 1e-12 * np.abs(entries).max(axis=0, initial=0)) & (here >= 0)
        wanted[vertex] = False
        parts.append((entries[wanted], np.broadcast_to(here, wanted.shape)[wanted], patch.nodes.T[wanted]))
        sums += np.bincount(here[here >= 0], total[here >= 0], size)
    values, i, j = map(np.concatenate, zip(*parts))
    matrix = scipy.sparse.csr_array((values * scale[i], (i, j)), shape=(size, patch.size))
    return Matrix(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, sums * scale)
