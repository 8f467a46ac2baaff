"""Checks an axis that is given in UFL. It may vanish at a point or on a line, but not in a whole cell."""

import firedrake as fd
import numpy as np
from ufl.domain import extract_domains

from ..meshing.box import corners
from ..support.coefficients import Coefficient, as_ufl, numbers
from ..support.errors import InputError
from ..support.internals import cell_nodes, owned_cells
from ..support.parallel import together
from ..support.ranges import NO_DIRECTION, place


def check_direction(name: str, value: Coefficient) -> None:
    """Raises an InputError if an axis, or one of a pair of axes, is zero throughout a cell. It is collective."""
    if numbers(value) is not None:
        return
    axes = as_ufl(value)
    rows = [axes] if len(axes.ufl_shape) == 1 else [axes[i, :] for i in range(2)]
    squares = [sum(row[i] ** 2 for i in range(3)) for row in rows]
    shortest = fd.min_value(squares[0], squares[-1])
    meshes = extract_domains(shortest)
    if not meshes:
        if shortest(()) == 0:
            raise InputError(f"{name}: {NO_DIRECTION}")
        return
    mesh = meshes[0].unique()
    V = fd.FunctionSpace(mesh, "DG", 1)
    at_nodes = fd.Function(V).interpolate(shortest).dat.data_ro
    (cells,) = np.nonzero(~at_nodes[cell_nodes(V)[: owned_cells(mesh)]].any(axis=1))
    centres = corners(mesh)[cells].mean(axis=1)
    with together(mesh.comm):
        if len(cells):
            raise InputError(f"{name}: {NO_DIRECTION} (at {place(centres[0])})")
