"""Measures how strongly the fields other than exchange resist a change of u at each node.

It changes the whole sample alike, which exchange does not resist, and looks at how the field answers. So it needs to
know no term of the energy, and what it finds does not depend on the mesh.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..support.errors import RunError
from .arrays import across, column_dots, column_norms
from .landscape import Landscape

#: The direction of a node shorter than this means little.
SHORT = 1e-3
#: The uniform change of u that finds how stiff the length is.
SHIFT = 1e-4


class ResistingFields(NamedTuple):
    """The size of the field that resists a change at each node, per unit of that change of u."""

    turning: np.ndarray
    stretching: np.ndarray


def resisting_fields(landscape: Landscape, state: np.ndarray, t: float) -> ResistingFields:
    """Returns the fields that resist turns of a state, and uniform changes of it. It is collective."""
    field = landscape.field(state, t)
    if landscape.largest(field) == np.inf:
        raise RunError(f"The field is not finite at t = {t:g}. Check u and the coefficients.")
    return ResistingFields(
        turning=_against_turns(landscape, state, field, t),
        stretching=_against_shifts(landscape, state, field, t),
    )


def _against_turns(landscape: Landscape, state: np.ndarray, field: np.ndarray, t: float) -> np.ndarray:
    lengths = np.maximum(column_norms(state), SHORT)
    unit = state / lengths
    squares = np.zeros(len(lengths))
    for turn in _turns():
        # Whatever part of the field turns along with u does not resist.
        turned_back = turn.T @ landscape.field(turn @ state, t)
        change = across(turned_back - field, unit)
        squares += column_dots(change, change)
    return np.sqrt(squares) / lengths


def _against_shifts(landscape: Landscape, state: np.ndarray, field: np.ndarray, t: float) -> np.ndarray:
    squares = np.zeros(state.shape[1])
    for axis in np.eye(landscape.problem.components):
        change = landscape.field(state + SHIFT * axis[:, None], t) - field
        squares += column_dots(change, change)
    return np.sqrt(squares) / SHIFT


@functools.cache
def _turns() -> np.ndarray:
    """Returns turns of one radian about x, y and z. No crystal has that symmetry, so each anisotropy resists them."""
    from scipy.spatial.transform import Rotation  # Here, since it is slow to import and most runs never need it.

    return Rotation.from_rotvec(np.eye(3)).as_matrix()
