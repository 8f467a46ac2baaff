"""The two values of a [material] that need more than translating: an Ms that falls to 0, and a table of M in A/m."""

import warnings

import firedrake as fd
import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import everywhere
from ..support.simplices import kd_tree
from .fields import CaseOnSpace, at_centres, evaluate
from .formulas import Formula
from .values import TableFile

#: Where Ms at a node is below this fraction of that at its cell's centre, the node is as good as outside the magnet.
VANISHING = 1e-3
#: A table of M may exceed Ms by this factor, since the two are often measured apart.
HIGHEST_M = 1.1
#: A table of M that reaches below half of the Curie temperature should come to this fraction of Ms.
LOWEST_COLD_M = 0.7


def vanishes_at_a_node(Ms: Formula, on_space: CaseOnSpace) -> bool:
    """Returns whether Ms falls to 0 at a node of any rank.

    Other coefficients are divided by Ms, so it must then be taken by cell.
    """
    space = on_space.space
    points = on_space.sampling(Ms).of(space.inside @ space.vertices)
    at_nodes = evaluate(Ms, points.reshape(-1, space.dim)).reshape(points.shape[:2])
    vanishes = at_nodes.min(axis=1) <= VANISHING * at_centres(Ms, on_space.tiles)
    return not everywhere(space.comm, not vanishes.any())


def ms_by_cell(Ms: Formula, on_space: CaseOnSpace) -> fd.Function:
    """Returns Ms as it is at the centre of each cell's tile. It is collective.

    A mesh that was refined after it was cut out, or that release 0.2 cut out, has tiles with their centres outside of
    the magnet. Such a cell takes Ms from its own centre, or else from the nearest magnetic cell.
    """
    comm = on_space.space.comm
    centres = on_space.space.vertices.mean(axis=1)
    of_tiles = at_centres(Ms, on_space.tiles)
    values = np.where(of_tiles > 0, of_tiles, evaluate(Ms, centres))
    is_magnetic = values > 0
    if not everywhere(comm, is_magnetic.all()):
        magnetic_centres = np.concatenate(comm.allgather(centres[is_magnetic]))
        magnetic_values = np.concatenate(comm.allgather(values[is_magnetic]))
        if len(magnetic_values):
            _, nearest = kd_tree(magnetic_centres).query(centres[~is_magnetic])
            values[~is_magnetic] = magnetic_values[nearest]
    return on_space.by_cell(values)


def reduced_magnetisation(table: TableFile, Ms: float | Formula) -> tuple[np.ndarray, np.ndarray]:
    """Returns the columns T and M/Ms of a table of the equilibrium magnetisation in A/m."""
    T, M = table.columns
    subject = f"m_equilibrium: {table.path.name} is in {table.unit}"
    if isinstance(Ms, Formula) or not Ms:
        raise InputError(f"{subject}, so Ms must be a number above 0 beside it; or give M/Ms")
    if M.max() > HIGHEST_M * Ms:
        raise InputError(f"{subject} and reaches {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m; check both")
    curie_temperature = T[M > 0].max(initial=0)
    if T[0] < curie_temperature / 2 and M.max() < LOWEST_COLD_M * Ms:
        warnings.warn(
            f"{subject} and reaches only {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m. Check both.",
            AccuracyWarning,
            stacklevel=2,
        )
    return T, M / Ms
