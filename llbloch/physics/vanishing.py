"""Checks the coefficients that must not vanish, an axis and Ms, where they are given in UFL. Both are collective."""

import firedrake as fd
import numpy as np
from ufl.domain import extract_domains

from ..meshing.box import corners
from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, numbers
from ..support.errors import InputError
from ..support.internals import cell_nodes, owned_cells
from ..support.parallel import together
from ..support.ranges import NO_DIRECTION, place

NOT_MAGNETIC = "take non-magnetic regions out of the mesh with llbloch.magnetic_part"


def check_direction(name: str, value: Coefficient) -> None:
    """Raises an InputError if an axis, or one of a pair of axes, is zero throughout a cell.

    It may vanish at a point or on a line, as a radial axis does.
    """
    if numbers(value) is not None:
        return
    axes = as_ufl(value)
    rows = [axes] if len(axes.ufl_shape) == 1 else [axes[0, :], axes[1, :]]
    squares = [sum(row[i] ** 2 for i in range(3)) for row in rows]
    shortest = fd.min_value(squares[0], squares[-1])
    meshes = extract_domains(shortest)
    if not meshes:
        if shortest(()) == 0:
            raise InputError(f"{name}: {NO_DIRECTION}")
        return
    mesh = meshes[0].unique()
    at_nodes = fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(shortest)
    is_zero = np.count_nonzero(_by_cell(at_nodes), axis=1) == 0
    _refuse_cells(mesh, is_zero, f"{name}: {NO_DIRECTION}")


def check_magnetic(Ms: Coefficient, space: Space) -> None:
    """Raises an InputError unless Ms is above 0 on the whole mesh, since the other coefficients are divided by it.

    Under exact quadrature it may fall to 0 at a node, where nothing reads it.
    """
    if numbers(Ms) is not None:
        return
    problem = "Ms: must be above 0 in the whole sample, but is not"
    if not extract_domains(Ms):
        if not Ms(()) > 0:
            raise InputError(f"{problem}; {NOT_MAGNETIC}")
        return
    if isinstance(Ms, fd.Function) and Ms.function_space() == fd.FunctionSpace(space.mesh, "DG", 0):
        # Regions and grains give such a Function, which is read without compiling anything.
        samples = Ms
    else:
        degree = 1 if space.quadrature == "nodal" else 0
        samples = fd.Function(fd.FunctionSpace(space.mesh, "DG", degree, variant="equispaced")).interpolate(Ms)
    if isinstance(Ms, fd.Function) and Ms.dat.norm == 0:
        return  # A program may fill it once the Model has been made.
    is_magnetic = _by_cell(samples).min(axis=1) > 0
    _refuse_cells(space.mesh, ~is_magnetic, problem, remedy=f"; {NOT_MAGNETIC}")


def _by_cell(function: fd.Function) -> np.ndarray:
    """Returns the values of a discontinuous Function as [cell, node], for this rank's own cells."""
    V = function.function_space()
    return function.dat.data_ro[cell_nodes(V)[: owned_cells(V.mesh())]]


def _refuse_cells(mesh: fd.MeshGeometry, is_bad: np.ndarray, problem: str, remedy: str = "") -> None:
    """Raises on every rank if any has a bad cell, with the centre of the first."""
    centres = corners(mesh)[np.flatnonzero(is_bad)].mean(axis=1)
    with together(mesh.comm):
        if len(centres):
            raise InputError(f"{problem} (at {place(centres[0])}){remedy}")
