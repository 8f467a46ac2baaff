"""Makes a UFL conditional in the coordinates act as regions do: each cell lies on one side of it.

meshing/sides.py says how. A comparison with the time or with a Function in it is left to be read point by point.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import GE, GT, LE, LT, Atan2, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_unique_domain

from ..meshing.box import corners
from ..meshing.sides import Reading, Sampling, find_sampling
from ..meshing.thin_parts import warn_of_thin_parts
from ..meshing.tiles import Tiles
from ..support.changes import Dependencies
from ..support.coefficients import Coefficient
from ..support.internals import interpolator, owned_cells


class SampledCoordinates:
    """The point at which each cell reads a formula, which stands in the formula for the coordinates."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        dim = mesh.geometric_dimension
        self._map = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=dim + 1), name="sampling")
        x = fd.SpatialCoordinate(mesh)
        self.expression = ufl.as_vector([self._map[dim] * x[i] + self._map[i] for i in range(dim)])

    def assign(self, sampling: Sampling) -> None:
        self._map.dat.data_wo[:] = np.column_stack([sampling.offset, sampling.scale])


class Jumps:
    """Puts the jumps of coefficients between cells. A coefficient that has been through it is left alone.

    Args:
        time: The Constant that the coefficients use for t.
    """

    def __init__(self, time: fd.Constant) -> None:
        self.time = time
        #: For `Model.updates`: they move a jump when a Constant in its condition has changed.
        self.updates: list[Callable[[float], None]] = []
        self._known: dict[Expr, Expr] = {}

    def __call__(self, value: Coefficient) -> Coefficient:
        """Returns the coefficient, as the cells read it. It is collective."""
        if isinstance(value, list | tuple):
            entries = [self(entry) for entry in value]
            return value if all(new is old for new, old in zip(entries, value)) else entries
        if not isinstance(value, Expr):
            return value
        if value not in self._known:
            switches = [node for node in unique_pre_traversal(value) if self._is_switch(node)]
            if not switches:
                return value
            coefficient = SidedCoefficient(value, switches)
            if coefficient.parameters:
                self.updates.append(coefficient)
            self._known[value] = coefficient.expression
        return self._known[value]

    def _is_switch(self, node: Expr) -> bool:
        """Whether it divides space into parts that stand still."""
        if not isinstance(node, LT | LE | GT | GE | Atan2):
            return False
        others = [terminal for terminal in traverse_unique_terminals(node) if not _is_coordinate(terminal)]
        varies = any(terminal is self.time or _is_field(terminal) for terminal in others)
        return not varies and bool(_coordinates(node))


class SidedCoefficient:
    """An `expression` for a value with jumps, and the update that keeps it in step with the value's Constants."""

    def __init__(self, value: Expr, switches: list[Expr]) -> None:
        coordinates = _coordinates(value)
        mesh = extract_unique_domain(coordinates[0])
        self._comm = mesh.comm
        self._tiles = Tiles(corners(mesh)[: owned_cells(mesh)], mesh.comm)
        self._is_stepped = not _varies_between(value, switches)
        self._switch_count = len(switches)
        self._points = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        entries = [_side(switch) for switch in switches]
        entries += [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
        at_points = ufl.replace(ufl.as_vector(entries), dict.fromkeys(coordinates, self._points))
        results = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(entries)))
        self._evaluate = interpolator(at_points, results)

        self._sampled = SampledCoordinates(mesh)
        self.expression = ufl.replace(value, dict.fromkeys(coordinates, self._sampled.expression))
        terminals = {terminal for switch in switches for terminal in traverse_unique_terminals(switch)}
        #: What the places of the jumps depend on.
        self.parameters = [terminal for terminal in terminals - {*coordinates} if _may_change(terminal)]
        self._dependencies = Dependencies(self.parameters, mesh.comm)
        self._place()
        warn_of_thin_parts("A conditional in a coefficient", self._tiles, self._read, self._comm, self._is_stepped)

    def __call__(self, t: float) -> None:
        if self._dependencies.have_changed():
            self._place()

    def _place(self) -> None:
        may_move = bool(self.parameters)
        self._sampled.assign(find_sampling(self._tiles, self._read, self._comm, self._is_stepped, may_move=may_move))

    def _read(self, points: np.ndarray) -> Reading:
        stored = self._points.dat.data_wo
        stored[:] = points.reshape(stored.shape)
        results = self._evaluate().dat.data_ro
        return Reading(results[:, : self._switch_count] > 0.5, results[:, self._switch_count :].copy())


def _side(switch: Expr) -> Expr:
    """Returns 1 on the side to which a tie belongs, and 0 on the other."""
    left, right = switch.ufl_operands
    if isinstance(switch, Atan2):
        return ufl.conditional(ufl.And(left < 0, right < 0), 0.0, 1.0)
    if isinstance(switch, LT | GE):
        return ufl.conditional(left < right, 0.0, 1.0)
    return ufl.conditional(left > right, 0.0, 1.0)


def _varies_between(value: Expr, switches: list[Expr]) -> bool:
    """Whether the coordinates stand anywhere but in the comparisons among the switches."""
    visited = {switch for switch in switches if not isinstance(switch, Atan2)}
    pending = [value]
    while pending:
        node = pending.pop()
        if _is_coordinate(node):
            return True
        if node not in visited:
            visited.add(node)
            pending += node.ufl_operands
    return False


def _coordinates(expression: Expr) -> list[Expr]:
    return list(filter(_is_coordinate, traverse_unique_terminals(expression)))


def _is_coordinate(node: Expr) -> bool:
    if isinstance(node, fd.Function):
        return node is extract_unique_domain(node).coordinates
    return isinstance(node, SpatialCoordinate)


def _may_change(terminal: Expr) -> bool:
    return isinstance(terminal, fd.Constant | fd.Function)


def _is_field(terminal: Expr) -> bool:
    """Whether it may differ from point to point."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() != "Real"
    return isinstance(terminal, ufl.classes.GeometricQuantity | ufl.classes.FormArgument)
