"""Each sublattice's share of the moment, from which the net moment follows: u = Σ (Ms_a / Σ Ms) u_a.

The shares jump between regions, so they belong to the cells. Every function here is collective.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..space import Space
from ..support.coefficients import Coefficient, numbers
from ..support.simplices import volumes
from .demag.sites import sum_by
from .pair import AnyModel, Pair


def weights_by_cell(model: AnyModel, space: Space) -> np.ndarray:
    """Returns the weights [cell, sublattice] at the centres of the own cells. That of an absent sublattice is 0."""
    columns = []
    for name, own in model.sublattices.items():
        weights = _at_centres(own.weight, space)
        if isinstance(model, Pair) and name in model.presence:
            weights = weights * (model.presence[name].dat.data_ro[: len(space.cells)] > 0)
        columns.append(weights)
    return np.column_stack(columns)


def shares_by_cell(model: AnyModel, space: Space) -> np.ndarray:
    """Returns the shares [cell, sublattice] of the own cells, which add up to 1 in each."""
    if len(model.sublattices) == 1:
        return np.ones((len(space.cells), 1))
    weights = weights_by_cell(model, space)
    totals = weights.sum(axis=1, keepdims=True)
    return np.divide(weights, totals, out=np.zeros(weights.shape), where=totals > 0)


def at_nodes(by_cell: np.ndarray, space: Space) -> np.ndarray:
    """Returns the mean of values [cell, column] over the cells at each own node, weighted by their volumes.

    At degree 1, a field that is multiplied by these has the same integral as one that is multiplied cell by cell.
    """
    weighted = volumes(space.vertices)[:, None] * np.column_stack([by_cell, np.ones(len(by_cell))])
    at_corners = np.repeat(weighted[:, None], space.cells.shape[1], axis=1)
    sums = space.to_owners(sum_by(space.cells, at_corners, len(space.nodes)), MPI.SUM)
    return sums[:, :-1] / sums[:, -1:]


def _at_centres(value: Coefficient, space: Space) -> np.ndarray:
    number = numbers(value)
    if number is not None:
        return np.full(len(space.cells), number, dtype=float)
    return fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(value).dat.data_ro
