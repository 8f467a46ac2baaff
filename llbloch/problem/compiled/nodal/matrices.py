"""The sparse matrices of the terms with a gradient. Each is scalar, and is applied to a whole spin at once.

NumPy assembles them, since compiling their forms would take Firedrake longer than most runs. The rule is the forms'
own, which at degree 1 is the midpoint.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...pointwise.values import Value
from .patch import Patch
from .sites import Sites

#: In place of a direction: the value of a hat function, instead of a derivative.
VALUE = -1
#: Right angles leave entries that only rounding tells from zero, at this fraction of the largest in their cell's row.
#: On a lattice in 3D they are over half of all.
ROUNDING = 1e-12


class Matrix(NamedTuple):
    """Compressed rows, without the diagonal.

    Row r of its product with u is sums[r] u[own] + Σ values (u[columns] − u[own]), where `own` is the row's node. That
    is exact for a uniform u, whose rounding a large exchange would otherwise magnify.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    sums: np.ndarray


def weak_form(patch: Patch, coefficients: Mapping[tuple[int, int], Value], mass: np.ndarray) -> Matrix:
    """Returns M⁻¹ Σ ⟨c ∂j u, ∂i φ⟩, for the coefficient c in each cell by (i, j), and the lumped mass matrix M."""
    hat_value = 1 / (patch.dim + 1)
    rows = np.where(patch.is_owned, patch.nodes, -1)
    assembly = _Assembly(patch, mass)
    for vertex in range(patch.dim + 1):
        entries = np.zeros(patch.nodes.T.shape)
        sums = np.zeros(len(patch.volume))
        for (i, j), coefficient in coefficients.items():
            test = hat_value if i == VALUE else patch.slopes[i, vertex]
            tested = coefficient * patch.volume * test
            entries += tested * (hat_value if j == VALUE else patch.slopes[j])
            if j == VALUE:  # The hat functions add up to 1, and their slopes to 0.
                sums += tested
        assembly.add_vertex(vertex, rows[:, vertex], entries, sums)
    return assembly.matrix()


def derivative(sites: Sites, sublattice: int, direction: int) -> Matrix:
    """Returns the mean derivative over each site's cells, with half of the jump at a sublattice's cuts."""
    patch = sites.patch
    assembly = _Assembly(patch, sites.volume)
    across = patch.across[sublattice]
    is_across_cut = (across != patch.nodes[:, None]) & patch.is_owned[:, None]
    cell, facet, vertex = np.nonzero(is_across_cut)
    # A vertex's share of a facet's area, times the normal, is minus the volume times the opposite hat's gradient.
    half_areas = -patch.volume[cell] * patch.slopes[direction, facet, cell] / 2
    assembly.add(sites.of_vertex[cell, vertex], across[cell, facet, vertex], half_areas)

    entries = patch.volume / (patch.dim + 1) * patch.slopes[direction]
    for own_vertex in range(patch.dim + 1):
        assembly.add_vertex(own_vertex, sites.of_vertex[:, own_vertex], entries, np.zeros(len(patch.volume)))
    return assembly.matrix()


class _Assembly:
    """Collects the entries of a Matrix, each of whose rows is in the end divided by its entry of `divisor`."""

    def __init__(self, patch: Patch, divisor: np.ndarray) -> None:
        self.patch = patch
        self._scale = np.divide(1, divisor, out=np.zeros(len(divisor)), where=divisor > 0)
        self._sums = np.zeros(len(divisor))
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self._entries.append((rows, columns, values))

    def add_vertex(self, vertex: int, rows: np.ndarray, entries: np.ndarray, sums: np.ndarray) -> None:
        """Adds the row of one vertex from each cell's matrix.

        Args:
            vertex: Its number in the cells.
            rows: For each cell, the row that it adds to, or −1 if that is another rank's.
            entries: Those rows, as [vertex, cell].
            sums: Their exact sums.
        """
        is_own = rows >= 0
        is_rounding = np.abs(entries) <= ROUNDING * np.abs(entries).max(axis=0, initial=0)
        is_kept = ~is_rounding & is_own
        is_kept[vertex] = False
        self.add(np.broadcast_to(rows, is_kept.shape)[is_kept], self.patch.nodes.T[is_kept], entries[is_kept])
        self._sums += np.bincount(rows[is_own], sums[is_own], len(self._sums))

    def matrix(self) -> Matrix:
        rows, columns, values = map(np.concatenate, zip(*self._entries))
        shape = len(self._scale), self.patch.size
        matrix = scipy.sparse.csr_array((values * self._scale[rows], (rows, columns)), shape=shape)
        return Matrix(
            starts=matrix.indptr.astype(np.int32),
            columns=matrix.indices.astype(np.int32),
            values=matrix.data,
            sums=self._sums * self._scale,
        )
